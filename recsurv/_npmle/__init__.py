"""Nonparametric maximum likelihood: each kind of row as a mixture over possible lifetimes."""
