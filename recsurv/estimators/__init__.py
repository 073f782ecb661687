"""The estimators: arguments, documentation and recipe."""
