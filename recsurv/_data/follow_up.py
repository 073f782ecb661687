"""Subjects whose follow-up has no recorded end, and the end that `censor_at` gives them."""

import numpy as np

from recsurv._data.checks import RowChecks
from recsurv._data.durations import Columns
from recsurv._utils.typing import BoolArray, FloatArray

#: The columns that may say when follow-up ended.
EXITS = ("forward", "time", "forward_lower", "time_lower", "exit", "exit_lower")
ONGOING_REMEDY = (
    "Subjects who are still ongoing need the date or time when they were last seen, since without "
    "them lifetimes look too short. Fill it in, or give one for all: `as_cohort(censor_at=)`."
)
NO_EXIT_REMEDY = (
    f"{ONGOING_REMEDY} Subjects who were never followed can be used by SplineSurvival with "
    "`sampling='stationary'`."
)


def known_rows(columns: Columns, roles: tuple[str, ...], size: int) -> BoolArray:
    """The rows with a value in any of these columns."""
    known = np.zeros(size, dtype=bool)
    for role in columns.keys() & set(roles):
        known |= ~np.isnan(columns[role])
        if role.endswith("_lower"):  # on the calendar, a missing lower end stays missing
            known |= np.isfinite(columns[role.replace("lower", "upper")])
    return known


def role_to_censor(roles: set[str]) -> str:
    """The one column that `censor_at` is on the scale of."""
    exits = ["exit"] if "exit" in roles else sorted(roles & set(EXITS))
    if len(exits) != 1 or exits[0].endswith("_lower"):
        raise ValueError(
            "`censor_at` needs an `exit` column, or else just one of `time` and `forward`, with "
            "no value for those who are still ongoing."
        )
    return exits[0]


def censor(columns: Columns, role: str, end: FloatArray | float, checks: RowChecks) -> BoolArray:
    """End follow-up at `end` for the rows that had no exit by then, and return them."""
    exit_, event = columns[role], columns.get("event")
    censored = np.isnan(exit_) if event is None else np.isnan(exit_) & (event != 1)
    censored |= exit_ > end
    columns[role] = np.where(censored, end, exit_)
    columns["event"] = np.where(censored, 0.0, 1.0 if event is None else event)
    for start in {"exit": ("onset", "recruitment"), "time": ("entry",)}.get(role, ()):
        checks.reject(
            censored & (columns.get(start, -np.inf) > end), f"`censor_at` is before `{start}`"
        )
    return censored
