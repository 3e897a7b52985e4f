"""Choosing covariates and tuning parameters by cross-validation."""
