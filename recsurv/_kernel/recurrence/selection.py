"""Backward times that were sampled through windows, or from onsets of a known distribution.

With p the density of onsets, a backward time in the window (l, u) has the density S(a) p(a) over
the integral of that from l to u. So S is seen only as far as the windows reach, and up to a factor.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from recsurv._curves.base import KnottedCurves
from recsurv._observation.heaping import Heaping
from recsurv._observation.model import EntryDistribution
from recsurv._sample.rows import ParsedCohort, Rows
from recsurv._utils.arrays import group_equal, midpoints, subdivide, sums_from, totals_by
from recsurv._utils.typing import FloatArray, IntArray

_PIECES_PER_CELL = 4


def onset_weights(
    onsets: EntryDistribution, edges: FloatArray, low: FloatArray, high: FloatArray
) -> FloatArray:
    """For each range, along a new last axis, the mean over each cell of p within that range."""
    start = np.clip(low[..., np.newaxis], edges[:-1], edges[1:])
    stop = np.clip(high[..., np.newaxis], start, edges[1:])
    return onsets.probability(start, stop) / np.diff(edges)


@dataclass(frozen=True)
class Windows:
    """The rows' windows, in classes whose ends lie in the same cells.

    The mean window stands for a class, which is exact if its windows are equal. Otherwise the
    errors cancel but for the square of a cell's width.
    """

    low: FloatArray
    high: FloatArray
    kind: IntArray  #: each row's class
    weight: FloatArray  #: and its total weight

    @classmethod
    def of(cls, rows: Rows, edges: FloatArray) -> "Windows":
        low, high = np.clip(rows.window, edges[0], edges[-1])
        kind = group_equal(np.searchsorted(edges, low, "right"), np.searchsorted(edges, high))[1]
        return cls(low, high, kind, rows.total_weight)

    def means(self, rows: np.ndarray | slice, group: IntArray) -> FloatArray:
        """Two rows: the ends of the mean window in each group of these rows."""
        weight = self.weight[rows]
        ends = [totals_by(group, weight * own[rows], 0) for own in (self.low, self.high)]
        return np.array(ends) / totals_by(group, weight, 0)

    def tally(self, weight: FloatArray) -> sparse.csr_matrix:
        """From counts of the rows to those of the classes."""
        return sparse.csr_matrix((weight, self.kind, np.arange(weight.size + 1)))


def proportion_sampled(rows: Rows, onsets: EntryDistribution, knots: FloatArray) -> FloatArray:
    """About how readily a subject at each knot would be in the sample, and never 0."""
    low, high = rows.window
    opened = totals_by(np.searchsorted(knots, low), rows.mass, knots.size + 1)
    closed = totals_by(np.searchsorted(knots, high, "right"), rows.mass, knots.size + 1)
    edges = np.r_[knots[0], midpoints(knots), knots[-1]]
    sampled = np.cumsum(opened - closed)[:-1] * onsets.probability(edges[:-1], edges[1:])
    sampled /= np.diff(edges)
    return sampled + 1e-6 * sampled.max()


def refuse_unsampled(
    cohort: ParsedCohort,
    onsets: EntryDistribution,
    lower: FloatArray,
    upper: FloatArray,
    heaps: FloatArray,
) -> None:
    """Refuse the rows whose answers, between these bounds, no sampled subject could give."""
    upper = np.where(cohort.event, upper, np.inf)
    if heaps.size:
        counts = cohort.count * cohort.event
        low, high = Heaping.of(heaps, lower, upper, counts, 0).sources(lower, upper)
        lower, upper = low.min(axis=0), high.max(axis=0)
    slack = 1e-6 * (lower == upper) * max(lower.max(), 1e-300)
    low, high = (
        np.maximum(lower - slack, cohort.window[0]),
        np.minimum(upper + slack, cohort.window[1]),
    )
    cohort.reject(
        (high <= low) & cohort.has_weight,
        "The backward time lies outside its window (`min_entry`, `max_entry`)",
        "A window bounds the true times: after answers of up to 23 completed months, `max_entry` "
        "is 24.",
    )
    if onsets.known is not None:
        cohort.reject(
            (onsets.probability(low, high) <= 0) & cohort.has_weight,
            "By `entry_distribution`, there was no onset at the backward time",
            "It is a distribution of times before the survey, in the unit of the data, and not one "
            "of dates.",
        )


@dataclass(frozen=True)
class KnownOnsetsDistribution:
    """The distribution of backward times, with density S p, that lifetime curves imply."""

    lifetimes: KnottedCurves
    onsets: EntryDistribution

    @cached_property
    def _areas(self) -> tuple[FloatArray, FloatArray]:
        """Times, and the integral of S p from each on."""
        times = np.union1d(np.append(0, self.lifetimes.knots), np.maximum(self.onsets.breaks, 0))
        times = subdivide(times, np.full(times.size - 1, _PIECES_PER_CELL))
        onsets = self.onsets.probability(times[:-1], times[1:])
        return times, sums_from(self.lifetimes.survival(midpoints(times)) * onsets)

    def density(self, times: FloatArray) -> FloatArray:
        return self.lifetimes.survival(times) * self.onsets.density(times) / self._areas[1][:, :1]

    def survival(self, times: FloatArray) -> FloatArray:
        table, areas = self._areas
        return np.array([np.interp(times, table, own) for own in areas]) / areas[:, :1]
