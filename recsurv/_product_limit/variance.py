"""The variance of a step curve: by the textbook's formulas, or from each subject's influence."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from recsurv._data.sample import Sample, sum_over_spells
from recsurv._product_limit.steps import ProductLimit
from recsurv._utils.arrays import order_of, run_starts, search_in_order, totals_by
from recsurv._utils.typing import FloatArray, IntArray

_BLOCK = 16_384


@dataclass(frozen=True)
class StepVariance:
    """The variance of sums of the steps of H, for a sample's own `fit`.

    With hazards h, the steps are -log(1 - h) in the "greenwood" form, and h in the "poisson" and
    "binomial" ones. Under sampling weights or a design those formulas do not hold, and the variance
    is that of the total of the subjects' influences: the infinitesimal jackknife.
    """

    sample: Sample
    fit: ProductLimit
    form: str

    @cached_property
    def running(self) -> FloatArray:
        """The variance of H at each event time."""
        if self.sample.is_simple_random:
            return np.cumsum(self._of_each_step)
        if self.sample.design is not None:
            return self._running_by_cluster()
        (first, stop), size = self._spells, self.fit.times.size
        influence, charged = self._influences(self._leverage)
        squares = self.sample.count * self.sample.weight**2
        gone = np.cumsum(np.bincount(stop, squares * influence**2, size + 1), dtype=float)[1:]
        # One who stays has the influence charged[at entry] - charged[now]; expand its square.
        s0, s1, s2 = (
            sum_over_spells(first, np.maximum(stop - 1, first), squares * charged[first] ** k, size)
            for k in range(3)
        )
        staying = np.maximum(s2 - 2 * s1 * charged[1:] + s0 * charged[1:] ** 2, 0)
        return gone + staying * (charged[1:] > 0)  # before the first step, it is rounding error

    def after(self, steps: IntArray) -> FloatArray:
        """The variance of H after each of these numbers of steps.

        Under a design, a table of the clusters by a few such times is faster than `running`.
        """
        design, wanted = self.sample.design, np.flatnonzero(np.bincount(steps))
        if design is None or design.stratum.size * wanted.size > 2 * design.cluster.size:
            return np.append(0.0, self.running)[steps]
        clusters, width = design.stratum.size, wanted.size + 1
        column = np.cumsum(np.bincount(wanted + 1, minlength=self.fit.times.size + 2))
        table = np.zeros((2, clusters * width))
        for cluster, step, *changes in self._changes():
            cell = cluster * width + column[step]
            table += [totals_by(cell, change, clusters * width) for change in changes]
        level, staying = np.cumsum(table.reshape(2, clusters, width), axis=2)[..., :-1]
        totals = level - staying * self._charged[wanted]
        variances = np.sum(design.deviations(totals) ** 2, axis=0) * (self._charged[wanted] > 0)
        return variances[np.searchsorted(wanted, steps)]

    @cached_property
    def _charged(self) -> FloatArray:
        return np.append(0.0, np.cumsum(self._leverage * self.fit.hazard[0]))

    def _changes(self) -> list[tuple[IntArray, IntArray, FloatArray, FloatArray]]:
        """A cluster's influence on H is a level, less its weight at risk times what has been
        charged so far. Those two change only as its subjects enter and leave.

        For the entries and then the exits: the cluster, the steps so far, and the two changes.
        """
        sample, counts, (first, stop) = self.sample, self.sample.cluster_counts, self._spells
        own = sample.event * np.append(0.0, self._leverage)[stop] - self._charged[stop]
        weight = sample.weight
        if counts.nnz > weight.size:  # some rows span several clusters
            lengths = np.diff(counts.indptr)
            first, stop, own, weight = (np.repeat(x, lengths) for x in (first, stop, own, weight))
        weight = weight * counts.data
        return [
            (counts.indices, first, weight * self._charged[first], weight),
            (counts.indices, stop, weight * own, -weight),
        ]

    def _running_by_cluster(self) -> FloatArray:
        """A stratum adds m / (m - 1) times its clusters' squares, less its own square over m."""
        design = self.sample.design
        assert design is not None
        (entries, exits), charged = self._changes(), self._charged
        # The exits are in order of time already, and a stable sort merges two such runs fast.
        by_entry = order_of(entries[1].astype(float))
        cluster, step, *parts = (
            np.append(a[by_entry], b) for a, b in zip(entries, exits, strict=True)
        )
        order = np.argsort(step, kind="stable")
        cluster, changes = cluster[order], np.empty((2, order.size))
        for part, ordered in zip(parts, changes, strict=True):
            part.take(order, out=ordered, mode="clip")
        factors = design.factors[design.stratum] / np.where(design.copies > 0, design.copies, 1)
        moves = _running_squares(cluster, factors, changes)
        if design.sizes.size > 1:  # else the total is 0
            factors = design.factors / design.varying_sizes
            moves -= _running_squares(design.stratum[cluster], factors, changes)
        ends = np.cumsum(np.bincount(step, minlength=charged.size)) - 1
        s0, s1, s2 = np.cumsum(moves, axis=1, out=moves).take(ends, axis=1)
        return (np.maximum(s0 - (s1 - s2 * charged) * charged, 0) * (charged > 0))[1:]

    @property
    def last_step_has_no_variance(self) -> bool:
        """Whether the last step takes all at risk, and this form gives such a step no variance."""
        sees_it = self.form == "poisson" and self.sample.is_simple_random
        return not sees_it and bool(np.any(self.fit.hazard[0, -1:] == 1))

    def of_sum(self, factors: FloatArray) -> float:
        """The variance of the sum of the steps, each times its factor."""
        if self.sample.is_simple_random:
            return float(factors**2 @ self._of_each_step)
        influence, _ = self._influences(factors * self._leverage)
        weighted = self.sample.weight * influence
        return self.sample.covariance_of_totals(weighted[:, np.newaxis]).item()

    @cached_property
    def _leverage(self) -> FloatArray:
        """How far a step moves per unit of weight lost; 0 if it is skipped or ends the curve."""
        hazard, exposed = self.fit.hazard[0], self.fit.exposed[0]
        divisor = exposed * (1 - hazard) if self.form == "greenwood" else exposed
        return np.divide(1, divisor, out=np.zeros_like(divisor), where=(hazard > 0) & (divisor > 0))

    @property
    def _of_each_step(self) -> FloatArray:
        """d / (y (y - d)), d / y^2 or d (y - d) / y^3, for d events among y at risk."""
        hazard = self.fit.hazard[0]
        return hazard * self._leverage * (1 - hazard if self.form == "binomial" else 1)

    @cached_property
    def _spells(self) -> tuple[IntArray, IntArray]:
        """As `spells` gives them, but from the orders that the sample has already."""
        sample, late = self.sample, self.sample.late_in_order
        first = np.zeros(sample.time.size, dtype=np.intp)
        first[late] = search_in_order(self.fit.times, sample.entry[late], "right")
        return first, search_in_order(self.fit.times, sample.time, "right")

    def _influences(self, leverage: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Each subject's own event less what was expected of it, and the running expectation."""
        first, stop = self._spells
        charged = np.append(0.0, np.cumsum(leverage * self.fit.hazard[0]))
        own = self.sample.event * np.append(0.0, leverage)[stop]
        return own - (charged[stop] - charged[first]), charged


def _running_squares(group: IntArray, factors: FloatArray, changes: FloatArray) -> FloatArray:
    """How each change moves the sums over the groups of a^2, 2 a b and b^2, times their factors.

    `changes` has a row for a group's a and one for its b, in order of time. They are taken in
    blocks that stay in the processor's cache, and sorted by group within each.
    """
    group = group.astype(np.min_scalar_type(factors.size))  # NumPy sorts short integers by radix
    so_far, moves = np.zeros((2, factors.size)), np.empty((3, group.size))
    for begin in range(0, group.size, _BLOCK):
        order = begin + np.argsort(group[begin : begin + _BLOCK], kind="stable")
        own, change = group[order], changes.take(order, axis=1)
        starts, after = run_starts(own), np.cumsum(change, axis=1)
        groups, sizes = own[starts], np.diff(starts, append=own.size)
        base = so_far.take(groups, axis=1) - (after - change).take(starts, axis=1)
        after += np.repeat(base, sizes, axis=1)
        for totals, values in zip(so_far, after, strict=True):
            totals[groups] = values[starts + sizes - 1]
        a, b = (2 * after - change) * factors[own]
        terms = a * change[0], a * change[1] + b * change[0], b * change[1]
        for move, term in zip(moves, terms, strict=True):
            move[order] = term
    return moves
