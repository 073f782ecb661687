"""The lifetime density when onsets are misreported."""
