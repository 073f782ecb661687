"""Fitted lifetime distributions: evaluate, invert, integrate."""
