"""Where a hazard spline's knots go, how it is penalised, and how much.

The penalty is a Gaussian prior on the slope of the log hazard against log time. The slope starts
from a level that is likelier positive, settles towards another near 0, and wanders about that
course as a random walk whose variance is 1 / smoothing.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, special

from recsurv._typing import FloatArray
from recsurv.numerics.likelihood.fitting import Penalty, Solver, covariance_of
from recsurv.numerics.likelihood.jets import gram
from recsurv.numerics.likelihood.objective import Likelihood
from recsurv.numerics.likelihood.records import Records
from recsurv.numerics.likelihood.spline import HazardSpline
from recsurv.numerics.sample import weighted_quantile

_REACH = 4.0  # the last knot over the last time; a cross-section's likelihood needs a free tail
_LEVEL_DEVIATION = 5.0
_EARLY_SLOPE, _EARLY_DEVIATION, _LATE_DEVIATION = 1.5, 1.0, 0.4
_SETTLES_AT = 1.5  # medians
_SMOOTHINGS = 40 / 6.25 ** np.arange(6)
_SMOOTHING_WEIGHTS = _SMOOTHINGS**0.2 / np.sum(_SMOOTHINGS**0.2)
_CONSTANT_HAZARD_ODDS = 0.25


def _rough_quantiles(sample: Records, p: FloatArray) -> FloatArray:
    """Those of the durations that ended, as recorded. A wide interval counts for little."""
    positive = sample.typical_time > 0
    rows = sample.take(positive & sample.telling if np.any(positive & sample.telling) else positive)
    rows = rows.take(np.argsort(rows.typical_time, kind="stable"))
    times = rows.typical_time
    vagueness = (times - rows.time) / weighted_quantile(times, rows.mass, rows.count, 0.25)
    return weighted_quantile(times, rows.mass / (1 + (2 * vagueness) ** 2), rows.count, p)


@dataclass(frozen=True)
class SplinePrior:
    spline: HazardSpline
    spread: float  #: of the log times, but at most 1; slopes are per this much
    level: float  #: the coefficient of a crude constant hazard

    @classmethod
    def suited_to(cls, sample: Records) -> "SplinePrior":
        """Knots are even in log time, with more about the median of the durations that ended."""
        early, low, median, high = _rough_quantiles(sample, np.array([0.025, 0.1, 0.5, 0.9]))
        offset = float(np.clip(early, 1e-6 * median, 0.05 * median))
        spread = np.log((high + offset) / (low + offset)) / 2.56
        spread = spread if spread > 1e-6 else 0.25

        centre, end = np.log1p(np.array([median, _REACH * sample.typical_time.max()]) / offset)
        first, last = np.arcsinh(np.array([-centre, end - centre]) / spread)
        x = centre + spread * np.sinh(np.linspace(first, last, 500))
        fineness = np.clip(sample.effective_size / 2000, 1, 1000) ** 0.1
        position = fineness * (x + 2.5 * np.arcsinh((x - centre) / spread))
        even = np.linspace(position[0], position[-1], int(np.ceil(np.ptp(position))) + 1)
        knots = np.append(0.0, np.interp(even[1:], position, x))

        exposure = sample.mass @ (sample.typical_time - sample.entry * sample.followed)
        rate = sample.mass[sample.telling].sum() / max(exposure, 1e-3 * median)
        return cls(HazardSpline(median, offset, knots), min(spread, 1.0), np.log(rate * median))

    @property
    def start(self) -> FloatArray:
        return np.full(self.spline.size, self.level)

    def penalty(self, smoothing: float | None) -> Penalty:
        """None gives the penalty of a constant hazard."""
        spline = self.spline
        x = np.log((spline.centres + spline.offset) / (spline.unit + spline.offset)) / self.spread
        slopes = np.diff(np.eye(x.size), axis=0) / np.diff(x)[:, np.newaxis]
        at = (x[1:] + x[:-1]) / 2
        if smoothing is None:
            mean, covariance = 0 * at, 1e-4 * np.eye(at.size)
        else:
            early = special.expit(np.log(_SETTLES_AT) - at)
            # Towards time 0 the walk slows, so that a few short times cannot make up a spike.
            clock = np.where(at < 0, np.arctan(at), at)
            walk = np.where(np.outer(at, at) > 0, np.minimum.outer(abs(clock), abs(clock)), 0)
            mean = _EARLY_SLOPE * early
            covariance = _LATE_DEVIATION**2 + _EARLY_DEVIATION**2 * np.outer(early, early)
            covariance += (0.5 + walk) / smoothing + 1e-9 * np.eye(at.size) * (1 + 1 / smoothing)
        factor = linalg.cholesky(covariance, lower=True)
        level = np.eye(x.size)[np.argmin(np.abs(x))] / _LEVEL_DEVIATION
        return Penalty(
            np.vstack([linalg.solve_triangular(factor, slopes, lower=True), level]),
            np.append(linalg.solve_triangular(factor, mean, lower=True), level @ self.start),
        )


@dataclass(frozen=True)
class Average:
    """Fits at every smoothing, weighted by how probable the data make each."""

    parameters: FloatArray
    covariance: FloatArray
    smoothing: float
    #: That of `smoothing`, but moved so that its fit is the average. A resample can repeat it.
    penalty: Penalty
    n_iter: int


def average_over_smoothings(
    prior: SplinePrior, likelihood: Likelihood, solver: Solver
) -> Average | None:
    """Each fit's marginal likelihood is by Laplace's approximation. None if none converges."""
    chances, size = np.append(_CONSTANT_HAZARD_ODDS, _SMOOTHING_WEIGHTS), prior.spline.size
    evidence, n_iter, start = np.full(chances.size, -np.inf), 0, prior.start
    fits, pulls = np.zeros((2, chances.size, size))
    covariances = np.zeros((chances.size, size, size))
    for k, smoothing in enumerate([None, *_SMOOTHINGS]):
        penalty = prior.penalty(smoothing)
        found = solver.climb(likelihood, start, penalty)
        n_iter = max(n_iter, found.n_iter)
        if found.converged:
            start = fits[k] = found.parameters
            pulls[k] = (penalty.root @ start - penalty.target) @ penalty.root
            information = found.surface.information
            covariances[k] = covariance_of(likelihood, start, information, penalty)
            volume = np.linalg.slogdet(penalty.root)[1] - np.linalg.slogdet(information)[1] / 2
            evidence[k] = found.surface.value + volume + np.log(chances[k])
    if np.isinf(evidence[1:]).all():
        return None
    weights = special.softmax(evidence)
    mean = weights @ fits
    covariance = np.tensordot(weights, covariances, 1) + gram(fits - mean, weights)
    smoothing = float(np.exp(special.softmax(evidence[1:]) @ np.log(_SMOOTHINGS)))
    root = prior.penalty(smoothing).root
    moved = Penalty(root, root @ mean - np.linalg.solve(root.T, weights @ pulls))
    return Average(mean, covariance, smoothing, moved, n_iter)
