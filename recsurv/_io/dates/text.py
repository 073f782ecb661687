"""Dates that are written as text, in full or only to the year, quarter, month or week."""

import re
from functools import reduce
from typing import NamedTuple

import numpy as np
import pandas as pd

from recsurv._utils.typing import BoolArray, FloatArray

FORMAT_REMEDY = "Give `date_format`, such as '%d/%m/%Y' or '%m/%d/%Y'."

_ISO = r"\d{4}[-/.]\d{1,2}[-/.]\d{1,2}(?:[T ].*)?"
_YEAR_LAST = r"^(\d{1,2})(?:[-/ ]|\. ?)(\d{1,2})(?:[-/ ]|\. ?)(\d{4}),?((?:[T ].*)?)$"
# A month in letters, a day and a year in full, in any order.
_NAMED_MONTH = r"(?=.*[A-Za-z]{3})(?=.*(?<![\d:+])\d{4}(?!\d))(?=.*(?<![\d:+Q])\d{1,2}(?![\d:])).*"
_MONTHS = "january february march april may june july august september october november december"
_MONTH_NUMBERS = {"sept": 9} | {
    name[:length]: number for number, name in enumerate(_MONTHS.split(), 1) for length in (3, 9)
}
_YEAR = r"(?P<year>(?:1[6-9]|2[01])\d\d)"
_UNKNOWN = "00|99"  # a day or a month, as registries and databases write it
#: The spellings of partial dates, each with the number of months that it stands for.
_PARTIAL = {
    rf"{_YEAR}(?:\.0)?(?P<part>)": 12,
    rf"{_YEAR}[-/ m](?P<part>\d\d?|[a-z]{{3,9}})": 1,
    rf"(?P<part>\d\d?(?=[-/. ])|[a-z]{{3,9}})[-/., ]*{_YEAR}": 1,
    rf"{_YEAR}[-/.](?P<part>\d\d?)[-/.](?:{_UNKNOWN})": 1,
    rf"(?:{_UNKNOWN})[-/.](?P<part>\d\d?)[-/.]{_YEAR}": 1,
    rf"(?P<part>\d\d?)[-/.](?:{_UNKNOWN})[-/.]{_YEAR}": 1,
    rf"{_YEAR}(?:[-/.](?:{_UNKNOWN})){{1,2}}(?P<part>)": 12,
    rf"(?:(?:{_UNKNOWN})[-/.]){{1,2}}{_YEAR}(?P<part>)": 12,
    rf"{_YEAR}[-/ ]?q(?P<part>[1-4])": 3,
    rf"q(?P<part>[1-4])[-/ ]?{_YEAR}": 3,
}

# The end of a time of day: 12:00, T1200 or 12pm.
_TIME = r"(?:\d:\d\d(?:[:.]\d+)*|\dT\d{2,6}(?:\.\d+)?|\d(?=\s*(?i:[AP]M)))(?:\s*(?i:[AP]M))?"
_OFFSET = re.compile(
    rf"({_TIME})\s*(?i:GMT|UTC?)?\s*([+-])(\d\d?)(?::?(\d\d))?(?:\s*\([^)]*\))?(?!\d)"
)
_ZONE_NAME = re.compile(rf"({_TIME})\s*(?![AP]?M\b)([A-Z]{{1,5}})\b")
_TWELVE_HOURS = re.compile(
    r"(?<![\d:])(1[0-2]|0?[1-9])(:\d\d(?:[:.]\d+)*)\s*([AP])M\b", re.IGNORECASE
)
#: Hours from UTC. Names that several zones share, such as CST and IST, are not here.
_ZONES = {"Z": 0, "UT": 0, "UTC": 0, "GMT": 0, "WET": 0, "WEST": 1, "CET": 1, "CEST": 2, "EET": 2}
_ZONES |= {"EEST": 3, "EST": -5, "EDT": -4, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7, "JST": 9}

_WIDTHS = {"Y": 4, "G": 4, "j": 3} | dict.fromkeys("ymdHMSUWV", 2)
#: For each way to number weeks, the directive and the value of their first day.
_FIRST_WEEKDAY = {"%U": ("%w", "0"), "%W": ("%w", "1"), "%V": ("%u", "1")}
_WEEK = 7 * 86_400e6


class Dates(NamedTuple):
    """Microseconds since 1970, with NaN where a cell was not read."""

    start: FloatArray
    end: FloatArray  #: of a partial date, the start of the next period; otherwise `start` again
    zoned: BoolArray
    order: str | None = None  #: "day" or "month": which came first in text like 25/03/2020

    def filled_from(self, other: "Dates") -> "Dates":
        unread = np.isnan(self.start)
        start, end = np.where(unread, [other.start, other.end], [self.start, self.end])
        zoned = np.where(unread & ~np.isnan(other.start), other.zoned, self.zoned)
        return Dates(start, end, zoned, self.order or other.order)


def microseconds(dates: pd.Series) -> FloatArray:
    naive = dates.dt.tz_localize(None).to_numpy().astype("datetime64[us]")
    return (naive - np.datetime64(0, "us")) / np.timedelta64(1, "us")


def _parse(text: pd.Series, date_format: str) -> FloatArray:
    if (text == "").all():
        return np.full(len(text), np.nan)
    cells = text.mask(text == "", None)
    return microseconds(pd.to_datetime(cells, format=date_format, errors="coerce", utc=True))


def _months_since_1970(months: FloatArray) -> FloatArray:
    firsts = np.nan_to_num(months).astype(np.int64).astype("datetime64[M]").astype("datetime64[us]")
    return np.where(np.isnan(months), np.nan, firsts.astype(np.int64))


def _partial_dates(text: pd.Series) -> Dates:
    first, length = np.full((2, len(text)), np.nan)
    full = text.str.fullmatch(rf"(?!.*(?:{_UNKNOWN})$){_ISO}")
    short = np.flatnonzero((text != "") & (text.str.len() < 16) & ~full)
    cells = text.iloc[short].str.casefold()
    for pattern, months in _PARTIAL.items() if short.size else ():
        fields = cells.str.extract(f"^{pattern}$")
        part = fields["part"].map(lambda cell: _MONTH_NUMBERS.get(cell, cell or 1))
        part = pd.to_numeric(part, errors="coerce").to_numpy(float)
        fits = (part >= 1) & (part <= 12)
        month = 12 * (fields["year"].to_numpy(float) - 1970) + (part - 1) * months
        first[short[fits]], length[short[fits]] = month[fits], months
    start, end = map(_months_since_1970, (first, first + length))
    return Dates(start, end, np.zeros(len(text), dtype=bool))


def _with_offsets(text: pd.Series) -> tuple[pd.Series, BoolArray]:
    """Write times in 24 hours and zones as +01:00, and blank a cell whose zone is not known.

    Left to itself, dateutil reads GMT+0100 as an hour behind, and ignores a name such as CET.
    """

    def hours(found: re.Match[str]) -> str:
        return f"{int(found[1]) % 12 + 12 * (found[3] in 'pP'):02d}{found[2]}"

    def offset(found: re.Match[str]) -> str:
        return f"{found[1]}{found[2]}{int(found[3]):02d}:{found[4] or '00'}"

    def standard(cell: str) -> tuple[str, bool]:
        if len(cell) <= len("2020-03-25"):
            return cell, False
        cell, offsets = _OFFSET.subn(offset, _TWELVE_HOURS.sub(hours, cell))
        if offsets or not (named := _ZONE_NAME.search(cell)):
            return cell, bool(offsets)
        if named[2] not in _ZONES:
            return "", True
        return _ZONE_NAME.sub(rf"\g<1>{_ZONES[named[2]]:+03d}:00", cell), True

    pairs = [standard(cell) for cell in text]
    zoned = np.array([pair[1] for pair in pairs], dtype=bool)
    return pd.Series([pair[0] for pair in pairs], dtype=object), zoned


def infer_dates(text: pd.Series, name: str, order: str | None) -> Dates:
    """Parse ISO dates, dates with a named month, numeric dates whose order is evident, and
    partial dates. `order` is what an earlier sample of the same column settled, if any.
    """
    partial = _partial_dates(text)
    text, zoned = _with_offsets(text.where(np.isnan(partial.start), ""))
    iso, year_last = text.str.fullmatch(_ISO), text.str.fullmatch(_YEAR_LAST)
    named = text.str.fullmatch(_NAMED_MONTH) & ~iso & ~year_last
    values = np.fmax(_parse(text.where(iso, ""), "ISO8601"), _parse(text.where(named, ""), "mixed"))
    if year_last.any():
        numeric, order = _in_evident_order(text.where(year_last, ""), name, order)
        values = np.fmax(values, numeric)
    return Dates(values, values, zoned, order).filled_from(partial)


def _in_evident_order(
    text: pd.Series, name: str, order: str | None
) -> tuple[FloatArray, str | None]:
    readings = {
        first: _parse(text.str.replace(_YEAR_LAST, as_iso, regex=True), "ISO8601")
        for first, as_iso in (("day", r"\3-\2-\1\4"), ("month", r"\3-\1-\2\4"))
    }
    if order is None:
        day, month = np.isfinite(readings["day"]), np.isfinite(readings["month"])
        only_day, only_month = (day & ~month).any(), (month & ~day).any()
        if only_day and only_month:
            raise ValueError(f"{name} mixes day-first and month-first dates. {FORMAT_REMEDY}")
        if only_day or only_month:
            order = "day" if only_day else "month"
        elif (differ := day & (readings["day"] != readings["month"])).any():
            raise ValueError(
                f"{name} could be day-first or month-first, as in {text[differ].iloc[0]!r}. "
                f"{FORMAT_REMEDY}"
            )
    return readings[order or "day"], order


def parse_dates(text: pd.Series, name: str, date_format: str) -> Dates:
    """Parse by a format. A cell that does not fit it is read if it has only one meaning."""
    if "%" not in date_format:  # pandas' "ISO8601" and "mixed", which fill out a partial date
        cells, zoned = _with_offsets(text)
        values = _parse(cells, date_format)
        return _partial_dates(text).filled_from(Dates(values, values, zoned))
    dates = _by_format(text, date_format)
    rest = text.where(np.isnan(dates.start), "")
    if (rest == "").all():
        return dates
    if "%y" in date_format:  # under which four digits need not be a year
        rest = rest.where(~rest.str.isdigit(), "")
    dates = dates.filled_from(_partial_dates(rest))
    # A format that puts the day elsewhere may be about these cells after all.
    if "%d" in date_format and np.any(dates.start == dates.end):
        return dates
    return dates.filled_from(
        infer_dates(rest.where(~rest.str.fullmatch(_YEAR_LAST), ""), name, None)
    )


def _by_format(text: pd.Series, date_format: str) -> Dates:
    """An unknown day, or an unknown day and month, may be written as 00 or 99."""
    dates = _as_written(text, date_format)
    fields = [field for field in ("%d", "%m") if field in date_format]
    if not fields or not np.isnan(dates.start[text != ""]).any():
        return dates
    padded = text.where(text.str.contains("[1-8]"), "")  # zeros or nines alone are a missing date
    if re.fullmatch("(?:%[Yymd])+", date_format):  # a number has lost its first zeros
        padded = padded.str.zfill(len(date_format) + 2 * ("%Y" in date_format))
        if text.str.len().max() < padded.str.len().max() - 1:
            return dates  # no full date shows that only leading zeros are left out
    padded = padded.where(np.isnan(dates.start) & padded.str.contains("[1-8]"), "")
    formats, periods = [date_format], list[Dates]()
    for field in fields:
        formats = [own.replace(field, code) for own in formats for code in _UNKNOWN.split("|")]
        periods += [_as_written(padded, own) for own in formats]
    coarse = reduce(Dates.filled_from, periods)
    # How short cells are read depends on the others, so the full dates are read again alone.
    return _as_written(text.where(np.isnan(coarse.start), ""), date_format).filled_from(coarse)


def _as_written(text: pd.Series, date_format: str) -> Dates:
    zoned = np.full(len(text), "%z" in date_format.lower())
    used = set(re.findall("%.", date_format))
    has_day = bool(used & {"%d", "%j", "%a", "%A", "%w", "%u", "%x", "%c"})
    weeks = [] if has_day else [_FIRST_WEEKDAY[each] for each in used & _FIRST_WEEKDAY.keys()]
    if weeks:
        date_format = f"{date_format} {weeks[0][0]}"
        text = text.mask(text != "", text + f" {weeks[0][1]}")
    start = _parse_packed(text, date_format)
    if has_day or not used & {"%Y", "%y", "%G"}:
        return Dates(start, start, zoned)
    if weeks:
        return Dates(start, start + _WEEK, zoned)
    months = np.nan_to_num(start).astype("datetime64[us]").astype("datetime64[M]").astype(np.int64)
    length = 1 if used & {"%m", "%b", "%B"} else 12
    first, last = (_months_since_1970(months + k + 0 * start) for k in (0, length))
    return Dates(first, last, zoned)


def _parse_packed(text: pd.Series, date_format: str) -> FloatArray:
    """Fields with nothing between them must have their full width, or `strptime` would guess.

    Zeros at the front are put back, since a number loses them. If that does not fit every short
    cell, the writer left out zeros elsewhere, and a cell is read only if it has one meaning.
    """
    run = re.match(f"(?:%[{''.join(_WIDTHS)}]){{2,}}", date_format)
    if run is None:
        return _parse(text, date_format)
    widths = [_WIDTHS[letter] for letter in run[0][1::2]]
    lacking = sum(widths) - text.str.extract(r"^(\d*)")[0].str.len().to_numpy()
    values, short = _parse(text.where(lacking <= 0, ""), date_format), (lacking > 0) & (text != "")
    if not short.any():
        return values
    if widths[0] == 2:
        fits = short & (lacking <= (3 if run[0].startswith("%y") else 1))
        zeros = pd.Series(["0" * max(k, 0) for k in lacking], dtype=object)
        padded = _parse((zeros + text).where(fits, ""), date_format)
        if not np.isnan(padded[short]).any():
            return np.fmax(values, padded)
    starts, one_short = np.cumsum([0, *widths[:-1]]).tolist(), short & (lacking == 1)
    readings = [
        _parse((text.str[:at] + "0" + text.str[at:]).where(one_short, ""), date_format)
        for at, width in zip(starts, widths, strict=True)
        if width < 4
    ]
    earliest, latest = np.fmin.reduce(readings), np.fmax.reduce(readings)
    return np.fmax(values, np.where(earliest == latest, earliest, np.nan))
