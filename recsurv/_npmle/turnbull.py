"""Turnbull's estimator, with the steps of a fit that Sun's shares."""

from dataclasses import replace
from typing import Any, cast

import numpy as np

from recsurv._base.estimator import CurveEstimator, assumption_notes, fit_result
from recsurv._curves.base import TAILS
from recsurv._intervals.fitter import FitResult, SummaryNote
from recsurv._io.cohort_format import CohortFormat
from recsurv._npmle.fitter import record_masses
from recsurv._npmle.interval_fitter import IntervalFitter, build_matrices, refuse_incomplete_rows
from recsurv._npmle.masses import StoppingRule, mass_notes, warn_of_truncation
from recsurv._npmle.mixture.reduction import ImpossibleRowError
from recsurv._npmle.uniform_onsets import exits_at_entry, longest_lifetime
from recsurv._observation.model import ObservationModel
from recsurv._report.tables import as_table
from recsurv._sample.rows import ParsedCohort
from recsurv._sample.sample import drop_never_at_risk, sort_and_merge
from recsurv._utils.arrays import TIE_TOLERANCE, sums_from
from recsurv._utils.docstrings import documented
from recsurv._utils.typing import DataFrame
from recsurv._utils.validation import check_choice, check_stopping_rule, read_threshold

INTERVAL_ATTRIBUTES = """
    intervals_ : ndarray of shape (n_steps, 2)
        The ends of each interval that holds mass. They are equal for a point, and infinite for
        mass that is left past the end of the data. The curve is unique everywhere but inside them.
    masses_ : ndarray of shape (n_steps,)
        The probability in each interval.
    log_likelihood_ : float
        Where there is no maximum, this is the supremum.
    $convergence_
    $curve_attributes
"""


@documented()
class IntervalEstimator(CurveEstimator):
    """A subclass's `_fit` takes a fitter from `_draft`, adjusts it, and passes it to `_solve`."""

    _steps = True

    def __init__(
        self,
        *,
        start: float | None = None,
        tol: float = 1e-8,
        max_iter: int = 500,
        tail: str = "gill",
    ) -> None:
        self.start = start
        self.tol = tol
        self.max_iter = max_iter
        self.tail = tail

    def _check_arguments(self) -> None:
        check_stopping_rule(self.tol, self.max_iter)
        check_choice("tail", self.tail, TAILS)

    def _draft(
        self, cohort: ParsedCohort, *, dates_matter: bool
    ) -> tuple[ParsedCohort, IntervalFitter]:
        """The rows that count, and a fitter for uniform onsets in continuous time."""
        start = read_threshold("start", self.start)
        cohort = drop_never_at_risk(cohort, exits_at_entry(cohort) & cohort.has_weight)
        cohort.refuse_if_empty(needs_events=False)
        # Rows that differ only in their dates are equal unless the dates matter.
        sample = sort_and_merge(replace(cohort, origin=np.nan_to_num(cohort.origin) * dates_matter))
        return cohort, IntervalFitter(
            sample=sample,
            observation=ObservationModel(),
            tail=self.tail,
            start=start,
            stopping=StoppingRule(self.tol, self.max_iter),
            begin=max(float(sample.entry.min()), start),
            end=longest_lifetime(sample),
        )

    def _solve(
        self, cohort: ParsedCohort, fitter: IntervalFitter, notes: dict[str, SummaryNote]
    ) -> FitResult:
        try:
            fitter = fitter.fitted()
        except ImpossibleRowError:
            rows = replace(cohort, origin=np.nan_to_num(cohort.origin))
            matrices = build_matrices(rows, fitter.step, fitter.onset_distribution)
            cohort.reject(
                (matrices.a.changes_by_row().stop == 0) & cohort.has_weight,
                "No lifetime could give the recorded times",
                "Check them against any `onset_distribution` and `step`.",
            )
            raise
        sample, masses, start, end = fitter.sample, fitter.masses, fitter.start, fitter.end
        if masses.mass.size == 0 or (0 < start >= end):
            raise ValueError(f"No lifetime is seen to outlast `start={start:g}`; lower it.")
        if np.isinf(masses.upper[-1]):
            end = max(min(float(masses.lower[-1]), end), *masses.upper[-2:-1], fitter.begin)
            fitter = replace(fitter, end=end, data_end=end)
        else:
            fitter = replace(fitter, end=max(end, float(masses.last[-1])))
        self.intervals_ = np.column_stack([masses.lower, masses.upper])
        notes = notes | record_masses(self, fitter) | mass_notes(masses, sample, fitter.begin)
        if masses.converged:
            notes |= warn_of_truncation(masses, sample, start)
        incident = sample.incident.all() and not sample.truncated.any()
        assumptions = {"sampling": "incident cohort" if incident else "independent truncation"}
        if not sample.exact.all():
            assumptions["censoring"] = "independent of lifetime"
        notes |= assumption_notes(sample, **assumptions)
        return FitResult(fitter, fitter.curves_from([masses]), notes, masses.converged)

    def survival_bounds(self, times: Any) -> DataFrame:
        """Find the lowest and the highest survival that fit the data as well as `predict` does.

        They differ inside one of `intervals_`, and past the end of the data if mass is left. They
        are not a confidence interval.

        Parameters
        ----------
        $times

        Returns
        -------
        DataFrame
            A row for each time, with `time`, `lower` and `upper`.
        """
        result = fit_result(self)
        times = result.cohort_format.read_times(times, "times")
        masses = cast(IntervalFitter, result.fitter).masses
        later = sums_from(masses.mass).clip(max=1)
        lower, upper = (
            later[np.searchsorted(steps * (1 - TIE_TOLERANCE), times, "right")]
            for steps in (masses.first, masses.last)
        )
        return as_table(time=times, lower=lower, upper=upper)


@documented(attributes=INTERVAL_ATTRIBUTES)
class Turnbull(IntervalEstimator):
    """The nonparametric maximum likelihood curve for interval-censored and truncated lifetimes.

    Rows may be exact, or left-, right- or interval-censored, with intervals (lower, upper]. A row
    is in the sample only if entry < T <= max_time. Truncation and the times of observation must be
    independent of the lifetime. With exact and right-censored rows the curve is Kaplan-Meier's.

    The data place each mass within an interval, and no more closely. `predict` gives the survival
    with every step at its interval's upper end, so quantiles and means are the largest that fit.
    `survival_bounds` gives the range, and the bootstrap's confidence intervals allow for it.

    Parameters
    ----------
    $start
    $mixture_stopping
    $tail

    Attributes
    ----------
    $attributes

    See Also
    --------
    DoublyCensoredNPMLE : The same when onsets lie in intervals too.
    SplineSurvival : A smooth curve from the same rows.

    References
    ----------
    $mcvittie
       Section 4.3 describes Turnbull's (1976) estimator.

    Examples
    --------
    >>> from recsurv import Turnbull
    >>> cohort = {"time_lower": [1, 3, 5], "time_upper": [2, 4, 6], "entry": [0, 0, 2.5]}
    >>> model = Turnbull().fit(cohort)
    >>> model.intervals_.tolist(), model.masses_.round(3).tolist()
    ([[1.0, 2.0], [3.0, 4.0], [5.0, 6.0]], [0.5, 0.25, 0.25])
    >>> model.survival_bounds([2.5, 3.5]).round(3)
       time  lower  upper
    0   2.5   0.50    0.5
    1   3.5   0.25    0.5
    """

    def _cohort_format(self) -> CohortFormat:
        return CohortFormat(intervals=True, onset_intervals=False)

    def _fit(self, cohort: ParsedCohort) -> FitResult:
        refuse_incomplete_rows(cohort, needs_exact_onsets=True)
        cohort, fitter = self._draft(cohort, dates_matter=False)
        return self._solve(cohort, replace(fitter, needs_exact_onsets=True), {})
