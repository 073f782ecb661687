"""The fitters of Turnbull's and Sun's estimators, and the rows that they refuse."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np

from recsurv._curves.base import Curves
from recsurv._curves.step import IntervalCurves
from recsurv._data.cohort import ParsedCohort
from recsurv._data.follow_up import ONGOING_REMEDY
from recsurv._data.sample import Sample
from recsurv._inference.fitter import DEFAULT_POINTS
from recsurv._npmle import joint
from recsurv._npmle.fitter import MassFitter, MassSolver
from recsurv._npmle.interval_matrices import build_matrices
from recsurv._npmle.masses import LikelihoodMatrices, Masses, fit_masses
from recsurv._npmle.scores import OnsetProbability, score_ranges
from recsurv._npmle.tail_table import probability_between
from recsurv._utils.state import stored_as
from recsurv._utils.typing import BoolArray, Distribution, FloatArray
from recsurv._utils.warnings import ReliabilityWarning, warn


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
    cohort.reject(np.isinf(cohort.entry_upper), "The backward time has no end", remedy)
    cohort.reject(
        ~cohort.followed,
        "There is a backward time but no follow-up",
        f"{remedy} {ONGOING_REMEDY}" if cohort.followed.any() else remedy,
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
            matrices, rows, self.stopping, self.start, whole=whole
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
                ReliabilityWarning,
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
