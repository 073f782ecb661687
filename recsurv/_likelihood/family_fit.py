"""The steps of a fit that belong to a parametric family, with covariates or without."""

from typing import Any

import numpy as np

from recsurv._data.sample import Sample
from recsurv._inference.fitter import SummaryNote
from recsurv._likelihood.families import Family
from recsurv._likelihood.family_search import (
    fit_error_scale,
    fit_family,
    max_step_of,
    ridge_of,
    starting_values,
)
from recsurv._likelihood.fitter import LikelihoodFitter
from recsurv._likelihood.lifetime import LifetimeModel
from recsurv._likelihood.objective import arguments_of, with_error_scale
from recsurv._likelihood.problem import LikelihoodProblem
from recsurv._likelihood.solver import covariance_of
from recsurv._utils.arguments import check_flag
from recsurv._utils.typing import FloatArray
from recsurv._utils.warnings import ReliabilityWarning, warn

#: A standard error on the log scale that leaves a factor of two either way, at 95%.
_BARELY_IDENTIFIED = 0.35


def check_error_scale(estimator: Any) -> None:
    check_flag("estimate_error_scale", estimator.estimate_error_scale)
    if estimator.estimate_error_scale and estimator.error is None:
        raise ValueError(
            "`estimate_error_scale` needs an `error` to start from, such as "
            "scipy.stats.norm(scale=0.5)."
        )


def _refuse_for_family(problem: LikelihoodProblem, family: Family) -> None:
    cohort, observation = problem.cohort, problem.observation
    if problem.estimator.estimate_error_scale and not observation.berkson:
        cohort.reject(
            cohort.incident & ~cohort.event & cohort.has_weight,
            "An incident case is censored",
            "Its censoring time is misreported too, and that distribution cannot be estimated "
            "beside the error's scale. Estimate the scale from the prevalent cases, then fit all "
            "rows with `error` set to that model's `error_`.",
        )
    if not family.definition.finite_at_zero and observation.error is None:
        cohort.reject(
            (cohort.time_upper == 0) & cohort.has_weight,
            "An event is at time 0",
            f"There a {family.name} density is 0 or infinite. Give such times as intervals, or "
            "use `as_cohort(..., resolution=)` if all were rounded down, or use the spline.",
        )
    if problem.sample.count.size == 1 and family.size > 1:
        raise ValueError(
            "All rows are equal: one sample value cannot settle more than one parameter. Only "
            "`family='exponential'` can be fitted."
        )


def fit_parametric(
    problem: LikelihoodProblem, family: Family, model: LifetimeModel
) -> LikelihoodFitter:
    """Fit `model`, which is the family or a regression on it, and set `aic_` and `error_`."""
    estimator, sample, ridge = problem.estimator, problem.sample, ridge_of(model)
    _refuse_for_family(problem, family)
    solver = problem.solver(max_step_of(model, sample))
    start = np.pad(starting_values(family, sample), (0, model.size - family.size))
    likelihood = problem.likelihood(model, start)
    found = fit_family(family, likelihood, start, solver)
    if estimator.estimate_error_scale:
        found, likelihood = fit_error_scale(likelihood, found, solver)
    parameters, information = found.parameters, found.derivatives.information
    covariance = np.full(information.shape, np.nan)
    # An error scale that only levelled off was held there, but it was still chosen.
    n_parameters = float(model.size + estimator.estimate_error_scale)
    if found.converged:
        covariance = covariance_of(
            with_error_scale(likelihood, parameters), parameters, information, ridge
        )
        # The likelihood was maximized at the effective size, and is reported at the real one.
        effect = np.trace(covariance @ information)
        if ridge is not None:
            effect -= np.trace(np.linalg.solve(information, ridge.over(parameters.size).precision))
        effect *= sample.size / sample.effective_size
        n_parameters += float(effect - parameters.size)
    fitter = problem.record(likelihood, solver, found, covariance, ridge)
    estimator.aic_ = 2 * (n_parameters - estimator.log_likelihood_)
    estimator.error_ = fitter.observation.error
    return fitter


def family_notes(estimator: Any, family: Family) -> dict[str, SummaryNote]:
    name = family.name.replace("_", " ")
    return {"log-likelihood": (estimator.log_likelihood_, name), "AIC": (estimator.aic_, "")}


def variance_assumption(sample: Sample) -> str:
    return "sandwich" if sample.has_sampling_weights else "information"


def record_parameters(
    estimator: Any, family: Family, parameters: FloatArray, covariance: FloatArray
) -> tuple[dict[str, tuple[float, float, bool]], FloatArray]:
    """Set `params_`, and return them as a `FitResult` holds them, with their covariance.

    `covariance` is that of the family's internal `parameters`, and of any log scale of the error.
    """
    published = dict(family.definition.published)
    if estimator.estimate_error_scale:
        published["error_scale"] = (0,) * family.size + (1,), True
        parameters = np.append(parameters, np.log(arguments_of(estimator.error_)["scale"]))
    forms = np.array(
        [np.pad(form, (0, parameters.size - len(form))) for form, _ in published.values()]
    )
    positive = [logged for _, logged in published.values()]
    with np.errstate(over="ignore", invalid="ignore"):
        values = np.where(positive, np.exp(forms @ parameters), forms @ parameters)
        jacobian = (forms * np.where(positive, values, 1)[:, np.newaxis])[:, : len(covariance)]
        result = jacobian @ covariance @ jacobian.T
    if parameters.size > len(covariance):  # the likelihood is level in the error's scale
        result[-1, -1] = np.inf
    errors = np.sqrt(np.diag(result))
    if estimator.estimate_error_scale and errors[-1] > _BARELY_IDENTIFIED * values[-1]:
        warn(
            f"The data barely identify the error's scale: it is {values[-1]:.3g} with a "
            f"standard error of {errors[-1]:.3g}. The curve's confidence intervals may then be far "
            "too narrow. Take the scale from a validation study if you can, or fit a range of "
            "known scales and compare the curves.",
            ReliabilityWarning,
        )
    estimator.params_ = dict(zip(published, values.tolist(), strict=True))
    rows = zip(values.tolist(), errors.tolist(), positive, strict=True)
    return dict(zip(published, rows, strict=True)), result
