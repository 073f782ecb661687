"""A distribution's probabilities, directly or for millions of points from a table.

They go through *tails*: F up to the median, and then F - 1, so that both keep their digits.
"""

from functools import partial

import numpy as np

from recsurv._utils.arrays import ignore_float_errors
from recsurv._utils.typing import Distribution, FloatArray

_CELLS = 8192
_POINTS_WORTH_A_TABLE = 2_000_000
_TOLERANCE = 1e-13  # relative
_NODES = np.array([0, 0.25, 0.75, 1])
_CHECKED = np.array([0.1, 0.5, 0.9])


def tails_at(distribution: Distribution, median: float, x: FloatArray) -> FloatArray:
    tails, late = np.empty(x.shape), x > median
    if late.any():  # SciPy is slow even with nothing to do
        tails[late] = -distribution.sf(x[late])
    if not late.all():
        tails[~late] = distribution.cdf(x[~late])
    return tails


def between_tails(low: FloatArray, high: FloatArray) -> FloatArray:
    """The probability between two points, from their tails."""
    probability = high - low
    probability += np.signbit(high).view(np.int8) - np.signbit(low).view(np.int8)
    return np.maximum(probability, 0, out=probability)


def probability_between(
    distribution: Distribution, low: FloatArray, high: FloatArray
) -> FloatArray:
    """P(low < onset <= high)."""
    return between_tails(*tails_at(distribution, distribution.median(), np.array([low, high])))


class TailTable:
    """A cubic on each cell. A cell that no cubic fits, as at a kink, is left to SciPy."""

    @ignore_float_errors
    def __init__(self, distribution: Distribution, span: FloatArray, n_points: int) -> None:
        self._exact = partial(tails_at, distribution, distribution.median())
        self._cubics, span = None, span[np.isfinite(span)]
        if n_points < _POINTS_WORTH_A_TABLE or not hasattr(distribution, "pdf") or not span.size:
            return
        self._first, self._width = span.min(), np.ptp(span) / _CELLS or 1.0
        nodes, checked = (
            self._exact(self._first + self._width * np.add.outer(own, np.arange(_CELLS)))
            for own in (_NODES, _CHECKED)
        )
        cubics = np.linalg.solve(np.vander(_NODES), nodes - nodes[0])
        cubics[-1] = nodes[0]
        fits = np.abs(np.vander(_CHECKED, 4) @ cubics - checked) <= _TOLERANCE * np.abs(checked)
        cubics[:, ~fits.all(axis=0)] = np.nan
        self._cubics = np.pad(cubics, [(0, 0), (1, 1)], constant_values=np.nan)

    def __call__(self, x: FloatArray) -> FloatArray:
        if self._cubics is None:
            return self._exact(x)
        place = np.clip((x - self._first) / self._width + 1, 0, _CELLS + 1)
        cell = place.astype(np.intp)
        place -= cell
        tails = self._cubics[0].take(cell)
        for coefficients in self._cubics[1:]:
            tails *= place
            tails += coefficients.take(cell)
        # Past the last date that has any probability, the sign of 0 must tell the tail.
        if (left := np.flatnonzero(~(np.abs(tails) > 0))).size:
            tails[left] = self._exact(x[left])
        return tails
