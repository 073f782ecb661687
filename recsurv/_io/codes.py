"""The codes that a user declares: for a missing value, for an event, and for each cause."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from datetime import date
from difflib import SequenceMatcher
from typing import Any

import numpy as np
import pandas as pd

from recsurv._io import tables
from recsurv._io.containers import with_categories
from recsurv._io.slips.numbers import microseconds_of
from recsurv._io.tables import NEGATIONS
from recsurv._io.values import UNITS, as_code, as_floats, as_list, kind_of, warn_of_twins
from recsurv._utils.typing import BoolArray, FloatArray, IntArray
from recsurv._utils.validation import RowChecks, listed, warn
from recsurv.exceptions import EventCodingWarning

_DEATH = {"dead", "died", "death", "deceased"}
_UNKNOWN_CODES = (-999, -99, -9, 99, 999, 9999)

MISSING_CAUSE = (
    "With no `event` column, a censored row needs the cause 0. Give an event of unknown cause a "
    "label of its own, such as 'unknown', since leaving it out would raise survival."
)
_MAX_CAUSES = 100
_CENSORING = re.compile(r"cens.*|alive|living|ongoing|active|lost.*|ltfu|no.?event|event.?free")
_SAY_WHICH = "Give an `event` column, or list the causes as `event_values` in `as_cohort`."


def codes_by_position(
    frame: pd.DataFrame, positions: Mapping[str, int], missing_values: Any
) -> dict[int, list[Any]]:
    """Read `missing_values`. Plain codes are for durations, dates and events, but spare flags."""
    if isinstance(missing_values, Mapping):
        found = tables.by_position(frame, positions, "missing_values", missing_values)
        return {position: as_list(codes) for position, codes in found.items()}
    codes, timed = as_list(missing_values), (*tables.SPANS, *tables.CALENDAR, *tables.SCHEME)
    found = {position: codes for role, position in positions.items() if role in timed}
    for role in positions.keys() & {"event", tables.CAUSE}:
        found[positions[role]] = [code for code in codes if as_code(code) not in (0, 1)]
    return found


def without_codes(frame: pd.DataFrame, codes: Mapping[int, list[Any]], unit: str) -> pd.DataFrame:
    """The frame with those cells missing. A number stands for a timedelta in `unit`."""
    frame = frame.copy()
    for position, own in codes.items():
        column = frame.iloc[:, position]
        if (coded := _is_coded(column, own, unit)).any():
            frame.isetitem(position, column.mask(coded))
    return frame


def _is_coded(column: pd.Series, codes: list[Any], unit: str) -> BoolArray:
    wanted, kind = [as_code(code) for code in codes], kind_of(column)
    numbers = [code for code in wanted if isinstance(code, float)]
    if kind == "number":
        cells = as_floats(column)
        single = [float(np.float32(code)) for code in numbers if code % 1]  # as Stata stores 99.9
        return np.isin(cells, numbers + single)
    rows, cells = pd.factorize(column)
    if kind == "timedelta":
        spans = [
            pd.Timedelta(microseconds=code * UNITS[unit])
            for code in numbers
            if abs(code * UNITS[unit]) < 9e15
        ]
        coded = [cell in spans or cell in codes for cell in cells]
    elif kind == "date":
        days = {str(code)[:10] for code in codes}
        coded = [str(cell)[:10] in days for cell in cells]
    else:
        coded = [as_code(cell) in wanted for cell in cells]
    return np.array([*coded, False])[rows]


def date_codes(codes: list[Any]) -> FloatArray:
    """Those of the codes that are dates, to be found in text of any spelling."""
    days = [str(code)[:10] for code in codes if isinstance(code, str | date | np.datetime64)]
    return microseconds_of([day for day in days if _is_iso_day(day)])


def _is_iso_day(text: str) -> bool:
    try:
        return date.fromisoformat(text).isoformat() == text
    except ValueError:
        return False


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
        warn(" ".join(doubts), EventCodingWarning)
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
        return not NEGATIONS.intersection(first)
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


def position_of_cause(frame: pd.DataFrame) -> int:
    if not tables.columns_named(frame, tables.CAUSE):
        raise ValueError(
            f"There is no `cause` column among {listed(frame.columns)}. Name it so, or map it: "
            "`as_cohort(data, cause='my_column')`. With only one kind of event, use KaplanMeier."
        )
    return tables.locate(frame, tables.CAUSE, tables.CAUSE)


def warn_of_unread_causes(frame: pd.DataFrame, unread: Iterable[int], ended: BoolArray) -> None:
    """Warn where rows have `ended` for want of a flag, though a column gives them no cause."""
    for k in unread:
        cells = frame.iloc[ended, k].drop_duplicates().tolist()
        none = [
            cell
            for cell in cells
            if as_code(cell) in (0, "") or _suggests_censoring(cell) or tables.means_no_event(cell)
        ]
        if none:
            label = frame.columns[k]
            warn(
                f"No `event` column was read, so every exit counts as an event, even where "
                f"{label!r} is {listed(none[:3])}. If those rows are censored, give an `event` "
                f"column; or code them as 0, and map `as_cohort(..., cause={label!r})`.",
                EventCodingWarning,
            )


def sorted_causes(labels: Iterable[Any]) -> list[Any]:
    """Numbers in their order, then text, with one spelling of each."""

    def key(label: Any) -> tuple[float, str]:
        code = as_code(label)
        return np.inf if isinstance(code, str) else code, str(label)

    return sorted({as_code(x): x for x in sorted(labels, key=key, reverse=True)}.values(), key=key)


def places_among(causes: Sequence[Any], labels: Iterable[Any]) -> IntArray:
    """-1 for a label that is not one of the causes."""
    place = {as_code(cause): k for k, cause in enumerate(causes)}
    return np.array([place.get(as_code(label), -1) for label in labels], dtype=np.intp)


def _suggests_censoring(label: Any) -> bool:
    code = as_code(label)
    return bool(_CENSORING.fullmatch(code)) if isinstance(code, str) else code < 0


def _label(cell: Any) -> Any:
    if isinstance(cell, str):
        return cell.strip()
    code = as_code(cell)
    return int(code) if isinstance(code, float) and code.is_integer() else code


@dataclass(frozen=True)
class CauseColumn:
    name: str
    labels: list[Any]  #: the distinct cells, and last "" for a missing one
    rows: IntArray  #: each one's place among them

    @classmethod
    def read(cls, column: pd.Series, name: str) -> "CauseColumn":
        rows, cells = pd.factorize(with_categories(column))
        if len(cells) > _MAX_CAUSES:
            raise ValueError(
                f"{name} has {len(cells):,} values, over the limit of {_MAX_CAUSES}. Merge rare "
                "causes into one, such as 'other'."
            )
        return cls(name, [*map(_label, cells), ""], rows % (len(cells) + 1))

    @property
    def flags(self) -> FloatArray:
        """0 where the cause is 0, NaN where it is missing, and otherwise 1."""
        codes = map(as_code, self.labels)
        return np.array([np.nan if code == "" else code != 0 for code in codes])[self.rows]

    def _among(self, rows: BoolArray) -> list[Any]:
        present = np.bincount(self.rows[rows], minlength=len(self.labels))
        return [x for x, n in zip(self.labels, present, strict=True) if n and as_code(x) != ""]

    def check(self, event: BoolArray, checks: RowChecks, *, flagged: bool) -> None:
        """`flagged` says that the events came from flags of their own."""
        missing = event & np.isnan(self.flags)
        checks.reject(missing, f"{self.name} is missing", MISSING_CAUSE, caution=True)
        causes, others = (self._among(rows & checks.counted) for rows in (event, ~event))
        warn_of_twins(sorted_causes(causes), self.name, "cause")
        doubtful = list(filter(_suggests_censoring, causes))
        if flagged and 0 in map(as_code, causes) and 0 in map(as_code, others):
            doubtful.append(0)
        if doubtful:
            remedy = "Set `event` to 0 for censoring." if flagged else _SAY_WHICH
            warn(
                f"In {self.name}, {listed(doubtful)} counts as a cause of events, but looks like "
                f"censoring. {remedy}",
                EventCodingWarning,
            )
        rivals = [x for x, k in zip(others, places_among(causes, others), strict=True) if k < 0]
        rivals = [x for x in rivals if as_code(x) != 0 and not _suggests_censoring(x)]
        if flagged and len(causes) == 1 and rivals and len(others) > 1:
            warn(
                f"`event` is 1 for the cause {causes[0]!r} alone, so {listed(rivals[:6])} counts "
                "as censoring. If that competes with it, the incidence is far too high; `event` "
                "must then be 1 for every cause.",
                EventCodingWarning,
            )

    def of_events(self, event: BoolArray, counted: BoolArray) -> dict[str, Any]:
        """The cohort's `causes`, and each row's place among them; -1 if it has none."""
        causes = sorted_causes(self._among(event & counted))
        places = places_among(causes, self.labels)[self.rows]
        return {"causes": causes, "cause": np.where(event, places, -1)}
