"""What Turnbull's and Sun's estimators share: rows of ranges, and masses on intervals."""

from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from recsurv._state import stored_as
from recsurv._typing import Distribution, FloatArray, TableLike
from recsurv.cohort.checks import RowChecks
from recsurv.cohort.histories import Histories, least_lifetimes, read_histories
from recsurv.cohort.reader import Reading
from recsurv.estimators import row_rules
from recsurv.estimators.npmle import mass_checks
from recsurv.estimators.npmle.base import Fitter, MassEstimator, MassRecipe
from recsurv.estimators.reports import DEFAULT_POINTS
from recsurv.inference.interval_scores import OnsetChance, score_ranges
from recsurv.inference.targets import Target
from recsurv.intake import gone_by, read_guard, refuse_if_empty, warn_of_no_time_at_risk
from recsurv.numerics.likelihood.records import merged
from recsurv.numerics.mixture.reduction import ImpossibleRowError
from recsurv.numerics.npmle.intervals import lay_out
from recsurv.numerics.npmle.masses import Masses, Stopping, fit_masses
from recsurv.numerics.npmle.rows import DatedRecords
from recsurv.numerics.sample import TIE_TOLERANCE, Sample, sums_from
from recsurv.plotting.curves import shade_band


@stored_as("interval_recipe")
@dataclass(frozen=True)
class IntervalRecipe(MassRecipe):
    sample: DatedRecords
    start: float
    step: float = 0.0  #: of the lattice that all times lie on; 0 if they are continuous
    law: Distribution = None

    def fitter(self) -> Fitter:
        layout = lay_out(self.sample, self.step, self.law)
        return lambda rows, whole: fit_masses(layout, rows, self.stopping, self.start, whole=whole)


class IntervalEstimator(MassEstimator):
    """A subclass says what it makes of onsets that are known only to an interval."""

    start: float | None

    _recipe: IntervalRecipe

    @abstractmethod
    def _refuse_onsets(self, rows: DatedRecords, checks: RowChecks, *, fitting: bool) -> None: ...

    def _settle(self, recipe: IntervalRecipe, dated: bool) -> IntervalRecipe:
        """Complete the recipe. `dated` is whether every vague onset has its dates."""
        return recipe

    def _solve(self, recipe: IntervalRecipe) -> Masses:
        return recipe.fitter()(recipe.sample, True)

    def _onset_chance(self) -> OnsetChance | None:
        """The law of onsets within their intervals, unless it is uniform."""
        return None

    def _estimates_onsets(self, *, fitting: bool) -> bool:
        return False

    def _needs_dates(self) -> bool:
        return False

    def _read(self, X: TableLike, y: Any, sample_weight: Any, *, fitting: bool) -> Histories:
        open_onsets = self._estimates_onsets(fitting=fitting)
        return read_histories(
            X, y, sample_weight, fitting=fitting, length_biased=False, open_onsets=open_onsets
        )

    def _times_of_rows(self, reading: Reading) -> FloatArray:
        return least_lifetimes(reading)

    def _usable_rows(self, histories: Histories, *, fitting: bool) -> DatedRecords:
        rows, checks = row_rules.rows_of(histories, DatedRecords), RowChecks(histories.index)
        remedy = (
            "If onsets were steady, use SplineSurvival with `sampling='stationary'`; or for one "
            "kind of time alone, ForwardRecurrenceSurvival or BackwardRecurrenceSurvival."
        )
        checks.reject(
            rows.total_only,
            "`entry` (backward) is missing beside a `time`",
            "If they are incident cases, mark them with `prevalent`. If they are length-biased, "
            "use LengthBiasedNPMLE or SplineSurvival.",
        )
        checks.reject(rows.onset_unknown, "`entry` (backward) is missing", remedy)
        checks.reject(np.isinf(rows.entry_upper), "The backward time has no end", remedy)
        checks.reject(~rows.followed, "There is a backward time but no follow-up", remedy)
        self._refuse_onsets(rows, checks, fitting=fitting)
        return rows

    def _fit(self, histories: Histories) -> None:
        start = read_guard("start", self.start)
        rows = self._usable_rows(histories, fitting=True)
        never = rows.gone_at_entry & rows.counted
        warn_of_no_time_at_risk(never, histories.index)
        rows = replace(rows, count=rows.count * ~never)
        refuse_if_empty(rows, needs_events=False, start=start)
        dated = not np.isnan(rows.origin[rows.vague & rows.counted]).any()
        # Rows that differ only in their dates are equal unless the dates matter.
        rows = replace(rows, origin=np.nan_to_num(rows.origin) * self._needs_dates())
        sample = merged(rows)

        begin, end = max(float(sample.entry.min()), start), sample.longest
        stopping = Stopping(self.tol, self.max_iter)
        recipe = IntervalRecipe(sample, stopping, self.tail, begin, end, np.inf, start)
        recipe = self._settle(recipe, dated)
        try:
            masses = self._solve(recipe)
        except ImpossibleRowError:
            RowChecks(histories.index).reject(
                (lay_out(rows, recipe.step, recipe.law).a.profile().stop == 0) & rows.counted,
                "No lifetime could give the recorded times",
                "Check them against any `onset_distribution` and `step`.",
            )
            raise
        if masses.mass.size == 0 or (0 < start >= end):
            raise ValueError(f"No lifetime is seen to outlast `start={start:g}`; lower it.")
        if np.isinf(masses.upper[-1]):
            end = max(min(float(masses.lower[-1]), end), *masses.upper[-2:-1], begin)
            recipe = replace(recipe, end=end, data_end=end)
        else:
            recipe = replace(recipe, end=max(end, float(masses.last[-1])))
        self._adopt_masses(recipe, masses)
        self.intervals_ = np.column_stack([masses.lower, masses.upper])
        self._facts |= mass_checks.facts(masses, sample, begin)
        if self.converged_:
            self._facts |= mass_checks.warn_of_truncation(masses, sample, start)
        incident = sample.incident.all() and not sample.truncated.any()
        assumptions = {"sampling": "incident cohort" if incident else "independent truncation"}
        if not sample.exact.all():
            assumptions["censoring"] = "independent of lifetime"
        self._state_assumptions(**assumptions)

    def _log_likelihoods(self, histories: Histories) -> FloatArray:
        rows = self._usable_rows(histories, fitting=False)
        return score_ranges(self._spread_masses(), rows, self._recipe.start, self._onset_chance())

    def _default_times(self, curve: str) -> FloatArray:
        """Few as the steps are, each resample has its own, so the limits change between them."""
        steps = np.union1d(self._curves.knots, self._curves.earliest.knots)
        return np.union1d(steps, np.linspace(steps[0], steps[-1], DEFAULT_POINTS))

    def _risk_sample(self) -> Sample:
        sample = super()._risk_sample()
        return sample.take(~gone_by(sample, self._start))

    def _draw_doubt(self, line: Any, drawn: Target) -> None:
        if self._curves.in_doubt:
            (latest,), (earliest,) = drawn(self._curves), drawn(self._curves.earliest)
            shade_band(line, drawn.points, earliest, latest, alpha=0.45)

    def survival_bounds(self, times: Any) -> pd.DataFrame:
        """The lowest and the highest survival that fit the data as well as `predict` does.

        They differ inside one of `intervals_`, and past the end of the data if mass is left. They
        are not confidence limits.

        Returns
        -------
        DataFrame
            `time`, `lower` and `upper`.
        """
        check_is_fitted(self)
        times, masses = self._times(times, "times"), self._masses
        later = sums_from(masses.mass).clip(max=1)
        lower, upper = (
            later[np.searchsorted(steps * (1 - TIE_TOLERANCE), times, "right")]
            for steps in (masses.first, masses.last)
        )
        return pd.DataFrame({"time": times, "lower": lower, "upper": upper})
