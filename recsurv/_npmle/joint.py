"""De Gruttola and Lagakos's estimator: onsets and lifetimes estimated together, on a lattice.

With either distribution fixed, the likelihood is a concave mixture in the other. It is not concave
in both.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from recsurv._npmle.masses import LikelihoodMatrices, Masses, StoppingRule, fit_masses
from recsurv._npmle.mixture.dense_steps import Iterate
from recsurv._npmle.mixture.matrices import LazyMatrix, MixtureMatrix, RepeatedRowMatrix
from recsurv._npmle.uniform_onsets import common_step, longest_lifetime
from recsurv._sample.rows import Rows
from recsurv._sample.sample import Sample
from recsurv._utils.arrays import group_equal, sums_from, totals_by
from recsurv._utils.state import fields_of
from recsurv._utils.typing import FloatArray, IntArray

#: Steps of the calendar and of the lifetimes, past which the data's own lattice is too fine.
MAX_ONSET_STEPS, MAX_LIFETIME_STEPS = 1000, 200
_MAX_STEPS_ALLOWED = 5000
_EM_STEPS = 40, 3  # from the uniform start, and from the others
_LOOSE_TOLERANCE = 3e-3
_FINALISTS = (
    3  # starts that are finished; more would find the highest peak more often, in more time
)
_NEVER = 2**40


def calendar_ends(rows: Rows) -> FloatArray:
    """The lower and upper ends of each onset and of each exit, as four rows."""
    lower = rows.origin - rows.entry_upper
    upper = np.where(rows.onset_open, np.inf, rows.origin - rows.entry)
    uncertain_onset = rows.origin + np.array([rows.forward, rows.forward_upper])
    exact = lower + np.array([np.where(rows.may_be_instant, -np.inf, rows.time), rows.time_upper])
    return np.array([lower, upper, *np.where(rows.uncertain_onset, uncertain_onset, exact)])


def _since_first(rows: Rows) -> FloatArray:
    ends = calendar_ends(rows)
    return np.maximum(ends[np.isfinite(ends)] - ends[0].min(), 0)


def default_step(rows: Rows) -> float:
    """The dates' own lattice if it is coarse enough. Otherwise about 3 n^(1/3) steps, 10 to 100,
    span nine tenths of the lifetimes; on a finer one the two distributions would fit each other's
    noise.
    """
    own, span = common_step(_since_first(rows)), _since_first(rows).max()
    least = max(span / MAX_ONSET_STEPS, longest_lifetime(rows) / MAX_LIFETIME_STEPS)
    if own >= least:
        return own or 1.0
    rows = rows.take(~rows.onset_open)
    order = np.argsort(rows.typical_time)
    long = rows.typical_time[order][np.searchsorted(np.cumsum(rows.mass[order]), 0.9 - 1e-9)]
    step = max(long / np.clip(3 * np.cbrt(rows.effective_size), 10, 100), least)
    return float(own * np.ceil(step / own - 1e-9) if own else step)


def refuse_fine_step(rows: Rows, step: float) -> None:
    steps = _since_first(rows).max() / step
    if steps > _MAX_STEPS_ALLOWED:
        raise ValueError(
            f"`step={step:g}` cuts the calendar into {steps:,.0f} steps, over the limit of "
            f"{_MAX_STEPS_ALLOWED:,} for estimating the distribution of onsets. Use a longer one."
        )


@dataclass(frozen=True)
class _GridIntervals:
    """Each row's onset is in one of the cells from `first` up to `stop`, and its exit in one from
    `exit_first` up to `exit_stop`. The last onset and the last lifetime stand for any later one.
    """

    first: IntArray
    stop: IntArray
    exit_first: IntArray
    exit_stop: IntArray

    @classmethod
    def of(cls, rows: Rows, anchor: float, step: float) -> "_GridIntervals":
        """Cell k ends at anchor + k step. An end off the lattice moves to the nearest on it."""
        ends = np.round((calendar_ends(rows) - anchor) / step, 7)
        lower, upper = np.floor(ends[::2] + 0.5), np.floor(ends[1::2] + 0.5)
        middle = np.ceil((np.maximum(ends[::2], -1) + ends[1::2]) / 2)
        narrow = lower == upper
        first, stop = np.where(narrow, middle, lower + 1), np.where(narrow, middle, upper) + 1
        first[1], stop[1] = np.maximum(first[1], first[0]), np.maximum(stop[1], first[0] + 1)
        cells = np.array([first[0], stop[0], first[1], stop[1]])
        cells[1] = np.minimum(cells[1], cells[np.isfinite(cells)].max() + 1)
        return cls(*np.minimum(cells, _NEVER).astype(np.int64))

    @property
    def lifetimes(self) -> int:
        last = np.where(self.exit_stop < _NEVER, self.exit_stop, self.exit_first)
        return int(np.max(last - self.first)) + 1

    def _given_onsets(self, later: FloatArray, rows: IntArray, time: IntArray) -> FloatArray:
        rows = rows[:, np.newaxis]
        low = np.clip(self.exit_first[rows] - time, self.first[rows], self.stop[rows])
        return later[low] - later[np.clip(self.exit_stop[rows] - time, low, self.stop[rows])]

    def _given_lifetimes(self, longer: FloatArray, rows: IntArray, onset: IntArray) -> FloatArray:
        rows = rows[:, np.newaxis]
        low, high = (
            longer.take(ends[rows] - onset, mode="clip")
            for ends in (self.exit_first, self.exit_stop)
        )
        return (low - high) * ((self.first[rows] <= onset) & (onset < self.stop[rows]))

    def matrix(self, of_lifetimes: bool, other: FloatArray) -> MixtureMatrix:
        """Each row's probability at every lifetime, or at every onset, given the other's masses."""
        entries = self._given_onsets if of_lifetimes else self._given_lifetimes
        size = self.lifetimes if of_lifetimes else self.stop.max()
        sums = sums_from(other)
        return LazyMatrix(partial(entries, sums), np.arange(self.first.size), np.arange(size))


class Onsets(NamedTuple):
    """The estimated distribution."""

    dates: FloatArray
    mass: FloatArray
    #: All onsets could be a step earlier or later, and all lifetimes longer or shorter by as much.
    shift_unidentified: bool


class _JointFit(NamedTuple):
    distributions: list[FloatArray]  #: of onsets, then of lifetimes
    value: float
    n_iter: int
    converged: bool


def _maximize_alternately(
    cells: _GridIntervals,
    proportion: FloatArray,
    distributions: list[FloatArray],
    em_steps: int,
    stopping: StoppingRule,
) -> _JointFit:
    """Take some EM steps, then maximize over each distribution in turn until neither moves."""
    distributions, sampled = (
        list(distributions),
        [
            RepeatedRowMatrix(np.ones(distribution.size), proportion.size)
            for distribution in distributions
        ],
    )

    def point(k: int) -> Iterate:
        return Iterate(
            cells.matrix(bool(k), distributions[1 - k]).cheapest(),
            sampled[k],
            proportion,
            distributions[k],
        )

    for _ in range(em_steps):
        distributions[:] = [point(k).self_consistent().w for k in (0, 1)]
    n_iter, converged = 0, False
    while not converged and n_iter < stopping.max_iter:
        n_iter, converged = n_iter + 1, True
        for k in (0, 1):
            fit = stopping.maximize(point(k).a, sampled[k], proportion, distributions[k])
            distributions[k] = fit.weights
            converged = converged and fit.converged and not fit.n_iter
    return _JointFit(distributions, fit.log_likelihood, n_iter, converged)


def _best_of(
    n_init: int, cells: _GridIntervals, proportion: FloatArray, stopping: StoppingRule
) -> _JointFit:
    """Maximize loosely from a uniform start and from random ones, and finish the highest few."""
    sizes, rng = (cells.stop.max(), cells.lifetimes), np.random.default_rng(0)
    starts = [[np.full(size, 1 / size) for size in sizes]]
    starts += [[rng.dirichlet(np.full(size, 5)) for size in sizes] for _ in range(n_init - 1)]
    loose = replace(stopping, tol=max(stopping.tol, _LOOSE_TOLERANCE))
    level, *others = (
        _maximize_alternately(cells, proportion, x, _EM_STEPS[k > 0], loose)
        for k, x in enumerate(starts)
    )
    others.sort(key=lambda found: -round(found.value, 10))
    finished = [
        _maximize_alternately(cells, proportion, x.distributions, 0, stopping)
        for x in (level, *others[:_FINALISTS])
    ]
    # Of maxima that are equal but for the tolerance, the first is the least arbitrary.
    highest = max(found.value for found in finished)
    return next(found for found in finished if found.value >= highest - stopping.tol)


def fit_jointly(
    rows: Sample, anchor: float, step: float, stopping: StoppingRule, start: float, n_init: int
) -> tuple[Masses, Onsets]:
    rows = rows.take(rows.has_weight)
    every = _GridIntervals.of(rows, anchor, step)
    distinct, kind = group_equal(*fields_of(every).values())
    cells = _GridIntervals(*(ends[distinct] for ends in fields_of(every).values()))
    proportion = totals_by(kind, rows.mass, distinct.size)
    distributions, value, n_iter, converged = _best_of(n_init, cells, proportion, stopping)

    times = np.append(np.arange(cells.lifetimes - 1) * step, np.inf)
    a = every.matrix(True, distributions[0]).cheapest()
    masses = fit_masses(
        LikelihoodMatrices(a, RepeatedRowMatrix(np.ones(times.size), a.shape[0]), times, times < 0),
        rows,
        stopping,
        start,
    )
    masses = replace(masses, n_iter=n_iter, converged=converged and masses.converged)

    dates = anchor + step * np.arange(distributions[0].size)
    dates[-1] = np.inf if rows.onset_open.any() else dates[-1]
    onsets, lifetimes = distributions
    least = value - 1e-9
    shift_unidentified = False
    for by in (-1, 1):
        moved = cells.matrix(True, _shifted(onsets, by, np.isinf(dates[-1])))
        probabilities = moved.dot(_shifted(lifetimes, -by, True))
        shift_unidentified |= bool(
            probabilities.min() > 0 and proportion @ np.log(probabilities) >= least
        )
    return masses, Onsets(dates[onsets > 0], onsets[onsets > 0], shift_unidentified)


def _shifted(distribution: FloatArray, by: int, open_ended: bool) -> FloatArray:
    """Mass that falls off an end is lost, unless the last cell stands for all later ones."""
    padded = np.zeros(distribution.size + 2)
    padded[1 + by : 1 + by + distribution.size] = distribution
    if open_ended:
        padded[-2 + by] -= distribution[-1]
        padded[-2] += distribution[-1]
    return padded[1:-1]
