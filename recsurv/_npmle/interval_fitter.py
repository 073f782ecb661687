"""The likelihood matrices and the fitters of Turnbull's and Sun's estimators."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np

from recsurv._curves.base import Curves
from recsurv._curves.step import IntervalCurves
from recsurv._intervals.fitter import DEFAULT_POINTS
from recsurv._io.durations import AT_A_TOP_CODE, ONGOING_REMEDY, SECOND_LOOK
from recsurv._npmle import joint
from recsurv._npmle.fitter import MassFitter, MassSolver
from recsurv._npmle.known_onsets import known_onsets, probability_between
from recsurv._npmle.masses import LikelihoodMatrices, Masses, fit_masses
from recsurv._npmle.mixture.matrices import MixtureMatrix, RepeatedRowMatrix
from recsurv._npmle.mixture.piecewise_linear import PiecewiseLinearMatrix
from recsurv._npmle.mixture.reduction import hitting_set, undominated_columns
from recsurv._npmle.scores import OnsetProbability, score_ranges
from recsurv._npmle.uniform_onsets import (
    AT,
    CandidateLifetimes,
    corners_of,
    in_steps,
    longest_lifetime,
    uniform_onsets,
    windows,
)
from recsurv._sample.rows import ParsedCohort, Rows
from recsurv._sample.sample import Sample
from recsurv._utils.state import stored_as
from recsurv._utils.typing import BoolArray, Distribution, FloatArray, IntArray
from recsurv._utils.validation import warn
from recsurv.exceptions import IdentifiabilityWarning

#: Under a known distribution of onsets the gradient can peak between corners, so an even grid is
#: tried too.
GRID_POINTS = 500
#: Every entry must then be worked out. Past so many, the corners are thinned, down to as many.
_MAX_ENTRIES = 2_000_000
MAX_DISTINCT_LIFETIMES = 1000


def build_matrices(
    rows: Rows, step: float = 0.0, distribution: Distribution = None
) -> LikelihoodMatrices:
    """With a `step`, all times are its multiples. Without a `distribution`, onsets are uniform."""
    rows, unit = (in_steps(rows, step), step) if step else (rows, 1.0)
    nonuniform = distribution is not None and rows.uncertain_onset.any()
    untruncated = not (rows.truncated.any() or np.any(rows.entry_upper[~rows.incident] > 0))
    used = windows(rows)[: 1 if untruncated else 2]
    corner_times = np.concatenate([corners_of(rows, window) for window in used])
    grid = np.linspace(0, longest_lifetime(rows), GRID_POINTS + 1) if nonuniform else np.zeros(1)
    if step:
        grid = np.round(grid)
        corners = CandidateLifetimes.among(
            corner_times - 1, corner_times, corner_times + 1, grid, np.ones(1)
        )
    else:
        corners = CandidateLifetimes.among(corner_times, grid)
    del corner_times
    uniform = [uniform_onsets(rows, window, corners) for window in used]

    kept: Any = slice(None)
    if step:
        kept = corners.column(corners.values, AT)
        uniform = [matrix.columns(kept) for matrix in uniform]
    ones = np.broadcast_to(1.0, uniform[0].shape[1])
    matrices: list[MixtureMatrix] = [*uniform, RepeatedRowMatrix(ones, rows.count.size)][:2]
    if nonuniform:
        kept = np.arange(corners.times.size)[kept]
        tried = _worth_trying(
            uniform[0], matrices[1], np.searchsorted(kept, corners.column(grid, AT))
        )
        kept, matrices = kept[tried], [matrix.columns(tried) for matrix in matrices]
        for k, window in enumerate(used):
            if k == 0 or uniform[k].sloping:  # otherwise sampling does not depend on the onset
                matrices[k] = known_onsets(
                    distribution, rows, unit, window, uniform[k].columns(tried)
                )
    a, b = (matrix.cheapest() if nonuniform else matrix for matrix in matrices)
    times = corners.times[kept] * unit if step or nonuniform else corners.times
    return LikelihoodMatrices(a, b, times, corners.after[kept], corners.infinite * unit)


def _worth_trying(a: PiecewiseLinearMatrix, b: MixtureMatrix, grid: IntArray) -> IntArray:
    seen, sampled = a.changes_by_row(), b.changes_by_row()
    steps = seen.rises | seen.falls | sampled.rises | sampled.falls
    needed = hitting_set(seen.first, seen.stop, a.shape[1])
    if needed.size > MAX_DISTINCT_LIFETIMES:
        raise ValueError(
            f"These rows need {needed.size:,} distinct lifetimes, over the limit of "
            f"{MAX_DISTINCT_LIFETIMES:,} with an `onset_distribution`. Round the dates, or "
            "leave the onsets uniform: across narrow intervals the distribution hardly matters."
        )
    corners, most = np.flatnonzero(steps | np.roll(steps, -1)), _MAX_ENTRIES // a.shape[0]
    if corners.size > most:
        corners = np.flatnonzero(np.bincount(np.append(*undominated_columns(seen, sampled))))
        spaced = np.linspace(0, corners.size - 1, max(most, GRID_POINTS))
        corners = corners[spaced.astype(int)]
    ends = [a.shape[1] - 1, seen.last_rise.max()]
    return np.unique(np.concatenate([grid, corners, needed, ends]))


def refuse_incomplete_rows(cohort: ParsedCohort, *, needs_exact_onsets: bool) -> None:
    remedy = (
        "If onsets came at a constant rate, use SplineSurvival with `sampling='stationary'`; or "
        "for one kind of time alone, ForwardRecurrenceSurvival or BackwardRecurrenceSurvival."
    )
    cohort.reject(
        cohort.total_only,
        "`entry` (backward) is missing beside a `time`",
        "If they are incident cases, mark them with `prevalent`. If they are length-biased, "
        "use LengthBiasedNPMLE or SplineSurvival.",
    )
    cohort.reject(cohort.onset_unknown, "`entry` (backward) is missing", remedy)
    cohort.reject(
        np.isinf(cohort.entry_upper), "The backward time has no end", f"{AT_A_TOP_CODE} {remedy}"
    )
    cohort.reject(
        ~cohort.followed,
        "There is a backward time but no follow-up",
        f"{remedy} {ONGOING_REMEDY if cohort.followed.any() else SECOND_LOOK}",
    )
    cohort.reject(
        cohort.uncertain_onset & needs_exact_onsets,
        "The onset or the `entry` is known only to an interval",
        "Turnbull needs each to be exact. Use DoublyCensoredNPMLE or SplineSurvival.",
    )


def refuse_undated(cohort: ParsedCohort, needs_dates: BoolArray | bool) -> None:
    cohort.reject(
        np.isnan(cohort.origin) & needs_dates,
        "`onset_distribution` is a distribution of dates, but the onset has none",
        "Give `onset_lower` and `onset_upper`, with equal ends for an exact onset.",
    )


@stored_as("interval_fitter")
@dataclass(frozen=True, kw_only=True)
class IntervalFitter(MassFitter):
    needs_exact_onsets: bool = False
    step: float = 0.0  #: of the lattice that all times lie on; 0 if they are continuous
    onset_distribution: Distribution = None

    def _matrices(self) -> LikelihoodMatrices:
        return build_matrices(self.sample, self.step, self.onset_distribution)

    def solver(self) -> MassSolver:
        matrices = self._matrices()
        return lambda rows, whole: fit_masses(
            matrices, rows, self.stopping, self.start, whole=whole, near=self.masses
        )

    def fitted(self) -> Self:
        masses = fit_masses(self._matrices(), self.sample, self.stopping, self.start)
        return replace(self, masses=masses)

    def onset_probability(self) -> OnsetProbability | None:
        """The distribution of onsets within their intervals, unless it is uniform."""
        known = self.onset_distribution
        return None if known is None else partial(probability_between, known)

    def log_likelihoods(self, curves: Curves, rows: ParsedCohort) -> FloatArray:
        refuse_incomplete_rows(rows, needs_exact_onsets=self.needs_exact_onsets)
        if (onsets := self.onset_probability()) is not None:
            refuse_undated(rows, rows.uncertain_onset)
        return score_ranges(self.smoothed_masses, rows, self.start, onsets)[np.newaxis]

    def default_times(self, curves: IntervalCurves, curve: str) -> FloatArray:
        """Each resample has its own steps, so a band changes between those of the fit."""
        steps = np.union1d(curves.knots, curves.earliest.knots)
        return np.union1d(steps, np.linspace(steps[0], steps[-1], DEFAULT_POINTS))

    def exact_sample(self) -> Sample:
        sample = super().exact_sample()
        return sample.take(~sample.exits_by(self.start))


@stored_as("joint_fitter")
@dataclass(frozen=True, kw_only=True)
class JointFitter(IntervalFitter):
    """It estimates the distribution of onsets as well."""

    n_init: int = 1  #: for the sample itself; a resample gets one start
    onset_dates: Any = None
    onset_masses: Any = None

    def _fit(self, rows: Sample, n_init: int) -> tuple[Masses, joint.Onsets]:
        anchor = float(np.min(self.sample.origin - self.sample.entry_upper))
        return joint.fit_jointly(rows, anchor, self.step, self.stopping, self.start, n_init)

    def solver(self) -> MassSolver:
        return lambda rows, whole: self._fit(rows, 1)[0]

    def fitted(self) -> Self:
        masses, onsets = self._fit(self.sample, self.n_init)
        if onsets.shift_unidentified:
            warn(
                "The maximum is not unique: every onset could be earlier or later, and every "
                "lifetime longer or shorter by as much. The onsets' intervals are too much alike "
                "to estimate their distribution. Give it, or leave it uniform.",
                IdentifiabilityWarning,
            )
        return replace(self, masses=masses, onset_dates=onsets.dates, onset_masses=onsets.mass)

    def onset_probability(self) -> OnsetProbability:
        """Each mass is uniform over its step. One with no date counts only for open onsets."""
        sums, closed = np.cumsum(self.onset_masses), np.isfinite(self.onset_dates)
        dates = (self.onset_dates[closed, np.newaxis] - [self.step, 0]).ravel()
        below = np.column_stack([sums - self.onset_masses, sums])[closed].ravel()

        def by(date: FloatArray) -> FloatArray:
            return np.where(np.isinf(date), 1, np.interp(date, dates, below) if dates.size else 0)

        return lambda low, high: by(high) - by(low)
