"""One calendar column: numbers, dates, periods, or dates written as text or packed in numbers."""

import re
from dataclasses import dataclass
from datetime import datetime

import numpy as np
import pandas as pd

from recsurv._data.checks import RowChecks
from recsurv._data.date_text import FORMAT_REMEDY, Dates, infer_dates, microseconds, parse_dates
from recsurv._data.missing_codes import is_code, microseconds_of
from recsurv._data.values import (
    DECLARE_MISSING,
    UNITS,
    as_floats,
    as_text,
    kind_of,
    parse_numbers,
    read_numbers,
)
from recsurv._utils.typing import FloatArray
from recsurv._utils.warnings import DataWarning, warn

_YEAR, _MONTH, _DAY = r"(?:1[6-9]|2[01])\d\d", "(?:0[1-9]|1[0-2])", r"(?:0[1-9]|[12]\d|3[01])"
#: How dates are packed in numbers: the format, the pattern of its text, and the number of
#: distinct values that would all fit it by chance less than once in a thousand times.
_PACKED = (
    ("%Y%m%d", _YEAR + _MONTH + _DAY, 1),
    ("%Y%m", _YEAR + _MONTH, 1),
    ("%d%m%Y", _DAY + _MONTH + _YEAR, 1),
    ("%m%d%Y", _MONTH + _DAY + _YEAR, 1),
    ("%Y%m%d%H%M", rf"{_YEAR}{_MONTH}{_DAY}[0-2]\d[0-5]\d", 1),
    ("%Y%m%d%H%M%S", rf"{_YEAR}{_MONTH}{_DAY}[0-2]\d[0-5]\d[0-5]\d", 1),
    ("%Y%j", rf"{_YEAR}(?:[0-2]\d\d|3[0-6]\d)", 2),
    ("%m%Y", rf"{_MONTH}(?:19|20)\d\d", 3),
    ("%y%m%d", rf"\d\d{_MONTH}{_DAY}", 4),
    ("%d%m%y", rf"{_DAY}{_MONTH}\d\d", 6),
    ("%m%d%y", rf"{_MONTH}{_DAY}\d\d", 8),
    ("%G%V", rf"{_YEAR}(?:0[1-9]|[1-4]\d|5[0-3])", 10),
    ("%Y.%m", rf"{_YEAR}\.{_MONTH}", 4),
    ("%m.%Y", rf"{_MONTH}\.(?:19|20)\d\d", 2),
)
_DECIMALS = {"%Y.%m": 2, "%m.%Y": 4}
_VALUES_EXAMINED = 300


@dataclass(frozen=True)
class Calendar:
    """Points in time. Dates are whole microseconds since 1970, so they subtract exactly."""

    values: FloatArray  #: of a partial date, the start of its period
    ends: FloatArray  #: the start of the next period; for a full date, `values` again
    kind: str  #: "numbers", "dates" or "dates with a time zone"
    order: str | None = None  #: "day" or "month": which came first in text like 25/03/2020
    date_format: str = ""  #: if its text was read by one


def read_calendar(
    column: pd.Series, name: str, checks: RowChecks, date_format: str | None, order: str | None
) -> Calendar:
    """Read one column. `order` is what an earlier sample of the same column settled, if any."""
    kind = kind_of(column)
    if kind == "date":
        return _as_calendar(_stored_dates(column), name, checks)
    if date_format is None and (kind != "text" or _are_numbers(as_text(column))):
        numbers = read_numbers(column, name, checks)
        return Calendar(numbers, numbers, "numbers")

    text = as_text(column)
    if date_format is None:
        dates = infer_dates(text, name, order)
    else:
        text = _spelled(as_floats(column), date_format) if kind == "number" else text
        # A column of 20200325 with a gap in it arrives as floats.
        dates = parse_dates(text.str.replace(r"^(\d+)\.0$", r"\1", regex=True), name, date_format)
    unread = np.isnan(dates.start) & (text != "").to_numpy() & checks.valid
    if unread.any():
        cell = text[unread].iloc[0]
        if date_format is not None:
            remedy = f"It does not fit `date_format={date_format!r}`, or could in several ways."
        elif dates.zoned[unread][0]:
            remedy = "Check its time zone, which is best given as an offset such as +01:00."
        else:
            remedy = f"Correct it, or check the format. {FORMAT_REMEDY}"
        fault = f"{name} holds text that is not a full date, such as {cell!r},"
        checks.reject(unread, fault, f"{remedy} {DECLARE_MISSING}")
    return _as_calendar(dates, name, checks, date_format or "")


def _as_calendar(dates: Dates, name: str, checks: RowChecks, date_format: str = "") -> Calendar:
    known = ~np.isnan(dates.start) & checks.valid
    zoned, plain = known & dates.zoned, known & ~dates.zoned
    if zoned.any():
        RowChecks(checks.index).reject(
            plain,
            f"{name} has a time zone in some rows, but none",
            "Give every time its zone, or remove the zones if all times are on one clock.",
        )
    kind = "dates with a time zone" if zoned.any() else "dates"
    return Calendar(dates.start, dates.end, kind, dates.order, date_format)


def _stored_dates(column: pd.Series) -> Dates:
    if isinstance(column.dtype, pd.DatetimeTZDtype) or column.dtype.name.startswith("datetime64"):
        instants = microseconds(pd.to_datetime(column, utc=True))
        return Dates(instants, instants, np.full(len(column), column.dt.tz is not None))
    rows, cells = pd.factorize(column.astype(object))
    start, end, zoned = np.array([*map(_stored_date, cells), (np.nan, np.nan, 0)])[rows].T
    return Dates(start, end, zoned == 1)


def _stored_date(cell: object) -> tuple[float, float, bool]:
    """NumPy converts each, since pandas' nanoseconds reach only from 1677 to 2262."""
    if isinstance(cell, pd.Period):
        start, end = (microseconds_of(_first_instant(each)).item() for each in (cell, cell + 1))
        partial = end - start > UNITS["days"] and not cell.freqstr.startswith("B")
        return start, end if partial else start, False
    offset = cell.utcoffset() if isinstance(cell, datetime) else None
    if isinstance(cell, datetime) and offset is not None:
        cell = cell.replace(tzinfo=None) - offset
    instant = microseconds_of(cell).item()
    return instant, instant, offset is not None


def _first_instant(period: pd.Period) -> np.datetime64:
    return np.datetime64(period.asfreq("s", "start").ordinal, "s")


def _are_numbers(text: pd.Series) -> bool:
    """Whether most cells are numbers, other than the years of a column of partial dates."""
    filled = text[text != ""]
    numeric = np.isfinite(parse_numbers(filled))
    if numeric.all() or 2 * numeric.sum() <= len(filled):
        return bool(numeric.all() and numeric.size)
    years = filled[numeric].str.fullmatch(rf"{_YEAR}(?:\.0)?").all()
    return not (years and filled[~numeric].str.contains(_YEAR).any())


def _spelled(numbers: FloatArray, date_format: str) -> pd.Series:
    """Numbers as the text that they came from. As a number, 2019.10 has lost its last digit."""
    decimals = _DECIMALS.get(date_format)
    spell = f"{{:.{decimals}f}}" if decimals else "{:.15g}"
    return pd.Series(["" if np.isnan(n) else spell.format(n) for n in numbers], dtype=object)


def are_years(numbers: FloatArray) -> bool:
    known = numbers[np.isfinite(numbers)]
    return bool(known.size and np.all((known >= 1600) & (known < 2200)))


def check_for_packed_dates(columns: dict[str, FloatArray]) -> None:
    """Tell of calendar numbers like 201912, whose differences are not durations.

    They must fit one format in every column, but for any codes and a few slips.
    """
    ordinary = [n[np.isfinite(n) & (n > 0) & ~is_code(n)] for n in columns.values()]
    distinct = pd.unique(
        np.concatenate([numbers[:: numbers.size // 1000 + 1] for numbers in ordinary])
    )
    distinct = distinct[:: distinct.size // _VALUES_EXAMINED + 1]
    fitting = [rule[0] for rule in _PACKED if _fit(distinct, *rule)]
    if not fitting:
        return
    name, numbers = next(pair for pair in zip(columns, ordinary, strict=True) if pair[1].size)
    alike = [each for each in fitting if len(each) == len(fitting[0])]
    message = (
        f"{name} holds numbers that look like dates, such as {numbers[0]:.15g}, and their "
        f"differences are not durations. Give {' or '.join(f'`date_format={f!r}`' for f in alike)}."
    )
    if fitting[0] == "%Y%m%d":
        raise ValueError(message)
    warn(f"{message} As they stand, they are subtracted as plain numbers.", DataWarning)


def _fit(numbers: FloatArray, date_format: str, pattern: str, least: int) -> bool:
    decimals = _DECIMALS.get(date_format, 0)
    if numbers.size < least or not np.allclose(numbers.round(decimals), numbers, rtol=1e-12):
        return False
    width = len(datetime(2000, 1, 1).strftime(date_format))
    texts = [f"{number:.{decimals}f}" for number in numbers]
    fits = [len(text) >= width - 1 and re.fullmatch(pattern, text.zfill(width)) for text in texts]
    # Five digits are more often a spreadsheet's days, of which a short stretch can fit anything.
    if max(map(len, texts)) <= 5 and np.ptp(numbers) < 5000:
        return False
    return sum(map(bool, fits)) >= max(least, 0.9 * numbers.size)
