"""Limits from the covariance of a model's parameters, by the delta method."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from recsurv._typing import FloatArray
from recsurv.curves.base import Curves
from recsurv.inference.resampling import Plan
from recsurv.inference.results import Limits
from recsurv.inference.targets import Target
from recsurv.inference.transforms import cumulative_limits, scale_of_survival
from recsurv.numerics.band_constants import pointwise_constant
from recsurv.numerics.likelihood.lifetime import subdivide

_STEP = 1e-4
_DRAWS = 20_000
#: Where a quantile's limits are looked for: the log of the cumulative hazard over its own.
_LOG_LEVELS_OUTWARD = np.geomspace(1e-3, 12, 40)
_MOST_POINTS_COMPARED = 400


@dataclass(frozen=True)
class DeltaLimits:
    """One fit, the covariance of its parameters, and what is asked for."""

    curves_at: Callable[[FloatArray], Curves]
    parameters: FloatArray
    covariance: FloatArray
    plan: Plan

    @cached_property
    def _neighbours(self) -> tuple[Curves, FloatArray]:
        """The fit, then a step up and a step down each axis of the covariance; and the standard
        deviation along each axis, in steps.
        """
        variances, axes = np.linalg.eigh(self.covariance)
        steps = _STEP * np.vstack([0 * self.parameters, axes.T, -axes.T])
        return self.curves_at(self.parameters + steps), np.sqrt(np.maximum(variances, 0)) / _STEP

    def __call__(self, target: Target) -> Limits:
        curves, deviations = self._neighbours
        by_hazard = target.name in ("survival", "cumulative_hazard")
        values = (replace(target, name="cumulative_hazard") if by_hazard else target)(curves)
        estimate, (up, down) = values[0], np.split(values[1:], 2)
        finite = np.isfinite(values).all(axis=0)
        with np.errstate(invalid="ignore"):
            effects = np.where(finite, (up - down) / 2 * deviations[:, np.newaxis], 0.0)
        error = np.hypot.reduce(effects, axis=0, initial=0.0)
        constant = self._constant(effects[:, error > 0] / error[error > 0])

        method, margin = self.plan.method, constant * error
        if by_hazard:
            method = "log-log" if method == "auto" else method
            scale = scale_of_survival(method, target.name)
            lower, upper = cumulative_limits(estimate, margin, scale)
            if target.name == "survival":
                lower, upper, error = np.exp(-upper), np.exp(-lower), error * np.exp(-estimate)
            return Limits.by_formula(lower, upper, error, method, constant)

        if method == "linear":
            lower, upper = estimate - margin, estimate + margin
        else:  # the other scales are for probabilities
            method = "log"
            ratio = np.divide(margin, estimate, out=0 * margin, where=finite & (estimate > 0))
            with np.errstate(over="ignore"):
                lower, upper = estimate * np.exp(-ratio), estimate * np.exp(ratio)
        # An infinite mean or hazard is no certainty, but the delta method cannot bound it.
        lower, upper = np.where(finite, lower, 0.0), np.where(finite, upper, np.inf)
        least, most = target.range(curves)
        lower, upper = np.clip(lower, least, most), np.clip(upper, least, most)
        return Limits.by_formula(lower, upper, np.where(finite, error, np.inf), method, constant)

    def by_inversion(self, target: Target) -> Limits:
        """A quantile's limits as the times at which those of survival reach its level.

        The delta method takes the curve for straight between them, and between two modes it is not.
        """
        limits, fit = self(target), self.curves_at(self.parameters[np.newaxis])
        if target.name != "quantile":
            return limits
        p, estimate = target.points.item(), target(fit).item()
        if p == 1 or not 0 < estimate < np.inf:
            return limits
        level = -np.log1p(-p)
        ends = []
        for sign, beyond in ((-1, 0.0), (1, np.inf)):
            marks = fit.quantile(-np.expm1(-level * np.exp(sign * _LOG_LEVELS_OUTWARD)))[0]
            marks = np.log(np.append(estimate, marks[(marks > 0) & (marks < np.inf)]))
            x = subdivide(marks, np.full(marks.size - 1, 4))
            band = self(Target("cumulative_hazard", np.exp(x)))
            with np.errstate(divide="ignore"):
                excess = sign * np.log((band.lower if sign > 0 else band.upper) / level)
            k = int(np.argmax(excess > 0))
            pair = slice(max(k - 1, 0), k + 1)
            crossing = np.exp(np.interp(0, excess[pair].clip(-50, 50), x[pair]))
            ends.append(np.array([crossing if excess[k] > 0 else beyond]))
        return replace(limits, lower=ends[0], upper=ends[1])

    def _constant(self, directions: FloatArray) -> float:
        """For a whole band, the quantile of the largest standardised error over the points.

        It is simulated from a fixed seed, so that a formula gives one answer.
        """
        pointwise = pointwise_constant(self.plan.confidence_level)
        if self.plan.kind == "pointwise" or directions.shape[1] < 2:
            return pointwise
        draws = np.random.default_rng(0).standard_normal((_DRAWS, len(directions)))
        parts = np.array_split(directions, directions.shape[1] // _MOST_POINTS_COMPARED + 1, axis=1)
        largest = np.max([np.abs(draws @ part).max(axis=1) for part in parts], axis=0)
        return max(pointwise, float(np.quantile(largest, self.plan.confidence_level)))


def open_limits(target: Target, curves: Curves, plan: Plan) -> Limits:
    """The quantity's whole range."""
    least, most, error = np.broadcast_arrays(*target.range(curves), target.points + np.inf)
    return Limits.by_formula(least, most, error, plan.method)
