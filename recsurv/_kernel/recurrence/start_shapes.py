"""The lifetime distributions that a parametric start is averaged over, tabulated once.

Each has a mean of 1, so its survival function is also the density of its recurrence times.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import special

from recsurv._utils.arrays import sums_from
from recsurv._utils.typing import FloatArray, IntArray

_STEP = 0.05
_LOG_TIMES = np.arange(-24, 14, _STEP)
_TIMES = np.exp(_LOG_TIMES)
_TINY = 1e-290
_LARGEST_LOG = 5.0  # of a cumulative hazard; survivals far below its own are slow to compute with

#: The prior probability of each family, up to a factor. More on the mixtures would follow a second
#: group of short lifetimes sooner, but see one more often where there is none. They were set on
#: `benchmarks/accuracy.py`.
_PRIOR = {
    "exponential": 0.5,
    "weibull": 1.3,
    "gamma": 1.0,
    "lognormal": 1.0,
    "lomax": 0.5,
    "loglogistic": 0.3,
    "two exponentials": 0.15,
    "two gammas": 0.12,
    "two skewed gammas": 0.1,
    "bathtub": 0.03,
}
_MIXTURES = ("two exponentials", "two gammas", "two skewed gammas", "bathtub")
#: Within a family of one shape the prior is normal, with this proportion of the grid's length as
#: its standard deviation.
_SHAPE_DEVIATION = 0.28


@dataclass(frozen=True)
class Shapes:
    """A row for each distribution. Both tables are interpolated in the logarithm of time."""

    family: np.ndarray  #: its name
    log_prior: FloatArray
    log_cumulative_hazard: FloatArray
    log_area_after: FloatArray

    def survival(self, rows: IntArray, log_times: FloatArray) -> FloatArray:
        """`log_times` has a row for each of the `rows`."""
        logs = _interpolate(self.log_cumulative_hazard, rows, log_times)
        hazards = np.exp(np.minimum(logs, _LARGEST_LOG, out=logs), out=logs)
        return np.exp(np.negative(hazards, out=hazards), out=hazards)

    def area_after(self, rows: IntArray, log_times: FloatArray) -> FloatArray:
        return np.exp(_interpolate(self.log_area_after, rows, log_times))

    def log_recurrence_quantile(self, p: float) -> FloatArray:
        level, rows = np.log1p(-p), np.arange(self.log_prior.size)
        after = np.clip(np.sum(self.log_area_after > level, axis=1), 1, _LOG_TIMES.size - 1)
        above, below = self.log_area_after[rows, after - 1], self.log_area_after[rows, after]
        back = (level - below) / np.maximum(above - below, _TINY)
        return _LOG_TIMES[after] - _STEP * np.clip(back, 0, 1)


def _interpolate(table: FloatArray, rows: IntArray, log_times: FloatArray) -> FloatArray:
    """Past the table's end, its last slope carries on."""
    position = log_times - _LOG_TIMES[0]  # the rest is in place, which is faster
    position /= _STEP
    cell = np.maximum(position, 0, out=position).astype(np.intp)
    np.minimum(cell, _LOG_TIMES.size - 2, out=cell)
    position -= cell
    cell += rows[:, np.newaxis] * _LOG_TIMES.size
    left, rise = table.take(cell), table.ravel()[1:].take(cell)
    rise -= left
    rise *= position
    return np.add(left, rise, out=left)


def _between(low: float, high: float, number: int) -> FloatArray:
    return np.geomspace(low, high, number)[:, np.newaxis]


def _scattered(number: int) -> FloatArray:
    """Four columns of points that fill the unit cube evenly, by an additive recurrence."""
    root = max(np.roots([1, 0, 0, 0, -1, -1]).real)
    return (0.5 + np.outer(root ** -np.arange(1, 5), np.arange(number)))[..., np.newaxis] % 1


def _two_gammas(
    short: FloatArray, ratio: FloatArray, first: FloatArray | float, second: FloatArray | float
) -> FloatArray:
    """A proportion is `short`, with the `first` shape. The others' mean is `ratio` times theirs."""
    times = _TIMES * (short + (1 - short) * ratio)
    early, late = (
        special.gammaincc(first, first * times),
        special.gammaincc(second, second * times / ratio),
    )
    return short * early + (1 - short) * late


def _families(density: int) -> dict[str, FloatArray]:
    """Each family's survival functions, for an even grid of its shapes."""
    weibull, gamma = _between(0.25, 13, 45 * density), _between(0.14, 90, 45 * density)
    sigma, lomax = _between(0.11, 2.4, 45 * density), _between(0.37, 20, 20 * density)
    logistic = 1 + _between(0.3, 12, 30 * density)
    few, many = _scattered(32 * density), _scattered(128 * density)
    return {
        "exponential": np.exp(-_TIMES[np.newaxis]),
        "weibull": np.exp(-((_TIMES * special.gamma(1 + 1 / weibull)) ** weibull)),
        "gamma": special.gammaincc(gamma, gamma * _TIMES),
        "lognormal": special.ndtr(-_LOG_TIMES / sigma - sigma / 2),
        "lomax": (1 + _TIMES / lomax) ** -(1 + lomax),
        "loglogistic": 1 / (1 + (_TIMES / np.sinc(1 / logistic)) ** logistic),
        "two skewed gammas": _two_gammas(
            0.3 + 0.65 * many[0], 3 * 8 ** many[1], 0.5 * 6 ** many[2], 0.8 * 4 ** many[3]
        ),
        "bathtub": _two_gammas(0.1 + 0.35 * few[0], 4 * 7 ** few[1], 1, 4 * 10 ** few[2]),
        "two exponentials": _two_gammas(0.2 + 0.75 * few[0], 3 * 10 ** few[1], 1, 1),
        "two gammas": _two_gammas(
            0.15 + 0.7 * many[0], 3 * 6 ** many[1], 8 ** many[2], 1.5 * 25 ** many[3]
        ),
    }


@cache
def tabulated_shapes(density: int) -> Shapes:
    """A larger sample tells closer shapes apart, and so needs a greater `density` of them."""
    families = _families(density)
    prior = []
    for name, own in families.items():
        place = np.linspace(-0.5, 0.5, len(own)) * (name not in _MIXTURES)
        prior.append(_PRIOR[name] * special.softmax(-0.5 * (place / _SHAPE_DEVIATION) ** 2))
    survival = np.clip(np.vstack(list(families.values())), _TINY, 1)
    heights = survival * _TIMES
    areas = sums_from(_STEP * (heights[:, 1:] + heights[:, :-1]) / 2)
    beyond = heights[:, -1:] * _STEP / np.maximum(np.log(heights[:, -2:-1] / heights[:, -1:]), 1e-3)
    return Shapes(
        np.repeat(list(families), list(map(len, prior))),
        np.log(np.concatenate(prior)),
        np.log(np.maximum(-np.log(survival), _TINY)),
        np.log(np.maximum(areas + beyond, _TINY)),
    )
