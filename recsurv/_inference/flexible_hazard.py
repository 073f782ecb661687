"""Bounds for the cumulative hazard H of a flexible fit, where log H is too uncertain to be normal.

That is so before the first few events and after the last few. A symmetric interval for log H then
allows what the data at other times rule out. `effects` holds those of each independent error of the
parameters, in its rows, and `constant` is the critical value.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from recsurv._utils.typing import FloatArray

#: The sharper lower bound is blended in between these cumulative hazards. Before them the plain one
#: does as well, and is the one whose coverage is known.
_BLENDED_FROM, _BLENDED_BY = 1.5, 3.0
_REWEIGHTINGS = 25


def _margin(effects: FloatArray, constant: float) -> FloatArray:
    return constant * np.hypot.reduce(effects, axis=0)


def _relative_margin(cumulative: FloatArray, margin: FloatArray) -> FloatArray:
    """The margin of log H, or 0 where that is not finite."""
    usable = (cumulative > 0) & np.isfinite(cumulative)
    with np.errstate(over="ignore"):
        return np.divide(margin, cumulative, out=np.zeros(usable.size), where=usable)


def upper_bound(cumulative: FloatArray, margin: FloatArray, *, poisson: bool) -> FloatArray:
    """From counted events, a small and uncertain H could be far smaller, but not far larger.

    So once the margin exceeds H, the `poisson` bound grows as its square, not its exponential. That
    is close to the exact limit for the number of events that would give this precision.
    """
    ratio = _relative_margin(cumulative, margin)
    with np.errstate(over="ignore"):
        return cumulative * np.where(
            poisson & (ratio > 1), np.e * ((1 + ratio) / 2) ** 2, np.exp(ratio)
        )


def _lower_bound(cumulative: FloatArray, margin: FloatArray) -> FloatArray:
    usable = (cumulative > 0) & np.isfinite(cumulative)
    return np.where(usable, cumulative, 0) * np.exp(-_relative_margin(cumulative, margin))


@dataclass(frozen=True)
class HazardOverTime:
    """H at times that span the fit, from 0."""

    times: FloatArray
    cumulative: FloatArray
    effects: FloatArray
    #: Whether the hazard is estimated from events among those at risk.
    poisson: bool

    def bounds(
        self, points: FloatArray, estimate: FloatArray, effects: FloatArray, constant: float
    ) -> tuple[FloatArray, FloatArray]:
        """H is at most any later upper bound, and at least an earlier lower bound. For `poisson`,
        that of the hazard since is added. `estimate` and `effects` are those at the `points`.
        """
        margin, steps = _margin(self.effects, constant), np.diff(self.cumulative)
        lower = _lower_bound(self.cumulative, margin)
        blend = np.interp(self.cumulative, [_BLENDED_FROM, _BLENDED_BY], [0, 1])
        lower[1:] += blend[1:] * np.maximum(self._least_sums(constant) - lower[1:], 0)
        gained = np.cumsum(_lower_bound(steps, _margin(np.diff(self.effects), constant)))
        gained = np.append(0.0, gained) * self.poisson
        lower = gained + np.maximum.accumulate(lower - gained)
        upper = np.append(upper_bound(self.cumulative, margin, poisson=self.poisson), np.inf)
        upper = np.minimum.accumulate(upper[::-1])[::-1]

        before = np.maximum(np.searchsorted(self.times, points, "right") - 1, 0)
        since = np.where(self.poisson, estimate - self.cumulative[before], 0)
        since = _lower_bound(since, _margin(effects - self.effects[:, before], constant))
        return np.minimum(lower[before] + since, estimate), np.maximum(upper[before + 1], estimate)

    def _least_sums(self, constant: float) -> FloatArray:
        """The least H at each later time, over the parameters' confidence ellipsoid.

        Each step's logarithm is nearly linear in them. By Jensen's inequality, log H is at least
        the sum of w log(step / w) for any proportions w, which is linear too. The delta method
        takes w as the steps are estimated, so the most uncertain ones can pull down the rest.
        """
        steps = np.maximum(np.diff(self.cumulative), 1e-300)
        loadings = np.clip(np.diff(self.effects).T / steps[:, np.newaxis], -1e3, 1e3)
        logs = np.where(np.tri(steps.size, dtype=bool), np.log(steps), -1e4)
        tilt, best = np.zeros_like(logs), np.full(steps.size, -np.inf)
        for k in range(_REWEIGHTINGS):
            log_weights = special.log_softmax(logs + tilt, axis=1)
            weights = np.exp(log_weights)
            direction = weights @ loadings
            error = np.maximum(np.linalg.norm(direction, axis=1), 1e-300)
            best = np.maximum(best, np.sum(weights * (logs - log_weights), 1) - constant * error)
            wanted = -constant * direction / error[:, np.newaxis] @ loadings.T
            tilt += (wanted - tilt) / (k + 2)
        return np.exp(best)
