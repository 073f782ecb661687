"""Codes for "unknown", such as 999: those that were declared, and those that stand out."""

from collections.abc import Mapping
from datetime import date
from typing import Any

import numpy as np
import pandas as pd

from recsurv._data import tables
from recsurv._data.checks import name_rows
from recsurv._data.values import UNITS, as_code, as_floats, as_list, kind_of
from recsurv._utils.typing import BoolArray, FloatArray
from recsurv._utils.warnings import DataWarning, warn

_NINES = [10.0**digits - 1 for digits in range(2, 10)]
#: The codes that a codebook uses together, with the commonest last.
_BLOCKS = [
    (9.0,),
    *((nines - 2, nines - 1, nines) for nines in _NINES),
    *((nines / 9 * digit,) for nines in _NINES for digit in (7, 8)),
    *((code,) for code in (99.9, 99.99, 999.9, 999.99, 9999.9, 9999.99)),
]
_CODES = np.concatenate(_BLOCKS)
#: Some codebooks go on down to 95. But 96 is also eight years, so these are no evidence either way.
_NEUTRAL = np.concatenate([_CODES[1:], np.subtract.outer(_NINES, [3, 4]).ravel()])
#: The values within this proportion of a code are its neighbours. A narrower window would miss the
#: next heap of whole weeks, and a wider one would miss 99 above durations of up to 80.
_WINDOW = 0.15
#: In fewer rows than this, a few nines above smaller numbers are nothing odd.
_MIN_ROWS_FOR_ONE_DIGIT = 50

#: What databases, spreadsheets and statistical programs put for no date.
_NO_DATES = (
    *("1800-01-01", "1899-12-30", "1899-12-31", "1900-01-01", "1901-01-01", "1904-01-01"),
    *("1960-01-01", "1970-01-01", "2099-01-01", "2099-12-31", "2100-01-01", "2100-12-31"),
)
_PLAUSIBLE_DATES = ("1754-01-01", "2200-01-01")
_YEARS_FROM_ANY_DATE = 10


def microseconds_of(dates: Any) -> FloatArray:
    return (np.array(dates, dtype="datetime64[us]") - np.datetime64(0, "us")) / np.timedelta64(
        1, "us"
    )


def codes_by_position(
    frame: pd.DataFrame, positions: Mapping[str, int], missing_values: Any
) -> dict[int, list[Any]]:
    """Read `missing_values`. Plain codes are for durations, dates and events, but spare flags."""
    if missing_values is None:
        return {}
    if isinstance(missing_values, Mapping):
        found = tables.by_position(frame, positions, "missing_values", missing_values)
        return {position: as_list(codes) for position, codes in found.items()}
    codes, timed = as_list(missing_values), (*tables.SPANS, *tables.CALENDAR)
    found = {position: codes for role, position in positions.items() if role in timed}
    for role in positions.keys() & {"event", tables.CAUSE}:
        found[positions[role]] = [code for code in codes if as_code(code) not in (0, 1)]
    return found


def without_codes(frame: pd.DataFrame, codes: Mapping[int, list[Any]], unit: str) -> pd.DataFrame:
    """The frame with those cells missing. A number stands for a timedelta in `unit`."""
    if not codes:
        return frame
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


def is_code(values: FloatArray | float) -> BoolArray:
    return np.isin(values, _CODES[1:])


def detached_codes(values: FloatArray, count: FloatArray | None = None) -> BoolArray:
    """The rows at a usual code for "unknown", where the other values make that place unlikely."""
    candidates = _CODES[np.fmax.reduce(values, initial=0) >= _CODES]
    if not any(np.any(values == code) for code in candidates):
        return np.zeros(values.size, dtype=bool)
    which, distinct = pd.factorize(np.where(np.isfinite(values), values, np.nan))
    rows = np.bincount(which + 1)[1:]
    subjects: Any = np.bincount(which + 1, count)[1:]
    found = np.zeros(distinct.size + 1, dtype=bool)
    for block in _BLOCKS:
        if (pile := np.isin(distinct, block) & (subjects > 0)).any():
            ordinary = ~pile & (subjects > 0) & ~np.isin(distinct, _NEUTRAL)
            others = distinct[ordinary], subjects[ordinary], rows[ordinary].sum()
            if _is_detached(distinct[pile].max(), subjects[pile].sum(), *others):
                found[:-1] |= pile
    return found[which]


def _is_detached(code: float, size: float, others: FloatArray, ties: FloatArray, rows: int) -> bool:
    """`size` subjects are at the code, and `ties` at each of the `others`, which fill some `rows`.

    A true tail that is sparse just there meets each rule about once in a thousand samples, or
    less. `benchmarks/false_alarms.py` measures that.
    """
    if rows < 3 or not np.any(others < code):
        return False
    leap, minority = code / max(others.max(), code / 1000), size < ties.sum()
    if code == 9:
        many = rows > _MIN_ROWS_FOR_ONE_DIGIT and not np.any(others % 1)
        return many and leap > 1.5 and size >= 3 and minority
    # 77, 88 and 98 are also whole weeks and the like, so they need more evidence than nines do.
    nines = set(f"{code:.10g}") <= set("9.")
    if leap >= (2 if nines else 10) or (leap > 1.5 and size >= (2 if nines else 4)):
        return True
    distance, gaps = np.abs(others - code), np.diff(np.sort(others))
    reach = max(_WINDOW * code, 1.5 * np.median(gaps) if gaps.size else code)
    alone = size >= 3 * ties[distance <= reach].sum() + (3 if nines else 8)
    # A spike counts among other values. At the very end of the data it may be the end of follow-up.
    spike = leap < 1 and size >= max(10, 5 * ties[distance <= 3 * reach].max(initial=0))
    return minority and (alone or spike)


def warn_of_codes(
    values: FloatArray,
    name: str,
    index: pd.Index,
    count: FloatArray | None = None,
    remedy: str = "",
) -> None:
    """Warn of detached codes above the other values, or of their negatives below."""
    found = detached_codes(values, count)
    if np.fmin.reduce(values, initial=0) <= -9:
        found |= detached_codes(-values, count)
    _warn(values, found, name, index, remedy)


def warn_of_calendar_codes(values: FloatArray, name: str, index: pd.Index, *, dates: bool) -> None:
    """The same on a calendar, whose codes may lie on either side."""
    known = np.isfinite(values)
    if dates:
        first, last = microseconds_of(_PLAUSIBLE_DATES)
        found = known & ((values < first) | (values > last))
        for code in microseconds_of(_NO_DATES):
            if (pile := values == code).any() and (rest := values[known & ~pile]).size > 2:
                found |= pile & (np.abs(rest - code).min() > _YEARS_FROM_ANY_DATE * UNITS["years"])
    else:
        found = detached_codes(values)
        low = np.isin(values, [0, -1, *_CODES, *-_CODES]) & (values < 1000)
        rest = values[known & ~low & ~found]
        if rest.size and rest.min() > max(1000, 2 * np.ptp(rest)):  # years, or a spreadsheet's days
            found |= low
    _warn(values, found, name, index, dates=dates)


def _warn(
    values: FloatArray,
    found: BoolArray,
    name: str,
    index: pd.Index,
    remedy: str = "",
    *,
    dates: bool = False,
) -> None:
    if not found.any():
        return
    codes = np.unique(values[found])[:6]
    days = codes.astype(np.int64).astype("datetime64[us]").astype("datetime64[D]")
    shown = ", ".join([f"'{day}'" for day in days] if dates else [f"{c:.15g}" for c in codes])
    place = "far beyond" if codes[0] > np.fmax.reduce(values[~found], initial=0) else "unlike"
    remedy = remedy or f"declare it: `as_cohort(..., missing_values=[{shown}])`"
    warn(
        f"{name} is {shown} in {name_rows(found, index)}, {place} its other values. It is used as "
        f"it stands. If it is a code for a missing value, {remedy}.",
        DataWarning,
    )
