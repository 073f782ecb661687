"""Any container as a pandas frame, and which of its columns plays which role."""

import re
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from recsurv._utils.arguments import listed
from recsurv._utils.typing import TableLike
from recsurv._utils.warnings import DataWarning, warn

DURATIONS = ("entry", "forward", "time")
#: Each duration's interval columns are this stem with ``_lower`` and ``_upper``.
INTERVAL_STEMS = {"entry": "backward", "forward": "forward", "time": "time"}
DURATION_BOUNDS = tuple(f"{s}_{end}" for s in INTERVAL_STEMS.values() for end in ("lower", "upper"))
CALENDAR_BOUNDS = ("onset_lower", "onset_upper", "exit_lower", "exit_upper")
CALENDAR = ("onset", "recruitment", "exit", "cutoff", *CALENDAR_BOUNDS)
SPANS = (*DURATIONS, *DURATION_BOUNDS, "max_time")
WEIGHTS = ("frequency", "sampling_weight")
ROLES = (*SPANS, *CALENDAR, "event", "prevalent", *WEIGHTS)
SYNONYMS = {"backward": "entry", "entry_lower": "backward_lower", "entry_upper": "backward_upper"}

_PLAIN_LAYOUTS = {1: ("time",), 2: ("entry", "time"), 3: ("entry", "time", "event")}
_LIKELY_EVENT = re.compile(
    r"(.*_)?(events?|status|died|dead|death|deceased|failed|failure|relapse|outcome|observed"
    r"|delta|cens|censor|censored|censoring)"
)


def as_frame(data: TableLike, *, keep_name: bool = False) -> pd.DataFrame:
    """View the data as a frame, never to be written to. Plain arrays get integer labels.

    So does a Series, unless it is named for a cohort's column and is to `keep_name`.
    """
    if keep_name and hasattr(data, "to_frame") and role_of(getattr(data, "name", None)):
        data = data.to_frame()
    if isinstance(data, pd.DataFrame):
        return data
    if isinstance(data, pd.Series | pd.Index | pd.api.extensions.ExtensionArray):
        return pd.DataFrame({0: data})
    if type(data).__module__.startswith("polars"):
        return _from_polars(data)
    if sparse.issparse(data):
        raise ValueError("Sparse input is not supported: pass a dense array or a table.")
    if isinstance(data, Mapping):
        return pd.DataFrame(dict(data))
    if hasattr(data, "to_pandas"):
        return as_frame(data.to_pandas())
    if isinstance(data, list | tuple) and data and isinstance(data[0], Mapping):
        return pd.DataFrame(list(data))
    array = np.asanyarray(data)
    if array.ndim not in (1, 2):
        got = repr(data) if array.ndim == 0 else f"an array of shape {array.shape}"
        raise ValueError(f"Expected a table or an array with one row per subject; got {got}.")
    if array.ndim == 2 and array.shape[1] == 0:
        raise ValueError(
            f"Found 0 feature(s) (shape={array.shape}) while a minimum of 1 is required."
        )
    if array.dtype.names:
        return pd.DataFrame({name: _column(array[name].ravel()) for name in array.dtype.names})
    columns = [array] if array.ndim == 1 else np.asanyarray(array).T
    return pd.DataFrame({k: _column(column) for k, column in enumerate(columns)})


def _column(values: Any) -> pd.Series:
    if values.ndim == 2:  # a column of a np.matrix
        values = np.asarray(values).ravel()
    if values.dtype.kind == "S":
        values = values.astype(str)
    elif values.dtype.kind in "mM":
        values = values.astype(f"{values.dtype.kind}8[us]")
    return pd.Series(values)


def _from_polars(data: Any) -> pd.DataFrame:
    # Column by column, because polars' own to_pandas needs pyarrow.
    def convert(series: Any) -> pd.Series:
        if series.dtype.is_nested():
            return pd.Series(series.to_list(), dtype=object)
        column = _column(series.to_numpy())
        return column.dt.tz_localize("UTC") if getattr(series.dtype, "time_zone", None) else column

    if hasattr(data, "collect"):
        data = data.collect()
    if not hasattr(data, "columns"):
        return pd.DataFrame({0: convert(data)})
    return pd.DataFrame({name: convert(data[name]) for name in data.columns})


def tidy(label: Hashable) -> str:
    """A header without its case, its padding or a byte-order mark."""
    return "_".join(str(label).replace("\ufeff", "").casefold().split())


def role_of(label: Hashable) -> str | None:
    name = SYNONYMS.get(tidy(label), tidy(label))
    return name if name in ROLES else None


def is_plain_column(frame: pd.DataFrame) -> bool:
    """Whether the frame is a single column whose name says nothing of its role."""
    return frame.shape[1] == 1 and role_of(frame.columns[0]) is None


def find_columns(frame: pd.DataFrame, mapping: Mapping[str, Hashable]) -> dict[str, int]:
    """Give each role's column position: from the mapping if any, else from names or layout."""
    if mapping:
        found = [(SYNONYMS.get(r, r), locate(frame, r, label)) for r, label in mapping.items()]
    elif is_plain_column(frame) or all(isinstance(c, int | np.integer) for c in frame.columns):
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


def locate(frame: pd.DataFrame, role: str, label: Hashable) -> int:
    if not isinstance(label, Hashable):
        raise ValueError(f"`{role}` must be the name of a column, not its values.")
    matches = [k for k, column in enumerate(frame.columns) if column == label]
    matches = matches or [k for k, name in enumerate(frame.columns) if tidy(name) == tidy(label)]
    if len(matches) != 1:
        fault = "names several columns" if matches else "is not a column"
        raise ValueError(f"`{role}={label!r}` {fault}. The columns are {listed(frame.columns)}.")
    return matches[0]


def _plain_layout(frame: pd.DataFrame) -> list[tuple[str, int]]:
    width = frame.shape[1]
    if width not in _PLAIN_LAYOUTS:
        raise ValueError(
            "A plain array has one column (the duration), two (`entry`, `time`) or three "
            f"(`entry`, `time`, `event`); got {width}. Use named columns for anything else."
        )
    if width == 2 and len(frame) and frame.iloc[:, 1].isin([0, 1, "0", "1"]).all():
        raise ValueError(
            "Two plain columns are read as `entry`, `time`, but the second holds only 0 and 1. "
            "If those are event flags, pass them as `y`, or use named columns (`time`, `event`)."
        )
    return [(role, k) for k, role in enumerate(_PLAIN_LAYOUTS[width])]


def warn_of_unread_events(frame: pd.DataFrame, positions: Mapping[str, int]) -> None:
    """Warn where every exit is about to count as an event beside a column that says otherwise."""
    if "event" in positions or not {"time", "forward", "exit"} & positions.keys():
        return
    unread = [label for k, label in enumerate(frame.columns) if k not in positions.values()]
    likely = [label for label in unread if _LIKELY_EVENT.fullmatch(tidy(label))]
    if likely:
        warn(
            f"No `event` column was read, so every exit counts as an event, yet {listed(likely)} "
            f"looks like one. If it is, map it: `as_cohort(..., event={likely[0]!r})`.",
            DataWarning,
        )
