"""Batches of fitted lifetime distributions: evaluate, invert, integrate."""
