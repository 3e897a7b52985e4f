"""The occurrence and development model: paid and incurred, developed together."""
