"""Calendar columns: numbers, dates, or dates written as text."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from recsurv._data.checks import RowChecks
from recsurv._data.values import as_text, kind_of, parse_numbers, read_numbers
from recsurv._utils.typing import FloatArray

_ISO = r"\d{4}[-/.]\d{1,2}[-/.]\d{1,2}(?:[T ].*)?"
_YEAR_LAST = r"^(\d{1,2})[-/. ](\d{1,2})[-/. ](\d{4})((?:[T ].*)?)$"
# A month in letters, a day and a year in full, in any order.
_NAMED_MONTH = r"(?=.*[A-Za-z]{3})(?=.*(?<![\d:])\d{4}(?!\d))(?=.*(?<![\d:])\d{1,2}(?![\d:])).*"
_ZONED = r".*\d:\d\d(?:[:.]\d+)*\s*(?:Z|UTC|[+-]\d\d(?::?\d\d)?)"
_FORMAT_REMEDY = "Give `date_format`, such as '%d/%m/%Y' or '%m/%d/%Y'."


@dataclass(frozen=True)
class Calendar:
    """Points in time. Dates are whole microseconds since 1970, so they subtract exactly."""

    values: FloatArray
    kind: str  #: "numbers", "dates" or "dates with a time zone"
    order: str | None = None  #: "day" or "month": which came first in text like 25/03/2020


def read_calendar(
    column: pd.Series, name: str, checks: RowChecks, date_format: str | None, order: str | None
) -> Calendar:
    """Read one column. `order` is what an earlier sample of the same column settled, if any."""
    kind = kind_of(column)
    if kind == "date":
        if not isinstance(column.dtype, np.dtype | pd.DatetimeTZDtype):
            column = column.astype(object)
        known = column.dropna()
        zoned = len(known) > 0 and getattr(known.iloc[0], "tzinfo", None) is not None
        return Calendar(_microseconds(pd.to_datetime(column, utc=True)), _kind(zoned))
    if date_format is None and (kind != "text" or _mostly_numbers(as_text(column))):
        return Calendar(_read_calendar_numbers(column, name, checks), "numbers")

    text = as_text(column)
    if date_format is None:
        values, order = _infer_dates(text, name, order)
    else:
        # A column of 20200325 with a gap in it arrives as floats.
        values = _parse(text.str.replace(r"^(\d+)\.0$", r"\1", regex=True), date_format)
    unread = np.isnan(values) & (text != "").to_numpy()
    if unread.any():
        checks.reject(
            unread,
            f"{name} holds text that is not a full date, such as {text[unread].iloc[0]!r},",
            f"Correct it, or check the format. {_FORMAT_REMEDY}",
        )
    return Calendar(values, _kind(text.str.fullmatch(_ZONED).any()), order)


def _kind(zoned: bool) -> str:
    return "dates with a time zone" if zoned else "dates"


def _mostly_numbers(text: pd.Series) -> bool:
    filled = text[text != ""]
    return bool(2 * np.isfinite(parse_numbers(filled)).sum() > len(filled))


def _read_calendar_numbers(column: pd.Series, name: str, checks: RowChecks) -> FloatArray:
    numbers = read_numbers(column, name, checks)
    known = numbers[np.isfinite(numbers)]
    month, day = known // 100 % 100, known % 100
    packed = (known % 1 == 0) & (known > 1500_0000) & (known < 2200_0000)
    if known.size and np.all(packed & (month >= 1) & (month <= 12) & (day >= 1) & (day <= 31)):
        raise ValueError(
            f"{name} holds numbers that look like dates, such as {known[0]:.0f}, and their "
            "differences are not durations. Give `date_format='%Y%m%d'`."
        )
    return numbers


def _microseconds(dates: pd.Series) -> FloatArray:
    naive = dates.dt.tz_localize(None).to_numpy().astype("datetime64[us]")
    return (naive - np.datetime64(0, "us")) / np.timedelta64(1, "us")


def _parse(text: pd.Series, date_format: str) -> FloatArray:
    cells = text.mask(text == "", None)
    return _microseconds(pd.to_datetime(cells, format=date_format, errors="coerce", utc=True))


def _infer_dates(text: pd.Series, name: str, order: str | None) -> tuple[FloatArray, str | None]:
    """Parse ISO dates, dates with a named month, and numeric dates whose order is evident."""
    iso = text.str.fullmatch(_ISO)
    named = text.str.fullmatch(_NAMED_MONTH) & ~iso
    values = np.fmax(_parse(text.where(iso, ""), "ISO8601"), _parse(text.where(named, ""), "mixed"))

    year_last = text.where(text.str.fullmatch(_YEAR_LAST), "")
    if (year_last == "").all():
        return values, order
    readings = {
        first: _parse(year_last.str.replace(_YEAR_LAST, as_iso, regex=True), "ISO8601")
        for first, as_iso in (("day", r"\3-\2-\1\4"), ("month", r"\3-\1-\2\4"))
    }
    if order is None:
        day, month = np.isfinite(readings["day"]), np.isfinite(readings["month"])
        only_day, only_month = (day & ~month).any(), (month & ~day).any()
        if only_day and only_month:
            raise ValueError(f"{name} mixes day-first and month-first dates. {_FORMAT_REMEDY}")
        if only_day or only_month:
            order = "day" if only_day else "month"
        elif (differ := day & (readings["day"] != readings["month"])).any():
            raise ValueError(
                f"{name} could be day-first or month-first, as in {text[differ].iloc[0]!r}. "
                f"{_FORMAT_REMEDY}"
            )
    return np.fmax(values, readings[order or "day"]), order
