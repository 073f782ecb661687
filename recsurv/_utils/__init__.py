"""Argument checks, warnings, array helpers, shared docstrings and the stored format."""
