"""How a subject's durations relate: derive the missing ones and check the rest."""

from collections.abc import Collection

import numpy as np

from recsurv._data.checks import RowChecks
from recsurv._data.tables import CALENDAR, CALENDAR_BOUNDS, DURATIONS, INTERVAL_STEMS
from recsurv._utils.typing import BoolArray, FloatArray

Columns = dict[str, FloatArray]

_ON_CALENDAR = {
    "entry": ("onset", "recruitment"),
    "forward": ("recruitment", "exit"),
    "time": ("onset", "exit"),
    "max_time": ("onset", "cutoff"),
}
# Relative differences: below the first two times are one, below the second they do not conflict
# (single precision is off by that much).
_ROUNDING_ERROR = 1e-10
_AGREEMENT = 1e-6


def _disagree(first: FloatArray, second: FloatArray) -> BoolArray:
    return np.abs(first - second) > _AGREEMENT * np.maximum(np.abs(first), np.abs(second))


def _fill(columns: Columns, role: str, derived: FloatArray) -> None:
    given = columns.get(role)
    columns[role] = derived if given is None else np.where(np.isnan(given), derived, given)


def marked_incident(columns: Columns, size: int) -> BoolArray:
    return columns["prevalent"] == 0 if "prevalent" in columns else np.zeros(size, dtype=bool)


def between_dates(dates: Collection[str]) -> list[str]:
    """The durations that these calendar columns give."""
    return [role for role, ends in _ON_CALENDAR.items() if set(ends) <= set(dates)]


def subtract_calendar(columns: Columns, unit_length: float, checks: RowChecks) -> None:
    """Replace calendar columns by durations. They stay only where those cannot say it all:
    beside calendar intervals, or a cutoff with no onset.
    """
    if {"prevalent", "onset", "recruitment"} <= columns.keys():
        # An incident case comes under observation at onset.
        later = np.maximum(columns["onset"], columns["recruitment"])
        columns["recruitment"] = np.where(columns["prevalent"] == 0, later, columns["recruitment"])
    for role, (start, stop) in _ON_CALENDAR.items():
        if start not in columns or stop not in columns:
            continue
        derived = (columns[stop] - columns[start]) / unit_length
        remedy = "Check the dates, or mark incident cases with `prevalent`." * (role == "entry")
        checks.reject(derived < 0, f"`{stop}` is before `{start}`", remedy)
        if role in columns:
            checks.reject(
                _disagree(columns[role], derived),
                f"`{role}` is not the span from `{start}` to `{stop}`",
                "Check `unit`, or map only the dates or only the durations.",
            )
        _fill(columns, role, derived)
    needed = any(role in columns for role in CALENDAR_BOUNDS)
    if "cutoff" in columns and not needed:
        if not {"onset", "recruitment"} & columns.keys():
            raise ValueError(
                "`cutoff` needs `onset` or `recruitment`. Without either, give the truncation as "
                "`max_time`."
            )
        unplaced = np.isfinite(columns["cutoff"]) & np.isnan(columns.get("onset", np.nan))
        needed = bool(unplaced.any())
    for role in columns.keys() & set(CALENDAR):
        if needed:
            columns[role] = columns[role] / unit_length
        else:
            del columns[role]


def complete_durations(columns: Columns, checks: RowChecks) -> None:
    """Wherever two of entry, forward and time are known, fill in the third."""
    incident = marked_incident(columns, checks.valid.size)
    if incident.any() and "backward_lower" not in columns:
        # An onset in an interval is no one date for the entry to coincide with.
        dated = np.isnan(columns.get("onset_lower", np.nan))
        _fill(columns, "entry", np.where(incident & dated, 0.0, np.nan))
    if sum(role in columns for role in DURATIONS) < 2:
        return
    unknown = np.full(checks.valid.size, np.nan)
    entry, forward, time = (columns.get(role, unknown) for role in DURATIONS)
    checks.reject(
        time < entry * (1 - _ROUNDING_ERROR),
        "`time` is less than `entry`",
        "`time` runs from onset to exit; if yours runs from recruitment, pass it as `forward`.",
    )
    checks.reject(
        time < forward * (1 - _ROUNDING_ERROR),
        "`time` is less than `forward`",
        "`time` runs from onset to exit, and `forward` from recruitment to exit.",
    )
    if all(role in columns for role in DURATIONS):
        checks.reject(
            _disagree(entry + forward, time),
            "`entry` and `forward` do not add up to `time`",
            "Correct them, or map just two of the three.",
        )
    if "time" not in columns or np.isnan(time).any():
        _fill(columns, "time", entry + forward)
    for role, own, other in (("entry", entry, forward), ("forward", forward, entry)):
        if role not in columns or np.isnan(own).any():
            rest = time - other
            _fill(columns, role, np.where(rest <= _ROUNDING_ERROR * time, 0.0, rest))


def complete_intervals(columns: Columns, checks: RowChecks) -> None:
    """Check each pair of bounds, and write an open upper end as infinity."""
    for stem in (*INTERVAL_STEMS.values(), "onset", "exit"):
        names = f"{stem}_lower", f"{stem}_upper"
        if not any(name in columns for name in names):
            continue
        if not all(name in columns for name in names):
            raise ValueError(f"`{names[0]}` and `{names[1]}` must be given together.")
        lower, upper = (columns[name] for name in names)
        checks.reject(upper < lower, f"`{names[1]}` is less than `{names[0]}`")
        columns[names[1]] = np.where(np.isnan(upper) & ~np.isnan(lower), np.inf, upper)
        if stem in INTERVAL_STEMS.values():
            columns[names[0]] = np.where(np.isnan(lower) & np.isfinite(upper), 0.0, lower)
