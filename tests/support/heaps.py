"""Simulated answers in whole months, some of them heaped at multiples of 6 or 12."""

import numpy as np
from scipy.special import expit

#: For a true duration, the probabilities of a step of 6 or more, and of a step of 12.
RULES = {
    "logistic": lambda y: (expit(2 * np.log(y / 7)), expit(2 * np.log(y / 14))),
    "linear": lambda y: (np.clip((y - 3) / 12, 0, 0.95), np.clip((y - 6) / 24, 0, 0.9)),
}


def heaped(true, rng, rule="logistic", otherwise=np.floor):
    """The answers and their steps, which are 0 where they were not heaped. None is heaped to 0."""
    draw, (six, twelve) = rng.random(true.size), RULES[rule](true)
    steps = np.select([(draw < twelve) & (true >= 6), (draw < six) & (true >= 3)], [12, 6], 0)
    nearest = steps * np.round(true / np.maximum(steps, 1))
    return np.where(steps > 0, nearest, otherwise(true)), steps
