"""What the plot of a fitted curve shows: its band, its censorings and the numbers at risk."""

from dataclasses import replace
from functools import partial
from typing import Any, cast

import numpy as np

from recsurv._curves.incidence import IncidenceCurves
from recsurv._data.cohort import NO_EVENTS
from recsurv._data.sample import total_at_risk
from recsurv._inference.estimands import Estimand
from recsurv._inference.fitter import FitResult
from recsurv._inference.intervals import confidence_band
from recsurv._inference.options import IntervalOptions
from recsurv._inference.requests import band_estimand
from recsurv._inference.results import draw_band
from recsurv._plotting.curves import (
    add_at_risk_row,
    draw_curve,
    draw_stacked,
    mark_censorings,
    shade_band,
)
from recsurv._utils.arguments import check_flag, check_flag_or_auto
from recsurv._utils.warnings import each_warning_once

#: With more censoring times than this, their marks would hide the curve.
_MAX_AUTOMATIC_MARKS = 300
NO_RISK_SETS = (
    "Recurrence times do not run from onset to exit, so there are no risk sets or censorings to "
    "place on the lifetime curve."
)


def plot_curve(
    result: FitResult,
    drawn: Estimand,
    options: IntervalOptions,
    ax: Any,
    extras: tuple[bool, bool | str, bool],
    style: dict[str, Any],
) -> Any:
    """The `extras` are the arguments `band`, `censor_marks` and `at_risk`."""
    band, censor_marks, at_risk = extras
    check_flag("band", band)
    check_flag("at_risk", at_risk)
    check_flag_or_auto("censor_marks", censor_marks)
    fitter, curves = result.fitter, result.curves
    marked = at_risk or censor_marks not in ("auto", False)
    if result.cohort_format.duration != "time" and marked:
        raise ValueError(NO_RISK_SETS)
    sample, drawn = fitter.exact_sample() if marked else fitter.sample, _with_steps(result, drawn)
    if band:
        line = draw_band(confidence_band(result, drawn, options), ax, style)
    else:
        line = draw_curve(ax, drawn.name, drawn.points, result.estimate(drawn), result.steps, style)
    for other in drawn.extremes(curves)[1:]:  # the data fit every curve in between as well
        shade_band(line, drawn.points, other(curves)[0], drawn(curves)[0], alpha=0.45)
    shown = (sample.time >= drawn.points.min()) & (sample.time <= drawn.points.max())
    lost = np.unique(sample.time[~sample.event & shown])
    if censor_marks == "auto":
        censor_marks = result.steps and lost.size <= _MAX_AUTOMATIC_MARKS
    if censor_marks:
        mark_censorings(line, lost, replace(drawn, points=lost)(curves)[0])
    if at_risk:
        _count_under(line, result)
    return line.axes


@each_warning_once()
def plot_incidences(
    result: FitResult, ax: Any, times: Any, at_risk: bool, style: dict[str, Any]
) -> Any:
    check_flag("at_risk", at_risk)
    if not (causes := list(cast(IncidenceCurves, result.curves).causes)):
        raise ValueError(NO_EVENTS)
    drawn = [_with_steps(result, band_estimand(result, times, None, cause=x)) for x in causes]
    ax = draw_stacked(ax, drawn[0].points, list(map(result.estimate, drawn)), causes, style)
    if at_risk:
        _count_under(ax.plot([], [], color="black")[0], result)
    return ax


def _with_steps(result: FitResult, drawn: Estimand) -> Estimand:
    """A step curve gets every step between the first time and the last."""
    if not result.steps:
        return drawn
    knots = result.fitter.default_times(result.curves, drawn.name)
    between = knots[(knots > drawn.points.min()) & (knots < drawn.points.max())]
    return replace(drawn, points=np.union1d(drawn.points, between))


def _count_under(line: Any, result: FitResult) -> None:
    """Those who enter first are counted from that time on, as those present at 0 are."""
    sample, start = result.fitter.exact_sample(), result.fitter.start
    first_entry = max(start, float(sample.entry.min()))
    add_at_risk_row(line, partial(total_at_risk, sample, sample.count, start=first_entry), start)
