"""Categorical and text covariates: an indicator column for each level but the first, or codes."""

import re
from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from recsurv._io import values
from recsurv._io.containers import is_categorical, with_categories
from recsurv._utils.typing import FloatArray
from recsurv._utils.validation import RowChecks, listed, name_rows, warn
from recsurv.exceptions import CategoryWarning

#: Text with more distinct values than this is numbers with slips, if most cells are numbers.
_FEW_LEVELS = 10
_MAX_LEVELS = 1000
_DATE = r"\d{4}[-/.]\d\d?[-/.]\d\d?.*|\d\d?[-/.]\d\d?[-/.]\d{2,4}.*"


def find_levels(column: pd.Series, label: Hashable) -> list[Any] | None:
    """The levels that occur, with the reference first; None if the column holds numbers."""
    if is_categorical(column):
        levels = with_categories(column).cat.remove_unused_categories().cat.categories.tolist()
    elif values.kind_of(column) == "text" and not _holds_numbers(column, label):
        levels = sorted({level for level in column.dropna().unique() if _key(level) != ""}, key=str)
        _refuse_if_no_category(levels, len(column), label)
    else:
        return None
    levels = [level.item() if isinstance(level, np.generic) else level for level in levels]
    if len(levels) > _MAX_LEVELS:
        raise ValueError(
            f"The covariate {label!r} has {len(levels):,} levels, over the limit of "
            f"{_MAX_LEVELS:,}. Merge rare levels, or leave it out."
        )
    values.warn_of_twins(levels, f"The covariate {label!r}", "level")
    return levels


def _holds_numbers(column: pd.Series, label: Hashable) -> bool:
    cells = pd.Series(column.dropna().astype(object).unique(), dtype=object)
    text = values.as_text(cells)
    # "1,200" has two readings, but both are numbers. Blank cells are missing ones.
    numeric = np.isfinite(values.parse_numbers(text)) | text.str.fullmatch(r"[+-]?\d[\d.,]*\d")
    numeric &= ~text.str.fullmatch(_DATE)
    if not (numeric | (text == "")).all() or not (numeric.any() or cells.empty):
        return numeric.sum() > max(_FEW_LEVELS, len(cells) / 2)
    codes = all(isinstance(cell, str) for cell in cells) and text.str.fullmatch(r"\d+").all()
    if codes and 2 < len(cells) <= min(_FEW_LEVELS, len(column) / 3):
        warn(
            f"The covariate {label!r} holds the text {listed(sorted(cells))}, and is read as "
            "numbers with one slope. Say which it is with `astype(float)` or `astype('category')`.",
            CategoryWarning,
        )
    return True


def _refuse_if_no_category(levels: list[Any], size: int, label: Hashable) -> None:
    if levels and all(re.fullmatch(_DATE, str(level).strip()) for level in levels):
        fault, remedy = "holds dates", "Turn them into numbers"
    elif len(levels) > max(2 * _FEW_LEVELS, size / 2):
        fault, remedy = f"has {len(levels):,} values in {size:,} rows", "Leave out an identifier"
    else:
        return
    raise ValueError(
        f"The covariate {label!r} {fault}, such as {levels[0]!r}. {remedy}, or if these are "
        "levels, say so with `astype('category')`."
    )


def _key(level: Any) -> Any:
    """Blank text is missing, but "none" and "NA" may be levels."""
    return "" if isinstance(level, str) and not level.strip() else level


def is_indicator(levels: list[Any]) -> bool:
    """Two levels such as 0 and 1 need no new column: as numbers they have the same coefficient."""
    numbers = all(isinstance(level, int | float) for level in levels)
    return len(levels) == 1 or (len(levels) == 2 and numbers and levels[1] - levels[0] == 1)


def indicator_names(label: str, levels: list[Any]) -> list[str]:
    return [label] if is_indicator(levels) else [f"{label}={level}" for level in levels[1:]]


def _positions(column: pd.Series, levels: list[Any], label: Hashable) -> tuple[FloatArray, str]:
    """Each cell's among the levels: NaN if it is missing, and -1 if unseen. Also that fault."""
    rows, cells = pd.factorize(column)
    place = {_key(level): k for k, level in reversed(list(enumerate(levels)))} | {"": np.nan}
    place = {str(level): k for level, k in place.items()} | place  # as a file gives them back
    found = [place.get(_key(cell), place.get(str(cell), -1)) for cell in cells]
    codes = np.array([*found, np.nan], dtype=float)[rows]
    unseen = [cell for cell, code in zip(cells.tolist(), found, strict=True) if code == -1]
    return codes, f"The covariate {label!r} has a level unseen in `fit`, {listed(unseen[:6])},"


def as_codes(
    column: pd.Series, levels: list[Any], label: Hashable, checks: RowChecks
) -> FloatArray:
    """The levels' positions, for trees. An unseen level is missing, with a warning."""
    codes, fault = _positions(column, levels, label)
    if (unseen := (codes == -1) & checks.counted).any():
        warn(
            f"{fault} in {name_rows(unseen, checks.index)}. It is read as missing.", CategoryWarning
        )
    return np.where(codes == -1, np.nan, codes)


def as_indicators(
    column: pd.Series, levels: list[Any], label: Hashable, checks: RowChecks
) -> FloatArray:
    """The indicator columns, with NaN for a missing value. An unseen level is refused."""
    codes, fault = _positions(column, levels, label)
    checks.reject(
        codes == -1,
        fault,
        f"It has no coefficient. The fitted levels are {listed(levels[:20])}; merge rare levels "
        "with others before fitting.",
    )
    if is_indicator(levels):
        first = levels[0] if levels and isinstance(levels[0], int | float) else 0
        return (first + codes)[:, np.newaxis]
    return np.equal.outer(codes, np.arange(1, len(levels))) + 0 * codes[:, np.newaxis]
