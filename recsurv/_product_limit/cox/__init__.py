"""Cox's regression: the partial likelihood, the subjects' curves, and their diagnostics."""
