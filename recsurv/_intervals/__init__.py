"""The ways to a confidence interval, behind one interface, and what they need of a fit."""
