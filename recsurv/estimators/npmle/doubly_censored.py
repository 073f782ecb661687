"""Sun's estimator, and De Gruttola and Lagakos's."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy import stats

from recsurv._arguments import check_count, check_distribution, is_number
from recsurv._state import stored_as
from recsurv._typing import Distribution, FloatArray
from recsurv._warnings import ReliabilityWarning, warn
from recsurv.cohort.checks import RowChecks
from recsurv.cohort.durations import off_lattice
from recsurv.estimators.npmle.base import Fitter
from recsurv.estimators.npmle.interval_base import IntervalEstimator, IntervalRecipe
from recsurv.inference.interval_scores import OnsetChance
from recsurv.numerics.npmle import joint
from recsurv.numerics.npmle.masses import Masses
from recsurv.numerics.npmle.onset_law import chance_between, chance_of_onset
from recsurv.numerics.npmle.rows import DatedRecords, common_step


@stored_as("joint_recipe")
@dataclass(frozen=True)
class JointRecipe(IntervalRecipe):
    def fit(self, rows: Any, n_init: int) -> tuple[Masses, joint.Onsets]:
        anchor = float(np.min(self.sample.origin - self.sample.entry_upper))
        return joint.fit_jointly(rows, anchor, self.step, self.stopping, self.start, n_init)

    def fitter(self) -> Fitter:
        return lambda rows, whole: self.fit(rows, 1)[0]


class DoublyCensoredNPMLE(IntervalEstimator):
    """The nonparametric maximum likelihood curve when onset and exit both lie in intervals.

    This is Sun's (1995) estimator. A row is in the sample only if its exit came after any
    `recruitment`, and by any `cutoff`. The lifetime must be independent of the onset's date. Exact
    and right-censored values may be mixed in, and with every onset exact the curve is `Turnbull`'s.

    Intervals are (lower, upper], and equal ends mean that very value. So on whole numbers (3, 6]
    is 4, 5 or 6; if your intervals include both ends, subtract 1 from each lower end.

    Parameters
    ----------
    onset_distribution : frozen scipy.stats distribution or "estimate", optional
        The law of onset dates before any selection, on the cohort's calendar. Dates count in the
        cohort's unit from 1970-01-01. By default each onset is uniform in its interval.
        "estimate" fits one law for all subjects along with the curve (De Gruttola and Lagakos
        1989). That allows no truncation, but takes subjects who are yet to have an onset.
    step : "auto", float or None, default="auto"
        Dates and lifetimes are multiples of this, or with None continuous. "auto" is the largest
        step that fits the data, if there is one. "estimate" needs a step: it rounds the dates to
        the one given, and "auto" chooses one if the data's own is missing or too fine.
    n_init : int, default=20
        With "estimate" the likelihood often has several peaks. The fit keeps the highest from this
        many starts, which are the same every time. A bootstrap resample gets the first only.
    start, tol, max_iter, tail
        As for `Turnbull`.

    Attributes
    ----------
    intervals_, masses_, log_likelihood_, converged_, n_iter_
        As for `Turnbull`. With a step, an interval's ends are its first and its last value. Unless
        the onsets' law is estimated, the likelihood is given each onset's interval.
    step_ : float or None
    onset_dates_, onset_masses_ : ndarray
        The estimated law of onsets. An infinite date holds those that are yet to come.
    mean_, median_ : float
    n_features_in_ : int

    Examples
    --------
    >>> cohort = {"onset_lower": [0, 0, 2], "onset_upper": [1, 2, 4], "exit": [4, 5, 9]}
    >>> model = DoublyCensoredNPMLE().fit(cohort)
    >>> model.intervals_.tolist(), model.masses_.round(3).tolist()
    ([[3.0, 3.0], [5.0, 6.0]], [0.667, 0.333])
    """

    def __init__(
        self,
        onset_distribution: Distribution | str = None,
        *,
        step: str | float | None = "auto",
        n_init: int = 20,
        start: float | None = None,
        tol: float = 1e-8,
        max_iter: int = 500,
        tail: str = "gill",
    ) -> None:
        self.onset_distribution = onset_distribution
        self.step = step
        self.n_init = n_init
        self.start = start
        self.tol = tol
        self.max_iter = max_iter
        self.tail = tail

    def _check_arguments(self) -> None:
        super()._check_arguments()
        check_count("n_init", self.n_init, 1)
        law, step = self.onset_distribution, self.step
        if not (step is None or _is(step, "auto") or (is_number(step) and float(step) > 0)):
            raise ValueError(f"`step` must be 'auto', None or a positive number; got {step!r}.")
        if _is(law, "estimate") and step is None:
            raise ValueError("`onset_distribution='estimate'` needs a `step`; leave it at 'auto'.")
        if _is_discrete(law) and not (_is(step, "auto") or step == 1):
            raise ValueError("A discrete `onset_distribution` needs a `step` of 1 or 'auto'.")
        if not (law is None or _is(law, "estimate") or _is_discrete(law)):
            example = "scipy.stats.norm(10, 3), or a discrete one, or 'estimate'"
            check_distribution("onset_distribution", law, example)

    def _estimates_onsets(self, *, fitting: bool) -> bool:
        if fitting:
            return _is(self.onset_distribution, "estimate")
        return isinstance(self._recipe, JointRecipe)

    def _needs_dates(self) -> bool:
        return self.onset_distribution is not None

    def _refuse_onsets(self, rows: DatedRecords, checks: RowChecks, *, fitting: bool) -> None:
        jointly = self._estimates_onsets(fitting=fitting)
        law = self.onset_distribution if fitting else self._recipe.law
        if law is None and not jointly:
            return
        checks.reject(
            np.isnan(rows.origin) & (rows.vague | (jointly and fitting)),
            "`onset_distribution` is a law of dates, but the onset has none",
            "Give `onset_lower` and `onset_upper`, with equal ends for an exact onset.",
        )
        if not fitting:
            return
        if jointly:
            checks.reject(
                rows.truncated | (~rows.incident & (rows.entry_upper > 0)),
                "There is truncation (`recruitment`, `cutoff`, `max_time`)",
                "The law of onsets cannot then be estimated. Give it, or leave it uniform.",
            )
            checks.reject(
                rows.vague & np.logical_or(*rows.own_time_bounds),
                "A `time` stands beside an interval for the onset",
                "To estimate the law of onsets, give the exit as a date.",
            )
        else:
            checks.reject(
                rows.vague & rows.counted & ~(chance_of_onset(law, rows) > 0),
                "`onset_distribution` gives no chance to the onset's interval",
                "It must be on the cohort's calendar. Dates count in its unit from 1970-01-01.",
            )

    def _settle(self, recipe: IntervalRecipe, dated: bool) -> IntervalRecipe:
        law: Distribution = self.onset_distribution
        rows = recipe.sample
        if self._estimates_onsets(fitting=True):
            step: Any = joint.default_step(rows) if _is(self.step, "auto") else self.step
            joint.refuse_fine_step(rows, step)
            recipe, onset = JointRecipe(**vars(replace(recipe, step=float(step)))), "estimated"
        else:
            recipe = replace(recipe, step=self._lattice(rows, dated), law=law)
            onset = "uniform in their intervals" if law is None else f"{law.dist.name}, as given"
        self.step_ = recipe.step or None
        if rows.vague.any():
            self._facts["onsets"] = (np.nan, onset)
        self._facts["step"] = (
            (recipe.step, "of time") if recipe.step else (np.nan, "continuous time")
        )
        return recipe

    def _solve(self, recipe: IntervalRecipe) -> Masses:
        if not isinstance(recipe, JointRecipe):
            return super()._solve(recipe)
        masses, onsets = recipe.fit(recipe.sample, self.n_init)
        self.onset_dates_, self.onset_masses_ = onsets.dates, onsets.mass
        if onsets.adrift:
            warn(
                "The maximum is not unique: every onset could be earlier or later, and every "
                "lifetime longer or shorter by as much. The onsets' intervals are too much alike "
                "to estimate their law. Give it, or leave it uniform.",
                ReliabilityWarning,
            )
        return masses

    def _lattice(self, rows: DatedRecords, dated: bool) -> float:
        step: Any = 1 if _is_discrete(self.onset_distribution) else self.step
        if step is None or (_is(step, "auto") and not (dated and rows.vague.any())):
            return 0.0
        if _is(step, "auto"):
            return common_step(rows.durations())
        if not dated:
            raise ValueError(
                "`step` needs onset intervals as dates, in `onset_lower` and `onset_upper`. With "
                "`backward_lower` and `backward_upper` time is continuous."
            )
        values = rows.durations()
        if _is_discrete(self.onset_distribution):
            values = np.append(values, np.abs(rows.origin))
        if (off := off_lattice(values, step)).any():
            raise ValueError(
                f"Not all times are multiples of the step {step:g}: one is {values[off][0]:g}. "
                "Round them, or use `step=None` with a continuous `onset_distribution` or none."
            )
        return float(step)

    def _onset_chance(self) -> OnsetChance | None:
        if not isinstance(self._recipe, JointRecipe):
            law = self._recipe.law
            return None if law is None else partial(chance_between, law)
        # Each mass is level over its step. One with no date counts only for open onsets.
        sums, closed = np.cumsum(self.onset_masses_), np.isfinite(self.onset_dates_)
        dates = (self.onset_dates_[closed, np.newaxis] - [self._recipe.step, 0]).ravel()
        below = np.column_stack([sums - self.onset_masses_, sums])[closed].ravel()

        def by(date: FloatArray) -> FloatArray:
            return np.where(np.isinf(date), 1, np.interp(date, dates, below) if dates.size else 0)

        return lambda low, high: by(high) - by(low)


def _is(value: object, word: str) -> bool:
    return isinstance(value, str) and value == word


def _is_discrete(law: Any) -> bool:
    return isinstance(getattr(law, "dist", None), stats.rv_discrete)
