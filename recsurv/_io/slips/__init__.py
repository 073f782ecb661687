"""Input that can be read, but probably does not mean what it is taken to mean."""
