"""Backward times that were not all seen: top codes, and the window in which each could be sampled.

A top code censors a backward time, and a window truncates it. The code is a recorded value, so it
is rounded as the others are. The window bounds the true time.
"""

import numpy as np

from recsurv._io.durations import AGREEMENT, Columns, marked_incident
from recsurv._io.tables import CALENDAR_BOUNDS, FROM_MIDPOINTS, MIDPOINT_SHIFT, WINDOW
from recsurv._utils.typing import BoolArray, FloatArray
from recsurv._utils.validation import RowChecks, warn
from recsurv.exceptions import EventCodingWarning, TopCodeWarning

_BOUNDS = ("backward_lower", "backward_upper")


def backward_range(columns: Columns) -> FloatArray | None:
    """Two rows, the ends of each backward time; or None, if the table has no such times."""
    if "backward_lower" not in columns:
        return np.array([columns["entry"]] * 2) if "entry" in columns else None
    exact = columns.get("entry", np.nan * columns["backward_lower"])
    return np.where(np.isnan(exact), [columns[name] for name in _BOUNDS], exact)


def _censor_backward_times(columns: Columns, coded: BoolArray, at: FloatArray) -> None:
    """The `coded` times become open intervals. No column of exact ones is left to be misread."""
    ends = backward_range(columns)
    assert ends is not None
    columns.update(zip(_BOUNDS, np.where(coded, [at, at + np.inf], ends), strict=True))
    columns.pop("entry", None)


def _flags_mark(flags: FloatArray, coded: BoolArray, counted: BoolArray) -> bool:
    """Whether the flags are 0 for the `coded` rows, and 1 for the others."""
    return bool(np.all((flags == ~coded)[counted]))


def apply_top_code(
    columns: Columns, step: FloatArray, checks: RowChecks, *, has_exits: bool, has_forward: bool
) -> None:
    """`step` is each row's resolution. `has_forward` says if forward times were recorded."""
    code, ends = columns.pop("top_code"), backward_range(columns)
    if ends is None or columns.keys() & set(CALENDAR_BOUNDS):
        raise ValueError(
            "`top_code` needs backward times, as `entry` or between exact dates. For lifetimes "
            "that are known only to be at least so long, give `event` 0, or use `censor_at`."
        )
    checks.reject(code == 0, "`top_code` is 0", "Leave it missing in a row that has none.")
    (lower, upper), rounded = ends, step > 0
    recorded = np.where(rounded, upper - step / 2 - columns.get(MIDPOINT_SHIFT, step / 2), lower)
    coded = recorded >= code * (1 - AGREEMENT)
    # A rounded time stands for no less than does the first value at or above the code.
    excess = np.where(coded, np.maximum(recorded - code, 0), 0)
    excess = np.where(rounded, np.floor(excess / np.where(rounded, step, 1) + 1e-6) * step, excess)
    for name in columns.keys() & {"time", "time_lower", "time_upper"}:
        checks.reject(
            coded & ~np.isnan(columns[name]) & (rounded | (excess == 0)) & (not has_forward),
            "A `time` stands beside an `entry` at its `top_code`",
            "It may or may not count the years that the code cut off. Give `forward` instead.",
        )
        columns[name] = np.where(coded, np.nan, columns[name])
    _censor_backward_times(columns, coded, np.where(rounded, lower - excess, code))
    flags, coded = columns.get("event"), np.isinf(columns["backward_upper"])
    if not has_exits and flags is not None and _flags_mark(flags, coded, checks.counted):
        del columns["event"]  # it says no more


def read_lone_flags(columns: Columns, flags: FloatArray, counted: BoolArray, *, tell: bool) -> None:
    """Event flags beside backward times alone can only mark a top code. If they do, apply it."""
    if (ends := backward_range(columns)) is None:
        return
    lower, open_ = ends[0], np.isinf(ends[1])
    if open_.any() and _flags_mark(flags, open_, counted):
        return
    top = lower == np.max(lower, where=counted & ~np.isnan(lower), initial=0)
    if marked := np.any(counted & ~top) and _flags_mark(flags, top, counted):
        _censor_backward_times(columns, top, lower)
    if tell and marked:
        warn(
            "`event` is 0 in just the rows with the largest backward time, so that is read as a "
            "top code: those times are known only to be at least so long. Declare it with "
            "`as_cohort(..., top_code=)`.",
            TopCodeWarning,
        )
    elif tell:
        warn(
            "The event flags (`event`, `y`) are not used, since there are only backward times, and "
            "every such spell is still going on. If 0 marks a time that is known only to be at "
            "least so long, give `top_code` in `as_cohort`. If 1 marks those who had left by a "
            "second look, give `follow_up`. Otherwise leave the flags out.",
            EventCodingWarning,
        )


def check_window(columns: Columns, checks: RowChecks) -> None:
    """A missing bound is no bound.

    An answer in an interval may have been heaped out of its window, which only the estimator knows.
    So here it is only dropped, if invalid rows are.
    """
    for name, none in zip(WINDOW, (0.0, np.inf), strict=True):
        if name in columns:
            columns[name] = np.where(np.isnan(columns[name]), none, columns[name])
    low, high = window_of(columns, checks.valid.size)
    checks.reject(high <= low, "`max_entry` is not above `min_entry`")
    if (ends := backward_range(columns)) is None:
        return
    exact = (ends[0] == ends[1]) & (columns.get(FROM_MIDPOINTS, 0) != 1)
    above = np.where(exact, ends[0] > high * (1 + AGREEMENT), (ends[0] >= high) & checks.drops)
    below = np.where(exact, ends[1] < low * (1 - AGREEMENT), (ends[1] <= low) & checks.drops)
    checks.reject(
        above | below,
        "`entry` lies outside its window (`min_entry`, `max_entry`)",
        "Nobody could have been sampled there. Check the bounds, or leave such rows out with "
        "`on_invalid='drop'`. If the answers were rounded or heaped, give their `resolution`.",
    )


def window_of(columns: Columns, size: int) -> FloatArray:
    """Two rows, the ends of each window. An incident case was not sampled through one."""
    low, high = columns.get("min_entry", 0.0), columns.get("max_entry", np.inf)
    incident = marked_incident(columns, size)
    return np.array([np.where(incident, 0.0, low), np.where(incident, np.inf, high)])
