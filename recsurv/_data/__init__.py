"""From a user's table to a `Sample`: names, dates, codes, rounding, weights and validation."""
