"""The partial likelihood, from sums over the risk sets of rows that were sorted once.

The l-th of d tied events, counted from 0, sees a risk set that has lost the fraction l / d of all
their hazards. A frequency table may tie millions, so long runs of terms are replaced by three each.

A *step* is a time at which some stratum has an event. They are listed stratum by stratum.
"""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from recsurv._product_limit.steps import steps_at_risk
from recsurv._product_limit.variance import Influences
from recsurv._sample.sample import Sample
from recsurv._utils.arrays import gram, run_starts, successive, totals_by
from recsurv._utils.newton import Derivatives
from recsurv._utils.typing import FloatArray, IntArray

#: A run is this many times shorter than its distance from the last term, where the sum has its
#: pole. The error is then under 1e-10.
_RUNS_TO_THE_END = 16

_STEPS_AT_ONCE = 8192

#: Cumulative sums leave eight digits of a risk set this much smaller than one summed before it.
_LEAST_PROPORTION = 1e-8


class TieMeans(NamedTuple):
    """At each step, means over its terms, with f the fraction lost and r what is left of 1."""

    log: FloatArray  #: log r
    hazard: FloatArray  #: 1 / r
    discount: FloatArray  #: f / r
    square: FloatArray  #: 1 / r^2
    cross: FloatArray  #: f / r^2
    lost_square: FloatArray  #: f^2 / r^2

    @classmethod
    def untied(cls, size: int) -> "TieMeans":
        return cls(*(np.ones(size) if one else np.zeros(size) for one in (0, 1, 0, 1, 0, 0)))


class EfronTerms(NamedTuple):
    step: IntArray
    fraction: FloatArray
    weight: FloatArray  #: these add up to 1 at each step

    @classmethod
    def of(cls, tied: FloatArray) -> "EfronTerms":
        """For these whole numbers of events. A run gets the Gauss rule of equal point masses."""
        listed = [0]
        while listed[-1] < tied.max():
            listed.append(listed[-1] + max(listed[-1] // _RUNS_TO_THE_END, 1))
        edges = np.array(listed, dtype=float)
        runs = np.searchsorted(edges, tied)
        step = np.repeat(np.arange(tied.size), runs)
        run = successive(runs)
        length = np.minimum(edges[run + 1], tied[step]) - edges[run]
        square = np.abs(3 * length**2 - 7) / 20
        side = (length**2 - 1) / (24 * square)
        from_last = edges[run] + (length - 1) / 2 + np.outer([-1, 0, 1], np.sqrt(square))
        weight = np.array([side, 1 - 2 * side, side]) * length / tied[step]
        used = weight > 0
        fraction = (tied[step] - 1 - from_last) / tied[step]
        return cls(np.broadcast_to(step, used.shape)[used], fraction[used], weight[used])

    def means(self, proportion: FloatArray) -> TieMeans:
        """Where the events hold this `proportion` of each risk set's hazard."""
        lost = self.fraction * proportion[self.step]
        inverse, tilted = 1 / (1 - lost), self.fraction / (1 - lost)
        terms = np.log1p(-lost), inverse, tilted, inverse**2, inverse * tilted, tilted**2
        return TieMeans(*(totals_by(self.step, self.weight * x, proportion.size) for x in terms))


def with_weights(matrix: sparse.csr_matrix, weights: FloatArray) -> sparse.csr_matrix:
    """Each column times its weight."""
    entries = matrix.data * weights[matrix.indices]
    return sparse.csr_matrix((entries, matrix.indices, matrix.indptr), matrix.shape)


class Spells(ABC):
    """A row is at risk at the steps from `first` up to, but not including, `stop`.

    Values have a row for each subject or step, and any columns.
    """

    @abstractmethod
    def sum_at_risk(self, values: FloatArray) -> FloatArray: ...

    @abstractmethod
    def sum_over_steps(self, values: FloatArray) -> FloatArray: ...

    def weighted_sum_at_risk(self, columns: FloatArray, weights: FloatArray) -> FloatArray:
        return self.sum_at_risk(columns * weights[:, np.newaxis])


class CumulativeSpells(Spells):
    """By cumulative sums, to which a row is added at one end and taken off at the other."""

    def __init__(self, first: IntArray, stop: IntArray, size: int) -> None:
        signs = np.outer(first < stop, [-1.0, 1.0]).ravel()
        ends, starts = np.column_stack([first, stop]).ravel(), np.arange(0, signs.size + 1, 2)
        self._ends = sparse.csr_matrix((signs, ends, starts), (first.size, size + 1))

    def sum_at_risk(self, values: FloatArray) -> FloatArray:
        changes = (self._ends.T @ values)[1:]
        np.cumsum(changes[::-1], axis=0, out=changes[::-1])
        return changes

    @cached_property
    def _runs(self) -> list[tuple[slice, sparse.csr_matrix]]:
        """From the last step back, the changes over as many steps as stay in the cache."""
        changes = self._ends.T.tocsr()[1:]
        runs = (slice(k, k + _STEPS_AT_ONCE) for k in range(0, changes.shape[0], _STEPS_AT_ONCE))
        return [(run, changes[run]) for run in runs][::-1]

    def weighted_sum_at_risk(self, columns: FloatArray, weights: FloatArray) -> FloatArray:
        columns = np.ascontiguousarray(columns)
        sums, later = np.empty((self._ends.shape[1] - 1, columns.shape[1])), 0.0
        for run, changes in self._runs:
            backwards = (with_weights(changes, weights) @ columns)[::-1]
            backwards[0] += later
            later = np.cumsum(backwards, axis=0, out=sums[run][::-1])[-1]
        return sums

    def sum_over_steps(self, values: FloatArray) -> FloatArray:
        totals = np.zeros((len(values) + 1, *values.shape[1:]))
        np.cumsum(values, axis=0, out=totals[1:])
        return self._ends @ totals


class TreeSpells(Spells):
    """By a segment tree. It is slower, but subtracts nothing, and so loses no digit of a risk set
    whose hazards are tiny beside those of other times or strata.
    """

    def __init__(self, first: IntArray, stop: IntArray, size: int) -> None:
        leaves, row = 1 << size.bit_length(), np.arange(first.size)
        low, high, rows, nodes = first + leaves, stop + leaves, [], []
        while (open_ := low < high).any():
            row, low, high = row[open_], low[open_], high[open_]
            for odd, node in ((low % 2 == 1, low), (high % 2 == 1, high - 1)):
                rows.append(row[odd])
                nodes.append(node[odd])
            low, high = (low + 1) // 2, high // 2
        places = np.concatenate(rows), np.concatenate(nodes)
        self._nodes = sparse.csr_matrix((np.ones(places[0].size), places), (first.size, 2 * leaves))
        above = (np.arange(size)[:, np.newaxis] + leaves) >> np.arange(leaves.bit_length())
        starts = np.arange(0, above.size + 1, above.shape[1])
        self._above = sparse.csr_matrix(
            (np.ones(above.size), above.ravel(), starts), (size, 2 * leaves)
        )

    def sum_at_risk(self, values: FloatArray) -> FloatArray:
        return self._above @ (self._nodes.T @ values)

    def sum_over_steps(self, values: FloatArray) -> FloatArray:
        return self._nodes @ (self._above.T @ values)


def split_strata(covariates: FloatArray, n_columns: int) -> tuple[FloatArray, IntArray]:
    """The columns that have coefficients, and the strata, which follow them if there are any."""
    if covariates.shape[1] == n_columns:
        return covariates, np.zeros(len(covariates), dtype=np.intp)
    return covariates[:, :n_columns], covariates[:, n_columns].astype(np.intp)


class PartialLikelihood:
    """The risk sets of a sample. A resample reweights its rows, and keeps its numbers of ties."""

    def __init__(self, sample: Sample, stratum: IntArray, ties: str) -> None:
        self.sample, self.events = sample, np.flatnonzero(sample.event)
        times = sample.time[self.events]
        self.times = times[run_starts(times)]
        self.first, self.stop = steps_at_risk(sample, self.times)
        self.row_stratum, self.stratum = stratum, np.zeros(self.times.size, dtype=np.intp)
        if stratum.any():
            width = self.times.size + 1
            first, stop = (stratum * width + end for end in (self.first, self.stop))
            keys = np.unique(stop[self.events])
            self.first, self.stop = (np.searchsorted(keys, end, "right") for end in (first, stop))
            self.stratum, self.times = keys // width, self.times[keys % width - 1]
        self.step = self.stop[self.events] - 1  #: of each of the events
        self.spells = CumulativeSpells(self.first, self.stop, self.times.size)
        # Fractional counts can only be weights, and then each row is one event.
        subjects = np.ones(sample.count.size) if np.any(sample.count % 1) else sample.count
        numbers = self.sum_of_events(subjects)
        self.tied = np.flatnonzero((numbers > 1) & (ties == "efron"))  #: the steps with terms
        self.terms = EfronTerms.of(numbers[self.tied]) if self.tied.size else None

    @cached_property
    def tree(self) -> TreeSpells:
        return TreeSpells(self.first, self.stop, self.times.size)

    @cached_property
    def tied_events(self) -> sparse.csr_matrix:
        """The rows of each of the `tied` steps' events."""
        place = np.full(self.times.size, -1)
        place[self.tied] = np.arange(self.tied.size)
        own = np.flatnonzero(place[self.step] >= 0)
        places, shape = (place[self.step[own]], self.events[own]), (self.tied.size, self.stop.size)
        return sparse.csr_matrix((np.ones(own.size), places), shape)

    def sum_of_events(self, values: FloatArray) -> FloatArray:
        return totals_by(self.step, values[self.events], self.times.size)

    def at_own_event(self, values: FloatArray) -> FloatArray:
        """For each row, the value at the step of its event; or 0."""
        own = np.zeros((self.stop.size, *values.shape[1:]))
        own[self.events] = values[self.step]
        return own


class RiskSetSums:
    """The sums at one value of the coefficients, with all that follows from them.

    Hazard ratios are scaled by exp(-`shift`), so that the largest is 1. Where a method takes
    `factors`, each step's term of the likelihood is multiplied by its own.
    """

    def __init__(
        self,
        likelihood: PartialLikelihood,
        columns: FloatArray,
        effects: FloatArray,
        counts: FloatArray,
    ) -> None:
        self.likelihood, self.columns, self.effects = likelihood, columns, effects
        self.weights = counts * likelihood.sample.fitting_weight
        eta, counted = columns @ effects, (likelihood.first < likelihood.stop) & (counts > 0)
        self.shift = eta.max(where=counted, initial=-np.inf)
        self.log_ratio = np.minimum(eta - self.shift, 0)
        self.ratio = np.exp(self.log_ratio)
        self._risk, self.events = self.weights * self.ratio, likelihood.sum_of_events(self.weights)

        self.spells: Spells = likelihood.spells
        at_risk, empty = self.spells.sum_at_risk(self._risk), self.events == 0
        largest_later = np.maximum.accumulate(at_risk[::-1])[::-1]
        if np.any(~empty & (at_risk < _LEAST_PROPORTION * largest_later)):
            self.spells = likelihood.tree
            at_risk = self.spells.sum_at_risk(self._risk)
        self.at_risk = np.where(empty, 1.0, at_risk)
        self.ties = TieMeans.untied(at_risk.size)
        if likelihood.terms is not None:
            proportion = likelihood.tied_events @ self._risk / self.at_risk[likelihood.tied]
            means = likelihood.terms.means(np.minimum(proportion, 1))
            for by_step, own in zip(self.ties, means, strict=True):
                by_step[likelihood.tied] = own
        self._rate = self.events / self.at_risk
        #: The steps of the baseline's cumulative hazard, and the part that a tied event misses.
        self.hazard, self.discount = self._rate * self.ties.hazard, self._rate * self.ties.discount

    @property
    def value(self) -> float:
        events = self.likelihood.events
        own = self.weights[events] @ self.log_ratio[events]
        return float(own - self.events @ (np.log(self.at_risk) + self.ties.log))

    @cached_property
    def _means(self) -> tuple[FloatArray, FloatArray]:
        """The risk sets' mean columns, and at the tied steps the events' part of those."""
        likelihood, total = self.likelihood, self.at_risk[:, np.newaxis]
        means = self.spells.weighted_sum_at_risk(self.columns, self._risk)
        means /= total
        part = with_weights(likelihood.tied_events, self._risk) @ self.columns
        return means, part / total[likelihood.tied]

    def _combined(self, of_all: FloatArray, of_events: FloatArray) -> FloatArray:
        (means, part), tied = self._means, self.likelihood.tied
        result = means * of_all[:, np.newaxis]
        result[tied] -= part * of_events[tied, np.newaxis]
        return result

    def expected(self, factors: FloatArray | float = 1.0) -> FloatArray:
        """Each subject's cumulative hazard while it was at risk."""
        total = self.spells.sum_over_steps(self.hazard * factors)
        if (tied := self.likelihood.tied).size:
            missed = self.discount[tied] * np.broadcast_to(factors, self.discount.shape)[tied]
            total -= missed @ self.likelihood.tied_events
        return self.ratio * total

    @property
    def gradient(self) -> FloatArray:
        """It is several times as quick alone as with the information."""
        return self.weights * (self.likelihood.sample.event - self.expected()) @ self.columns

    def derivatives(self, factors: FloatArray | float = 1.0) -> Derivatives:
        likelihood, ties, (means, part) = self.likelihood, self.ties, self._means
        expected, events = self.weights * self.expected(factors), self.events * factors
        observed = self.weights * likelihood.at_own_event(np.broadcast_to(factors, events.shape))
        information = gram(self.columns, expected) - gram(means, events * ties.square)
        if (tied := likelihood.tied).size:
            cross = (means[tied].T * (events[tied] * ties.cross[tied])) @ part
            information += cross + cross.T - gram(part, events[tied] * ties.lost_square[tied])
        return Derivatives.checked(self.value, (observed - expected) @ self.columns, information)

    @property
    def expected_columns(self) -> FloatArray:
        """At each step, the columns that the model expects of an event."""
        return self._combined(self.ties.hazard, self.ties.discount)

    @cached_property
    def hazard_slopes(self) -> FloatArray:
        """Minus the gradient of each step of the baseline."""
        return self._combined(self._rate * self.ties.square, self._rate * self.ties.cross)

    @property
    def hazard_variance(self) -> FloatArray:
        """That of each step of the baseline, were the coefficients known."""
        return self._rate * self.ties.square / self.at_risk

    def scores(self, factors: FloatArray | float = 1.0) -> FloatArray:
        """The score residuals: each subject's part of the gradient, with its sampling weight."""
        likelihood, ties = self.likelihood, self.ties
        own, by_step = np.broadcast_to(factors, self.events.shape), np.reshape(factors, (-1, 1))
        martingale = likelihood.at_own_event(own) - self.expected(factors)
        missed = self._combined(self._rate * ties.cross, self._rate * ties.lost_square)
        shared = self.spells.sum_over_steps(self.hazard_slopes * by_step)
        shared -= likelihood.at_own_event(missed * by_step)
        scores = self.columns * martingale[:, np.newaxis] + shared * self.ratio[:, np.newaxis]
        scores -= likelihood.at_own_event(self.expected_columns * by_step)
        return scores * likelihood.sample.fitting_weight[:, np.newaxis]

    @cached_property
    def baseline_influences(self) -> Influences:
        """The subjects' influences on the baseline, were the coefficients known."""
        likelihood, sample = self.likelihood, self.likelihood.sample
        unit = sample.fitting_weight[0] / sample.weight[0]
        jump = likelihood.at_own_event(self.ties.hazard / self.at_risk)
        jump += self.ratio * likelihood.at_own_event(self._rate * self.ties.cross / self.at_risk)
        ends = likelihood.first, likelihood.stop
        return Influences(sample, *ends, unit * jump, unit * self.hazard_variance, self.ratio)
