"""Kernel estimators: survival from recurrence times, the density, its deconvolution, the hazard."""
