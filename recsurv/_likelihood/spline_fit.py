"""The steps of a fit that belong to the spline, with covariates or without."""

from typing import Any

from recsurv._data.sample import Sample
from recsurv._inference.fitter import SummaryNote
from recsurv._likelihood.diagnostics import warn_of_unseen_mass
from recsurv._likelihood.fitter import LikelihoodFitter
from recsurv._likelihood.lifetime import LifetimeModel
from recsurv._likelihood.problem import LikelihoodProblem
from recsurv._likelihood.spline_search import Prior, fit_spline
from recsurv._utils.arguments import is_number, is_word


def check_smoothing(smoothing: Any) -> None:
    if not is_word(smoothing, "auto") and not (is_number(smoothing) and float(smoothing) > 0):
        raise ValueError(f"`smoothing` must be 'auto' or a positive number; got {smoothing!r}.")


def refuse_one_value(sample: Sample) -> None:
    if sample.count.size == 1:
        raise ValueError(
            "All rows are equal: one sample value says nothing of the shape of a hazard."
        )


def fit_penalized(
    problem: LikelihoodProblem, model: LifetimeModel, prior: Prior
) -> LikelihoodFitter:
    """Fit `model`, which is a spline or a regression on one, and set its two attributes."""
    estimator, solver = problem.estimator, problem.solver(prior.max_step)
    likelihood = problem.likelihood(model, prior.start)
    smoothing = None if isinstance(estimator.smoothing, str) else float(estimator.smoothing)
    fit = fit_spline(prior, likelihood, solver, smoothing)
    estimator.smoothing_, estimator.degrees_of_freedom_ = fit.smoothing, fit.degrees_of_freedom
    return problem.record(likelihood, solver, fit.found, fit.covariance, fit.penalty)


def spline_notes(estimator: Any, fitter: LikelihoodFitter) -> dict[str, SummaryNote]:
    if estimator.converged_:
        warn_of_unseen_mass(fitter)
    return {
        "smoothing": (estimator.smoothing_, "auto" * isinstance(estimator.smoothing, str)),
        "degrees of freedom": (estimator.degrees_of_freedom_, ""),
    }
