"""The intervals, scores and covariates that `claim-score` learns from."""
