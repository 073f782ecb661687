"""Averaging a spline's fits under several penalties, by how probable the data make each."""

from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np
from scipy import special

from recsurv._typing import FloatArray
from recsurv.numerics.likelihood.fitting import Penalty, Solver, covariance_of
from recsurv.numerics.likelihood.jets import gram
from recsurv.numerics.likelihood.newton import Maximum
from recsurv.numerics.likelihood.objective import ModelLikelihood
from recsurv.numerics.likelihood.smoothness import LEVEL, SETTLING, STEADY, Course

_SMOOTHINGS = 40 / 6.25 ** np.arange(6)
_SHARES = _SMOOTHINGS**0.2 / np.sum(_SMOOTHINGS**0.2)
_ROUGH_TOLERANCE = 1e-6  # the evidence uses the last curvature, which is off by the root of this


class Prior(Protocol):
    @property
    def start(self) -> FloatArray: ...

    @property
    def longest_step(self) -> FloatArray: ...

    def penalty(self, course: Course, smoothing: float) -> Penalty:
        """Its root is square, and has an inverse."""


@dataclass(frozen=True)
class Average:
    found: Maximum
    covariance: FloatArray
    smoothing: float
    #: One penalty whose fit is the average, so that a resample can repeat it in one fit.
    penalty: Penalty

    @property
    def degrees_of_freedom(self) -> float:
        if not self.found.converged:
            return np.nan
        share = np.linalg.solve(self.found.surface.information, self.penalty.precision)
        return float(len(share) - np.trace(share))


def _candidates(smoothing: float | None) -> list[tuple[Course, float, float]]:
    """Each course and smoothing with its share, ordered so that each starts the next."""
    if smoothing is not None:
        return [(STEADY, smoothing, 1.0), (SETTLING, smoothing, 1.0)]
    grid = list(zip(_SMOOTHINGS, _SHARES, strict=True))
    steady = [(STEADY, *pair) for pair in grid[:3]]
    return [(LEVEL, np.inf, 1.0), *steady, *((SETTLING, *pair) for pair in grid)]


def fit_spline(
    prior: Prior, likelihood: ModelLikelihood, solver: Solver, smoothing: float | None
) -> Average:
    """Average over the courses, and over smoothings too if none is given.

    Each fit's marginal likelihood is by Laplace's approximation.
    """
    candidates, size = _candidates(smoothing), prior.start.size
    rough = replace(solver, tol=max(solver.tol, _ROUGH_TOLERANCE))
    evidence, n_iter, start = np.full(len(candidates), -np.inf), 0, prior.start
    fits, pulls = np.zeros((2, evidence.size, size))
    covariances = np.zeros((evidence.size, size, size))
    unfinished: tuple[float, Average] | None = None
    if smoothing is not None:  # a light penalty is reached by way of heavier ones
        for heavier in 30.0 ** -np.arange(1, -np.log(smoothing) / np.log(30)):
            start = rough.climb(likelihood, start, prior.penalty(STEADY, heavier)).parameters
    for k, (course, value, share) in enumerate(candidates):
        penalty = prior.penalty(course, value)
        found = rough.climb(likelihood, start, penalty)
        n_iter = max(n_iter, found.n_iter)
        information = found.surface.information
        with np.errstate(invalid="ignore"):
            volume = np.linalg.slogdet(penalty.root)[1] - np.linalg.slogdet(information)[1] / 2
        support = np.fmax(found.surface.value + volume, -np.inf) + np.log(course.chance * share)
        if found.converged:
            start = fits[k] = found.parameters
            pulls[k] = (penalty.root @ start - penalty.target) @ penalty.root
            covariances[k] = covariance_of(likelihood, start, information, penalty)
            evidence[k] = support
        elif unfinished is None or support > unfinished[0]:
            unfinished = support, Average(found, np.nan * information, float(value), penalty)

    # A fit that could not be finished may be left out only if it would have counted for little.
    smooth = np.flatnonzero([course is not LEVEL for course, _, _ in candidates])
    if unfinished and (unfinished[0] > evidence.max() - 2 or np.isinf(evidence[smooth]).all()):
        return unfinished[1]
    weights = special.softmax(evidence)
    mean = weights @ fits
    covariance = np.tensordot(weights, covariances, 1) + gram(fits - mean, weights)
    if smoothing is None:
        logs = np.log([candidates[k][1] for k in smooth])
        smoothing = float(np.exp(special.softmax(evidence[smooth]) @ logs))
    root = prior.penalty(candidates[smooth[np.argmax(evidence[smooth])]][0], smoothing).root
    penalty = Penalty(root, root @ mean - np.linalg.solve(root.T, weights @ pulls))
    found = solver.climb(likelihood, mean, penalty)
    return Average(replace(found, n_iter=max(n_iter, found.n_iter)), covariance, smoothing, penalty)
