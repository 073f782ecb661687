"""Sorted, merged rows with their counts, covariates and survey design; and their resamples."""
