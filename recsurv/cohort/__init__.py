"""From a user's table to validated float arrays: names, dates, codes. No statistics."""
