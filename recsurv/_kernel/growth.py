"""Recurrence times under an onset rate that follows exp(r x calendar time).

Backward times have a density in proportion to S(a) exp(-r a). If forward times have density q and
survival Q, then S is in proportion to q + r Q.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import exprel

from recsurv._curves.grid import GridCurves
from recsurv._utils.arrays import midpoints, subdivide, sums_from
from recsurv._utils.typing import FloatArray

#: A tail is integrated to this multiple of the last time, or until the onset rate has changed by
#: the exponential of this much. Under a decline, a tail too heavy for it then outweighs the rest.
_TAIL_FACTOR, _TAIL_LOG_CHANGE, _TAIL_POINTS = 20.0, 30.0, 50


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

    def with_tail(self, times: FloatArray) -> FloatArray:
        end = min(_TAIL_FACTOR * times[-1], times[-1] + _TAIL_LOG_CHANGE / abs(self.rate))
        return np.append(times, np.geomspace(times[-1], end, _TAIL_POINTS + 1)[1:])

    def recurrence_distribution(
        self, times: FloatArray, survival: FloatArray, area_after: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        """The density and the survival of recurrence times, from rows of lifetime curves.

        The times run from 0, and `area_after` is that under each curve past the last.
        """
        rate, at_end = self.rate, survival[:, -1]
        last = np.minimum(area_after, at_end / rate) if rate > 0 else area_after
        areas = _discounted_sums(times, midpoints(survival) * np.diff(times), last, rate)
        if self.forward:
            falls, beyond = np.maximum(-np.diff(survival), 0), np.maximum(at_end - rate * last, 0)
            density, later = _discounted_sums(times, falls, beyond, rate), areas
        else:
            density, later = survival * np.exp(-rate * times), areas * np.exp(-rate * times)
        return density / areas[:, :1], later / areas[:, :1]

    def lifetime_survival(
        self, knots: FloatArray, density: FloatArray, mass_left: FloatArray
    ) -> FloatArray:
        """The reverse, up to a factor, from the density and the mass past its last knot."""
        if not self.forward:
            return density * np.exp(np.minimum(self.rate * knots, 300))
        later = sums_from(midpoints(density) * np.diff(knots)) + mass_left[:, np.newaxis]
        return density + self.rate * later

    def exposure(self, knots: FloatArray) -> FloatArray:
        """The weight of the curve at each knot, in its nearest form that never rises."""
        return np.exp(-np.minimum(self.rate * knots * (not self.forward), 300))


@dataclass(frozen=True)
class GrowingRecurrenceDistribution:
    """The distribution of recurrence times that fitted lifetime curves imply, as a table."""

    lifetimes: GridCurves
    growth: OnsetGrowth

    @cached_property
    def _table(self) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Whatever the curves' `tail`, the recurrence times that were not seen have their mass."""
        curves = self.lifetimes
        times = subdivide(curves.knots, np.full(curves.knots.size - 1, 4))
        at_end, rate = curves.values[:, -1], curves.tail_rate
        area = at_end / np.maximum(rate + self.growth.rate, np.maximum(rate, 1 / curves.end) / 100)
        return times, *self.growth.recurrence_distribution(times, curves.survival(times), area)

    def density(self, times: FloatArray) -> FloatArray:
        table, density, _ = self._table
        return np.array([np.interp(times, table, own, right=0) for own in density])

    def survival(self, times: FloatArray) -> FloatArray:
        table, _, survival = self._table
        return np.array([np.interp(times, table, own) for own in survival])
