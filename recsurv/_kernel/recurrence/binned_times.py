"""Recurrence times as counts of a few hundred outcomes, whose probabilities are linear in g.

An outcome is an exit in one cell, an exit in one interval that spans several cells, or a censoring
at one edge. Exits in intervals are shared out among the cells in proportion to a fitted density.
A top-coded backward time is an exit in an interval, which ends where its window does.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from recsurv._kernel.recurrence.selection import Windows, onset_weights
from recsurv._observation.heaping import Heaping
from recsurv._observation.model import EntryDistribution
from recsurv._sample.sample import Sample
from recsurv._utils.arrays import group_equal, midpoints, proportions_between, sums_from
from recsurv._utils.typing import BoolArray, FloatArray, IntArray

#: A dispersion is taken over the cells that expect this many exits, and over these many more that
#: fit exactly, so that chance seldom takes it above 1.
_MIN_EXPECTED, _CELLS_FOR_CHANCE = 1.0, 10


def _neighbours(points: FloatArray, values: FloatArray) -> tuple[IntArray, FloatArray]:
    """For linear binning: the point below each value, and the proportion for the one above."""
    position = np.interp(values, points, np.arange(points.size))
    below = np.minimum(position.astype(np.intp), points.size - 2)
    return below, position - below


def _linear_tally(
    column: IntArray, proportion: FloatArray, weight: FloatArray, shape: tuple[int, int]
) -> sparse.csr_matrix:
    entries, places = np.empty(2 * column.size), np.empty(2 * column.size, dtype=np.int32)
    np.multiply(weight, proportion, out=entries[1::2])
    np.subtract(weight, entries[1::2], out=entries[::2])
    places[::2], places[1::2] = column, column + 1
    starts = np.arange(0, entries.size + 1, 2, dtype=np.int32)
    return sparse.csr_matrix((entries, places, starts), shape)


def ranges_of_rows(
    sample: Sample, lower: FloatArray, upper: FloatArray, step: float, *, top_coded: bool
) -> tuple[FloatArray, FloatArray]:
    """Where each exit or censoring lies, from the rounding intervals and their least `step`."""
    time, lost = sample.time, ~sample.event
    if (zero := sample.event & (upper == 0)).any():
        # An exact 0 would reward a curve that plunges there. So it stands for any time by which as
        # many others have ended.
        later = np.cumsum(sample.mass * (time > 0))
        row = min(np.searchsorted(later, sample.mass[zero].sum() * (1 - 1e-9)), time.size - 1)
        upper = np.where(zero, time[row], upper)
    if top_coded:
        return lower, np.where(lost, np.inf, upper)
    if not lost.any() or not np.any(upper[lost] > lower[lost]):
        return lower, upper
    recorded = time
    if sample.rounded_from is not None:  # a censoring has kept its value, and `time` its midpoint
        recorded, half = lower, np.maximum(np.abs(time - lower), step / 2)
        lower, upper = np.where(lost, [np.maximum(time - half, 0), time + half], [lower, upper])
    # Follow-up that ends on one date mostly ends on a round value too.
    last = lost & (time == time[-1])
    tied = np.any(sample.event & (time == time[-1]))
    last &= (recorded >= upper * (1 - 1e-9)) | (not tied)
    return np.where(last, recorded, lower), np.where(last, recorded, upper)


def _sources_of(
    heaping: Heaping | None, lower: FloatArray, upper: FloatArray
) -> tuple[FloatArray, FloatArray]:
    if heaping is None:
        return lower[np.newaxis], upper[np.newaxis]
    return heaping.sources(lower, upper)


@dataclass(frozen=True)
class BinnedTimes:
    edges: FloatArray
    #: From counts of the sample's rows to those of the cells, then the intervals, then the edges.
    tally: sparse.csr_matrix
    #: For each step of any heaping, intervals by cells: the part of a cell that gives the answer.
    overlaps: FloatArray
    #: For each step, the intervals that may have been heaped to it.
    heapable: FloatArray
    #: The probability in each cell of no heaping, and then of each step.
    steps: FloatArray
    #: If not all times were as likely to be sampled: from counts of the rows to those of each class
    #: of windows, and for each class, the weight of each cell in its population.
    populations: tuple[sparse.csr_matrix, FloatArray] | None = None

    @classmethod
    def of(
        cls,
        sample: Sample,
        lower: FloatArray,
        upper: FloatArray,
        edges: FloatArray,
        heaping: Heaping | None,
        onsets: EntryDistribution | None = None,
    ) -> "BinnedTimes":
        """Each row ends between `lower` and `upper`. Any windows are used if `onsets` are given.

        As in a life table, half of a censoring goes to each of those. Placed in between, it would
        seem to say when in their interval the exits came.
        """
        centers, widths = midpoints(edges), np.diff(edges)
        middle, wide = (lower + upper) / 2, (upper > lower) & sample.event
        if wide.any():
            wide &= upper - lower > np.interp(middle, centers, widths) / 4
        if heaping is not None:
            wide |= sample.event & heaping.may_be_heaped(lower, upper).any(axis=0)
        first: IntArray = np.empty(0, dtype=np.intp)
        kind, keys = first, [lower[wide], upper[wide]]
        if onsets is not None:  # an answer whose window cuts its sources is an outcome of its own
            windows, (low, high) = Windows.of(sample, edges), _sources_of(heaping, *keys)
            cut = (windows.low[wide] > low.min(axis=0)) | (windows.high[wide] < high.max(axis=0))
            keys.append(np.where(cut, windows.kind[wide], -1))
        if wide.any():
            first, kind = group_equal(*keys)
        ends = lower[wide][first], upper[wide][first]

        # A narrow interval is shared evenly with the next cell, as far as it reaches into that.
        column = np.searchsorted(edges[1:-1], lower, "right")
        reach = upper - edges[1:].take(column)
        proportion = np.divide(
            reach, upper - lower, out=np.zeros_like(reach), where=(reach > 0) & ~wide
        )
        column[wide], proportion[wide] = centers.size + kind, 0.0
        shape = middle.size, centers.size + len(first) + edges.size
        lost, weight = np.flatnonzero(~sample.event), sample.fitting_weight
        column[lost], proportion[lost] = _neighbours(edges, lower[lost])
        column[lost] += shape[1] - edges.size
        halved = lost[upper[lost] > lower[lost]]
        if halved.size:
            weight = weight * np.where(sample.event | (upper == lower), 1, 0.5)
        tally = _linear_tally(column, proportion, weight, shape)
        if halved.size:
            column[halved], proportion[halved] = _neighbours(edges, upper[halved])
            column[halved] += shape[1] - edges.size
            tally += _linear_tally(column, proportion, sample.fitting_weight - weight, shape)

        low, high = _sources_of(heaping, *ends)
        heapable = np.empty((0, len(first))) if heaping is None else heaping.may_be_heaped(*ends)
        steps = np.ones((1, centers.size)) if heaping is None else heaping.probabilities(centers)
        if onsets is None:
            return cls(
                edges, tally, proportions_between(edges, low, high), heapable.astype(float), steps
            )
        least, most = windows.means(wide, kind)
        overlaps = onset_weights(onsets, edges, np.maximum(low, least), np.minimum(high, most))
        cover = onset_weights(onsets, edges, *windows.means(slice(None), windows.kind))
        populations = windows.tally(sample.fitting_weight), cover
        return cls(edges, tally, overlaps, heapable.astype(float), steps, populations)

    @property
    def centers(self) -> FloatArray:
        return midpoints(self.edges)

    @cached_property
    def occur(self) -> BoolArray:
        return np.ones(self.tally.shape[0]) @ self.tally > 0

    def split(self, counts: np.ndarray) -> list[np.ndarray]:
        """Counts of the outcomes, as those of the cells, of the intervals and of the edges."""
        cells = self.edges.size - 1
        return np.split(counts, [cells, cells + self.overlaps.shape[1]], axis=-1)

    def signed_counts(self, counts: FloatArray) -> FloatArray:
        """From rows of the rows' counts: those of the outcomes that `occur`, and then the negatives
        of those of the populations, by whose sizes the likelihood is divided.
        """
        outcomes = counts @ self.tally
        if self.populations is None:
            return np.hstack([outcomes[:, self.occur], -outcomes.sum(axis=1, keepdims=True)])
        return np.hstack([outcomes[:, self.occur], -(counts @ self.populations[0])])

    def cell_masses(self, density: FloatArray) -> FloatArray:
        return midpoints(density) * np.diff(self.edges)

    @cached_property
    def _sources(self) -> FloatArray:
        """Intervals by cells: the probability that an exit in the cell gives that answer."""
        return np.einsum("sic,sc->ic", self.overlaps, self.steps)

    def probabilities(self, masses: FloatArray) -> FloatArray:
        """Those of the outcomes that `occur`, from the masses of the cells and any later ones."""
        inside, later = masses[:, : self.centers.size], sums_from(masses)[:, : self.edges.size]
        return np.hstack([inside * self.steps[0], inside @ self._sources.T, later])[:, self.occur]

    def exits_and_exposure(
        self, counts: FloatArray, masses: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        """From rows of the rows' counts, the exits that are seen or shared out in each cell; and
        the factor by which a cell's mass gives the number that is expected there.
        """
        exact, answers, lost = self.split(outcomes := counts @ self.tally)
        exits = exact + masses * (answers / (masses @ self._sources.T + 1e-300) @ self._sources)
        if self.populations is None:
            return exits, _uncensored(lost, exits) * outcomes.sum(axis=1, keepdims=True)
        tally, cover = self.populations
        return exits, (counts @ tally) / (masses @ cover.T + 1e-300) @ cover

    def heaping_log_likelihood(
        self, heaping: Heaping, counts: FloatArray, masses: FloatArray, parameters: FloatArray
    ) -> FloatArray:
        """For each row of a heaping's parameters, the part of the log-likelihood that they move."""
        exact, answers, _ = self.split(counts)
        steps = heaping.probabilities(self.centers, parameters)
        probabilities = np.tensordot(steps * masses, self.overlaps, ([1, 2], [0, 2]))
        return np.log(steps[:, 0] + 1e-300) @ exact + np.log(probabilities + 1e-300) @ answers

    def heaped_proportions(self, counts: FloatArray, masses: FloatArray) -> FloatArray:
        """The expected proportion of one sample's exits that were heaped to each step."""
        exact, answers, _ = self.split(counts)
        by_step = np.einsum("sic,sc,c->si", self.overlaps, self.steps, masses)
        heaped = self.heapable * by_step[1:] / (by_step.sum(axis=0) + 1e-300)
        return heaped @ answers / (exact.sum() + answers.sum())

    def dispersion(self, counts: FloatArray, density: FloatArray) -> float:
        """Pearson's statistic per cell for one sample and its density, on the square root scale."""
        masses = self.cell_masses(density)
        exits, exposure = self.exits_and_exposure(counts[np.newaxis], masses)
        expected = masses * exposure
        filled = expected > _MIN_EXPECTED
        squares = 4 * (np.sqrt(exits[filled] + 0.25) - np.sqrt(expected[filled] + 0.25)) ** 2
        return float(squares.sum() / (squares.size + _CELLS_FOR_CHANCE))


def _uncensored(lost: FloatArray, exits: FloatArray) -> FloatArray:
    """Kaplan and Meier's estimate of the probability of being followed through each cell."""
    if not lost[:, :-1].any():
        return np.ones_like(exits)
    at_risk = sums_from(exits)[:, :-1] + sums_from(lost)[:, :-2]
    return np.cumprod(1 - lost[:, :-1] / np.maximum(at_risk, 1e-300), axis=1, dtype=float)
