"""Estimators and functions that wrap other estimators, pipelines and searches."""
