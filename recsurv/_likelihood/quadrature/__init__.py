"""The likelihood of rows that need an integral over an onset that is unknown or in error."""
