"""Dates that are known only to a year, quarter, month or week.

Such an onset or exit becomes an interval. The durations between the periods' midpoints stand
beside it, marked by the column `from_midpoints`, for the estimators that take no intervals.
"""

from collections.abc import Mapping

import numpy as np

from recsurv._io.dates.calendar import Calendar
from recsurv._io.durations import Columns, marked_incident
from recsurv._io.tables import (
    CALENDAR_BOUNDS,
    DURATION_BOUNDS,
    FROM_MIDPOINTS,
    MIDPOINT_SHIFT,
    SPANS,
)
from recsurv._io.values import UNITS
from recsurv._utils import thresholds
from recsurv._utils.typing import FloatArray
from recsurv._utils.validation import warn
from recsurv.exceptions import DateWarning

PARTIAL_DATES = ("interval", "midpoint", "start")
#: The durations that rest on each date.
DEPENDENT = {"onset": ("entry", "time", "max_time"), "exit": ("forward", "time")}

_IN_ORDER = ("onset", "recruitment", "exit")
#: The lengths of a week, month, quarter and year at their shortest, and the day in the middle of
#: each. It is the same for all months, so that months differ as their first days do.
_SHORTEST_DAYS, _MIDDLE_DAY = np.array([7, 28, 89, 365]), np.array([3, 15, 45, 182])


def place_dates(
    calendar: Mapping[str, Calendar], columns: Columns, partial_dates: str
) -> dict[str, FloatArray]:
    """Put one point for each date in `columns`, and return the bounds of the partial ones.

    Those have two rows, and are NaN for a full date. An upper bound includes its whole period.
    """
    columns |= {role: own.values for role, own in calendar.items()}
    partial = [role for role, own in calendar.items() if np.any(own.ends > own.values)]
    if partial_dates == "start":
        return {}
    for role in partial:
        if role.endswith("_upper") or role in ("cutoff", "censor_at"):
            columns[role] = calendar[role].ends
            if calendar[role].date_format:
                warn(
                    f"`{role}` holds partial dates, and is taken to reach the end of each period. "
                    "For their first days, set `partial_dates='start'`.",
                    DateWarning,
                )
    bounds = _feasible_periods(calendar, columns)
    for role in bounds.keys() & set(partial):
        own, (low, high) = calendar[role], bounds[role]
        days = (high - low) / UNITS["days"]
        usual = _MIDDLE_DAY[np.searchsorted(_SHORTEST_DAYS, days, "right") - 1]
        whole = (low == own.values) & (high == own.ends) & (days >= 7) & (days < 367)
        middle = low + np.where(whole, usual, np.floor(days / 2)) * UNITS["days"]
        columns[role] = np.where(own.ends > own.values, middle, own.values)
    return {
        role: np.where(bounds[role][0] < bounds[role][1], bounds[role], np.nan)
        for role in partial
        if role in bounds
    }


def _feasible_periods(calendar: Mapping[str, Calendar], columns: Columns) -> dict[str, FloatArray]:
    """Each period, less the part that the row's other dates rule out, if that leaves any."""
    roles, bounds = [role for role in _IN_ORDER if role in calendar], {}
    for k, role in enumerate(roles):
        low, high = calendar[role].values, calendar[role].ends
        incident = marked_incident(columns, low.size)  # whose onset may follow their recruitment
        for j, other in enumerate(roles):
            free = incident & ({role, other} == {"onset", "recruitment"})
            if j < k:
                later = np.fmax(low, calendar[other].values)
                low = np.where(~free & (later < high), later, low)
            elif j > k:
                sooner = np.fmin(high, calendar[other].ends)
                exact = calendar[other].ends == calendar[other].values
                high = np.where(~free & ((sooner > low) | (exact & (sooner == low))), sooner, high)
        bounds[role] = np.array([low, high])
    return bounds


def add_intervals(
    columns: Columns, points: Columns, periods: Mapping[str, FloatArray], given: set[str]
) -> None:
    """Put the calendar back beside the durations, with intervals for partial onsets and exits.

    A date stays at its midpoint if one of the `given` columns says more of it. So does a
    censoring, since an interval would say that the event fell in it.
    """
    spans = {name.split("_")[0].replace("backward", "entry") for name in given & set(SPANS)}
    bounds = {
        role: np.where((columns.get("event", 1) == 0) & (role == "exit"), np.nan, ends)
        for role, ends in periods.items()
        if role in DEPENDENT and not spans & set(DEPENDENT[role]) and f"{role}_lower" not in given
    }
    at_midpoints: dict[str, FloatArray] = {
        role: ends[1] - ends[0] for role, ends in periods.items() if role not in bounds
    }
    if duration := next((role for role in ("time", "forward", "entry") if role in columns), None):
        _warn_of_midpoints(at_midpoints, columns[duration], "No estimator can use its interval.")
    bounds = {role: ends for role, ends in bounds.items() if not np.isnan(ends).all()}
    if not bounds:
        return
    columns |= points
    for role, ends in bounds.items():
        columns[f"{role}_lower"], columns[f"{role}_upper"] = np.where(
            np.isnan(ends), points[role], ends
        )
        del columns[role]
    lower_ends = np.array([ends[0] for ends in bounds.values()])
    columns[FROM_MIDPOINTS] = np.where(np.isnan(lower_ends).all(axis=0), 0.0, 1.0)
    if given & set(CALENDAR_BOUNDS):  # whose intervals have no midpoints to stand in for them
        keep_intervals(columns)


def keep_intervals(columns: Columns) -> None:
    """Remove the durations that came from midpoints, and those between rounded dates."""
    if (marked := columns.pop(FROM_MIDPOINTS, None)) is None:
        return
    if MIDPOINT_SHIFT in columns:
        for bound in columns.keys() & set(DURATION_BOUNDS):
            columns[bound] = np.where(marked == 1, np.nan, columns[bound])
    for role, durations in DEPENDENT.items():
        if f"{role}_lower" in columns:
            for duration in columns.keys() & set(durations):
                columns[duration] = np.where(marked == 1, np.nan, columns[duration])


def keep_midpoints(columns: Columns, duration: str | None) -> None:
    """Remove the intervals of partial dates, with a warning if they matter to this `duration`."""
    if FROM_MIDPOINTS not in columns:
        return
    widths = {
        role: columns[f"{role}_upper"] - columns[f"{role}_lower"]
        for role, durations in DEPENDENT.items()
        if f"{role}_lower" in columns and duration in durations
    }
    if duration in columns:
        _warn_of_midpoints(
            widths,
            columns[duration],
            "SplineSurvival, ParametricSurvival and DoublyCensoredNPMLE can use the interval.",
        )
    for role in (FROM_MIDPOINTS, "onset", "exit", *CALENDAR_BOUNDS):
        columns.pop(role, None)
    if {"cutoff", "max_time"} <= columns.keys():
        columns["cutoff"] = np.where(np.isnan(columns["max_time"]), columns["cutoff"], np.nan)


def warn_of_filled_dates(
    calendar: Mapping[str, Calendar], columns: Columns, unit_length: float
) -> None:
    """Warn of a column of dates that all begin a month or a year, beside one whose dates do not."""

    def period(own: Calendar) -> str | None:
        dates = own.values[np.isfinite(own.values)].astype(np.int64).astype("datetime64[us]")
        starts = (
            name
            for name in ("years", "months")
            if np.all(dates == dates.astype(f"M8[{name[0].upper()}]"))
        )
        return next(starts, None)

    periods = {role: period(calendar[role]) for role in _IN_ORDER if role in calendar}
    for role, durations in DEPENDENT.items():
        name, duration = periods.get(role), next((d for d in durations if d in columns), None)
        if name and duration and None in periods.values():
            own = calendar[role]
            distinct = np.unique(own.values[own.ends == own.values]).size
            if (
                distinct >= thresholds.MIN_FILLED_DATES
                and UNITS[name]
                > thresholds.WIDTH_THAT_MATTERS * np.nanmedian(columns[duration]) * unit_length
            ):
                warn(
                    f"Every date of `{role}` is the first day of its {name[:-1]}. If only the "
                    f"{name[:-1]} is known, say so with `dt.to_period({name[0].upper()!r})`. If "
                    "the days are true, set `partial_dates='start'`.",
                    DateWarning,
                )


def _warn_of_midpoints(
    widths: Mapping[str, FloatArray], durations: FloatArray, advice: str
) -> None:
    known = durations[np.isfinite(durations)]
    typical = np.median(known) if known.size else np.inf
    roles = [
        r
        for r, own in widths.items()
        if np.nansum(own) > thresholds.WIDTH_THAT_MATTERS * typical * own.size
    ]
    if roles:
        warn(
            f"Some dates of {' and '.join(f'`{role}`' for role in roles)} are known only to a "
            "month, year or other period that is not short beside the durations. Each is taken at "
            f"its midpoint. {advice} To accept midpoints, set `partial_dates='midpoint'` in "
            "`as_cohort`.",
            DateWarning,
        )
