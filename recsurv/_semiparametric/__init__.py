"""Cox's regression."""
