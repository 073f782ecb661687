"""Tables that were misread: totals, titles, wrong separators, and columns that lost their names."""

import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd

from recsurv._io import tables
from recsurv._io.containers import as_frame
from recsurv._io.durations import Columns
from recsurv._io.values import as_code, kind_of
from recsurv._utils import thresholds
from recsurv._utils.typing import BoolArray, FloatArray
from recsurv._utils.validation import RowChecks, warn
from recsurv.exceptions import TableLayoutWarning

_TOTAL = re.compile(
    r"\W*(grand |sub)?(totals?|totale|totaal|totalt|sum|summe|summa|suma|soma|somme|gesamt(summe)?"
    r"|insgesamt|razem|mean|average|итого|всего|合計|合计|总计)\W*",
    re.IGNORECASE,
)
_REMOVE_TOTAL = "A total is no subject. Remove the row, as with `skipfooter=1` in `read_csv`."
_SHIFTED = (
    "The last column is empty. If the file's rows end in a separator, its columns have shifted; "
    "pass `index_col=False` to `read_csv`."
)
_ROWS_OF_A_MARGIN = 5  # where titles and totals are looked for
#: In fewer rows than this, one value may be the sum of the others by chance.
_MIN_ROWS_FOR_A_SUM = 10
_SEPARATORS = {";": "';'", "\t": r"'\t'", "|": "'|'", ",": "','"}


def reject_blank_rows(frame: pd.DataFrame, checks: RowChecks) -> None:
    if frame.shape[1] > 1:
        blank = frame.isna().all(axis=1).to_numpy()
        checks.reject(blank, "Every cell is missing", "Remove blank rows with `dropna(how='all')`.")


def reject_labelled_totals(frame: pd.DataFrame, read: Iterable[int], checks: RowChecks) -> None:
    """A last row called "Total" is one, unless its numbers in the columns to be `read` deny it."""
    texts = [k for k, kind in enumerate(frame.dtypes) if kind.kind in "OU"]
    if len(frame) < 3 or (not texts and frame.index.dtype.kind != "O"):
        return
    margin = max(len(frame) - _ROWS_OF_A_MARGIN, 2)
    totals, label = np.zeros(len(frame), dtype=bool), ""
    for column in [frame.index, *(frame.iloc[:, k].array for k in texts)]:
        for row, cell in enumerate(column[margin:], margin):
            named = isinstance(cell, str) and _TOTAL.fullmatch(cell)
            if named and cell not in set(map(str, column[:row])):
                above = frame.iloc[np.append(np.flatnonzero(~totals[:row]), row)]
                if any(_sums_up(above.iloc[:, k]) for k in read):
                    totals[row], label = True, cell
    checks.reject(totals, f"The table has a total, {label!r},", _REMOVE_TOTAL)


def _sums_up(column: pd.Series) -> bool:
    """Whether the last cell is the sum or the mean of the others, or is not a number at all."""
    if kind_of(column) in ("date", "timedelta"):
        return bool(pd.isna(column.iloc[-1]))
    numbers = pd.to_numeric(column.astype(object), errors="coerce").astype(float)
    above, last = numbers.iloc[:-1], numbers.iloc[-1]
    return bool(np.isnan(last) or np.isclose(last, [above.sum(), above.mean()], rtol=1e-3).any())


def reject_sum(values: FloatArray, name: str, checks: RowChecks) -> None:
    """A value that dwarfs the others, and equals their sum, is a total with no label."""
    if values.size <= _MIN_ROWS_FOR_A_SUM:
        return
    largest = np.fmax.reduce(values)
    total = values.sum()
    total = np.nansum(values) if np.isnan(total) else total
    if 0 < largest < np.inf and abs(total - 2 * largest) < 1e-5 * largest:
        sums = values > largest / 3
        if sums.sum() == 1:
            checks.reject(sums, f"{name} is the total of all the other rows", _REMOVE_TOTAL)


def warn_of_lone_column(frame: pd.DataFrame, column: pd.Series, name: str) -> None:
    """Two ways in which a file of one column is misread with no error."""
    if frame.shape[1] != 1:
        return
    header, index = frame.columns[0], frame.index
    if isinstance(header, str) and isinstance(as_code(header), float) and header != "0":
        warn(
            f"The column's name, {header!r}, is a number. If the file has no header, its first row "
            "was lost; read it with `header=None`.",
            TableLayoutWarning,
        )
    if index.name is not None or not _repeats_at_random(index):
        return
    if kind_of(column) != "number" or (column.dropna() % 1).any():
        return
    # A resample repeats its labels too, but each with one value.
    if column.groupby(level=0).nunique(dropna=False).gt(1).mean() > 0.2 or column.isna().any():
        warn(
            f"{name} holds whole numbers on an index that repeats. That is what `read_csv` makes "
            "of decimal commas: 2,5 becomes 5 with the label 2. If so, read the file with "
            "`sep=';', decimal=','`. If not, use `reset_index(drop=True)`.",
            TableLayoutWarning,
        )


@contextmanager
def naming_layout_faults(frame: pd.DataFrame) -> Iterator[None]:
    """Begin any refusal with its likely cause, if the file was not split into its true cells."""
    index = frame.index
    if _may_be_shifted(frame) and (index.dtype.kind == "f" or _repeats_at_random(index)):
        warn(_SHIFTED, TableLayoutWarning)  # such a table may be read with no error at all
    try:
        yield
    except ValueError as error:
        if not (cause := _layout_fault(frame)):
            raise
        raise ValueError(f"{cause} As it stands: {error}") from None


def _repeats_at_random(index: pd.Index) -> bool:
    """Tables that were joined repeat their labels too, but in runs."""
    return index.dtype.kind == "i" and not index.is_unique and np.mean(np.diff(index) == 1) <= 0.5


def _may_be_shifted(frame: pd.DataFrame) -> bool:
    """If the rows have a cell more than the header, `read_csv` makes the first one the index."""
    labelled = frame.index.name is None and not frame.index.equals(pd.RangeIndex(len(frame)))
    if not (labelled and frame.shape[1] > 1 and len(frame) > 3):
        return False
    return frame.dtypes.iloc[-1].kind == "f" and bool(frame.iloc[:, -1].isna().all())


def _layout_fault(frame: pd.DataFrame) -> str:
    if frame.empty or not all(isinstance(label, str) for label in frame.columns):
        return ""
    header, first = frame.columns[0], frame.iloc[:, 0]
    title = "The file seems to have a title above its header; pass `skiprows` to `read_csv`."
    titled, top = _has_title(frame), first.head(_ROWS_OF_A_MARGIN)
    for mark, spelled in _SEPARATORS.items() if frame.shape[1] == 1 else ():
        in_cells = mark != "," and sum(mark in f"{label}{cell}" for label, cell in top.items()) > 1
        if in_cells or (mark in header and not titled):
            return f"{title} " * titled + (
                f"The file's columns seem to be separated by {spelled}; pass `sep={spelled}` to "
                "`read_csv`, and `decimal=','` if it has decimal commas."
            )
    if titled:
        return title
    if first.dtype.kind in "OU" and (first.astype(str) == header).any():
        return "The header is repeated among the rows; remove those rows."
    return _SHIFTED * _may_be_shifted(frame)


def _has_title(frame: pd.DataFrame) -> bool:
    """A title becomes the header, with the other names blank or the other columns as an index."""
    header, last = frame.columns[0], frame.iloc[:, -1]
    words = [
        cell
        for cell in last.head(_ROWS_OF_A_MARGIN)
        if isinstance(cell, str) and cell[:1].isalpha()
    ]
    if frame.shape[1] > 1:
        return bool(words) and all(name.startswith("Unnamed: ") for name in frame.columns[1:])
    if not words or any(mark in header for mark in ";\t|"):
        return False
    spilled = not isinstance(frame.index, pd.RangeIndex) and frame.index.dtype.kind == "O"
    above_numbers = " " in header and str(last.iloc[-1])[:1].isdigit()
    return spilled or above_numbers or any(map(tables.role_of, words))


def warn_if_ambiguous(
    data: Any,
    frame: pd.DataFrame,
    columns: Columns,
    events: BoolArray | None,
    *,
    intervals: bool,
    length_biased: bool,
) -> None:
    """Say how `columns` were read by position. The flags are those of the `CohortFormat`."""
    if frame.shape[1] == 1:
        if not (intervals and length_biased):
            return
        # A matrix, or a name that scikit-learn made, shows that the true name was lost. Other plain
        # durations are doubted only if they look like recurrence times.
        is_matrix, times = isinstance(data, np.ndarray) and data.ndim == 2, columns["time"]
        lost_name = is_matrix or re.fullmatch(r"x\d+|.+__.+", str(frame.columns[0]))
        if not (lost_name or np.mean(times <= np.median(times) / 4) > thresholds.COMMON_NEAR_ZERO):
            return
        reading = "A column with no cohort's name is read as `time`, a length-biased lifetime"
        others = "`backward` or `forward`"
    else:
        reading = "The first two unnamed columns are read as `entry` and `time`"
        entry = columns["entry"]
        time = columns["time"]
        many = len(frame) >= thresholds.MIN_UNNAMED_ROWS
        flags_differ = events is not None and (frame.shape[1] == 2 or not events.all())
        one_width = many and np.allclose(time - entry, time[0] - entry[0], atol=0)
        if (intervals and not flags_differ) or one_width:
            others = "`time_lower` and `time_upper`"
        elif many and time.min() > entry.max() > 2 * entry.min():
            others = "a duration and its weight"
        else:
            return
    warn(
        f"{reading}, and not as {others}. Name the columns to say which is meant. "
        f"{tables.KEEP_NAMES}",
        TableLayoutWarning,
    )


@contextmanager
def pointing_to_regressions(X: Any, y: Any) -> Iterator[None]:
    """For an estimator of one curve: end a refusal so, if `X` may hold covariates."""
    try:
        yield
    except ValueError as error:
        if type(error) is not ValueError or not _may_be_covariates(X, y):
            raise
        raise ValueError(
            f"{error} This estimator fits one curve, and takes the durations as `X`. If `X` holds "
            "covariates, use a regression: AcceleratedFailureTime, ProportionalHazards or "
            "CoxRegression, with the cohort as `y`."
        ) from None


def _may_be_covariates(X: Any, y: Any) -> bool:
    """No column is named as a duration; and there are too many, or `y` is no list of flags."""
    try:
        frame, outcome = as_frame(X), as_frame([0] if y is None else y)
    except (TypeError, ValueError):
        return False
    many = frame.shape[1] > 3 or not tables.is_read_by_position(frame)
    flags = outcome.shape[1] == 1 and outcome.iloc[:, 0].astype(str).nunique() <= 3
    return not tables.has_durations(frame) and (many or not flags)
