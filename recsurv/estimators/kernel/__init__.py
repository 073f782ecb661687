"""Kernel smooths of a density or a hazard, and survival from recurrence times."""
