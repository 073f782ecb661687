"""Parsing a cohort for the methods that need one value, and no interval, for each duration."""

from typing import Any

import numpy as np

from recsurv._data import durations, tables
from recsurv._data.cohort import ParsedCohort
from recsurv._data.declared_rounding import USE_INTERVALS, take_midpoints, warn_of_mixed_steps
from recsurv._data.durations import Columns
from recsurv._data.entry import incident_rows
from recsurv._data.events import as_cohort_frame
from recsurv._data.follow_up import NO_EXIT_REMEDY, ONGOING_REMEDY
from recsurv._data.partial_dates import keep_midpoints
from recsurv._data.reader import CohortColumns, read_table
from recsurv._utils.typing import FloatArray, TableLike

_WHEN_ABSENT = {
    "time": "This estimator needs `time` (onset to exit), or `entry` and `forward`. For forward "
    "times alone use ForwardRecurrenceSurvival; for backward times, BackwardRecurrenceSurvival. "
    "SplineSurvival takes either.",
    "forward": "This estimator needs `forward` (recruitment to exit), or `entry` and `time`. "
    "If your `time` runs from recruitment, pass it as `forward`.",
    "entry": "This estimator needs `backward` (onset to recruitment; also called `entry`). "
    "If your `time` is the duration so far, pass it as `backward`.",
}
_WHEN_ONSET_UNKNOWN = (
    "This estimator needs every onset. Use SplineSurvival, which takes rows with and without one, "
    "or ForwardRecurrenceSurvival, which needs none. Removing those rows biases the curve if long "
    "durations are missing more often."
)


def parse_exact(
    table: CohortColumns,
    sample_weight: Any,
    duration: str,
    *,
    length_biased: bool = False,
    instead: str = "",
) -> ParsedCohort:
    """Parse the rows for an estimator of "time", "forward" or "entry" (the backward time).

    A `length_biased` time needs no entry, and is prevalent unless it is marked otherwise.
    `instead` says what takes the rows that are refused, where an estimator of one curve will not.
    """
    columns, checks, size = table.columns, table.checks, len(table.frame)
    use_intervals = instead or USE_INTERVALS
    no_exit = f"{ONGOING_REMEDY} {instead}" if instead else NO_EXIT_REMEDY
    table.ongoing.refuse(no_exit)
    keep_midpoints(columns, duration)
    _refuse_truncation(
        table,
        f"This estimator cannot allow for it, and would favour short durations. {use_intervals}",
    )
    resolution, ends = take_midpoints(columns, duration, checks, instead)
    incident = incident_rows(columns, size, length_biased=length_biased or duration != "time")
    if duration == "time":
        entry = columns["entry"] if "entry" in columns else np.where(incident, 0.0, np.nan)
    else:
        entry = np.zeros(size)
        checks.reject(
            incident,
            "`prevalent` is false",
            "Incident cases have no recurrence time. Fit the prevalent rows alone, or use "
            "LyndenBellKDE, which takes both kinds.",
        )
    time = _required(columns, duration, instead)
    no_onset = np.isnan(time if duration == "entry" else entry)
    no_onset &= np.isnan(time) | (not length_biased)
    checks.reject(no_onset, "`entry` (backward) is missing", instead or _WHEN_ONSET_UNKNOWN)
    exits = [role for role in ("exit", "forward", "time") if role in table.positions]
    checks.reject(np.isnan(time), f"`{[*exits, duration][0]}` is missing", no_exit)
    intervals = {}
    if ends is not None and duration == "time":
        count = columns.get("frequency", np.ones(size))
        warn_of_mixed_steps(ends[0], ends[1], count, resolution, use_intervals)
    elif ends is not None and resolution:
        intervals = {"rounded_from": ends[0], "rounded_to": ends[1]}
    return table.to_cohort(
        sample_weight, time=time, entry=entry, incident=incident, resolution=resolution, **intervals
    )


def parse_with_gaps(
    X: TableLike, y: Any = None, sample_weight: Any = None, *, if_truncated: str = ""
) -> ParsedCohort:
    """Parse each row's `entry` and `forward`, of which one may be NaN.

    Right truncation is ignored, unless `if_truncated` gives the reason to refuse it.
    """
    table = read_table(X, as_cohort_frame(X), y, sample_weight, "time")
    size = len(table.frame)
    table.ongoing.warn()
    keep_midpoints(table.columns, "time")
    if if_truncated:
        _refuse_truncation(table, if_truncated)
    columns, unknown = table.columns, np.full(size, np.nan)
    take_midpoints(columns, "time", table.checks)
    incident = incident_rows(columns, size, length_biased=False)
    if incident.all() and "entry" not in columns:
        columns["entry"] = np.zeros(size)
        durations.complete_durations(columns, table.checks)
    entry, forward = columns.get("entry", unknown), columns.get("forward", unknown)
    table.checks.reject(
        np.isnan(entry) & np.isnan(forward),
        "`entry` and `forward` are missing",
        "A `time` alone does not show when a prevalent case was recruited. Remove those rows.",
    )
    return table.to_cohort(
        sample_weight, time=entry + forward, entry=entry, forward=forward, incident=incident
    )


def _refuse_truncation(table: CohortColumns, remedy: str) -> None:
    for role in table.columns.keys() & {"max_time", "cutoff"}:
        fault = "There is right truncation (`max_time`, `cutoff`)"
        table.checks.reject(np.isfinite(table.columns[role]), fault, remedy)


def _required(columns: Columns, duration: str, instead: str = "") -> FloatArray:
    if duration not in columns:
        absent = f"There is no `time` (onset to exit), nor both `entry` and `forward`. {instead}"
        raise ValueError(absent if instead else _WHEN_ABSENT[duration])
    return columns[duration]


def lower_ends(table: CohortColumns, duration: str) -> FloatArray:
    """Each row's `duration`: for an interval, its lower end."""
    keep_midpoints(table.columns, None)
    for stem in tables.INTERVAL_STEMS.values():
        if f"{stem}_lower" in table.columns:
            table.columns[f"{stem}_upper"] = table.columns[f"{stem}_lower"]
    take_midpoints(table.columns, duration, table.checks)
    times = _required(table.columns, duration)
    table.checks.reject(np.isnan(times), f"`{duration}` is missing", "Remove those rows.")
    return times
