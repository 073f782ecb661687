"""What every fitted model answers, with covariates and without."""
