"""Event flags and codes, and the columns that look like flags but were not read as such."""

import re
from collections.abc import Container, Hashable, Mapping
from difflib import SequenceMatcher
from typing import Any

import numpy as np
import pandas as pd

from recsurv._data import tables
from recsurv._data.checks import RowChecks
from recsurv._data.containers import as_frame
from recsurv._data.values import as_code, as_floats, as_list, kind_of
from recsurv._utils.arguments import listed
from recsurv._utils.typing import FloatArray, TableLike
from recsurv._utils.warnings import DataWarning, warn

EVENT_REMEDY = (
    "Flags are 1 for an event and 0 for censoring. For other codes, say which mean an event "
    "with `event_values`, in `as_cohort` or `CohortTransformer`."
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
_DEATH = {"dead", "died", "death", "deceased"}
_NEGATIONS = {"no", "non", "not", "never", "without", "free"}
_UNKNOWN_CODES = (-999, -99, -9, 99, 999, 9999)


def read_flags(column: pd.Series, name: str, checks: RowChecks, remedy: str) -> FloatArray:
    """Read 1, 0 or NaN for missing. Any other code is refused for the whole column."""
    if kind_of(column) in ("number", "flag"):
        plain = as_floats(column)
        if np.all((plain == 0) | (plain == 1) | np.isnan(plain)):
            return plain
    rows, values = pd.factorize(column)
    codes = [as_code(value) for value in values]
    flags = np.array([code if code in (0, 1) else np.nan for code in codes] + [np.nan])
    foreign = np.array([code not in (0, 1, "") for code in codes] + [False])
    # Dropping such rows would turn a 1/2 coding into a cohort of its censored subjects.
    fault = f"{name} holds {listed(values[:6].tolist())}, so is neither 0 nor 1"
    RowChecks(checks.index).reject(foreign[rows] & checks.counted, fault, remedy)
    return flags[rows]


def read_event_codes(column: pd.Series, name: str, event_values: Any, *, check: bool) -> FloatArray:
    """Flag the cells among `event_values`. With `check`, each of those is expected to occur."""
    wanted = {as_code(value): value for value in as_list(event_values)}
    rows, values = pd.factorize(column)
    codes = [as_code(value) for value in values]
    absent = [value for code, value in wanted.items() if code not in codes and check and codes]
    holds = f"{name}, which holds {listed(values[:6].tolist())}"
    doubts = []
    if absent and len(absent) == len(wanted):
        found = f"`event_values={event_values!r}` never occurs in {holds}."
        if len(codes) > 1:
            raise ValueError(f"{found} Give the code or codes that mean an event.")
        doubts.append(f"{found} Every row counts as censored.")
    elif absent:
        doubts.append(f"Of the `event_values`, {listed(absent)} never occurs in {holds}.")
    others = [pair for pair in zip(codes, values.tolist(), strict=True) if pair[0] not in wanted]
    near = [value for code, value in others if any(_is_near_miss(code, own) for own in wanted)]
    if near:
        doubts.append(
            f"In {name}, {listed(near[:6])} is close to one of the `event_values`, but counts as "
            "censored. If it is an event, list it too."
        )
    if unknown := [value for code, value in others if code in _UNKNOWN_CODES]:
        doubts.append(
            f"In {name}, {listed(unknown)} counts as censored. If it is a code for an unknown "
            "outcome, declare it in `missing_values`."
        )
    if doubts:
        warn(" ".join(doubts), DataWarning)
    flags = [np.nan if code == "" else float(code in wanted) for code in codes]
    return np.array([*flags, np.nan])[rows]


def _is_near_miss(code: float | str, wanted: float | str) -> bool:
    """Whether a cell looks like a slip for a code, and not like its opposite or its sibling."""
    first, second = (
        re.findall(r"[^\W_]+", f"{each:g}" if isinstance(each, float) else each)
        for each in (code, wanted)
    )
    if not (first and second and isinstance(code, str)):
        return False
    one, other = "".join(first), "".join(second)
    if one == other or {one, other} <= _DEATH:
        return True
    if f" {' '.join(second)} " in f" {' '.join(first)} ":  # "dead (stroke)"
        return not _NEGATIONS.intersection(first)
    # "cause 1" and "cause 2" differ on purpose, and so do "stage II" and "stage III".
    marks = [
        [word for word in words if len(word) < 4] if len(words) > 1 else []
        for words in (first, second)
    ]
    if re.findall(r"\d", one) != re.findall(r"\d", other) or marks[0] != marks[1]:
        return False
    if one[0] != other[0] or abs(len(one) - len(other)) > 3:
        return False
    ratio = SequenceMatcher(None, one, other).ratio()
    return ratio >= 0.8 or sorted(one) == sorted(other) or (len(one) > 3 and other.startswith(one))


def _words(label: Hashable) -> list[str]:
    """The words of a header such as "isDead?" or "vital.status2"."""
    return [word.casefold() for word in re.findall(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])", str(label))]


def _means_no_event(label: Hashable) -> bool:
    words = _words(label)
    return any(map(_NO_EVENT_WORD.fullmatch, words)) and not _NEGATIONS.intersection(words)


def _names_a_flag(label: Hashable) -> bool:
    named = any(map(_EVENT_WORD.fullmatch, _words(label))) or _means_no_event(label)
    return named or tables.tidy(label) in _SHORT_NAMES


def as_cohort_frame(
    data: TableLike, *, keep_name: bool = False, any_flag: bool = False, reserved: Container = ()
) -> pd.DataFrame:
    """View a cohort as a frame, and name the columns that its container alone identifies.

    A Series that is named for a cohort's column is that column if it is to `keep_name`. An array of
    a boolean field and one other is scikit-survival's, with events and then times. Beside a field
    that was named for its role the boolean might be a covariate, so unless `any_flag` will do, its
    name must suggest an event. No field that is `reserved` for another use is renamed.
    """
    if keep_name and hasattr(data, "to_frame") and tables.role_of(getattr(data, "name", None)):
        data = data.to_frame()
    frame, dtype = as_frame(data), getattr(data, "dtype", None)
    if not (isinstance(dtype, np.dtype) and len(dtype.names or ()) == 2 and dtype[0].kind == "b"):
        return frame
    (name, _), (flag, duration) = frame.columns, map(tables.role_of, frame.columns)
    if any(label in reserved for label in frame.columns):
        return frame
    if not (flag or any_flag) and duration and (_means_no_event(name) or not _names_a_flag(name)):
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


def likely_flags(frame: pd.DataFrame) -> list[int]:
    """The positions of the columns that look like event flags, whatever they were mapped to."""
    return [
        k
        for k, label in enumerate(frame.columns)
        if _EVENT_NAME.fullmatch(tables.tidy(label))
        or (_names_a_flag(label) and _holds_flags(frame.iloc[:, k]))
    ]


def _holds_flags(column: pd.Series) -> bool:
    kind = kind_of(column)
    if kind == "text":
        column = column.astype(str)
    return kind in ("number", "flag", "text") and column.nunique() <= _MAX_VALUES_OF_A_FLAG


def _warn_of_unread(labels: list[Hashable]) -> None:
    codes = ", event_values=0" * _means_no_event(labels[0])
    warn(
        f"No `event` column was read, so every exit counts as an event, yet {listed(labels)} "
        f"looks like one. If it is, map it: `as_cohort(..., event={labels[0]!r}{codes})`.",
        DataWarning,
    )


def warn_if_reversed(label: Hashable, name: str) -> None:
    if _means_no_event(label):
        warn(
            f"In {name}, 1 is read as an event, though its name suggests the reverse. Say which "
            "code means an event, with `event_values=0` or `event_values=1` in `as_cohort`.",
            DataWarning,
        )
