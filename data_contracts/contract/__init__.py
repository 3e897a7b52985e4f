"""The rules that a ledger must meet, what they find, and the reconciliation."""
