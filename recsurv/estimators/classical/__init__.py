"""The Kaplan-Meier and Nelson-Aalen step curves."""
