"""One column's cells as numbers, durations or flags."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from recsurv._data import tables, values
from recsurv._data.checks import RowChecks
from recsurv._utils.arguments import listed
from recsurv._utils.typing import FloatArray
from recsurv._utils.warnings import DataWarning, warn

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

_MISSING_WORDS = ("", ".", "na", "n/a", "nan", "nat", "none", "null", "<na>")
_COMMA_GROUPS = r"[+-]?\d{1,3}(?:(?:,\d{3})+\.\d*|(?:,\d{3}){2,})"
_POINT_GROUPS = r"[+-]?\d{1,3}(?:\.\d{3})+,\d+"
_SPACE_GROUPS = r"[+-]?\d{1,3}(?:\s\d{3})+(?:[.,]\d+)?"
_ONE_GROUP = r"[+-]?[1-9]\d{0,2}%s\d{3}"


def kind_of(column: pd.Series) -> str:
    """One of "number", "flag", "timedelta", "date" and "text" (which covers mixtures)."""
    if isinstance(column.dtype, pd.CategoricalDtype):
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
    if inferred.startswith("date"):
        return "date"
    return "flag" if inferred == "boolean" else "text"


def as_text(column: pd.Series) -> pd.Series:
    """Stripped strings, with the empty string for every kind of missing value."""
    cells = column.astype(object).where(column.notna(), "")
    text = pd.Series([str(cell).strip() for cell in cells], dtype=object)
    return text.mask(text.str.casefold().isin(_MISSING_WORDS), "")


def _as_floats(column: pd.Series) -> FloatArray:
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "fiub":
        return column.to_numpy(dtype=float, copy=True)
    return column.astype(object).where(column.notna(), np.nan).to_numpy(dtype=float, copy=True)


def parse_numbers(text: pd.Series) -> FloatArray:
    """Read each cell that has one possible meaning; the others become NaN."""
    spaced = text.str.fullmatch(_SPACE_GROUPS)
    if spaced.any():
        text = text.mask(spaced, text.str.replace(r"\s", "", regex=True))
    if text.str.contains(",", regex=False).any():
        text = text.mask(text.str.fullmatch(_COMMA_GROUPS), text.str.replace(",", ""))
        text = text.mask(text.str.fullmatch(_POINT_GROUPS), text.str.replace(".", "", regex=False))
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
        return _as_floats(column)
    if kind != "text":
        remedy = " Map dates as `onset`, `recruitment` or `exit`." if kind == "date" else ""
        raise ValueError(f"{name} must hold numbers, but holds {kind}s.{remedy}")
    text = as_text(column)
    numbers = parse_numbers(text)
    unread = np.isnan(numbers) & (text != "").to_numpy()
    if unread.any():
        checks.reject(
            unread,
            f"{name} holds text that is not clearly a number, such as {text[unread].iloc[0]!r},",
            "Convert the column to numbers, with a point for decimals and no other marks.",
        )
    return numbers


def read_durations(column: pd.Series, name: str, checks: RowChecks, unit: str) -> FloatArray:
    """Numbers as they are; timedeltas in `unit`, whatever resolution they are stored in."""
    if kind_of(column) != "timedelta":
        return read_numbers(column, name, checks)
    if not isinstance(column.dtype, np.dtype):
        column = column.astype(object)
    return pd.to_timedelta(column).to_numpy() / np.timedelta64(1, "us") / UNITS[unit]


def _code(value: object) -> float | str:
    """A cell in the form that codes are compared in: 2, 2.0 and " 2" agree, as do cases."""
    text = str(value).strip().casefold()
    if text in ("true", "false"):
        return float(text == "true")
    if text in _MISSING_WORDS:
        return ""
    number = _float_or_nan(text.replace(",", "."))
    return text if np.isnan(number) else number


def read_flags(column: pd.Series, name: str, checks: RowChecks, remedy: str) -> FloatArray:
    """Read 1, 0 or NaN for missing. Any other code is refused for the whole column."""
    if kind_of(column) in ("number", "flag"):
        plain = _as_floats(column)
        if np.all((plain == 0) | (plain == 1) | np.isnan(plain)):
            return plain
    rows, values = pd.factorize(column)
    codes = [_code(value) for value in values]
    flags = np.array([code if code in (0, 1) else np.nan for code in codes] + [np.nan])
    foreign = np.array([code not in (0, 1, "") for code in codes] + [False])
    if foreign.any():
        # Dropping such rows would turn a 1/2 coding into a cohort of its censored subjects.
        fault = f"{name} holds {listed(values[:6].tolist())}, so is neither 0 nor 1"
        RowChecks(checks.index).reject(foreign[rows], fault, remedy)
    return flags[rows]


def read_event_codes(column: pd.Series, name: str, event_values: Any, *, check: bool) -> FloatArray:
    """Flag the cells among `event_values`. With `check`, one of those must occur."""
    many = isinstance(event_values, Iterable) and not isinstance(event_values, str)
    wanted = {_code(value) for value in (event_values if many else [event_values])}
    rows, values = pd.factorize(column)
    codes = [_code(value) for value in values]
    if check and codes and not wanted.intersection(codes):
        found = (
            f"`event_values={event_values!r}` never occurs in {name}, "
            f"which holds {listed(values[:6].tolist())}."
        )
        if len(codes) > 1:
            raise ValueError(f"{found} Give the code or codes that mean an event.")
        warn(f"{found} Every row counts as censored.", DataWarning)
    flags = [np.nan if code == "" else float(code in wanted) for code in codes]
    return np.array([*flags, np.nan])[rows]


def read_weights(column: pd.Series, name: str, checks: RowChecks) -> FloatArray:
    flags = kind_of(column) == "flag"
    weights = _as_floats(column) if flags else read_numbers(column, name, checks)
    checks.reject(np.isnan(weights), f"{name} is missing")
    checks.reject((weights < 0) | np.isinf(weights), f"{name} is negative or infinite")
    return weights


def one_per_row(data: Any, name: str, checks: RowChecks) -> pd.Series:
    frame = tables.as_frame(data)
    if frame.shape != (checks.valid.size, 1):
        raise ValueError(
            f"`{name}` must have one value for each of the {checks.valid.size} rows of `X`; got "
            f"shape {frame.shape}. If an earlier step drops rows, keep it in `X` as a column."
        )
    return frame.iloc[:, 0]


def read_sample_weight(sample_weight: Any, checks: RowChecks) -> FloatArray:
    if np.isscalar(sample_weight):
        sample_weight = np.full(checks.valid.size, sample_weight)
    column = one_per_row(sample_weight, "sample_weight", checks)
    return values.read_weights(column, "`sample_weight`", checks)
