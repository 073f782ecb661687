"""A table's calendar columns: numbers, dates, periods or text, brought to one scale."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from datetime import date, datetime
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from recsurv._io import tables
from recsurv._io.codes import date_codes
from recsurv._io.dates.text import FORMAT_REMEDY, Dates, infer_dates, microseconds, parse_dates
from recsurv._io.slips.numbers import is_code, microseconds_of, warn_of_calendar_codes
from recsurv._io.values import (
    DECLARE_MISSING,
    UNITS,
    as_floats,
    as_text,
    kind_of,
    parse_numbers,
    read_numbers,
)
from recsurv._utils.typing import FloatArray
from recsurv._utils.validation import RowChecks, is_number, name_rows, warn
from recsurv.exceptions import DateWarning, UnitWarning

_YEAR, _MONTH = r"(?:1[6-9]|2[01])\d\d", "(?:0[1-9]|1[0-2])"
_DAY, _UNKNOWN = r"(?:[0-2]\d|3[01]|99)", "(?:00|99)"  # a day may be unknown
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

_CENTURY = (
    "`%y` puts the years 00 to 68 in the 21st century, and 69 to 99 in the 20th. If the century "
    "is wrong, write the years in full."
)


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
    warn(f"{message} As they stand, they are subtracted as plain numbers.", DateWarning)


def _fit(numbers: FloatArray, date_format: str, pattern: str, least: int) -> bool:
    decimals = _DECIMALS.get(date_format, 0)
    if numbers.size < least or not np.allclose(numbers.round(decimals), numbers, rtol=1e-12):
        return False
    width = len(datetime(2000, 1, 1).strftime(date_format))
    texts = [f"{number:.{decimals}f}" for number in numbers]
    fits = [len(text) >= width - 1 and re.fullmatch(pattern, text.zfill(width)) for text in texts]
    if any(fits) and date_format in ("%Y%m%d", "%Y%m", "%d%m%Y", "%m%d%Y"):
        # Round numbers look like dates with an unknown month, so those count only beside others.
        lenient = pattern.replace(_MONTH, f"(?:{_MONTH}|{_UNKNOWN})")
        fits = [re.fullmatch(lenient, text.zfill(width)) for text in texts]
    # Five digits are more often a spreadsheet's days, of which a short stretch can fit anything.
    if max(map(len, texts)) <= 5 and np.ptp(numbers) < 5000:
        return False
    return sum(map(bool, fits)) >= max(least, 0.9 * numbers.size)


def is_single_date(frame: pd.DataFrame, value: Any) -> bool:
    """Whether an argument that may name a column is one date, or one number on the calendar."""
    if isinstance(value, date | np.datetime64 | pd.Period):
        return True
    looks_like = is_number(value) or (isinstance(value, str) and sum(map(str.isdigit, value)) > 3)
    if not looks_like or tables.columns_named(frame, value):
        return False
    return not isinstance(value, str) or "_" not in value


class CalendarColumns(dict[str, Calendar]):
    """Each calendar column by its role, with `censor_at` if that is a date."""

    def __init__(self, checks: RowChecks) -> None:
        super().__init__()
        self.checks = checks
        self.names: dict[str, str] = {}
        self._zones: set[Any] = set()  #: those of the columns' own types

    @property
    def are_dates(self) -> bool:
        return any(kind != "numbers" for kind in self._kinds().values())

    def add_column(
        self,
        role: str,
        column: pd.Series,
        name: str,
        date_format: str | None,
        order: str | None,
        codes: list[Any],
    ) -> None:
        calendar = read_calendar(column, name, self.checks, date_format, order)
        dates = calendar.kind != "numbers"
        self._zones.add(getattr(column.dtype, "tz", None))
        unknown = np.isin(calendar.values, date_codes(codes) if dates else [])
        if role.endswith("_lower"):
            unknown |= np.isneginf(calendar.values)
        if unknown.any():
            values, ends = np.where(unknown, np.nan, [calendar.values, calendar.ends])
            calendar = replace(calendar, values=values, ends=ends)
        if role != "cutoff" and not role.endswith("_upper"):
            self.checks.reject(np.isinf(calendar.values), f"{name} is infinite")
        valid = np.where(self.checks.valid, calendar.values, np.nan)
        warn_of_calendar_codes(valid, name, self.checks.index, dates=dates)
        self[role], self.names[role] = calendar, name

    def add_single_date(self, role: str, value: Any, date_format: str | None) -> None:
        """It takes the columns' time zone, and their order of day and month, if they agree."""
        orders = {calendar.order for calendar in self.values()} - {None}
        name, order = f"`{role}={value!r}`", orders.pop() if len(orders) == 1 else None
        alone = RowChecks(pd.RangeIndex(1))
        try:
            one = read_calendar(pd.Series([value]), name, alone, date_format, order)
        except ValueError as error:
            if "day-first" in str(error):
                raise
            one = None
        if one is None or np.isnan(one.values).any():
            fault = "is not a date" if role == "censor_at" else "is not a column, nor a date"
            raise ValueError(f"{name} {fault}. Write one date for all rows like '2020-03-25'.")
        if one.kind == "dates" and len(self._zones) == 1 and None not in self._zones:
            local = pd.Series(one.values.astype(np.int64).astype("datetime64[us]"))
            one = read_calendar(local.dt.tz_localize(*self._zones), name, alone, None, None)
        values, ends = np.repeat([one.values, one.ends], self.checks.valid.size, axis=1)
        self[role], self.names[role] = replace(one, values=values, ends=ends), f"`{role}`"

    def _kinds(self) -> dict[str, str]:
        return {role: own.kind for role, own in self.items() if np.isfinite(own.values).any()}

    def reconcile(self) -> None:
        """Bring the columns to one kind, and check what only shows in them all together."""
        for role, kind in self._kinds().items():
            numbers = self[role].values
            if (
                kind == "numbers"
                and self.are_dates
                and are_years(numbers)
                and not np.any(numbers % 1 > 0)
            ):
                years = read_calendar(pd.Series(numbers), self.names[role], self.checks, "%Y", None)
                self[role] = replace(years, date_format="")
        kinds = self._kinds()
        if numeric := [role for role, kind in kinds.items() if kind == "numbers"]:
            check_for_packed_dates({self.names[role]: self[role].values for role in numeric})
        if len(set(kinds.values())) > 1:
            found = ", ".join(f"`{role}` holds {kind}" for role, kind in kinds.items())
            raise ValueError(f"Calendar columns must be of one kind, but {found}. Convert them.")
        self._check_centuries()

    def _check_centuries(self) -> None:
        short = {role for role, own in self.items() if "%y" in own.date_format}
        for first, second in combinations(
            [r for r in ("onset", "recruitment", "exit") if r in self], 2
        ):
            if short & {first, second}:
                self.checks.reject(
                    self[first].values - self[second].ends > 10 * UNITS["years"],
                    f"`{second}` is long before `{first}`, perhaps in the wrong century,",
                    _CENTURY,
                )
        today = microseconds_of(date.today())
        if all(np.all(own.values[np.isfinite(own.values)] > today) for own in self.values()):
            return  # a century too late alike, which changes no duration
        for role in short - {"cutoff"}:
            if (future := (self[role].values > today) & self.checks.valid).any():
                rows = name_rows(future, self.checks.index)
                warn(f"{self.names[role]} lies in the future in {rows}. {_CENTURY}", DateWarning)


def warn_of_unused_unit(unit: str, calendar: Mapping[str, Calendar]) -> None:
    """Plain numbers are never converted, which surprises nobody only if they are years."""
    if unit == "years" and calendar and all(are_years(own.values) for own in calendar.values()):
        return
    convert = "Divide them yourself, or make them timedeltas with `pandas.to_timedelta`"
    if calendar:
        convert = (
            "If they are a spreadsheet's days, make them dates with `pandas.to_datetime(column, "
            "unit='D', origin='1899-12-30')`"
        )
    warn(
        f"`unit={unit!r}` has no effect: it converts dates and timedeltas, and these columns hold "
        f"plain numbers, which keep their own unit. {convert}. If they are {unit} already, leave "
        "`unit` out.",
        UnitWarning,
    )
