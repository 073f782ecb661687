"""One column's cells as text, numbers, durations, flags or weights."""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from recsurv._io.containers import as_frame, is_categorical
from recsurv._utils.typing import BoolArray, FloatArray
from recsurv._utils.validation import RowChecks, listed, warn
from recsurv.exceptions import CategoryWarning, TableLayoutWarning

#: A terminal's colour codes, HTML tags, Markdown's bold, spaces and control characters.
_STRAY = re.compile(r"\x1b\[[\d;]*m|</?[a-z][^<>]*>|&nbsp;|\*\*|[\s\x00-\x1f]")
_BETWEEN_DIGITS = re.compile(r"(?<=\d)\s+(?=\d)")  # "1 12" is not "11 2"
_DAY = 86_400e6
#: Each unit in microseconds. Months and years are the Julian means.
UNITS = {
    "seconds": 1e6,
    "minutes": 60e6,
    "hours": 3_600e6,
    "days": _DAY,
    "weeks": 7 * _DAY,
    "months": 365.25 / 12 * _DAY,
    "years": 365.25 * _DAY,
}

_MISSING_WORDS = ("", ".", "na", "n/a", "nan", "nat", "none", "null", "<na>", "#n/a")
DECLARE_MISSING = "If it stands for an unknown value, declare it: `as_cohort(missing_values=)`."
_COMMA_GROUPS = r"[+-]?\d{1,3}(?:(?:,\d{3})+\.\d*|(?:,\d{3}){2,})"
_POINT_GROUPS = r"[+-]?\d{1,3}(?:(?:\.\d{3})+,\d+|(?:\.\d{3}){2,})"
_SPACE = "[\\s'\u2019]"  # the Swiss write an apostrophe
_SPACE_GROUPS = rf"[+-]?\d{{1,3}}(?:{_SPACE}\d{{3}})+(?:[.,]\d+)?"
_ONE_GROUP = r"[+-]?[1-9]\d{0,2}%s\d{3}"

EVENT_REMEDY = (
    "Flags are 1 for an event and 0 for censoring. For other codes, say which mean an event "
    "with `event_values`, in `as_cohort` or `CohortTransformer`."
)


def kind_of(column: pd.Series) -> str:
    """One of "number", "flag", "timedelta", "date" and "text" (which covers mixtures)."""
    if is_categorical(column):
        column = column.astype(object)
    kinds = {"f": "number", "i": "number", "u": "number", "b": "flag"}
    kinds |= {"m": "timedelta", "M": "date"}
    if column.dtype.kind in kinds:
        return kinds[column.dtype.kind]
    inferred = types.infer_dtype(column.dropna())
    if inferred == "complex":
        raise ValueError("Complex data not supported: durations are real numbers.")
    if inferred.startswith("timedelta"):
        return "timedelta"
    if inferred.startswith(("date", "period")):
        return "date"
    return "flag" if inferred == "boolean" else "text"


def as_text(column: pd.Series) -> pd.Series:
    """Stripped strings, with the empty string for every kind of missing value."""
    cells = column.astype(object).where(column.notna(), "")
    text = pd.Series([str(cell).strip() for cell in cells], dtype=object)
    return text.mask(text.str.casefold().isin(_MISSING_WORDS), "")


def as_floats(column: pd.Series) -> FloatArray:
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "fiub":
        return column.to_numpy(dtype=float, copy=True)
    return column.astype(object).where(column.notna(), np.nan).to_numpy(dtype=float, copy=True)


def parse_numbers(text: pd.Series) -> FloatArray:
    """Read each cell that has one possible meaning; the others become NaN."""
    spaced = text.str.fullmatch(_SPACE_GROUPS)
    if spaced.any():
        text = text.mask(spaced, text.str.replace(_SPACE, "", regex=True))
    grouped = text.str.fullmatch(_POINT_GROUPS)
    if grouped.any():  # which shows what a lone point means
        grouped |= text.str.fullmatch(_ONE_GROUP % r"\.")
        text = text.mask(grouped, text.str.replace(".", "", regex=False))
    if text.str.contains(",", regex=False).any():
        text = text.mask(text.str.fullmatch(_COMMA_GROUPS), text.str.replace(",", ""))
        # "1,234" is a fraction or a thousand. Only the rest of the column can tell.
        unclear = text.str.fullmatch(_ONE_GROUP % ",")
        decimal_commas = (text.str.contains(",") & ~unclear).any()
        if decimal_commas:
            has_points = text.str.contains(".", regex=False).any()
            unclear = (unclear & has_points) | text.str.fullmatch(_ONE_GROUP % r"\.")
        text = text.mask(unclear, "").str.replace(",", ".")
    return np.array([_float_or_nan(cell) for cell in text], dtype=float)


def _float_or_nan(cell: str) -> float:
    try:
        return np.nan if "_" in cell else float(cell)
    except ValueError:
        return np.nan


def read_numbers(column: pd.Series, name: str, checks: RowChecks) -> FloatArray:
    kind = kind_of(column)
    if kind == "number":
        return as_floats(column)
    if kind != "text":
        remedy = " Map dates as `onset`, `recruitment` or `exit`." if kind == "date" else ""
        raise ValueError(f"{name} must hold numbers, but holds {kind}s.{remedy}")
    text = as_text(column)
    numbers = parse_numbers(text)
    unread = np.isnan(numbers) & (text != "").to_numpy() & checks.valid
    if unread.any():
        cell = text[unread].iloc[0]
        remedy = "Convert the column to numbers, with a point for decimals and no other marks."
        if pd.Series([cell]).str.fullmatch(_ONE_GROUP % "[.,]").item():
            remedy += " The mark may be for thousands; `read_csv` takes `decimal` and `thousands`."
        checks.reject(
            unread,
            f"{name} holds text that is not clearly a number, such as {cell!r},",
            f"{remedy} {DECLARE_MISSING}",
        )
    pointed = text.str.contains(".", regex=False) & (np.abs(numbers) < 1000)
    written = pointed & np.array([isinstance(cell, str) for cell in column], dtype=bool)
    if written.any() and text[pointed].str.fullmatch(_ONE_GROUP % r"\.").all():
        _warn_of_point(name, repr(text[written].iloc[0]))
    return numbers


def _warn_of_point(name: str, example: str) -> None:
    warn(
        f"{name} holds {example}, and the point is read as a decimal point. It may mark thousands. "
        "If it does, read the file with `thousands='.', decimal=','`.",
        TableLayoutWarning,
    )


def warn_of_lost_thousands(column: pd.Series, numbers: FloatArray, name: str) -> None:
    """A reader of files turns 950 and 1.200 into large whole numbers beside small fractions."""
    if not 100 <= np.fmax.reduce(numbers, initial=0) < 1000 or kind_of(column) != "number":
        return
    fractional = numbers > np.floor(numbers)
    small = numbers[fractional]
    if small.size == 0 or small.min() < 1 or small.max() >= 40:
        return
    # True fractions would be tenths or quarters, or would come among the larger values too.
    whole, thousands = numbers[~fractional & (numbers >= 0)], 1000 * small
    plausible = np.allclose(thousands, np.round(thousands), rtol=1e-7) and np.any(
        (np.round(thousands) % 100 > 0) & (small % 0.25 > 0)
    )
    if plausible and whole.size and 5 * small.max() < np.quantile(whole, 0.75):
        _warn_of_point(name, f"{small.max():.3f} beside whole numbers up to {whole.max():g}")


def read_durations(column: pd.Series, name: str, checks: RowChecks, unit: str) -> FloatArray:
    """Numbers as they are; timedeltas in `unit`, whatever resolution they are stored in."""
    if kind_of(column) != "timedelta":
        return read_numbers(column, name, checks)
    if not isinstance(column.dtype, np.dtype):
        column = column.astype(object)
    return pd.to_timedelta(column).to_numpy() / np.timedelta64(1, "us") / UNITS[unit]


def as_code(value: object) -> float | str:
    """A cell in the form that codes are compared in: 2, 2.0 and " 2" agree, as do cases."""
    text = unicodedata.normalize("NFKC", str(value)).strip().casefold()
    if text in ("true", "false"):
        return float(text == "true")
    if text in _MISSING_WORDS:
        return ""
    number = _float_or_nan(text.replace(",", "."))
    return text if np.isnan(number) else number


def warn_of_twins(labels: list[Any], name: str, kind: str) -> None:
    """Warn where two of the distinct `labels`, each one of this `kind`, look like one mistyped."""
    apart = (_BETWEEN_DIGITS.sub("_", str(label).casefold()) for label in labels)
    spellings = [_STRAY.sub("", label).rstrip(".") for label in apart]
    counts = Counter(spellings)
    if twins := [label for label, own in zip(labels, spellings, strict=True) if counts[own] > 1]:
        warn(
            f"{name} has the labels {listed(twins[:6])}, which differ only in case, spaces or "
            f"stray marks. Each is a {kind} of its own. If they are one, spell them alike.",
            CategoryWarning,
        )


def as_list(codes: Any) -> list[Any]:
    """An argument that takes one code or several."""
    return list(codes) if isinstance(codes, Iterable) and not isinstance(codes, str) else [codes]


def one_per_row(data: Any, name: str, checks: RowChecks) -> pd.Series:
    frame = as_frame(data)
    if frame.shape != (checks.valid.size, 1):
        raise ValueError(
            f"`{name}` must have one value for each of the {checks.valid.size} rows of `X`; got "
            f"shape {frame.shape}. If an earlier step drops rows, keep it in `X` as a column."
        )
    return frame.iloc[:, 0]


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


def read_weights(column: pd.Series, name: str, checks: RowChecks) -> FloatArray:
    flags = kind_of(column) == "flag"
    weights = as_floats(column) if flags else read_numbers(column, name, checks)
    checks.reject(np.isnan(weights), f"{name} is missing")
    checks.reject((weights < 0) | np.isinf(weights), f"{name} is negative or infinite")
    return weights


def zero_weight_rows(frame: pd.DataFrame, position: int | None) -> BoolArray:
    """The rows outside a subpopulation, given the `position` of any `sampling_weight`."""
    if position is None:
        return np.zeros(len(frame), dtype=bool)
    lenient = RowChecks(frame.index, drop=True)  # the weights' own reading refuses a fault
    return read_weights(frame.iloc[:, position], "`sampling_weight`", lenient) == 0


def read_sample_weight(sample_weight: Any, checks: RowChecks) -> FloatArray:
    if np.isscalar(sample_weight):
        sample_weight = np.full(checks.valid.size, sample_weight)
    column = one_per_row(sample_weight, "sample_weight", checks)
    return read_weights(column, "`sample_weight`", checks)
