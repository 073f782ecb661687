"""Recurrence times under an onset rate that follows exp(r x calendar time).

Backward times have a density in proportion to S(a) exp(-r a). If forward times have density q and
survival Q, then S is in proportion to q + r Q.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import exprel

from recsurv._curves.base import KnottedCurves
from recsurv._utils.arrays import midpoints, subdivide, sums_from
from recsurv._utils.typing import FloatArray


def _discounted_sums(
    times: FloatArray, cells: FloatArray, last: FloatArray, growth: float
) -> FloatArray:
    """From each time on, the sum of the cells' masses, each by exp(-growth x its distance)."""
    gaps = np.diff(times)
    sums, decay = np.vstack([(cells * exprel(-growth * gaps)).T, last]), np.exp(-growth * gaps)
    for k in reversed(range(gaps.size)):
        sums[k] += decay[k] * sums[k + 1]
    return sums.T


@dataclass(frozen=True)
class OnsetGrowth:
    rate: float
    forward: bool  #: the times run from recruitment, and not to it

    def lifetime_survival(
        self, knots: FloatArray, density: FloatArray, mass_left: FloatArray
    ) -> FloatArray:
        """S up to a factor, from the recurrence times' density and the mass past its last knot."""
        if not self.forward:
            return density * np.exp(np.minimum(self.rate * knots, 300))
        later = sums_from(midpoints(density) * np.diff(knots)) + mass_left[:, np.newaxis]
        return density + self.rate * later

    def exposure(self, knots: FloatArray) -> FloatArray:
        """The weight of the curve at each knot, in its nearest form that never rises."""
        return np.exp(-np.minimum(self.rate * knots * (not self.forward), 300))


def recurrence_density(
    times: FloatArray, survival: FloatArray, growth: OnsetGrowth | None
) -> FloatArray:
    """Up to a factor, from rows of lifetime curves that drop to 0 after the last of the times."""
    if growth is None:
        return survival
    if growth.forward:
        return _discounted_sums(times, -np.diff(survival), survival[:, -1], growth.rate)
    return survival * np.exp(-growth.rate * (times - times[0]))


@dataclass(frozen=True)
class GrowingRecurrenceDistribution:
    """The distribution of recurrence times that fitted lifetime curves imply, as a table."""

    lifetimes: KnottedCurves
    growth: OnsetGrowth

    @cached_property
    def _table(self) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Whatever the curves' `tail`, the recurrence times that were not seen have their mass."""
        curves = self.lifetimes
        times = subdivide(curves.knots, np.full(curves.knots.size - 1, 4))
        area = curves.values[:, -1] / np.maximum(curves.tail_rate, 0.01 / curves.end)
        # Past the last time the hazard is taken to be level, and above any decline.
        rate, survival = self.growth.rate, curves.survival(times)
        at_end = survival[:, -1]
        last = area / np.maximum(1 + rate * area / np.maximum(at_end, 1e-300), 0.1)
        areas = _discounted_sums(times, midpoints(survival) * np.diff(times), last, rate)
        if self.growth.forward:
            falls, beyond = np.maximum(-np.diff(survival), 0), np.maximum(at_end - rate * last, 0)
            density, later = _discounted_sums(times, falls, beyond, rate), areas
        else:
            density, later = (recurrence_density(times, x, self.growth) for x in (survival, areas))
        return times, density / areas[:, :1], later / areas[:, :1]

    def density(self, times: FloatArray) -> FloatArray:
        table, density, _ = self._table
        return np.array([np.interp(times, table, own, right=0) for own in density])

    def survival(self, times: FloatArray) -> FloatArray:
        table, _, survival = self._table
        return np.array([np.interp(times, table, own) for own in survival])
