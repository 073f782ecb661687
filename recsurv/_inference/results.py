"""Confidence bands and intervals, as small frozen records."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from recsurv._inference.estimands import Estimand, SubjectEstimand
from recsurv._inference.options import IntervalOptions
from recsurv._plotting.curves import axes_or_new, draw_curve, shade_band
from recsurv._plotting.labels import extend_legend, style_of_each
from recsurv._utils.docstrings import documented
from recsurv._utils.typing import FloatArray

_VALUES = ("estimate", "lower", "upper", "std_error")
_MONOTONE = ("survival", "cumulative_hazard", "cumulative_incidence")
_MAX_IN_A_LEGEND = 10
_HOW_IT_WAS_FOUND = """
    confidence_level : float
        The probability with which it is meant to cover the truth.
    method : str
        The bootstrap method, or the scale of the formula.
    n_resamples, n_failed : int
        The number of resamples drawn, and of those that could not be fitted and were left out.
        Both are 0 for a formula.
"""


@documented(how=_HOW_IT_WAS_FOUND)
@dataclass(frozen=True, eq=False)
class Band:
    """A curve with its confidence band.

    Every estimator's `confidence_band` returns one, and so does `bootstrap`.

    Parameters
    ----------
    times : ndarray of shape (n_times,)
        The times since onset.
    estimate, lower, upper, std_error : ndarray of shape (n_times,)
        The curve, the two ends of its band, and its standard error. From a regression, each has
        a row for each subject.
    curve : str
        What was estimated: "survival", "density", "hazard", "cumulative_hazard",
        "cumulative_incidence" or "remaining_life".
    kind : {"pointwise", "simultaneous", "equal-precision", "hall-wellner"}
        Whether the confidence level holds at each time, or at all of them at once.
    $how
    replicates : ndarray of shape (n_resamples - n_failed, n_times)
        The curve from each resample. From a regression, subjects are the second of three axes.
    critical_value : float or None
        The constant of a band from a formula, which is the normal quantile if it is pointwise.
    steps : bool
        Whether the curve is a step function.
    subjects : pandas.Index or None
        From a regression, the labels of the rows.

    See Also
    --------
    Interval : A statistic with its confidence interval.

    Examples
    --------
    >>> from recsurv import KaplanMeier
    >>> KaplanMeier().fit([1, 2, 3, 4]).confidence_band([2]).to_frame().round(2)
       time  estimate  lower  upper  std_error
    0   2.0       0.5   0.06   0.84       0.25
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
        """Convert the band to a table.

        Returns
        -------
        DataFrame
            A row for each time, with `time`, `estimate`, `lower`, `upper` and `std_error`. From a
            regression there is a row for each subject and time, and `subject` comes first.
        """
        columns = {"time": np.broadcast_to(self.times, self.estimate.shape)}
        columns |= {name: getattr(self, name) for name in _VALUES}
        frame = pd.DataFrame({name: values.ravel() for name, values in columns.items()})
        if self.subjects is not None:
            frame.insert(0, "subject", self.subjects.to_flat_index().repeat(self.estimate.shape[1]))
        return frame

    def plot(self, ax: Any = None, **style: Any) -> Any:
        """Draw the curve and shade its band.

        Each subject of a regression gets a curve, and a style may then be a dict by subject.

        Parameters
        ----------
        $ax
        $style

        $returns_axes
        """
        if self.subjects is None:
            return draw_band(self, ax, style).axes
        ax, times = axes_or_new(ax), np.broadcast_to(self.times, self.estimate.shape)
        before = list(ax.lines)
        for k, own in enumerate(style_of_each(list(self.subjects), style)):
            values = {name: getattr(self, name)[k] for name in _VALUES}
            draw_band(replace(self, times=times[k], subjects=None, **values), ax, own)
        if len(self.subjects) <= _MAX_IN_A_LEGEND:
            extend_legend(ax, before, self.subjects.name, frameon=False)
        return ax


def draw_band(band: Band, ax: Any, style: dict[str, Any]) -> Any:
    """Draw the band of one curve, and return the curve's line."""
    line = draw_curve(ax, band.curve, band.times, band.estimate, band.steps, style)
    shade_band(line, band.times, band.lower, band.upper)
    return line


@documented(how=_HOW_IT_WAS_FOUND)
@dataclass(frozen=True, eq=False)
class Interval:
    """A statistic with its confidence interval.

    Every estimator's `confidence_interval` returns one, and so does `bootstrap`.

    Parameters
    ----------
    estimate, lower, upper, std_error : float
        The statistic, the two ends of its interval, and its standard error. The upper end is
        infinite where the data cannot rule out that a quantile lies past their end. From a
        regression each is an array, with a value for each subject.
    statistic : {"mean", "median", "quantile", "restricted_mean", "time_lost", "cure_fraction"}
        What was estimated.
    $how
    replicates : ndarray of shape (n_resamples - n_failed,)
        The statistic from each resample. From a regression, there is a column for each subject.

    See Also
    --------
    Band : A curve with its confidence band.

    Examples
    --------
    >>> from recsurv import KaplanMeier
    >>> mean = KaplanMeier().fit([1, 2, 3, 4]).confidence_interval("mean")
    >>> mean.estimate, round(mean.lower, 2), round(mean.upper, 2)
    (2.5, 1.4, 3.6)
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
class ConfidenceBounds:
    """The confidence bounds of an estimand at each of its points, and how they were found."""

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
    ) -> "ConfidenceBounds":
        lower, upper, std_error = np.array([lower, upper, std_error], dtype=float).reshape(3, -1)
        none = np.empty((0, lower.size))
        return cls(lower, upper, std_error, method, none, critical_value=constant)

    def widened_to(self, other: "ConfidenceBounds") -> "ConfidenceBounds":
        lower, upper = np.minimum(self.lower, other.lower), np.maximum(self.upper, other.upper)
        return replace(self, lower=lower, upper=upper)


def _joined(pieces: Sequence[ConfidenceBounds], shape: tuple[int, ...]) -> dict[str, Any]:
    joined = vars(pieces[0]).copy()
    for name in ("lower", "upper", "std_error", "replicates"):
        array = np.concatenate([getattr(piece, name) for piece in pieces], axis=-1)
        joined[name] = array.reshape(array.shape[:-1] + shape)
    return joined


def _make_monotone(
    joined: dict[str, Any], times: FloatArray, estimate: FloatArray, curve: str
) -> None:
    """A curve that cannot rise lies under every earlier upper end, and over every later lower one.

    One that cannot fall is treated as its negative. An estimate that does rise is left alone.
    """
    order = np.argsort(np.broadcast_to(times, estimate.shape), axis=-1)
    sign, names = (1, ("upper", "lower")) if curve == "survival" else (-1, ("lower", "upper"))
    own, above, below = (
        sign * np.take_along_axis(values, order, -1)
        for values in (estimate, *map(joined.get, names))
    )
    if np.any(own[..., 1:] > own[..., :-1] + 1e-9):
        return
    above = np.maximum(np.minimum.accumulate(above, axis=-1), own)
    below = np.minimum(np.maximum.accumulate(below[..., ::-1], axis=-1)[..., ::-1], own)
    for name, values in zip(names, (above, below), strict=True):
        np.put_along_axis(joined[name], order, sign * values, -1)


def as_band(
    estimand: Estimand,
    estimate: FloatArray,
    pieces: Sequence[ConfidenceBounds],
    options: IntervalOptions,
    *,
    steps: bool,
) -> Band:
    """The estimate, with the bounds of the estimand's `pieces`."""
    joined, times = _joined(pieces, estimand.shape), estimand.points.reshape(estimand.shape)
    if isinstance(estimand, SubjectEstimand):
        joined["subjects"] = estimand.labels
        times = times[0] if np.all(times == times[0]) else times
    # The pointwise intervals of a step curve are the textbook's, as other software gives them.
    classical = steps and options.kind == "pointwise" and not joined["n_resamples"]
    monotone = estimand.name in _MONOTONE and options.method == "auto"
    if monotone and not classical:
        _make_monotone(joined, times, estimate.reshape(estimand.shape), estimand.name)
    if options.kind != "pointwise" and len(pieces) > 1:
        joined["critical_value"] = None
    return Band(
        times=times,
        estimate=estimate.reshape(estimand.shape),
        curve=estimand.name,
        kind=options.kind,
        confidence_level=options.confidence_level,
        steps=steps,
        **joined,
    )


def as_interval(
    estimand: Estimand,
    estimate: FloatArray,
    pieces: Sequence[ConfidenceBounds],
    options: IntervalOptions,
    statistic: str,
) -> Interval:
    """The same for a statistic: one number, or from a regression one for each subject."""
    joined = _joined(pieces, estimand.shape[:-1])
    joined["estimate"] = estimate
    del joined["critical_value"]
    if not isinstance(estimand, SubjectEstimand):
        joined |= {name: joined[name].item() for name in _VALUES}
    return Interval(statistic=statistic, confidence_level=options.confidence_level, **joined)
