"""From an estimator and its rows to a maximum, with what is refused or warned of on the way."""
