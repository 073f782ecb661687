"""Which column of a table plays which role, and the event flags that were not read as such."""

import re
from collections.abc import Container, Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from recsurv._io.containers import as_frame, is_unnamed
from recsurv._io.values import kind_of
from recsurv._utils.typing import TableLike
from recsurv._utils.validation import listed, warn
from recsurv.exceptions import EventCodingWarning

DURATIONS = ("entry", "forward", "time")
#: Each duration's interval columns are this stem with ``_lower`` and ``_upper``.
INTERVAL_STEMS = {"entry": "backward", "forward": "forward", "time": "time"}
DURATION_BOUNDS = tuple(f"{s}_{end}" for s in INTERVAL_STEMS.values() for end in ("lower", "upper"))
CALENDAR_BOUNDS = ("onset_lower", "onset_upper", "exit_lower", "exit_upper")
CALENDAR = ("onset", "recruitment", "exit", "cutoff", *CALENDAR_BOUNDS)
SPANS = (*DURATIONS, *DURATION_BOUNDS, "max_time")
WINDOW = ("min_entry", "max_entry")
#: These arguments take a column or one number, and leave the other columns as they were read. Only
#: those of the window are also names of columns: many tables carry a `follow_up` along.
SCHEME = ("top_code", *WINDOW, "follow_up", "inspection")
WEIGHTS = ("frequency", "sampling_weight")
#: `as_cohort` makes this column beside the intervals of partial dates. No argument maps it.
FROM_MIDPOINTS = "from_midpoints"
#: And this one beside rounding intervals, unless they are those of one step, rounded down.
MIDPOINT_SHIFT = "midpoint_shift"
#: And this one where times of censoring were rounded, which their open intervals do not show.
ROUNDING_STEP = "rounding_step"
_MADE = (FROM_MIDPOINTS, MIDPOINT_SHIFT, ROUNDING_STEP)
DESIGN = ("sampling_cluster", "sampling_stratum")
#: And this one beside a design, to carry its argument `single_cluster` with the rows.
SINGLE_CLUSTER = "single_cluster_rule"
#: The columns that hold labels, and not numbers.
LABELS = (*DESIGN, SINGLE_CLUSTER)
ROLES = (*SPANS, *WINDOW, *CALENDAR, "event", "prevalent", *WEIGHTS, *LABELS, *_MADE)
#: Once any of these arguments is given, no column is read by its name.
MAPPED = (*(role for role in ROLES if role not in WINDOW), "backward")
#: Many tables carry such a column along, so it has no role by its name. Only `AalenJohansen` reads
#: it, and `as_cohort` where it is mapped.
CAUSE = "cause"
SYNONYMS = {"backward": "entry", "entry_lower": "backward_lower", "entry_upper": "backward_upper"}

_PLAIN_LAYOUTS = {1: ("time",), 2: ("entry", "time"), 3: ("entry", "time", "event")}
KEEP_NAMES = (
    "A pipeline keeps the names under `set_output(transform='pandas')`. `RFE` loses those of "
    "`y`, and `SequentialFeatureSelector` does not."
)

#: A header that ends in one of these is told of, whatever its column holds.
_EVENT_NAME = re.compile(
    r"(.*_)?(events?|status|died|dead|death|deceased|failed|failure|relapse|outcome|observed"
    r"|delta|cens|censor|censored|censoring)"
)
#: A header with one of these words is told of if its column has the few values of a flag.
_EVENT_WORD = re.compile(
    r"events?|evt|ev|status|f?u?stat|die[sd]?|dead|deaths?|deceased|fail(ed|ure)?|relapsed?|outcome"
    r"|observed|delta|cens|cnsr|censor(ed|ing)?|uncensored|churn(ed)?|ended|exited|finished"
    r"|completed?|terminated|recurred|recurrence|progressed|occurred|cancell?ed|defaulted"
)
#: The words of a flag whose 1 means that there was no event.
_NO_EVENT_WORD = re.compile(r"alive|living|ongoing|still|survived|surviving|censored|cnsr|active")
_SHORT_NAMES = ("e", "d", "flag", "ind", "indicator")
_MAX_VALUES_OF_A_FLAG = 3
NEGATIONS = {"no", "non", "not", "never", "without", "free"}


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


def _words(label: Hashable) -> list[str]:
    """The words of a header such as "isDead?" or "vital.status2"."""
    return [word.casefold() for word in re.findall(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])", str(label))]


def means_no_event(label: Hashable) -> bool:
    words = _words(label)
    return any(map(_NO_EVENT_WORD.fullmatch, words)) and not NEGATIONS.intersection(words)


def _names_a_flag(label: Hashable) -> bool:
    named = any(map(_EVENT_WORD.fullmatch, _words(label))) or means_no_event(label)
    return named or tidy(label) in _SHORT_NAMES


def as_cohort_frame(
    data: TableLike, *, keep_name: bool = False, any_flag: bool = False, reserved: Container = ()
) -> pd.DataFrame:
    """View a cohort as a frame, and name the columns that its container alone identifies.

    A Series that is named for a cohort's column is that column if it is to `keep_name`. An array of
    a boolean field and one other is scikit-survival's, with events and then times. Beside a field
    that was named for its role the boolean might be a covariate, so unless `any_flag` will do, its
    name must suggest an event. No field that is `reserved` for another use is renamed.
    """
    if keep_name and hasattr(data, "to_frame") and role_of(getattr(data, "name", None)):
        data = data.to_frame()
    frame, dtype = as_frame(data), getattr(data, "dtype", None)
    if not (isinstance(dtype, np.dtype) and len(dtype.names or ()) == 2 and dtype[0].kind == "b"):
        return frame
    (name, _), (flag, duration) = frame.columns, map(role_of, frame.columns)
    if any(label in reserved for label in frame.columns):
        return frame
    if not (flag or any_flag) and duration and (means_no_event(name) or not _names_a_flag(name)):
        if duration != "entry" and not _names_a_flag(name):
            _warn_of_unread([name])
        return frame
    return frame.set_axis([flag or "event", duration or "time"], axis=1)


def warn_of_unread_events(frame: pd.DataFrame, positions: Mapping[str, int]) -> None:
    """Warn where every exit is about to count as an event beside a column that says otherwise."""
    if "event" in positions or not {"time", "forward", "exit"} & positions.keys():
        return
    if likely := [k for k in likely_flags(frame) if k not in positions.values()]:
        _warn_of_unread(list(frame.columns[likely]))


def cause_columns(frame: pd.DataFrame) -> list[int]:
    """The positions of the columns that are named like "cause" or "cause_of_death"."""
    return [k for k, label in enumerate(frame.columns) if CAUSE in _words(label)]


def likely_flags(frame: pd.DataFrame) -> list[int]:
    """The positions of the columns that look like event flags, whatever they were mapped to."""
    return [
        k
        for k, label in enumerate(frame.columns)
        if _EVENT_NAME.fullmatch(tidy(label))
        or (_names_a_flag(label) and _holds_flags(frame.iloc[:, k]))
    ]


def _holds_flags(column: pd.Series) -> bool:
    kind = kind_of(column)
    if kind == "text":
        column = column.astype(str)
    return kind in ("number", "flag", "text") and column.nunique() <= _MAX_VALUES_OF_A_FLAG


def _warn_of_unread(labels: list[Hashable]) -> None:
    codes = ", event_values=0" * means_no_event(labels[0])
    warn(
        f"No `event` column was read, so every exit counts as an event, yet {listed(labels)} "
        f"looks like one. If it is, map it: `as_cohort(..., event={labels[0]!r}{codes})`.",
        EventCodingWarning,
    )


def warn_if_reversed(label: Hashable, name: str) -> None:
    if means_no_event(label):
        warn(
            f"In {name}, 1 is read as an event, though its name suggests the reverse. Say which "
            "code means an event, with `event_values=0` or `event_values=1` in `as_cohort`.",
            EventCodingWarning,
        )
