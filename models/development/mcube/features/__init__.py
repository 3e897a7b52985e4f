"""The rows that `mcube` learns from, and their covariates."""
