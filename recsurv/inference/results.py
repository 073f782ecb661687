"""Confidence bands and intervals, as small frozen records."""

from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from recsurv._typing import FloatArray
from recsurv.plotting.curves import draw_curve


@dataclass(frozen=True, eq=False)
class Band:
    """A curve with confidence limits.

    Attributes
    ----------
    times, estimate, lower, upper, std_error : ndarray of shape (n_times,)
    curve : str
        "survival", "density", "hazard" or "cumulative_hazard".
    kind : str
        "pointwise" or "simultaneous".
    confidence_level : float
    method : str
    n_resamples, n_failed : int
        The resamples drawn, and those among them that could not be fitted and were left out.
    replicates : ndarray of shape (n_resamples - n_failed, n_times)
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

    def to_frame(self) -> pd.DataFrame:
        """One row per time: `time`, `estimate`, `lower`, `upper` and `std_error`."""
        names = ("estimate", "lower", "upper", "std_error")
        return pd.DataFrame({"time": self.times} | {name: getattr(self, name) for name in names})

    def plot(self, ax: Any = None, **style: Any) -> Any:
        """Draw the curve and its band, and return the axes. `style` goes to `Axes.plot`."""
        return draw_curve(
            ax, self.curve, self.times, self.estimate, (self.lower, self.upper), style
        )


@dataclass(frozen=True, eq=False)
class Interval:
    """A statistic with confidence limits.

    Attributes
    ----------
    estimate, lower, upper, std_error : float
        A limit is infinite where too many resamples never reach the quantile.
    statistic : str
    confidence_level : float
    method : str
    n_resamples, n_failed : int
        The resamples drawn, and those among them that could not be fitted and were left out.
    replicates : ndarray of shape (n_resamples - n_failed,)
    """

    estimate: float
    lower: float
    upper: float
    std_error: float
    statistic: str
    confidence_level: float
    method: str
    n_resamples: int
    n_failed: int
    replicates: FloatArray = field(repr=False)
