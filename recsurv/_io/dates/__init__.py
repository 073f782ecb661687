"""Calendar columns, in full or known only to a period."""
