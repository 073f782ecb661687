"""Lifetime distributions with their derivatives: families, a spline, cure and covariates."""
