"""The accelerated failure time and proportional hazards regressions."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from recsurv._base import fit_result
from recsurv._base_regression import SurvivalRegressor
from recsurv._data.cohort import ParsedCohort
from recsurv._inference.fitter import FitResult, assumption_notes
from recsurv._likelihood.cure import family_of
from recsurv._likelihood.cure_checks import TOO_SHORT
from recsurv._likelihood.estimators import LIKELIHOOD_DOCS
from recsurv._likelihood.families import Family, is_spline
from recsurv._likelihood.family_fit import (
    baseline_of,
    check_family_arguments,
    family_notes,
    fit_parametric,
    record_parameters,
    variance_assumption,
)
from recsurv._likelihood.fitter import LikelihoodFitter
from recsurv._likelihood.problem import (
    LikelihoodProblem,
    likelihood_format,
)
from recsurv._likelihood.regression import Regression
from recsurv._likelihood.regression_prior import RegressionPrior, divergent_columns
from recsurv._likelihood.residuals import cox_snell_residuals
from recsurv._likelihood.separation import separated_columns
from recsurv._likelihood.spline_fit import (
    check_smoothing,
    fit_penalized,
    refuse_one_value,
    spline_notes,
)
from recsurv._utils.arguments import check_number
from recsurv._utils.arrays import varies
from recsurv._utils.docstrings import documented
from recsurv._utils.typing import BoolArray, Distribution, FloatArray

_DOCS = LIKELIHOOD_DOCS | {
    "data": """
        `X` holds the covariates, `y` is the cohort, and `predict` gives the median lifetime. The
        likelihood is conditional on the covariates, so it does not matter that a cross-section
        over-represents those of long-lived subjects. They must have been fixed at onset, unless
        they multiply the hazard, sampling is conditional, and a subject has an exact row for each
        stretch of its follow-up. All subjects share the distributions of entry and onset error.

        $rows
    """,
    "arguments": """
        family : str, default="weibull"
            The baseline: "spline" for a hazard of any shape, or one of these families.

            $families
        $alpha
        $cure
            The fraction is the same for all subjects, and covariates act on the uncured.
        $sampling
        $observation_model
        $heaping
        $estimate_error_scale
        $smoothing
        $conditional_start
        $newton_stopping
    """,
    "attributes": """
        $coefficient_attributes
        reference_ : ndarray of shape (n_coefficients,)
            The covariates at which the baseline is reported. They are 0 if every subject's
            distribution is in the baseline's family and its parameters at 0 do not overflow.
            Otherwise they are the covariate means.
        $family_attributes
        $spline_attributes
        $fit_attributes
        $columns_in_
    """,
}


class LikelihoodRegressor(SurvivalRegressor):
    """A subclass says what the coefficients multiply."""

    converged_: bool
    log_likelihood_: float

    def __init__(
        self,
        family: str = "weibull",
        *,
        alpha: float = 0.0,
        cure: bool = False,
        sampling: str = "conditional",
        onset_growth: float | str = 0.0,
        entry_distribution: Distribution = None,
        error: Distribution = None,
        error_model: str = "classical",
        late_onset: str = "clip",
        heaping: Sequence[float] | None = None,
        estimate_error_scale: bool = False,
        smoothing: float | str = "auto",
        start: float | None = None,
        tol: float = 1e-8,
        max_iter: int = 100,
    ) -> None:
        self.family = family
        self.alpha = alpha
        self.cure = cure
        self.sampling = sampling
        self.onset_growth = onset_growth
        self.entry_distribution = entry_distribution
        self.error = error
        self.error_model = error_model
        self.late_onset = late_onset
        self.heaping = heaping
        self.estimate_error_scale = estimate_error_scale
        self.smoothing = smoothing
        self.start = start
        self.tol = tol
        self.max_iter = max_iter

    @property
    def _is_spline(self) -> bool:
        return is_spline(self.family)

    def _check_arguments(self) -> None:
        check_family_arguments(self, may_be_spline=True)
        check_number("alpha", self.alpha, 0, closed=True)
        check_smoothing(self.smoothing)
        if self._is_spline and self.estimate_error_scale:
            raise ValueError(
                "`estimate_error_scale` needs a parametric family, since a spline can mimic any "
                "error. Estimate the scale with one, and give its `error_` to the spline."
            )

    _cohort_format = likelihood_format

    def _fit(self, cohort: ParsedCohort) -> FitResult:
        problem = LikelihoodProblem.of(self, cohort)
        model, fitter = self._maximize(problem)
        separated = separated_columns(model, fitter.observation, fitter.sample)
        if separated.any():
            self.converged_, fitter = False, replace(fitter, covariance=np.nan * fitter.covariance)
        effects, constant = (
            slice(model.baseline.size, model.size),
            ~varies(fitter.sample.covariates),
        )
        covariance = fitter.covariance[effects, effects]
        self._record_coefficients(model.axes, fitter.parameters[effects], covariance, constant)
        parameters: dict[str, tuple[float, float, bool]] = {}
        if isinstance(family := family_of(model.baseline), Family):
            self.reference_, baseline, covariance = model.at_reference(*fitter.without_growth())
            parameters, _ = record_parameters(self, family, baseline, covariance)
            notes = family_notes(self, family)
        else:
            self.reference_, self.cure_fraction_ = model.center.copy(), 0.0
            notes = {"log-likelihood": (self.log_likelihood_, "spline")} | spline_notes(
                self, fitter
            )
        if model.alpha:
            notes["ridge penalty"] = (model.alpha, "")
        notes |= assumption_notes(
            problem.sample,
            covariates=f"multiply the {self._link}" + " of the uncured" * bool(self.cure),
            baseline="at the covariates' means" if self.reference_.any() else "at covariates of 0",
            variance=variance_assumption(problem.sample),
        )
        cause = "" if self.converged_ else self._likely_cause(model, fitter, separated)
        return problem.result(fitter, notes, parameters, cause)

    def _maximize(self, problem: LikelihoodProblem) -> tuple[Regression, LikelihoodFitter]:
        sample, alpha = problem.sample, float(self.alpha)
        if not self._is_spline:
            family = Family.named(self.family)
            model = Regression.from_sample(sample, baseline_of(self), self._link, alpha)
            fitter, self.aic_ = fit_parametric(problem, family, model)
            return model, fitter
        refuse_one_value(sample)
        prior = RegressionPrior.from_sample(sample, problem.observation, self._link, alpha)
        fitter = fit_penalized(problem, prior.model, prior)
        self.converged_ = self.converged_ and not prior.diverges
        return prior.model, fitter

    def _likely_cause(
        self, model: Regression, fitter: LikelihoodFitter, separated: BoolArray
    ) -> str:
        """Why the fit did not converge and what to do, where the data show it."""
        sample = fitter.sample
        if not separated.any():
            separated = divergent_columns(model, fitter.observation, sample)
        cause = self._divergence(separated, sample.count[sample.informative].sum())
        return cause or TOO_SHORT * bool(self.cure)

    def _cox_snell(self, rows: ParsedCohort) -> FloatArray:
        return cox_snell_residuals(fit_result(self), rows)


@documented(**_DOCS)
class AcceleratedFailureTime(LikelihoodRegressor):
    """A regression in which covariates multiply the lifetime: S(t | x) = S0(t / exp(x . coef)).

    A positive coefficient means longer lives, and its exponential is the ratio of medians, of means
    and of every quantile. The logarithm of a Weibull `scale` is the intercept of R's `survreg`.

    $data

    Parameters
    ----------
    $arguments

    Attributes
    ----------
    $attributes

    See Also
    --------
    ProportionalHazards : Covariates that multiply the hazard.
    predict_survival : Each subject's curve from a pipeline or search.

    References
    ----------
    $mcvittie

    Examples
    --------
    >>> from recsurv import AcceleratedFailureTime
    >>> from recsurv.datasets import make_regression_cohort
    >>> cohort, truth = make_regression_cohort(3000, coef=[0.5, -0.3], random_state=0)
    >>> model = AcceleratedFailureTime(sampling="stationary")
    >>> model.fit(cohort[["x0", "x1"]], cohort[["entry"]]).coef_.round(1)
    array([ 0.5, -0.3])
    """

    _link = "time"


@documented(**_DOCS)
class ProportionalHazards(LikelihoodRegressor):
    """A regression in which covariates multiply the hazard: h(t | x) = h0(t) exp(x . coef).

    A positive coefficient means shorter lives. The coefficients are those of the population's
    lifetimes. Recurrence times do not keep hazards proportional, so a Cox model fitted to them
    estimates something else. `family="spline"` leaves the baseline nearly as free as Cox's.

    A multiple of a gamma, lognormal, log-logistic or generalized gamma hazard is not in the same
    family. Such a baseline is therefore the distribution at the covariate means, which
    `reference_` holds, so that no recoding of a column changes the fit.

    $data

    Parameters
    ----------
    $arguments

    Attributes
    ----------
    $attributes

    See Also
    --------
    AcceleratedFailureTime : Covariates that multiply the lifetime.
    CoxRegression : A baseline of any shape, for rows with an entry and an exit.

    References
    ----------
    $mcvittie

    Examples
    --------
    >>> from recsurv import ProportionalHazards
    >>> from recsurv.datasets import make_regression_cohort
    >>> cohort, truth = make_regression_cohort(3000, coef=[0.7], effect="hazard", random_state=0)
    >>> model = ProportionalHazards("spline").fit(cohort[["x0"]], cohort)
    >>> model.summary()["hazard_ratio"].round().to_dict()
    {'x0': 2.0}
    """

    _link = "hazard"
