"""Fitting a spline: an average over several penalties, by their marginal likelihoods."""

from dataclasses import dataclass, replace
from typing import Any, Protocol, cast

import numpy as np
from scipy import special

from recsurv._data.sample import Sample
from recsurv._inference.fitter import SummaryNote
from recsurv._likelihood.diagnostics import warn_of_unseen_mass
from recsurv._likelihood.fitter import LikelihoodFitter
from recsurv._likelihood.lifetime import LifetimeModel
from recsurv._likelihood.log_likelihood import LogLikelihood
from recsurv._likelihood.problem import LikelihoodProblem
from recsurv._likelihood.solver import NewtonSolver, covariance_of, meat_of
from recsurv._likelihood.spline_prior import (
    CONSTANT_HAZARD,
    CONSTANT_SLOPE,
    FLAT_PRIOR_ROOT,
    RISING_THEN_LEVEL,
    SlopePrior,
)
from recsurv._utils.arguments import is_number, is_word
from recsurv._utils.arrays import gram
from recsurv._utils.newton import OptimizeResult, Penalty
from recsurv._utils.typing import FloatArray

#: The penalties that "auto" averages over, and their prior weights. Each costs a fit. Weights that
#: favour the heavier ones lower the variance, but follow two modes less well. They were set on
#: `benchmarks/ten_lifetimes.py` and on steeper distributions.
_SMOOTHINGS = 40 / 6.25 ** np.arange(6)
_PRIOR_WEIGHTS = _SMOOTHINGS**0.2 / np.sum(_SMOOTHINGS**0.2)
_LOOSE_TOLERANCE = 1e-6  # the evidence uses the last curvature, which is off by the root of this


class Prior(Protocol):
    @property
    def start(self) -> FloatArray: ...

    @property
    def max_step(self) -> FloatArray: ...

    def penalty(self, trend: SlopePrior, smoothing: float, power: float) -> Penalty:
        """That of the spline's prior to this `power`. Its root is square, and has an inverse."""


@dataclass(frozen=True)
class _ExtendedPrior:
    """A prior that leaves any later parameters free, as an estimated growth is."""

    of_model: Prior
    start: FloatArray
    max_step: FloatArray

    def penalty(self, trend: SlopePrior, smoothing: float, power: float) -> Penalty:
        free = self.start.size - self.of_model.start.size
        flat = Penalty(FLAT_PRIOR_ROOT * np.eye(free), np.zeros(free))
        return self.of_model.penalty(trend, smoothing, power).beside(flat)


@dataclass(frozen=True)
class AveragedFit:
    found: OptimizeResult
    covariance: FloatArray
    smoothing: float
    #: One penalty whose fit is the average, so that a resample can repeat it in one fit.
    penalty: Penalty
    meat: FloatArray | None = None

    @property
    def degrees_of_freedom(self) -> float:
        if not self.found.converged:
            return np.nan
        proportion = np.linalg.solve(self.found.derivatives.information, self.penalty.precision)
        return float(len(proportion) - np.trace(proportion))


def _candidates(smoothing: float | None) -> list[tuple[SlopePrior, float, float]]:
    """Each trend and smoothing with its prior weight, ordered so that each starts the next."""
    if smoothing is not None:
        return [(CONSTANT_SLOPE, smoothing, 1.0), (RISING_THEN_LEVEL, smoothing, 1.0)]
    grid = list(zip(_SMOOTHINGS, _PRIOR_WEIGHTS, strict=True))
    steady = [(CONSTANT_SLOPE, *pair) for pair in grid[:3]]
    return [(CONSTANT_HAZARD, np.inf, 1.0), *steady, *((RISING_THEN_LEVEL, *pair) for pair in grid)]


def fit_spline(
    prior: Prior, likelihood: LogLikelihood, solver: NewtonSolver, smoothing: float | None
) -> AveragedFit:
    """Average over the slope's trends, and over smoothings too if none is given.

    Each fit's marginal likelihood is by Laplace's approximation. To choose the smoothing, the
    log-likelihood is divided by any design effect, which comes to multiplying the penalty by it.
    """
    sample = cast(Sample, likelihood.rows)
    power, meat = sample.design_effect if smoothing is None else 1.0, None
    candidates, size = _candidates(smoothing), prior.start.size
    loose = replace(solver, tol=max(solver.tol, _LOOSE_TOLERANCE))
    evidence, n_iter, start = np.full(len(candidates), -np.inf), 0, prior.start
    fits, pulls = np.zeros((2, evidence.size, size))
    finished: dict[int, tuple[FloatArray, Penalty]] = {}
    unfinished: tuple[float, AveragedFit] | None = None
    if smoothing is not None:  # a light penalty is reached by way of heavier ones
        for heavier in 30.0 ** -np.arange(1, -np.log(smoothing) / np.log(30)):
            start = loose.maximize(
                likelihood, start, prior.penalty(CONSTANT_SLOPE, heavier, power)
            ).parameters
    for k, (trend, value, proportion) in enumerate(candidates):
        penalty = prior.penalty(trend, value, power)
        found = loose.maximize(likelihood, start, penalty)
        n_iter = max(n_iter, found.n_iter)
        information = found.derivatives.information
        with np.errstate(invalid="ignore"):
            volume = np.linalg.slogdet(penalty.root)[1] - np.linalg.slogdet(information)[1] / 2
        support = np.fmax(found.derivatives.value / power + volume, -np.inf) + np.log(
            trend.probability * proportion
        )
        if found.converged:
            start, fits[k] = cast(FloatArray, found.evaluated), found.parameters
            pulls[k] = (penalty.root @ fits[k] - penalty.target) @ penalty.root
            finished[k], evidence[k] = (information, penalty), support
        elif unfinished is None or support > unfinished[0]:
            unfinished = support, AveragedFit(found, np.nan * information, float(value), penalty)

    # A fit that could not be finished may be left out only if it would have counted for little.
    smooth = np.flatnonzero([trend is not CONSTANT_HAZARD for trend, _, _ in candidates])
    if unfinished and (unfinished[0] > evidence.max() - 2 or np.isinf(evidence[smooth]).all()):
        return unfinished[1]
    weights = special.softmax(evidence)
    mean = weights @ fits
    if sample.design is not None:
        meat = meat_of(likelihood, mean)
    covariance = gram(fits - mean, weights) + sum(
        weights[k] * covariance_of(likelihood, fits[k], *own, meat) for k, own in finished.items()
    )
    if smoothing is None:
        logs = np.log([candidates[k][1] for k in smooth])
        smoothing = float(np.exp(special.softmax(evidence[smooth]) @ logs))
    trend = candidates[smooth[np.argmax(evidence[smooth])]][0]
    root = prior.penalty(trend, smoothing, power).root
    penalty = Penalty(root, root @ mean - np.linalg.solve(root.T, weights @ pulls))
    found = solver.maximize(likelihood, mean, penalty)
    return AveragedFit(
        replace(found, n_iter=max(n_iter, found.n_iter)),
        covariance,
        smoothing * power,
        penalty,
        meat,
    )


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
    if problem.observation.growth_unit:
        prior = _ExtendedPrior(prior, problem.extended(prior.start), prior.max_step)
    likelihood = problem.likelihood(model, prior.start)
    smoothing = None if isinstance(estimator.smoothing, str) else float(estimator.smoothing)
    fit = fit_spline(prior, likelihood, solver, smoothing)
    estimator.smoothing_, estimator.degrees_of_freedom_ = fit.smoothing, fit.degrees_of_freedom
    fitter = problem.record(likelihood, solver, fit.found, fit.covariance, fit.penalty)
    return replace(fitter, meat=fit.meat)


def spline_notes(estimator: Any, fitter: LikelihoodFitter) -> dict[str, SummaryNote]:
    if estimator.converged_:
        warn_of_unseen_mass(fitter)
    return {
        "smoothing": (estimator.smoothing_, "auto" * isinstance(estimator.smoothing, str)),
        "degrees of freedom": (estimator.degrees_of_freedom_, ""),
    }
