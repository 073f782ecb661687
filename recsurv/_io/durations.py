"""How a subject's durations relate: derive the missing ones, and check those and its follow-up."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from recsurv._io.tables import CALENDAR, CALENDAR_BOUNDS, DURATIONS, INTERVAL_STEMS
from recsurv._utils.typing import BoolArray, FloatArray
from recsurv._utils.validation import RowChecks, name_rows, warn
from recsurv.exceptions import MissingExitWarning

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
AGREEMENT = 1e-6

_RECRUITMENT_COLUMNS = {"entry", "backward_lower", "forward", "forward_lower", "recruitment"}

#: The columns that may say when follow-up ended.
EXITS = ("forward", "time", "forward_lower", "time_lower", "exit", "exit_lower")
ONGOING_REMEDY = (
    "Subjects who are still ongoing need the date or time when they were last seen, since without "
    "them lifetimes look too short. Fill it in, or give one for all: `as_cohort(censor_at=)`."
)
AT_A_TOP_CODE = "It is known only to be at least so long, as at a `top_code`."
SECOND_LOOK = (
    "If `event` says who had left by a second look, give the time to it: `as_cohort(follow_up=)`."
)
NO_EXIT_REMEDY = (
    f"{ONGOING_REMEDY} Subjects who were never followed can be used by SplineSurvival with "
    "`sampling='stationary'`."
)


def _disagree(first: FloatArray, second: FloatArray) -> BoolArray:
    return np.abs(first - second) > AGREEMENT * np.maximum(np.abs(first), np.abs(second))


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


def records_recruitment(columns: Columns) -> bool:
    return bool(columns.keys() & _RECRUITMENT_COLUMNS)


def incident_rows(columns: Columns, size: int, *, length_biased: bool) -> BoolArray:
    """The rows that are incident cases by the table's columns alone."""
    if length_biased or "prevalent" in columns or records_recruitment(columns):
        return marked_incident(columns, size)
    return np.ones(size, dtype=bool)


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
                MissingExitWarning,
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
        late = columns["time"] > columns["max_time"] * (1 + AGREEMENT)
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
    empty = ~_known_rows(columns, roles, checks.valid.size)
    present = [r for r in roles if r in columns]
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
