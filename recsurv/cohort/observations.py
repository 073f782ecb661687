"""What an estimator of exact durations needs from its `X`, `y` and `sample_weight`."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from recsurv._typing import BoolArray, FloatArray, TableLike
from recsurv.cohort import durations, tables, values
from recsurv.cohort.checks import RowChecks
from recsurv.cohort.durations import Columns
from recsurv.cohort.midpoints import USE_INTERVALS, take_midpoints
from recsurv.cohort.reader import EVENT_REMEDY, Options, Reading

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


@dataclass(frozen=True)
class Observations:
    """One duration per row, in the caller's order."""

    time: FloatArray  #: the duration that the estimator is about
    entry: FloatArray  #: when its observation began; 0 for recurrence times
    event: BoolArray
    incident: BoolArray  #: marked as incident, or from a table with no entry column
    frequency: FloatArray
    sampling_weight: FloatArray
    resolution: float  #: if above 0, `time` is the middle of an interval this wide
    dated: bool  #: dates or timedeltas set the unit, which is then days
    width: int  #: the number of columns in `X`
    index: pd.Index


def read_table(X: TableLike, y: Any, duration: str, *, fitting: bool) -> Reading:
    """Read a cohort to fit or score. A plain column holds `duration`."""
    frame = tables.as_frame(X)
    if len(frame) == 0:
        raise ValueError("`X` has no rows: there is nothing to fit or score.")
    positions = {duration: 0} if tables.is_plain_column(frame) else tables.find_columns(frame, {})
    if duration == "entry":  # follow-up has no bearing on a backward time
        positions = {role: k for role, k in positions.items() if role != "event"}
    elif fitting and y is None:
        tables.warn_of_unread_events(frame, positions)
    return Reading(frame, positions, Options())


def read_observations(
    X: TableLike, y: Any, sample_weight: Any, duration: str, *, fitting: bool
) -> Observations:
    """Read the rows for an estimator of "time", "forward" or "entry" (the backward time)."""
    return observations_in(read_table(X, y, duration, fitting=fitting), y, sample_weight, duration)


def observations_in(
    reading: Reading, y: Any, sample_weight: Any, duration: str, *, length_biased: bool = False
) -> Observations:
    """A `length_biased` time needs no entry, and is prevalent unless marked otherwise."""
    frame, columns, checks = reading.frame, reading.columns, reading.checks
    size = len(frame)
    for role in columns.keys() & {"max_time", "cutoff"}:
        checks.reject(
            np.isfinite(columns[role]),
            "There is right truncation (`max_time`, `cutoff`)",
            "This estimator cannot allow for it, and would favour short durations. "
            + USE_INTERVALS,
        )
    resolution = take_midpoints(columns, duration, checks)
    incident = durations.incident_rows(columns, size)
    entry = np.zeros(size)
    if duration != "time":
        checks.reject(
            incident,
            "`prevalent` is false",
            "Incident cases have no recurrence time. Fit the prevalent rows alone, or use "
            "LyndenBellKDE, which takes both kinds.",
        )
    elif "entry" in columns:
        entry = columns["entry"]
    else:
        incident = incident | (not length_biased and "prevalent" not in columns)
        entry = np.where(incident, 0.0, np.nan)
    time = _required(columns, duration)
    needs_onset = time if duration == "entry" or length_biased else entry
    checks.reject(np.isnan(needs_onset), "`entry` (backward) is missing", _WHEN_ONSET_UNKNOWN)
    checks.reject(np.isnan(time), f"`{duration}` is missing", "Correct or remove those rows.")

    return Observations(
        time=time,
        entry=entry,
        event=read_events(columns, None if duration == "entry" else y, checks),
        incident=incident,
        frequency=read_frequencies(columns, sample_weight, checks),
        sampling_weight=columns.get("sampling_weight", np.ones(size)),
        resolution=resolution,
        dated=reading.dated,
        width=frame.shape[1],
        index=frame.index,
    )


def _required(columns: Columns, duration: str) -> FloatArray:
    if duration not in columns:
        raise ValueError(_WHEN_ABSENT[duration])
    return columns[duration]


def one_per_row(data: Any, name: str, checks: RowChecks) -> pd.Series:
    frame = tables.as_frame(data)
    if frame.shape != (checks.valid.size, 1):
        raise ValueError(
            f"`{name}` must have one value for each of the {checks.valid.size} rows of `X`; got "
            f"shape {frame.shape}. If an earlier step drops rows, keep it in `X` as a column."
        )
    return frame.iloc[:, 0]


def read_sample_weight(sample_weight: Any, checks: RowChecks) -> FloatArray:
    if np.isscalar(sample_weight):
        sample_weight = np.full(checks.valid.size, sample_weight)
    column = one_per_row(sample_weight, "sample_weight", checks)
    return values.read_weights(column, "`sample_weight`", checks)


def read_frequencies(columns: Columns, sample_weight: Any, checks: RowChecks) -> FloatArray:
    frequency = columns.get("frequency", np.ones(checks.valid.size))
    if sample_weight is None:
        return frequency
    return frequency * read_sample_weight(sample_weight, checks)


def read_events(columns: Columns, y: Any, checks: RowChecks) -> BoolArray:
    event = columns.get("event", np.ones(checks.valid.size))
    if y is not None:
        flags = values.read_flags(one_per_row(y, "y", checks), "`y`", checks, EVENT_REMEDY)
        checks.reject(np.isnan(flags), "`y` is missing", "Every row needs an event flag.")
        if "event" in columns:
            checks.reject(flags != event, "`y` differs from `event`", "Give the flags only once.")
        event = flags
    return event == 1


def read_times(times: Any, name: str, *, dated: bool) -> FloatArray:
    """Read the times to evaluate a curve at. Any real number will do, but not a missing one."""
    frame = tables.as_frame([times] if np.ndim(times) == 0 else times)
    if frame.shape[1] != 1:
        raise ValueError(f"`{name}` must be one time or one column of them; got {frame.shape}.")
    column, checks = frame.iloc[:, 0], RowChecks(frame.index)
    check_unit_known(values.kind_of(column) == "timedelta", dated)
    read = values.read_durations(column, f"`{name}`", checks, "days")
    checks.reject(np.isnan(read), f"`{name}` is missing", "Remove the missing values.")
    return read


def read_given(given: Any, size: int, *, dated: bool) -> FloatArray | None:
    """The time that each of `size` subjects is known to have reached, if any is given."""
    if given is None:
        return None
    times = read_times(given, "given", dated=dated)
    if times.size not in (1, size) or np.isinf(times).any():
        raise ValueError(
            f"`given` must be one finite time, or one for each of the {size} subjects."
        )
    return np.broadcast_to(times, size)


def read_prediction_times(
    X: TableLike, duration: str, of_rows: Callable[[Reading], FloatArray], *, dated: bool
) -> FloatArray:
    """Read plain times, or a cohort, whose rows give one each."""
    if not hasattr(X, "columns") and not isinstance(X, dict) and np.ndim(X) == 0:
        return read_times(X, "X", dated=dated)
    frame = tables.as_frame(X)
    if frame.shape[1] == 1 and tables.role_of(frame.columns[0]) in (None, "time", duration):
        return read_times(frame, "X", dated=dated)
    timed = {*tables.SPANS, *tables.CALENDAR, "prevalent"}
    if not any(map(tables.role_of, frame.columns)):
        timed.add("event")  # checking a plain third column tells a cohort from a row of times
    positions = {role: k for role, k in tables.find_columns(frame, {}).items() if role in timed}
    reading = Reading(frame, positions, Options())
    check_unit_known(reading.dated, dated)
    return of_rows(reading)


def lower_ends(reading: Reading, duration: str) -> FloatArray:
    """Each row's `duration`: for an interval, its lower end."""
    for stem in tables.INTERVAL_STEMS.values():
        if f"{stem}_lower" in reading.columns:
            reading.columns[f"{stem}_upper"] = reading.columns[f"{stem}_lower"]
    take_midpoints(reading.columns, duration, reading.checks)
    times = _required(reading.columns, duration)
    reading.checks.reject(np.isnan(times), f"`{duration}` is missing", "Remove those rows.")
    return times


def check_unit_known(given_dated: bool, fitted_dated: bool) -> None:
    if given_dated and not fitted_dated:
        raise ValueError(
            "The model was fitted on plain numbers, whose unit it does not know, so it cannot "
            "read dates or timedeltas. Give numbers in the unit of the fit."
        )
