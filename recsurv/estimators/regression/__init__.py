"""The same likelihood with covariates."""
