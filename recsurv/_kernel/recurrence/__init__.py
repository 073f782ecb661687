"""Survival from forward or backward recurrence times alone."""
