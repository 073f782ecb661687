"""The curve of a population: a weighted mean of its subjects' curves under a regression."""

from bisect import bisect_right
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import optimize

from recsurv._curves.base import QUANTILE_TOLERANCE, Curves
from recsurv._likelihood.curves import CureCurves
from recsurv._utils.arrays import ignore_float_errors
from recsurv._utils.typing import FloatArray

_VALUES_AT_ONCE = 2_000_000
_LOG_FOR_EVER = 690.0


def by_subject(curves: Any, covariates: FloatArray, method: str, points: FloatArray) -> FloatArray:
    """Subjects by points, on a regression's one fit."""
    size = len(covariates)
    own = curves.of(covariates, np.repeat(np.arange(size), points.size))
    return getattr(own, method)(np.tile(points, size)).reshape(size, points.size)


@dataclass(frozen=True)
class Mixture:
    """Each method gives one row; or with a `tilt`, one for each subject, who gains that share."""

    curves: Any  #: a regression's one fit, from onset
    covariates: FloatArray
    shares: FloatArray
    start: float
    tilt: float = 0.0

    def _each(self, method: str, points: FloatArray) -> FloatArray:
        return by_subject(self.curves, self.covariates, method, points)

    def _mean(self, values: FloatArray) -> FloatArray:
        mean = self.shares[np.newaxis] @ values
        return mean + self.tilt * (values - mean) if self.tilt else mean

    def _since_onset(self, times: FloatArray) -> FloatArray:
        """The cumulative hazard, with its digits kept both near 0 and where survival underflows."""
        own = self._each("cumulative_hazard", times)
        ended, least = self._mean(-np.expm1(-own)), own.min(axis=0)
        late = least - np.log(self._mean(np.exp(least - own)))
        return np.where(ended < 0.5, -np.log1p(-ended), np.where(np.isinf(least), np.inf, late))

    @cached_property
    def _spent(self) -> FloatArray | float:
        return self._since_onset(np.array([self.start])) if self.start else 0.0

    def _among_survivors(self, method: str, times: FloatArray) -> FloatArray:
        own = self._each("cumulative_hazard", times)
        alive = np.nan_to_num(np.exp(own.min(axis=0) - own), nan=1.0)
        values = np.where(alive > 0, alive * self._each(method, times), 0)
        return self._mean(values) / self._mean(alive)

    def cumulative_hazard(self, times: FloatArray) -> FloatArray:
        since = self._since_onset(times) - self._spent
        return np.where((times > self.start) | (not self.start), np.maximum(since, 0), 0.0)

    def hazard(self, times: FloatArray) -> FloatArray:
        return np.where(times < self.start, 0.0, self._among_survivors("hazard", times))

    def remaining_life(self, at: FloatArray) -> FloatArray:
        later = np.maximum(at, self.start)
        return self._among_survivors("remaining_life", later) + later - at

    def restricted_mean(self, tau: FloatArray) -> FloatArray:
        areas = self._mean(self._each("restricted_mean", np.append(self.start, tau)))
        since = np.maximum(areas[:, 1:] - areas[:, :1], 0) * np.exp(self._spent)
        return np.minimum(self.start + since, tau)

    def cure_fraction(self, points: FloatArray) -> FloatArray:
        return self._mean(self._each("cure_fraction", points))

    def tail_heaviness(self, points: FloatArray) -> FloatArray:
        return self._mean(0 * (own := self._each("tail_heaviness", points))) + own.max(axis=0)

    def quantile(self, asked: FloatArray) -> FloatArray:
        """Its two rows are the probabilities, and the times that have been survived to."""
        return np.array([[self._quantile(p, given) for p, given in asked.T]])

    def _quantile(self, p: float, given: float) -> float:
        def hazard_to(time: float) -> float:
            return self.cumulative_hazard(np.array([time])).item()

        if p == 0:
            return max(given, 0)
        level = hazard_to(given) - np.log1p(QUANTILE_TOLERANCE * self.curves.steps - p)
        if self.curves.steps:
            knots = np.append(np.unique(self.curves.knots), np.inf)
            return knots[bisect_right(knots[:-1], level, key=hazard_to)]
        if not hazard_to(np.exp(_LOG_FOR_EVER)) > level:
            return np.inf
        own = self._each("quantile", np.array([p]))  # they span the answer, if nothing is given
        near = np.log(np.clip(np.median(own), max(given, 1e-300), 1e290))
        low, high = near - 1, near + 1
        while hazard_to(np.exp(high)) < level:
            low, high = high, min(3 * high - 2 * low, _LOG_FOR_EVER)
        while hazard_to(np.exp(low)) > level:
            low, high = 3 * low - 2 * high, low
        found = optimize.brentq(lambda x: min(hazard_to(np.exp(x)) - level, level), low, high)
        return float(np.exp(found))


class PopulationCurves(Curves):
    """A batch of mixtures, in which one that could not be fitted is None."""

    def __init__(self, mixtures: Sequence[Mixture | None], like: Any) -> None:
        """They have the kind of curve that the regression's own fit, `like`, has."""
        self.mixtures, self._like, self.data_end = mixtures, like, np.inf
        self.knots, self.tail = np.unique(like.knots), like.tail
        if like.growth is not None:
            own = (np.nan if each is None else each.curves.growth.item() for each in mixtures)
            self.growth = np.fromiter(own, float)

    @property
    def steps(self) -> bool:  # type: ignore[override]
        return self._like.steps

    @property
    def has_cure(self) -> bool:
        return self._like.has_cure

    @ignore_float_errors
    def _each(
        self, formula: Callable[[Mixture, FloatArray], FloatArray], points: FloatArray
    ) -> FloatArray:
        def values(mixture: Mixture | None) -> FloatArray:
            if mixture is None or not points.size:
                return np.full((1, points.shape[-1]), np.nan)
            parts = min(mixture.shares.size * points.size // _VALUES_AT_ONCE + 1, points.shape[-1])
            return np.hstack([formula(mixture, own) for own in np.array_split(points, parts, -1)])

        return np.vstack(list(map(values, self.mixtures)))

    def cumulative_hazard(self, times: FloatArray) -> FloatArray:
        return self._each(Mixture.cumulative_hazard, times)

    def survival(self, times: FloatArray) -> FloatArray:
        return np.exp(-self.cumulative_hazard(times))

    def hazard(self, times: FloatArray) -> FloatArray:
        return self._each(Mixture.hazard, times)

    def density(self, times: FloatArray) -> FloatArray:
        survival = self.survival(times)
        return np.where(survival > 0, self.hazard(times), 0.0) * survival

    def quantile(self, p: FloatArray, given: FloatArray | None = None) -> FloatArray:
        return self._each(Mixture.quantile, np.array([p, 0 * p if given is None else given]))

    def restricted_mean(self, tau: FloatArray) -> FloatArray:
        return self._each(Mixture.restricted_mean, tau)

    def remaining_life(self, at: FloatArray) -> FloatArray:
        return self._each(Mixture.remaining_life, at)

    def mean(self) -> FloatArray:
        return self.remaining_life(np.zeros(1))[:, 0]

    def tail_heaviness(self, points: FloatArray) -> FloatArray:
        return self._each(Mixture.tail_heaviness, points)

    def cure_fraction(self, points: FloatArray) -> FloatArray:
        return self._each(Mixture.cure_fraction, points)

    def cure_angle(self, points: FloatArray) -> FloatArray:
        """The fraction is its squared sine. Where all subjects have the same, it keeps its sign."""
        if isinstance(self._like, CureCurves):
            return np.arcsin(np.sqrt(self.cure_fraction(points)))
        return self._each(lambda own, at: own._mean(own._each("cure_angle", at)), points)
