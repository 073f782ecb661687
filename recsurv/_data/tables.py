"""Which column of a table plays which role."""

from collections.abc import Hashable, Mapping
from typing import Any

import pandas as pd

from recsurv._data.containers import is_unnamed
from recsurv._utils.arguments import listed

DURATIONS = ("entry", "forward", "time")
#: Each duration's interval columns are this stem with ``_lower`` and ``_upper``.
INTERVAL_STEMS = {"entry": "backward", "forward": "forward", "time": "time"}
DURATION_BOUNDS = tuple(f"{s}_{end}" for s in INTERVAL_STEMS.values() for end in ("lower", "upper"))
CALENDAR_BOUNDS = ("onset_lower", "onset_upper", "exit_lower", "exit_upper")
CALENDAR = ("onset", "recruitment", "exit", "cutoff", *CALENDAR_BOUNDS)
SPANS = (*DURATIONS, *DURATION_BOUNDS, "max_time")
WEIGHTS = ("frequency", "sampling_weight")
#: `as_cohort` makes this column beside the intervals of partial dates. No argument maps it.
FROM_MIDPOINTS = "from_midpoints"
#: And this one beside rounding intervals, unless they are those of one step, rounded down.
MIDPOINT_SHIFT = "midpoint_shift"
DESIGN = ("sampling_cluster", "sampling_stratum")
#: And this one beside a design, to carry its argument `single_cluster` with the rows.
SINGLE_CLUSTER = "single_cluster_rule"
#: The columns that hold labels, and not numbers.
LABELS = (*DESIGN, SINGLE_CLUSTER)
ROLES = (*SPANS, *CALENDAR, "event", "prevalent", *WEIGHTS, *LABELS, FROM_MIDPOINTS, MIDPOINT_SHIFT)
#: Many tables carry such a column along, so it has no role by its name. Only `AalenJohansen` reads
#: it, and `as_cohort` where it is mapped.
CAUSE = "cause"
SYNONYMS = {"backward": "entry", "entry_lower": "backward_lower", "entry_upper": "backward_upper"}

_PLAIN_LAYOUTS = {1: ("time",), 2: ("entry", "time"), 3: ("entry", "time", "event")}
KEEP_NAMES = (
    "A pipeline keeps the names under `set_output(transform='pandas')`. `RFE` loses those of "
    "`y`, and `SequentialFeatureSelector` does not."
)


def tidy(label: Hashable) -> str:
    """A header without its case, its padding or a byte-order mark."""
    return "_".join(str(label).replace("\ufeff", "").casefold().split())


def role_of(label: Hashable) -> str | None:
    name = SYNONYMS.get(tidy(label), tidy(label))
    return name if name in ROLES else None


def name_in_messages(column: pd.Series, role: str) -> str:
    renamed = isinstance(column.name, str) and tidy(column.name) != role
    return f"`{column.name}` ({role})" if renamed else f"`{role}`"


def position_of(frame: pd.DataFrame, role: str) -> int | None:
    """That of the first column that is named for this role, if there is one."""
    return next((k for k, label in enumerate(frame.columns) if role_of(label) == role), None)


def has_durations(frame: pd.DataFrame) -> bool:
    """Whether any column is named as a duration or a date."""
    return any(role_of(label) in (*SPANS, *CALENDAR) for label in frame.columns)


def is_plain_column(frame: pd.DataFrame) -> bool:
    """Whether the frame is a single column whose name says nothing of its role."""
    return frame.shape[1] == 1 and role_of(frame.columns[0]) is None


def is_read_by_position(frame: pd.DataFrame) -> bool:
    return is_plain_column(frame) or is_unnamed(frame)


def find_columns(frame: pd.DataFrame, mapping: Mapping[str, Hashable]) -> dict[str, int]:
    """Give each role's column position: from the mapping if any, else from names or layout."""
    if mapping:
        found = [(SYNONYMS.get(r, r), locate(frame, r, label)) for r, label in mapping.items()]
    elif is_read_by_position(frame):
        found = _plain_layout(frame)
    else:
        found = [(role, k) for k, label in enumerate(frame.columns) if (role := role_of(label))]
    positions: dict[str, int] = {}
    for role, position in found:
        if role in positions:
            twins = listed(frame.columns[[positions[role], position]])
            raise ValueError(f"Two columns give `{role}`: {twins}. Keep or map only one of them.")
        positions[role] = position
    return positions


def columns_named(frame: pd.DataFrame, label: Hashable) -> list[int]:
    matches = [k for k, column in enumerate(frame.columns) if column == label]
    return matches or [k for k, name in enumerate(frame.columns) if tidy(name) == tidy(label)]


def by_position(
    frame: pd.DataFrame, positions: Mapping[str, int], argument: str, values: Mapping[Any, Any]
) -> dict[int, Any]:
    """Read an argument that has a value for each of some columns, named as they are or by role."""
    found = {}
    for label, value in values.items():
        role = "" if columns_named(frame, label) else role_of(label) or ""
        found[positions[role] if role in positions else locate(frame, argument, label)] = value
    return found


def locate(frame: pd.DataFrame, role: str, label: Hashable) -> int:
    if not isinstance(label, Hashable):
        raise ValueError(f"`{role}` must be the name of a column, not its values.")
    matches = columns_named(frame, label)
    if len(matches) != 1:
        fault = "names several columns" if matches else "is not a column"
        raise ValueError(f"`{role}={label!r}` {fault}. The columns are {listed(frame.columns)}.")
    return matches[0]


def _plain_layout(frame: pd.DataFrame) -> list[tuple[str, int]]:
    width = frame.shape[1]
    if width not in _PLAIN_LAYOUTS:
        raise ValueError(
            "A plain array has one column (the duration), two (`entry`, `time`) or three "
            f"(`entry`, `time`, `event`); got {width}. Use named columns for anything else. "
            f"{KEEP_NAMES}"
        )
    if width == 2 and len(frame) and frame.iloc[:, 1].isin([0, 1, "0", "1"]).all():
        raise ValueError(
            "Two plain columns are read as `entry`, `time`, but the second holds only 0 and 1. "
            "If those are event flags, pass them as `y`, or use named columns (`time`, `event`)."
        )
    return [(role, k) for k, role in enumerate(_PLAIN_LAYOUTS[width])]
