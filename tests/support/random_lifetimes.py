"""Lifetime distributions drawn at random, each with a median of 1, and cross-sections of them.

The three `KINDS` are the random yardstick. The `OTHER_KINDS` check that a method was not fitted to
those three.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import integrate, stats

#: The curves are judged where the true survival has these values.
LEVELS = np.array([0.9, 0.7, 0.5, 0.3, 0.1])
_LOG_TIMES = np.linspace(-25, 16, 16_401)
_TIMES = np.exp(_LOG_TIMES)


@dataclass(frozen=True)
class Lifetime:
    """A survival function as a table."""

    times: np.ndarray
    survival: np.ndarray

    @classmethod
    def with_unit_median(cls, survival):
        return cls(_TIMES / cls(_TIMES, survival).isf(0.5), survival)

    def sf(self, t):
        return np.interp(t, self.times, self.survival)

    def isf(self, p):
        return np.interp(np.negative(p), -self.survival, self.times)

    def pdf(self, t):
        return np.interp(t, self.times, -np.gradient(self.survival, self.times))

    def cross_section(self, n, rng, growth=0.0, levels=None):
        """Backward and forward times, under an onset rate that follows exp(growth x date).

        The backward times are the quantiles at these `levels`, if any are given.
        """
        weight = self.survival * np.exp(np.minimum(-growth * self.times, 600))
        area = integrate.cumulative_trapezoid(weight, self.times, initial=0)
        entry = np.interp(
            (rng.random(n) if levels is None else levels) * area[-1], area, self.times
        )
        time = np.maximum(self.isf(rng.random(n) * self.sf(entry)), entry * (1 + 1e-9))
        return pd.DataFrame({"entry": entry, "forward": time - entry})


def _log_uniform(rng, low, high):
    return np.exp(rng.uniform(np.log(low), np.log(high)))


def _survival_of(distribution, median=1.0):
    with np.errstate(all="ignore"):
        return np.nan_to_num(distribution.sf(_TIMES * distribution.median() / median))


def _of_hazard(hazard):
    return np.exp(-integrate.cumulative_trapezoid(hazard * _TIMES, _LOG_TIMES, initial=0))


def _family(rng, median=1.0):
    families = [
        (stats.weibull_min, _log_uniform(rng, 0.5, 4)),
        (stats.gamma, _log_uniform(rng, 0.5, 10)),
        (stats.lognorm, rng.uniform(0.3, 1.3)),
        (stats.fisk, rng.uniform(2.2, 6)),
        (stats.lomax, rng.uniform(2.5, 8)),
    ]
    family, shape = families[rng.integers(len(families))]
    return _survival_of(family(shape), median)


def _mixture(rng):
    short = rng.uniform(0.2, 0.8)
    return short * _family(rng) + (1 - short) * _family(rng, _log_uniform(rng, 2, 20))


def _smooth_hazard(rng):
    size, pace, phase = rng.normal(0, 0.4, 3), rng.uniform(0.5, 2, 3), rng.uniform(0, 2 * np.pi, 3)
    waves = np.sin(np.outer(_LOG_TIMES, pace) + phase) @ size
    return _of_hazard(np.exp(rng.uniform(-0.4, 1) * _LOG_TIMES + waves))


def _other_family(rng):
    families = [
        stats.gompertz(_log_uniform(rng, 0.02, 2)),
        stats.invgauss(_log_uniform(rng, 0.1, 3)),
        stats.beta(_log_uniform(rng, 0.6, 4), _log_uniform(rng, 1, 5)),
        stats.burr12(shape := _log_uniform(rng, 0.7, 3), rng.uniform(2.5, 6) / shape),
        stats.gengamma(_log_uniform(rng, 0.7, 4), _log_uniform(rng, 0.5, 2)),
    ]
    return _survival_of(families[rng.integers(len(families))])


def _step_hazard(rng):
    """Three changes of level, at quantiles of the unit exponential."""
    changes = np.sort(rng.exponential(size=3))
    return _of_hazard(np.exp(rng.normal(0, 0.7, 4))[np.searchsorted(changes, _TIMES)])


def _bathtub(rng):
    """Early failures, a constant risk and wearing out compete."""
    early = _log_uniform(rng, 0.05, 0.5) * _TIMES ** rng.uniform(0.5, 0.9)
    return np.exp(-early - rng.uniform(0, 0.3) * _TIMES - (_TIMES / 2) ** rng.uniform(2, 6))


KINDS = {"family": _family, "mixture": _mixture, "smooth hazard": _smooth_hazard}
OTHER_KINDS = {"other family": _other_family, "step hazard": _step_hazard, "bathtub": _bathtub}


def random_lifetime(kind, rng):
    return Lifetime.with_unit_median((KINDS | OTHER_KINDS)[kind](rng))


def interval_score(lower, upper, truth):
    """Gneiting and Raftery's (2007), for a 95% interval."""
    return upper - lower + 40 * (np.maximum(lower - truth, 0) + np.maximum(truth - upper, 0))
