"""Surveys as they were collected: top codes, windows, two looks, and current status."""
