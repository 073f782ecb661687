"""Confidence bounds from standard errors, by the delta method on one of five scales."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from recsurv._curves.base import Curves
from recsurv._inference.estimands import Estimand, SubjectEstimand
from recsurv._inference.flexible_hazard import HazardOverTime, upper_bound
from recsurv._inference.options import IntervalOptions
from recsurv._inference.results import ConfidenceBounds
from recsurv._utils.arrays import subdivide
from recsurv._utils.typing import BoolArray, FloatArray

#: For the cumulative hazard, "linear" and "log" name scales of H itself.
_SCALE_OF_SURVIVAL = {"linear": "log", "log": "log-log"}

_STEP = 1e-4  # of a central difference: a shorter one has less bias, but more rounding error
#: Where a quantile's bounds are looked for: the log of the cumulative hazard over its own.
_LOG_LEVELS_OUTWARD = np.geomspace(1e-3, 12, 40)
#: A flexible fit is examined at these cumulative hazards, and then at these multiples of the time.
_LEVELS_SPANNED = np.concatenate([np.geomspace(1e-10, 0.01, 24)[:-1], np.geomspace(0.01, 30, 60)])
_LOG_FOR_EVER, _BISECTIONS = 690.0, 42  # which leave nine digits of a time
_FACTORS_BEYOND = np.geomspace(1.1, 30, 20)


def scale_of_survival(method: str, curve: str) -> str:
    return _SCALE_OF_SURVIVAL.get(method, method) if curve == "cumulative_hazard" else method


def cumulative_hazard_bounds(
    cumulative: FloatArray, margin: FloatArray, scale: str
) -> tuple[FloatArray, FloatArray]:
    """The lower and upper bounds of H, from a `margin` on H carried to this scale of S.

    Where S is 0 or the margin is, both are the estimate. Elsewhere only the "linear" and "log"
    scales allow S = 1.
    """
    lower, upper = cumulative.copy(), cumulative.copy()
    open_ = (margin > 0) & np.isfinite(cumulative)
    with np.errstate(divide="ignore", over="ignore"):
        for limit, sign in ((lower, -1), (upper, 1)):
            limit[open_] = _moved(cumulative[open_], sign * margin[open_], scale)
    return np.clip(lower, 0, cumulative), np.maximum(upper, cumulative)


def _moved(cumulative: FloatArray, change: FloatArray, scale: str) -> FloatArray:
    """H after a move that the delta method equates with adding `change` to it."""
    if scale == "linear":
        return cumulative - np.log(np.maximum(1 - change, 0))
    if scale == "log":
        return cumulative + change
    if scale == "log-log":
        return cumulative * np.exp(change / cumulative)
    failed = -np.expm1(-cumulative)
    if scale == "logit":
        return np.logaddexp(0, cumulative + np.log(failed) + change / failed)
    root = np.exp(-cumulative / 2)
    angle = np.arcsin(root) - change / 2 * root / np.sqrt(failed)
    return -2 * np.log(np.sin(np.clip(angle, 0, np.pi / 2)))


@dataclass(frozen=True)
class DeltaMethod:
    """One fit, the covariance of its parameters, and what is asked for."""

    curves_at: Callable[[FloatArray], Curves]
    parameters: FloatArray
    covariance: FloatArray
    options: IntervalOptions
    #: Whether the hazard is free to change over time, so that its logarithm may be very uncertain.
    flexible: bool = False
    #: Whether it is estimated from events among those at risk. Recurrence times show it only as the
    #: slope of their density, so that seeing few brief lifetimes does not mean that there are few.
    poisson: bool = True

    @cached_property
    def _neighbours(self) -> tuple[Curves, FloatArray]:
        """The fit, then a step up and a step down each axis of the covariance; and the standard
        deviation along each axis, in steps.
        """
        variances, axes = np.linalg.eigh(self.covariance)
        steps = _STEP * np.vstack([0 * self.parameters, axes.T, -axes.T])
        return self.curves_at(self.parameters + steps), np.sqrt(np.maximum(variances, 0)) / _STEP

    def _linearized(self, estimand: Estimand) -> tuple[FloatArray, FloatArray, BoolArray]:
        """The estimate, the effect on it of each axis's error, and where all these are finite."""
        curves, deviations = self._neighbours
        values = estimand(curves)
        estimate, (up, down) = values[0], np.split(values[1:], 2)
        finite = np.asarray(np.isfinite(values).all(axis=0))
        with np.errstate(invalid="ignore"):
            effects = np.where(finite, (up - down) / 2 * deviations[:, np.newaxis], 0.0)
        return estimate, effects, finite

    def __call__(self, estimand: Estimand) -> ConfidenceBounds:
        if estimand.name == "cure_fraction":
            return self._of_cure_fraction(estimand)
        by_hazard = estimand.name in ("survival", "cumulative_hazard")
        measured = replace(estimand, name="cumulative_hazard") if by_hazard else estimand
        estimate, effects, finite = self._linearized(measured)
        error = np.hypot.reduce(effects, axis=0, initial=0.0)
        constant = self.options.critical_value(effects[:, error > 0] / error[error > 0])

        method, margin = self.options.method, constant * error
        if by_hazard:
            method = "log-log" if method == "auto" else method
            scale = scale_of_survival(method, estimand.name)
            lower, upper = cumulative_hazard_bounds(estimate, margin, scale)
            if self.flexible and self.options.method == "auto":
                upper = np.minimum(upper, upper_bound(estimate, margin, poisson=self.poisson))
                if estimand.given is None and not isinstance(estimand, SubjectEstimand):
                    least, most = self._over_time.bounds(
                        measured.points, estimate, effects, constant
                    )
                    lower, upper = np.maximum(lower, least), np.minimum(upper, most)
            if estimand.name == "survival":
                lower, upper, error = np.exp(-upper), np.exp(-lower), error * np.exp(-estimate)
            return ConfidenceBounds.by_formula(lower, upper, error, method, constant)

        if method == "linear":
            lower, upper = estimate - margin, estimate + margin
        else:  # the other scales are for probabilities
            method, origin = "log", np.maximum(estimand.survived, 0)
            left = estimate - origin
            ratio = np.divide(margin, left, out=0 * margin, where=finite & (left > 0))
            with np.errstate(over="ignore"):
                lower, upper = origin + left * np.exp([-ratio, ratio])
        # An infinite mean or hazard is no certainty, but the delta method cannot bound it.
        lower, upper = np.where(finite, lower, 0.0), np.where(finite, upper, np.inf)
        if estimand.name in ("mean", "remaining_life"):  # nor can it see one nearby
            heaviness, effects, _ = self._linearized(replace(estimand, name="tail_heaviness"))
            upper[heaviness + constant * np.hypot.reduce(effects, axis=0) >= 0] = np.inf
            if self._neighbours[0].has_cure:
                lower[self._of_cure_fraction(estimand).lower > 0] = np.inf
        lower, upper = np.clip([lower, upper], *estimand.range(self._neighbours[0]))
        return ConfidenceBounds.by_formula(
            lower, upper, np.where(finite, error, np.inf), method, constant
        )

    def _of_cure_fraction(self, estimand: Estimand) -> ConfidenceBounds:
        """On the arcsine scale, which has an upper bound even for an estimate of 0."""
        angle, effects, _ = self._linearized(replace(estimand, name="cure_angle"))
        angle, error = (
            np.arcsin(np.abs(np.sin(angle))),
            np.hypot.reduce(effects, axis=0, initial=0.0),
        )
        margin = self.options.critical_value(effects[:, :1]) * error
        lower, upper = np.sin(np.clip([angle - margin, angle + margin], 0, np.pi / 2)) ** 2
        return ConfidenceBounds.by_formula(lower, upper, error * np.sin(2 * angle), "arcsine")

    def by_bisection(self, estimand: Estimand) -> ConfidenceBounds:
        """The bounds of quantiles on curves that level off, as the times at which those of survival
        reach 1 - p. The estimate and either bound may be infinite.
        """
        estimate = estimand(self.curves_at(self.parameters[np.newaxis]))[0]
        least = np.maximum(estimand.survived, 0)
        with np.errstate(divide="ignore"):
            level = -np.log1p(-estimand.points)
            first, middle = np.clip(np.log([least, estimate]), -_LOG_FOR_EVER, _LOG_FOR_EVER)

        def reaches(end: str, log_times: FloatArray) -> BoolArray:
            band = self(replace(estimand, name="cumulative_hazard", points=np.exp(log_times)))
            return getattr(band, end) >= level * (1 - 1e-9)

        def crossing(end: str, low: FloatArray, high: FloatArray) -> FloatArray:
            possible = reaches(end, high)
            for _ in range(_BISECTIONS):
                reached = reaches(end, trial := (low + high) / 2)
                low, high = np.where(reached, low, trial), np.where(reached, trial, high)
            return np.where(level > 0, np.where(possible, np.exp(high), np.inf), least)

        lower = np.minimum(crossing("upper", first, middle), estimate)
        upper = np.maximum(crossing("lower", middle, 0 * middle + _LOG_FOR_EVER), estimate)
        method = "log-log" if self.options.method == "auto" else self.options.method
        return replace(self(estimand), lower=lower, upper=upper, method=method)

    @cached_property
    def _over_time(self) -> HazardOverTime:
        fit = self.curves_at(self.parameters[np.newaxis])
        times = fit.quantile(-np.expm1(-_LEVELS_SPANNED))[0]
        times = np.append(0.0, times[np.isfinite(times)])
        times = np.unique(np.append(times, times[-1] * _FACTORS_BEYOND))
        cumulative, effects, finite = self._linearized(Estimand("cumulative_hazard", times))
        return HazardOverTime(times[finite], cumulative[finite], effects[:, finite], self.poisson)

    def by_inversion(self, estimand: Estimand) -> ConfidenceBounds:
        """A quantile's bounds as the times at which those of survival reach 1 - p.

        The delta method would take the curve to be straight there, which fails between two modes.
        """
        bounds, fit = self(estimand), self.curves_at(self.parameters[np.newaxis])
        if estimand.name != "quantile":
            return bounds
        p, estimate = estimand.points.item(), estimand(fit).item()
        least = max(estimand.survived.item(), 0.0)
        if p == 1 or not least < estimate < np.inf:
            return bounds
        level = -np.log1p(-p)
        ends = []
        for sign, beyond in ((-1, least), (1, np.inf)):
            outward = -np.expm1(-level * np.exp(sign * _LOG_LEVELS_OUTWARD))
            marks = replace(estimand, points=outward)(fit)[0]
            marks = np.append(estimate, marks[(marks > 0) & (marks < np.inf)])
            marks = np.log(np.append(marks, marks[-1] * _FACTORS_BEYOND**sign))
            x = subdivide(marks, np.full(marks.size - 1, 12))
            band = self(Estimand("cumulative_hazard", np.exp(x), given=estimand.given))
            with np.errstate(divide="ignore"):
                excess = sign * np.log((band.lower if sign > 0 else band.upper) / level)
            k = int(np.argmax(excess > 0))
            pair = slice(max(k - 1, 0), k + 1)
            crossing = np.exp(np.interp(0, excess[pair].clip(-50, 50), x[pair]))
            ends.append(np.array([max(crossing, least) if excess[k] > 0 else beyond]))
        return replace(bounds, lower=ends[0], upper=ends[1])
