"""Exits of which one look shows only whether they had happened: snapshots, and current status.

Both become intervals, which a likelihood uses as they are. An estimator of risk sets needs one time
for each exit, and spreads those of a snapshot over the time between the two looks.
"""

from dataclasses import replace

import numpy as np

from recsurv._io.declared_rounding import take_midpoints
from recsurv._io.durations import AGREEMENT, EXITS, Columns
from recsurv._io.schemes.windows import backward_range
from recsurv._io.tables import CALENDAR_BOUNDS, DURATION_BOUNDS, MIDPOINT_SHIFT, ROUNDING_STEP
from recsurv._observation.rounding import off_lattice
from recsurv._sample.rows import ParsedCohort
from recsurv._sample.sample import distinct_rows
from recsurv._utils import thresholds
from recsurv._utils.arrays import successive
from recsurv._utils.typing import BoolArray, FloatArray
from recsurv._utils.validation import RowChecks, warn
from recsurv.exceptions import RoundingWarning

#: Exits take so many places in turn, which every usual number of months divides. The stride is near
#: the golden section of that, so that any few neighbours lie evenly.
_PLACES, _STRIDE = 60, 37


def _read_look(columns: Columns, name: str, checks: RowChecks) -> tuple[FloatArray, BoolArray]:
    """When each subject was looked at, and whether the event had happened by then."""
    if exits := sorted(columns.keys() & set(EXITS)):
        raise ValueError(
            f"`{name}` is for a table with no exit time, and this one has `{exits[0]}`. Use one or "
            "the other: map only the columns that are to be read."
        )
    if "event" not in columns:
        raise ValueError(
            f"`{name}` needs an `event` column in the table, which is 1 if the event had happened "
            "by then. Map one with `event=`."
        )
    when, event = columns.pop(name), columns["event"]
    checks.reject(np.isnan(when) & ~np.isnan(event), f"`{name}` is missing")
    return np.where(np.isnan(event), np.nan, when), event == 1


def add_follow_up(columns: Columns, checks: RowChecks) -> None:
    """The forward time lies before the second look, or after it. Neither was rounded."""
    length, left = _read_look(columns, "follow_up", checks)
    if backward_range(columns) is None and "onset_lower" not in columns:
        raise ValueError(
            "`follow_up` needs `entry`, the duration so far at the first look. For one look at "
            "subjects who are counted from their onset, use `inspection`."
        )
    checks.reject(length == 0, "`follow_up` is 0", "It is the time between the two looks.")
    columns["forward_lower"] = np.where(left, 0 * length, length)
    columns["forward_upper"] = np.where(left, length, length + np.inf)


def add_inspection(columns: Columns, step: FloatArray, below: float, checks: RowChecks) -> None:
    """The lifetime lies before the inspection, or after it.

    A rounded inspection is at its midpoint. So much of its `step` lies `below` the recorded value.
    """
    age, ended = _read_look(columns, "inspection", checks)
    checks.reject(np.isnan(step) & ~np.isnan(age), "`resolution` is missing")
    checks.reject(
        (step > 0) & off_lattice(age, np.where(step > 0, step, 1)),
        "`inspection` is not a multiple of `resolution`",
    )
    age = (np.maximum(age - below * step, 0) + age + (1 - below) * step) / 2
    checks.reject(
        ended & (age == 0),
        "The event has happened by an `inspection` at 0",
        "If the times were rounded down, as completed years are, give their `resolution`.",
    )
    columns["time_lower"] = np.where(ended, 0 * age, age)
    columns["time_upper"] = np.where(ended, age, age + np.inf)
    if backward_range(columns) is None and "prevalent" not in columns:
        columns.pop(MIDPOINT_SHIFT, None)
        columns["prevalent"] = np.zeros(age.size)  # so that no model takes them as length-biased


def time_between_looks(columns: Columns, counted: BoolArray) -> FloatArray | None:
    """Each row's, if every exit lies between an entry and one later look; or else None."""
    entry = backward_range(columns)
    stems = [stem for stem in ("forward", "time") if f"{stem}_lower" in columns]
    if entry is None or len(stems) != 1 or columns.keys() & set(CALENDAR_BOUNDS):
        return None
    lower, upper = (columns[f"{stems[0]}_{end}"] for end in ("lower", "upper"))
    if stems == ["time"]:
        if np.any(entry[0] < entry[1]):
            return None
        lower, upper = (
            np.where(lower <= entry[0] * (1 + 1e-9), 0, lower - entry[0]),
            upper - entry[0],
        )
    left = np.isfinite(upper)
    length = np.where(left, upper, lower)
    fits = (length > 0) & ~(left & ((lower > 0) | (columns.get("event", 1) == 0)))
    if not fits[counted].all() or not np.any(entry[1][counted] > 0):
        return None
    # Rounded times of censoring are no looks, unless they are all the end of the first interval.
    uneven = np.ptp(length[counted]) > AGREEMENT * length[counted].max()
    return None if uneven and ROUNDING_STEP in columns else length


def take_life_table_entries(columns: Columns, checks: RowChecks, instead: str = "") -> None:
    """Replace rounded entries by the whole steps in them, so that the curve begins at 0.

    Then S(k + d) / S(k) is the proportion who stay of those who were recorded at k.
    """
    if "backward_lower" not in columns:
        return
    own = {name: columns.pop(name) for name in DURATION_BOUNDS[:2]}
    own |= {name: columns[name] for name in columns.keys() & {"entry", MIDPOINT_SHIFT}}
    lower, width = own["backward_lower"], own["backward_upper"] - own["backward_lower"]
    take_midpoints(own, "time", checks, instead)  # which refuses any other intervals
    rounded = (width > 0) & np.isfinite(width)
    whole = rounded & ~off_lattice(lower, np.where(rounded, width, 1))
    columns["entry"] = np.where(whole, lower, own["entry"])


def take_snapshot(
    columns: Columns, length: FloatArray, checks: RowChecks, instead: str = ""
) -> FloatArray:
    """Censor those who stay at the second look, and put each exit halfway there.

    Return the width of each exit's interval, which is 0 for a censoring.
    """
    left = np.isfinite(columns.get("forward_upper", columns.get("time_upper", length)))
    take_life_table_entries(columns, checks, instead)
    for name in (*DURATION_BOUNDS, MIDPOINT_SHIFT):
        columns.pop(name, None)
    columns["forward"], columns["event"] = np.where(left, length / 2, length), 1.0 * left
    columns["time"] = columns["entry"] + columns["forward"]
    return np.where(left, length, 0.0)


def spread_exits(cohort: ParsedCohort) -> ParsedCohort:
    """Share a snapshot's exits out over their intervals, as a constant hazard would place them.

    At their midpoints they would be tied, with each other or with entries, and a sum of hazards
    would then miss the risk by about half its square. The subjects take their places in the order
    of their values, so neither the order of the rows nor writing repeats as counts matters. A row
    of several subjects keeps its position for the first, and the others are added at the end.
    """
    rows = np.flatnonzero((cohort.exit_width > 0) & cohort.has_weight)
    if not rows.size:
        return cohort
    risk = min(cohort.mass[rows].sum(), 0.95)
    _warn_if_looks_are_far_apart(cohort, rows, risk)
    kind = distinct_rows(cohort.take(rows))[1]
    rows = rows[np.argsort(kind, kind="stable")]

    # Subject j takes place j mod `_PLACES`, and a row holds the subjects from `first` to `last`.
    last = np.cumsum(cohort.count[rows])
    first = last - cohort.count[rows]
    pieces = np.clip(np.ceil(last) - np.floor(first), 1, _PLACES).astype(np.intp)
    turn, owner = successive(pieces), np.repeat(np.arange(rows.size), pieces)
    place = (np.floor(first)[owner] + turn) % _PLACES
    before, upto = (
        x[owner] // _PLACES + np.clip(x[owner] % _PLACES - place, 0, 1) for x in (first, last)
    )
    level = (place * _STRIDE % _PLACES + 0.5) / _PLACES

    size, added = cohort.time.size, turn > 0
    spread = cohort.take(np.append(np.arange(size), rows[owner[added]]))
    at = np.where(added, size + np.cumsum(added) - 1, rows[owner])
    spread.time[at] = spread.entry[at] + spread.exit_width[at] * np.log1p(-level * risk) / np.log1p(
        -risk
    )
    spread.count[at] = upto - before
    return replace(spread, exit_width=None)  # type: ignore[arg-type]


def _warn_if_looks_are_far_apart(cohort: ParsedCohort, rows: np.ndarray, risk: float) -> None:
    """It does not matter where an exit lies unless somebody else enters or leaves meanwhile."""
    width, entry = cohort.exit_width[rows], cohort.entry[cohort.has_weight]
    aligned = np.ptp(width) <= AGREEMENT * width[0] and not off_lattice(entry, width[0]).any()
    if risk > thresholds.LEFT_BETWEEN_LOOKS and not aligned:
        warn(
            f"{risk:.0%} of the subjects left between the two looks. This estimator must guess "
            "when, which blurs the curve and shrinks any effects. SplineSurvival, Turnbull and "
            "ProportionalHazards use the intervals as they are.",
            RoundingWarning,
        )
