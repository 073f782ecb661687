"""Confidence bands and intervals, as small frozen records."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from recsurv._typing import FloatArray
from recsurv.curves.base import Curves
from recsurv.curves.step import StepCurves
from recsurv.inference.resampling import Plan
from recsurv.inference.targets import Target
from recsurv.plotting.curves import axes_or_new, draw_curve, shade_band, style_of_each

_VALUES = ("estimate", "lower", "upper", "std_error")
_MOST_IN_A_LEGEND = 10


@dataclass(frozen=True, eq=False)
class Band:
    """A curve with confidence limits.

    Attributes
    ----------
    times, estimate, lower, upper, std_error : ndarray of shape (n_times,)
        From a regression, all but `times` have a row for each subject, and so has each replicate.
    curve : str
        "survival", "density", "hazard", "cumulative_hazard" or "remaining_life".
    kind : str
        "pointwise", "simultaneous", "equal-precision" or "hall-wellner".
    confidence_level : float
    method : str
    n_resamples, n_failed : int
        The resamples drawn, and those among them that could not be fitted and were left out.
        Both are 0 for limits from a formula.
    replicates : ndarray of shape (n_resamples - n_failed, n_times)
    critical_value : float or None
        The constant of a band from a formula: the normal quantile if it is pointwise.
    steps : bool
        Whether the curve is a step function.
    subjects : pandas Index or None
        From a regression, the labels of the rows.
    """

    times: FloatArray
    estimate: FloatArray
    lower: FloatArray
    upper: FloatArray
    std_error: FloatArray
    curve: str
    kind: str
    confidence_level: float
    method: str
    n_resamples: int
    n_failed: int
    replicates: FloatArray = field(repr=False)
    critical_value: float | None = None
    steps: bool = False
    subjects: pd.Index | None = None

    def to_frame(self) -> pd.DataFrame:
        """One row per time: `time`, `estimate`, `lower`, `upper` and `std_error`.

        From a regression there is a row for each subject and time, and `subject` comes first.
        """
        columns = {"time": np.broadcast_to(self.times, self.estimate.shape)}
        columns |= {name: getattr(self, name) for name in _VALUES}
        frame = pd.DataFrame({name: values.ravel() for name, values in columns.items()})
        if self.subjects is not None:
            frame.insert(0, "subject", self.subjects.to_flat_index().repeat(self.estimate.shape[1]))
        return frame

    def plot(self, ax: Any = None, **style: Any) -> Any:
        """Draw the curve and its band, and return the axes. `style` goes to `Axes.plot`.

        Each subject of a regression gets a curve, and a style may be a dict by subject.
        """
        if self.subjects is None:
            return self._draw(ax, style).axes
        ax, times = axes_or_new(ax), np.broadcast_to(self.times, self.estimate.shape)
        for k, own in enumerate(style_of_each(list(self.subjects), style)):
            values = {name: getattr(self, name)[k] for name in _VALUES}
            replace(self, times=times[k], subjects=None, **values)._draw(ax, own)
        if len(self.subjects) <= _MOST_IN_A_LEGEND:
            ax.legend(title=self.subjects.name, frameon=False)
        return ax

    def _draw(self, ax: Any, style: dict[str, Any]) -> Any:
        line = draw_curve(ax, self.curve, self.times, self.estimate, self.steps, style)
        shade_band(line, self.times, self.lower, self.upper)
        return line


@dataclass(frozen=True, eq=False)
class Interval:
    """A statistic with confidence limits.

    Attributes
    ----------
    estimate, lower, upper, std_error : float
        The upper limit is infinite where the data cannot rule out that a quantile lies past
        their end. From a regression each is an array, with a value for each subject.
    statistic : str
    confidence_level : float
    method : str
    n_resamples, n_failed : int
        The resamples drawn, and those among them that could not be fitted and were left out.
        Both are 0 for limits from a formula.
    replicates : ndarray of shape (n_resamples - n_failed,)
    """

    estimate: Any
    lower: Any
    upper: Any
    std_error: Any
    statistic: str
    confidence_level: float
    method: str
    n_resamples: int
    n_failed: int
    replicates: FloatArray = field(repr=False)


@dataclass(frozen=True)
class Limits:
    """The limits of a target at each of its points, and how they were found."""

    lower: FloatArray
    upper: FloatArray
    std_error: FloatArray
    method: str
    replicates: FloatArray
    n_resamples: int = 0
    n_failed: int = 0
    critical_value: float | None = None

    @classmethod
    def by_formula(
        cls, lower: Any, upper: Any, std_error: Any, method: str, constant: float | None = None
    ) -> "Limits":
        lower, upper, std_error = np.array([lower, upper, std_error], dtype=float).reshape(3, -1)
        none = np.empty((0, lower.size))
        return cls(lower, upper, std_error, method, none, critical_value=constant)

    def widened_to(self, other: "Limits") -> "Limits":
        lower, upper = np.minimum(self.lower, other.lower), np.maximum(self.upper, other.upper)
        return replace(self, lower=lower, upper=upper)

    def band(self, target: Target, curves: Curves, estimate: FloatArray, plan: Plan) -> Band:
        return Band(
            times=target.points,
            estimate=estimate,
            curve=target.name,
            kind=plan.kind,
            confidence_level=plan.confidence_level,
            steps=isinstance(curves, StepCurves),
            **vars(self),
        )

    def interval(self, statistic: str, estimate: FloatArray, plan: Plan) -> Interval:
        values = estimate.item(), self.lower.item(), self.upper.item(), self.std_error.item()
        how = plan.confidence_level, self.method, self.n_resamples, self.n_failed
        return Interval(*values, statistic, *how, self.replicates[:, 0])
