"""From a user's table to validated arrays: containers, names, codes, dates, and slips."""
