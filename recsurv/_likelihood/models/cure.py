"""The mixture cure model, S = c + (1 - c) U: a fraction c never have the event, and U is the rest.

Its last parameter is the angle whose squared sine is c. So a fraction of 0 is an ordinary point,
where a search can converge, and not the end of an infinite road.
"""

from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from recsurv._likelihood.models.families import Family
from recsurv._likelihood.models.jets import Jet, Slopes
from recsurv._likelihood.models.lifetime import LifetimeDistribution
from recsurv._likelihood.models.links import LINKS, Link
from recsurv._utils.arrays import gram
from recsurv._utils.state import stored_as
from recsurv._utils.typing import FloatArray

#: A search for a fraction of 0 ends far below this, and no sample can tell so few from none.
_NOBODY = 1e-10
_LARGEST_LOGIT = 22.0  # so that a logistic model never has nobody cured


def cure_fraction(angle: Any) -> Any:
    fraction = np.sin(angle) ** 2
    return fraction * (fraction > _NOBODY)


@stored_as("cure_mixture")
@dataclass(frozen=True)
class CureMixture:
    """Any linear predictor moves the lifetimes of the uncured, and leaves the fraction alone."""

    baseline: Family
    eta: Any = 0.0
    link: str = "time"

    @property
    def uncured(self) -> Link:
        return LINKS[self.link](self.baseline, self.eta)

    @property
    def size(self) -> int:
        return self.baseline.size + 1

    @property
    def breakpoints(self) -> FloatArray:
        return self.uncured.breakpoints

    def has_diverged(self, parameters: FloatArray) -> bool:
        return self.baseline.has_diverged(parameters[:-1])

    def grid(self, parameters: FloatArray) -> FloatArray:
        return self.uncured.grid(parameters[:-1])

    def leverage(self, parameters: FloatArray) -> float:
        return self.uncured.leverage(parameters[:-1])

    def angle(self, parameters: FloatArray) -> tuple[Any, Any, Any]:
        """That of the cure fraction, with its first two derivatives in the last parameter."""
        return parameters[-1], 1.0, 0.0

    def log_density(self, parameters: FloatArray, log_times: FloatArray) -> Jet:
        inner = self.uncured.log_density(parameters[:-1], log_times)
        angle, rate, bend = self.angle(parameters)
        slope = np.broadcast_to(-2 * np.tan(angle), log_times.size)

        def curvature(weights: FloatArray) -> FloatArray:
            matrix = np.pad(inner.curvature(weights), (0, 1))
            matrix[-1, -1] = weights @ (slope * bend - 2 * (rate / np.cos(angle)) ** 2)
            return matrix

        return Jet(
            inner.value + np.log(np.cos(angle) ** 2),
            lambda: np.column_stack([inner.gradient, slope * rate]),
            curvature,
            lambda: inner.slopes._replace(cross=np.pad(inner.slopes.cross, ((0, 0), (0, 1)))),
        )

    def log_survival(self, parameters: FloatArray, log_times: FloatArray) -> Jet:
        return self.with_the_cured(
            parameters, self.uncured.log_survival(parameters[:-1], log_times)
        )

    def with_the_cured(self, parameters: FloatArray, inner: Jet) -> Jet:
        """From the log of the proportion of the uncured who survive, that of everyone."""
        angle, rate, bend = self.angle(parameters)
        failed, susceptible = -np.expm1(inner.value), np.cos(angle) ** 2
        value = np.logaddexp(np.log(np.sin(angle) ** 2), np.log(susceptible) + inner.value)
        value = np.where(failed < 0.5, np.log1p(-susceptible * failed), value)
        # The proportion of the survivors who are uncured, and its derivative in the angle.
        uncured = np.minimum(susceptible * np.exp(inner.value - value), 1)
        turn = -rate * np.sin(2 * angle) * np.exp(inner.value - 2 * value)
        odds, spread = failed * np.exp(-value), uncured * (1 - uncured)
        slope = np.sin(2 * angle) * odds
        gradient = cache(lambda: np.where(uncured[:, np.newaxis] > 0, inner.gradient, 0.0))

        def curvature(weights: FloatArray) -> FloatArray:
            own = inner.curvature(weights * uncured) + gram(gradient(), weights * spread)
            cross = ((weights * turn) @ gradient())[:, np.newaxis]
            last = weights @ ((2 * np.cos(2 * angle) * odds - slope**2) * rate**2 + slope * bend)
            return np.block([[own, cross], [cross.T, last]])

        def compute_slopes() -> Slopes:
            first, second, cross = (np.where(uncured > 0, part.T, 0.0).T for part in inner.slopes)
            cross = uncured[:, np.newaxis] * cross + (spread * first)[:, np.newaxis] * gradient()
            cross = np.column_stack([cross, turn * first])
            return Slopes(uncured * first, uncured * second + spread * first**2, cross)

        return Jet(
            value,
            lambda: np.column_stack([uncured[:, np.newaxis] * gradient(), slope * rate]),
            curvature,
            compute_slopes,
        )

    def log_hazard(self, parameters: FloatArray, log_times: FloatArray) -> FloatArray:
        own = self.uncured.log_survival(parameters[:-1], log_times).value
        uncured = -np.logaddexp(0, np.log(np.tan(self.angle(parameters)[0]) ** 2) - own)
        hazard = self.uncured.log_hazard(parameters[:-1], log_times)
        return np.where(np.exp(uncured) > 0, uncured + hazard, -np.inf)

    def log_area_after(self, parameters: FloatArray, log_times: FloatArray) -> Jet:
        """Only the curves ask for this, and they take no derivatives."""
        if np.any(cure_fraction(self.angle(parameters)[0])):
            return Jet.infinite(log_times.size, parameters.size)
        return self.uncured.log_area_after(parameters[:-1], log_times)

    def area_before(self, parameters: FloatArray, log_times: FloatArray) -> FloatArray:
        cured = cure_fraction(self.angle(parameters)[0])
        rest = self.uncured.area_before(parameters[:-1], log_times)
        return cured * np.exp(log_times) + (1 - cured) * rest

    def log_time_reaching(self, parameters: FloatArray, levels: FloatArray) -> FloatArray:
        failed = -np.expm1(-levels) / (1 - (cured := cure_fraction(self.angle(parameters)[0])))
        reached = (failed < 1) | (cured == 0)
        levels = -np.log1p(-np.where(reached, failed, 0.5)) if np.any(cured) else levels
        return np.where(reached, self.uncured.log_time_reaching(parameters[:-1], levels), np.inf)


@stored_as("logistic_cure")
@dataclass(frozen=True)
class LogisticCure(CureMixture):
    """The last parameter is the logit of c, to which each subject adds its own `shift`."""

    shift: Any = 0.0

    def angle(self, parameters: FloatArray) -> tuple[Any, Any, Any]:
        logit = np.clip(parameters[-1] + self.shift, -_LARGEST_LOGIT, _LARGEST_LOGIT)
        angle = np.arctan(np.exp(logit / 2))
        return angle, np.sin(2 * angle) / 4, np.sin(4 * angle) / 16


#: The distribution of any subjects, given their linear predictors.
SubjectDistribution = Link | CureMixture


def uncured_part(
    model: LifetimeDistribution, parameters: FloatArray
) -> tuple[LifetimeDistribution, FloatArray]:
    """The proper distribution within a model, with its parameters."""
    return (
        (model.uncured, parameters[:-1]) if isinstance(model, CureMixture) else (model, parameters)
    )


def family_of(baseline: Any) -> Any:
    return baseline.baseline if isinstance(baseline, CureMixture) else baseline
