"""Methods that count risk sets: Kaplan-Meier, Nelson-Aalen, and the rank tests."""
