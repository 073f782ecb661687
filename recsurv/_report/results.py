"""Confidence bands and intervals, as small frozen records."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from recsurv._curves.estimands import Estimand, SubjectEstimand
from recsurv._intervals.base import (
    CLASSICAL_KINDS,
    TRANSFORMS,
    ConfidenceBounds,
    IntervalMethod,
    IntervalOptions,
)
from recsurv._intervals.bootstrap import Bootstrap, resample_fit
from recsurv._intervals.fitter import UNRESOLVED, FitResult
from recsurv._report.plots.curves import (
    axes_or_new,
    draw_curve,
    extend_legend,
    shade_band,
    style_of_each,
)
from recsurv._sample.checks import check_design
from recsurv._utils.docstrings import documented
from recsurv._utils.state import fields_of
from recsurv._utils.typing import FloatArray
from recsurv._utils.validation import warn
from recsurv.exceptions import CoverageWarning, FailedFitWarning, IdentifiabilityWarning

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

    Every estimator's `confidence_interval` returns one, and so do `bootstrap` and `incidence`.

    Parameters
    ----------
    estimate, lower, upper, std_error : float
        The statistic, the two ends of its interval, and its standard error. The upper end is
        infinite where the data cannot rule out that a quantile lies past their end. From a
        regression each is an array, with a value for each subject.
    statistic : str
        What was estimated: "mean", "median", "quantile", "restricted_mean", "time_lost",
        "cure_fraction" or "incidence".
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


def checked_options(result: FitResult, *arguments: Any) -> IntervalOptions:
    options = replace(IntervalOptions(*arguments), df=result.fitter.sample.design_df)
    options.check(has_formulas=result.fitter.has_formulas, steps=result.steps)
    return options


def interval_method(
    result: FitResult, estimands: Sequence[Estimand], options: IntervalOptions
) -> IntervalMethod:
    """For these estimands, a formula or a bootstrap, as the options ask and the fitter allows."""
    fitter, curves = result.fitter, result.curves
    check_design(fitter.sample)
    if fitter.caveat:
        warn(fitter.caveat, CoverageWarning)
    if not result.converged:
        message = "The fit did not converge, so its confidence intervals are left wide open."
        warn(message, FailedFitWarning)

        def whole_range(estimand: Estimand) -> ConfidenceBounds:
            least, most, error = np.broadcast_arrays(
                *estimand.range(curves), estimand.points + np.inf
            )
            return ConfidenceBounds.by_formula(least, most, error, options.method)

        return whole_range
    lacking = [each.name for each in estimands if each.name in fitter.without_formulas]
    if lacking and (options.method in TRANSFORMS or options.kind in CLASSICAL_KINDS):
        raise ValueError(
            f"This model has no formula for the intervals of its {lacking[0].replace('_', ' ')}. "
            "Use a bootstrap `method`, with the `kind` 'pointwise' or 'simultaneous'."
        )
    if options.by_formula(fitter.has_formulas and not lacking):
        return fitter.formula(curves, options)
    return resample_fit(result, estimands, options)


def _bounds_in_shape(
    result: FitResult,
    estimand: Estimand,
    options: IntervalOptions,
    shape: tuple[int, ...],
    bootstrap: Bootstrap | None,
) -> dict[str, Any]:
    """The fields that a `Band` and an `Interval` share. A `bootstrap` has its pieces already."""
    pieces = bootstrap.estimands if bootstrap else estimand.pieces(options.kind)
    method = bootstrap or interval_method(result, pieces, options)
    found = fields_of(ConfidenceBounds.joined(list(map(method, pieces))))
    if options.kind != "pointwise" and len(pieces) > 1:
        found["critical_value"] = None
    found |= {"estimate": result.estimate(estimand), "confidence_level": options.confidence_level}
    arrays = {name: found[name] for name in (*_VALUES, "replicates")}
    return found | {name: own.reshape(own.shape[:-1] + shape) for name, own in arrays.items()}


def confidence_band(
    result: FitResult,
    estimand: Estimand,
    options: IntervalOptions,
    bootstrap: Bootstrap | None = None,
) -> Band:
    found = _bounds_in_shape(result, estimand, options, estimand.shape, bootstrap)
    times = estimand.points.reshape(estimand.shape)
    if isinstance(estimand, SubjectEstimand):
        found["subjects"] = estimand.labels
        times = times[0] if np.all(times == times[0]) else times
    # The pointwise intervals of a step curve are the textbook's, as other software gives them.
    classical = result.steps and options.kind == "pointwise" and not found["n_resamples"]
    if estimand.name in _MONOTONE and options.method == "auto" and not classical:
        _make_monotone(found, times, found["estimate"], estimand.name)
    return Band(times=times, curve=estimand.name, kind=options.kind, steps=result.steps, **found)


def confidence_interval(
    result: FitResult,
    estimand: Estimand,
    options: IntervalOptions,
    statistic: str,
    bootstrap: Bootstrap | None = None,
) -> Interval:
    """One number, or from a regression one for each subject."""
    found = _bounds_in_shape(result, estimand, options, estimand.shape[:-1], bootstrap)
    if result.converged and estimand.name == "quantile" and result.fitter.first_interval_end:
        own, low = (result.doubts(estimand, found[end].ravel()) for end in ("estimate", "lower"))
        if UNRESOLVED in low and UNRESOLVED not in own:
            warn(str(low[UNRESOLVED]).replace("lies", "may lie"), IdentifiabilityWarning)
    if not isinstance(estimand, SubjectEstimand):
        found |= {name: found[name].item() for name in _VALUES}
    del found["critical_value"]
    return Interval(statistic=statistic, **found)
