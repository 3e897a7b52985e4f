"""Count models: how many claims are still unreported, and what they look like."""
