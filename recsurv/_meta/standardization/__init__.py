"""A regression's curves, averaged over everybody who has an onset."""
