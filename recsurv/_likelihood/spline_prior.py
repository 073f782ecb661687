"""Where a hazard spline's knots go, and how it is penalized.

The penalty is a Gaussian prior on the slope of the log hazard against log time: a trend, plus a
random walk whose variance is 1 / smoothing.

The constants trade accuracy on hazards that start low against accuracy on those that fall steeply
or have two modes. They were set on `benchmarks/ten_lifetimes.py` and on steeper distributions.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import linalg, special

from recsurv._data.sample import Sample
from recsurv._likelihood.spline import HazardSpline
from recsurv._utils.arrays import order_of, weighted_quantile
from recsurv._utils.newton import Penalty
from recsurv._utils.typing import FloatArray

_REACH = 4.0  # the last knot over the last time; a cross-section's likelihood needs a free tail
_OFFSETS_TO_EARLY = 100.0  # the spline's offset lies this far below the early times
_LEVELS_OFF_AT = 1.5  # medians
_FAR = 20.0  # spreads
_LEVEL_DEVIATION = 5.0
#: For a parameter with no penalty. Marginal likelihoods need a proper prior; this moves no digit.
FLAT_PRIOR_ROOT = 1e-8


class SlopePrior(NamedTuple):
    """The prior mean and spread of the log hazard's slope, apart from the random walk."""

    probability: float
    deviation: float  #: of the slope at late times, whose mean is 0
    early_mean: float  #: at early times it is steeper by this much,
    early_deviation: float  #: give or take this
    offsets: float  #: below this many of the spline's offsets, the hazard levels off


#: A hazard that rises and then levels off, as a gamma, lognormal or log-logistic one does.
RISING_THEN_LEVEL = SlopePrior(1.0, 0.4, 1.5, 1.0, _OFFSETS_TO_EARLY)
#: One that keeps one slope nearly to time 0, as a Weibull hazard does, falling or rising.
CONSTANT_SLOPE = SlopePrior(0.3, 0.7, 0.0, 0.0, 1.0)
#: With no random walk either, a constant hazard.
CONSTANT_HAZARD = SlopePrior(0.12, 0.001, 0.0, 0.0, _OFFSETS_TO_EARLY)


def _duration_scales(sample: Sample) -> tuple[float, float, float]:
    """An early time, the median, and the spread of the logarithms, of the durations that ended.

    A wide interval counts for little, and the spread is no less than the gap between tied values.
    """
    positive = sample.typical_time > 0
    rows = sample.take(
        positive & sample.informative if np.any(positive & sample.informative) else positive
    )
    rows = rows.take(order_of(rows.typical_time))
    times = rows.typical_time
    uncertainty = (times - rows.time) / weighted_quantile(times, rows.mass, rows.count, 0.25)
    mass, p = rows.mass / (1 + (2 * uncertainty) ** 2), np.array([0.025, 0.1, 0.5, 0.9])
    early, low, median, high = weighted_quantile(times, mass, rows.count, p)
    early = np.clip(early, 1e-6 * median, 0.05 * median)
    gaps = np.diff(np.log(times))
    gaps = gaps[gaps > 1e-9]
    spread = np.log((high + early) / (low + early)) / 2.56
    return early, median, max(spread, float(np.median(gaps)) if gaps.size else 0.25)


def _even_steps(x: FloatArray, position: FloatArray) -> FloatArray:
    """The values of x at even steps of at most 1 in `position`."""
    steps = int(np.ceil(np.ptp(position) - 1e-6))
    return np.interp(np.linspace(position[0], position[-1], steps + 1), position, x)


@dataclass(frozen=True)
class SplinePrior:
    spline: HazardSpline
    spread: float  #: of the log times, but at most 1; slopes are per this much
    level: float  #: the coefficient of a crude constant hazard

    @classmethod
    def from_sample(cls, sample: Sample, growth: float = 0.0) -> "SplinePrior":
        """Knots are even in log time, with more about the median, and more in a large sample."""
        early, median, spread = _duration_scales(sample)
        offset = early / _OFFSETS_TO_EARLY
        center, end = np.log1p(np.array([median, _REACH * sample.typical_time.max()]) / offset)
        first, last = np.arcsinh(np.array([-center, end - center]) / spread)
        stretched = np.linspace(first, last, 500)
        x = center + spread * np.sinh(stretched)
        fineness = np.clip(sample.effective_size / 2000, 1, 1000) ** 0.1
        knots = np.append(0.0, _even_steps(x, fineness * (0.5 * x + 2.8 * stretched))[1:])

        exposure = sample.mass @ (sample.typical_time - sample.entry * sample.followed)
        rate = sample.mass[sample.informative].sum() / max(float(exposure), 1e-3 * median)
        rate += max(-growth, 0)  # the hazard must exceed any decline of the onset rate
        spline = HazardSpline(float(median), float(offset), knots)
        return cls(spline, min(spread, 1.0), np.log(rate * median))

    @property
    def start(self) -> FloatArray:
        return np.full(self.spline.size, self.level)

    @property
    def max_step(self) -> FloatArray:
        """A small change of slope moves the coefficients far from the data a long way."""
        return 4 + np.abs(self._places(CONSTANT_SLOPE))

    def _places(self, trend: SlopePrior) -> FloatArray:
        """Each coefficient's log time, in spreads from the median, with the far ends drawn in."""
        spline, offset = self.spline, trend.offsets * self.spline.offset
        x = np.log((spline.centers + offset) / (spline.unit + offset)) / self.spread
        return _FAR * np.arcsinh(x / _FAR)

    def penalty(self, trend: SlopePrior, smoothing: float, power: float = 1.0) -> Penalty:
        x = self._places(trend)
        slopes = np.diff(np.eye(x.size), axis=0) / np.diff(x)[:, np.newaxis]
        at = (x[1:] + x[:-1]) / 2
        early = special.expit(np.log(_LEVELS_OFF_AT) - at)
        # Towards time 0 the walk slows, so that a few short times cannot make up a spike.
        clock = np.abs(np.where(at < 0, np.arctan(at), at))
        walk = 0.5 + np.where(np.outer(at, at) > 0, np.minimum.outer(clock, clock), 0)
        covariance = trend.deviation**2 + trend.early_deviation**2 * np.outer(early, early)
        covariance += walk / smoothing + 1e-6 * (1 + 1 / smoothing) * np.eye(at.size)
        factor = linalg.cholesky(covariance, lower=True)
        whitened = linalg.solve_triangular(
            factor, np.c_[slopes, trend.early_mean * early], lower=True
        )
        level = np.eye(x.size)[np.argmin(np.abs(x))] / _LEVEL_DEVIATION
        return Penalty(
            np.vstack([whitened[:, :-1], level]), np.append(whitened[:, -1], level @ self.start)
        ).times(power)
