"""The quantities that limits are put on."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from recsurv._arguments import check_choice, check_number
from recsurv._typing import FloatArray
from recsurv._warnings import ExtrapolationWarning, warn
from recsurv.curves.base import CURVES, QUANTILE_TOLERANCE, Curves
from recsurv.curves.intervals import IntervalCurves

#: A curve with less than this left at the end of the data has nothing to extrapolate.
MASS_WORTH_A_WARNING = 0.005
STATISTICS = ("mean", "median", "quantile", "restricted_mean")
_TAIL_MEANING = {
    "gill": "Under `tail='gill'` the curve is held level, and means are restricted to the data's "
    "range",
    "efron": "Under `tail='efron'` the curve drops to 0",
    "exponential": "Under `tail='exponential'` the curve falls exponentially",
    "model": "The fitted model carries on, with no data to check it",
}


@dataclass(frozen=True)
class Target:
    """A method of the curves, with the points it is taken at."""

    name: str
    points: FloatArray

    @classmethod
    def statistic(cls, statistic: str, p: Any = None, tau: Any = None) -> "Target":
        check_choice("statistic", statistic, STATISTICS)
        for name, value, owner in (("p", p, "quantile"), ("tau", tau, "restricted_mean")):
            if (value is None) == (statistic == owner):
                raise ValueError(f"`{name}` goes with the statistic {owner!r}, which needs it.")
        if statistic == "restricted_mean":
            check_number("tau", tau, 0, closed=True)
            return cls(statistic, np.array([float(tau)]))
        if statistic == "mean":
            return cls(statistic, np.zeros(1))
        p = 0.5 if p is None else p
        check_number("p", p, 0, 1, closed=True)
        return cls("quantile", np.array([float(p)]))

    def __call__(self, curves: Curves) -> FloatArray:
        """One row per curve, one column per point."""
        if self.name == "mean":
            return curves.mean()[:, np.newaxis]
        values: FloatArray = getattr(curves, self.name)(self.points)
        return values

    def extremes(self, curves: Curves) -> list["Target"]:
        """The quantity, and its other extreme if the fit leaves the times of its steps in doubt."""
        vague = isinstance(curves, IntervalCurves) and curves.in_doubt
        return [self, Earliest(self.name, self.points)] if vague else [self]

    def estimate(self, curves: Curves) -> FloatArray:
        """The values on a fitted curve, with a warning if they rest on its tail."""
        values = self(curves)[0]
        if self.extrapolates(curves, values):
            what = self.name.replace("_", " ")
            warn(
                f"The data end at {curves.data_end:g} with the survival above 0, and this {what} "
                f"depends on what happens later. {_TAIL_MEANING[curves.tail]}. "
                "Earlier times and `restricted_mean` need no tail.",
                ExtrapolationWarning,
            )
        return values

    def extrapolates(self, curves: Curves, values: FloatArray) -> bool:
        if np.isinf(curves.data_end):
            return False
        if self.name in ("mean", "remaining_life"):
            return self.name != "mean" or curves.known_mean is None
        if self.name == "quantile":
            left = curves.survival(np.array([curves.data_end]))[0]
            unreached = left > 1 - self.points + QUANTILE_TOLERANCE
            return bool(np.any(unreached & (values >= curves.data_end)))
        return bool(np.any(self.points > curves.data_end * (1 + 1e-9)))

    def range(self, curves: Curves) -> tuple[float, FloatArray | float]:
        """What the quantity can be. The paper's curves may rise, and are bounded less."""
        if self.name in CURVES and self.name != "survival" and not curves.proper:
            return -np.inf, np.inf
        if curves.proper and self.name in ("survival", "restricted_mean"):
            return 0.0, 1.0 if self.name == "survival" else self.points
        return 0.0, np.inf


class Earliest(Target):
    """The same quantity, with each mass at the start of the interval that it may lie in."""

    def __call__(self, curves: Curves) -> FloatArray:
        return super().__call__(curves.earliest if isinstance(curves, IntervalCurves) else curves)


def default_range(curves: Curves, curve: str) -> tuple[float, float]:
    """The times that the data support. Hazards are lost in noise before the curve runs out."""
    share = np.array([0.995 if curve in ("survival", "density") else 0.95])
    return curves.knots[0], min(curves.quantile(share).item(), curves.end, curves.data_end)
