"""Sun's estimator, and De Gruttola and Lagakos's."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import stats

from recsurv._intervals.fitter import FitResult
from recsurv._io.cohort_format import CohortFormat
from recsurv._npmle import joint
from recsurv._npmle.interval_fitter import JointFitter, refuse_incomplete_rows, refuse_undated
from recsurv._npmle.known_onsets import onset_probability
from recsurv._npmle.turnbull import INTERVAL_ATTRIBUTES, IntervalEstimator
from recsurv._npmle.uniform_onsets import common_step, finite_durations, own_time_bounds
from recsurv._observation.rounding import off_lattice
from recsurv._sample.rows import ParsedCohort, Rows
from recsurv._utils.docstrings import documented
from recsurv._utils.state import fields_of
from recsurv._utils.typing import Distribution
from recsurv._utils.validation import check_count, check_distribution, is_number, is_word


@documented(attributes=INTERVAL_ATTRIBUTES)
class DoublyCensoredNPMLE(IntervalEstimator):
    """The nonparametric maximum likelihood curve when onset and exit both lie in intervals.

    This is Sun's (1995) estimator. A row is in the sample only if its exit came after any
    `recruitment`, and by any `cutoff`. The lifetime must be independent of the onset's date. Exact
    and right-censored values may be mixed in, and with every onset exact the curve is `Turnbull`'s.
    `predict` gives the survival, with every step at the upper end of its interval.

    Intervals are (lower, upper], and equal ends mean that very value. So on whole numbers (3, 6]
    is 4, 5 or 6. If your intervals include both ends, subtract 1 from each lower end.

    Parameters
    ----------
    onset_distribution : frozen scipy.stats distribution or "estimate", optional
        The distribution of onset dates before any selection. Dates count in the cohort's unit
        from 1970-01-01. By default each onset is uniform in its interval. "estimate" fits one
        distribution for all subjects along with the curve (De Gruttola and Lagakos 1989). That
        allows no truncation, but takes subjects who are yet to have an onset.
    step : "auto", float or None, default="auto"
        Dates and lifetimes are multiples of this, or with None continuous. "auto" is the largest
        step that fits the data, if there is one. "estimate" needs a step: it rounds the dates to
        the one given, and "auto" chooses one if the data's own is missing or too fine.
    n_init : int, default=20
        With "estimate" the likelihood often has several peaks. The fit keeps the highest from this
        many starts, which are the same every time. A bootstrap resample gets the first only.
    $start
    $mixture_stopping
    $tail

    Attributes
    ----------
    step_ : float or None
        The step that was used. With one, `intervals_` holds each mass's first and last value.
    onset_dates_, onset_masses_ : ndarray
        The estimated distribution of onsets, where an infinite date holds those yet to come.
        Without it, `log_likelihood_` is conditional on each onset's interval.
    $attributes

    See Also
    --------
    Turnbull : The same when onsets are exact.
    ParametricSurvival : A parametric family from the same rows.

    References
    ----------
    $mcvittie
       Section 4.3 describes both estimators.

    Examples
    --------
    >>> from recsurv import DoublyCensoredNPMLE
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
        super().__init__(start=start, tol=tol, max_iter=max_iter, tail=tail)
        self.onset_distribution = onset_distribution
        self.step = step
        self.n_init = n_init

    def _check_arguments(self) -> None:
        super()._check_arguments()
        check_count("n_init", self.n_init, 1)
        distribution, step = self.onset_distribution, self.step
        if not (step is None or is_word(step, "auto") or (is_number(step) and float(step) > 0)):
            raise ValueError(f"`step` must be 'auto', None or a positive number; got {step!r}.")
        if is_word(distribution, "estimate") and step is None:
            raise ValueError("`onset_distribution='estimate'` needs a `step`; leave it at 'auto'.")
        if _is_discrete(distribution) and not (is_word(step, "auto") or step == 1):
            raise ValueError("A discrete `onset_distribution` needs a `step` of 1 or 'auto'.")
        if not (distribution is None or is_word(distribution, "estimate")):
            example = "scipy.stats.norm(10, 3), or a discrete one, or 'estimate'"
            check_distribution("onset_distribution", distribution, example, discrete=True)

    def _cohort_format(self) -> CohortFormat:
        return CohortFormat(
            intervals=True, open_onsets=is_word(self.onset_distribution, "estimate")
        )

    def _fit(self, cohort: ParsedCohort) -> FitResult:
        known: Distribution = self.onset_distribution
        jointly = is_word(known, "estimate")
        refuse_incomplete_rows(cohort, needs_exact_onsets=False)
        if jointly:
            _refuse_for_joint_fit(cohort)
        elif known is not None:
            refuse_undated(cohort, cohort.uncertain_onset)
            cohort.reject(
                cohort.uncertain_onset
                & cohort.has_weight
                & ~(onset_probability(known, cohort) > 0),
                "`onset_distribution` gives no probability to the onset's interval",
                "It must be on the cohort's calendar. Dates count in its unit from 1970-01-01.",
            )
        cohort, fitter = self._draft(cohort, dates_matter=known is not None)
        sample = fitter.sample
        if jointly:
            step: Any = joint.default_step(sample) if is_word(self.step, "auto") else self.step
            joint.refuse_fine_step(sample, step)
            fitter = JointFitter(**fields_of(replace(fitter, step=float(step))), n_init=self.n_init)
            onsets = "estimated"
        else:
            dated = not np.isnan(cohort.origin[cohort.uncertain_onset & cohort.has_weight]).any()
            fitter = replace(fitter, step=self._lattice(sample, dated), onset_distribution=known)
            onsets = (
                "uniform in their intervals" if known is None else f"{known.dist.name}, as given"
            )
        self.step_ = fitter.step or None
        notes = {"onsets": (np.nan, onsets)} if sample.uncertain_onset.any() else {}
        notes["step"] = (fitter.step, "of time") if fitter.step else (np.nan, "continuous time")
        result = self._solve(cohort, fitter, notes)
        if isinstance(result.fitter, JointFitter):
            self.onset_dates_ = result.fitter.onset_dates
            self.onset_masses_ = result.fitter.onset_masses
        return result

    def _lattice(self, rows: Rows, dated: bool) -> float:
        step: Any = 1 if _is_discrete(self.onset_distribution) else self.step
        if step is None or (is_word(step, "auto") and not (dated and rows.uncertain_onset.any())):
            return 0.0
        if is_word(step, "auto"):
            return common_step(finite_durations(rows))
        if not dated:
            raise ValueError(
                "`step` needs onset intervals as dates, in `onset_lower` and `onset_upper`. With "
                "`backward_lower` and `backward_upper` time is continuous."
            )
        values = finite_durations(rows)
        if _is_discrete(self.onset_distribution):
            values = np.append(values, np.abs(rows.origin))
        if (off := off_lattice(values, step)).any():
            raise ValueError(
                f"Not all times are multiples of the step {step:g}: one is {values[off][0]:g}. "
                "Round them, or use `step=None` with a continuous `onset_distribution` or none."
            )
        return float(step)


def _refuse_for_joint_fit(cohort: ParsedCohort) -> None:
    refuse_undated(cohort, True)
    cohort.reject(
        cohort.truncated | (~cohort.incident & (cohort.entry_upper > 0)),
        "There is truncation (`recruitment`, `cutoff`, `max_time`)",
        "The distribution of onsets cannot then be estimated. Give it, or leave it uniform.",
    )
    cohort.reject(
        cohort.uncertain_onset & np.logical_or(*own_time_bounds(cohort)),
        "A `time` stands beside an interval for the onset",
        "To estimate the distribution of onsets, give the exit as a date.",
    )


def _is_discrete(distribution: Any) -> bool:
    return isinstance(getattr(distribution, "dist", None), stats.rv_discrete)
