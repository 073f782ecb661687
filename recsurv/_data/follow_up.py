"""What each row records of its exit: the rows that have none, and the one from `censor_at`."""

from dataclasses import dataclass

import numpy as np

from recsurv._data.checks import RowChecks, name_rows
from recsurv._data.durations import Columns, marked_incident
from recsurv._utils.typing import BoolArray, FloatArray
from recsurv._utils.warnings import DataWarning, warn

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


@dataclass(frozen=True)
class Ongoing:
    """The rows with an entry but no exit, which may be ongoing or may never have been followed."""

    censored: BoolArray  #: those whose `event` is 0
    doubtful: BoolArray  #: those that the rest of the table suggests are ongoing
    checks: RowChecks

    def refuse(self, remedy: str = NO_EXIT_REMEDY) -> None:
        """For an estimator that has no use for a row without follow-up."""
        self.checks.reject(self.censored, "The exit is missing though `event` is 0", remedy)

    def warn(self, among: BoolArray | bool = True) -> None:
        if (rows := self.doubtful & among & self.checks.counted).any():
            warn(
                f"The exit is missing in {name_rows(rows, self.checks.index)}, so those rows count "
                f"as having no follow-up. {ONGOING_REMEDY} If they were never followed, give them "
                "a missing `event`.",
                DataWarning,
            )


def informative_roles(columns: Columns) -> tuple[str, ...]:
    """The columns that say something of a lifetime."""
    return (*EXITS, "entry", "backward_lower") + ("onset_lower",) * ("recruitment" in columns)


def has_exit(columns: Columns, size: int) -> BoolArray:
    return _known_rows(columns, EXITS, size)


def check_observed(
    columns: Columns, y: FloatArray | None, blank_exits: BoolArray | None, checks: RowChecks
) -> Ongoing:
    """Every row must say something, and an exit and its flag come together.

    `blank_exits` marks the gaps in an `exit` column, if the table has one.
    """
    size, flags = checks.valid.size, columns.get("event", y)
    no_exit, nobody = ~has_exit(columns, size), np.zeros(size, dtype=bool)
    if no_exit.any():
        _reject_empty(columns, flags, blank_exits, checks)
    if "event" in columns and columns.keys() & set(EXITS):
        checks.reject(np.isnan(columns["event"]) & ~no_exit, "`event` is missing")
        checks.reject((columns["event"] == 1) & no_exit, "The `time` of an event is missing")
    if {"time", "max_time"} <= columns.keys():
        late = columns["time"] > columns["max_time"]
        checks.reject(late, "`time` is past the right truncation (`max_time`, `cutoff`)")
    if no_exit.all() or not no_exit.any():
        return Ongoing(nobody, nobody, checks)
    if flags is None:
        return Ongoing(
            nobody, no_exit & (marked_incident(columns, size) | (blank_exits is not None)), checks
        )
    # A flag of 0 is also the usual filler for a row that was never followed. It is in doubt where a
    # date was left blank, or where no row at all is censored at a known time.
    censored = no_exit & (flags == 0)
    doubt = blank_exits is not None or not np.any((flags == 0) & ~no_exit)
    return Ongoing(censored, censored & (doubt | marked_incident(columns, size)), checks)


def _reject_empty(
    columns: Columns, flags: FloatArray | None, blank_exits: BoolArray | None, checks: RowChecks
) -> None:
    """Rows with no duration at all. Dropping those that are ongoing would bias the rest."""
    roles = informative_roles(columns)
    empty, present = (
        ~_known_rows(columns, roles, checks.valid.size),
        [r for r in roles if r in columns],
    )
    names = " and ".join(f"`{role}`" for role in present)
    fault = f"{names} {'are' if len(present) > 1 else 'is'} missing"
    if blank_exits is not None:
        ongoing = empty & blank_exits & (flags is None or flags == 0)
        checks.reject(ongoing, "`exit` is missing", ONGOING_REMEDY, caution=True)
    elif flags is not None and columns.keys() & set(EXITS):
        checks.reject(empty & (flags == 0), fault, ONGOING_REMEDY, caution=True)
    checks.reject(empty, fault)


def _known_rows(columns: Columns, roles: tuple[str, ...], size: int) -> BoolArray:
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
