"""Reading weights, and telling survey weights from counts of subjects."""

from typing import Any

import numpy as np
import pandas as pd

from recsurv._data.checks import RowChecks, name_rows
from recsurv._data.values import as_floats, kind_of, one_per_row, read_numbers
from recsurv._utils.typing import BoolArray, FloatArray
from recsurv._utils.warnings import DataWarning, warn

#: Fewer rows may be grouped data, and smaller weights may be repeats of a subject's values.
_MIN_ROWS_OF_A_SURVEY, _MIN_SURVEY_WEIGHT = 20, 30
#: In a frequency table, the logs of neighbouring counts are more correlated than this. Among
#: twenty weights that have nothing to do with the durations, that happens about once in a hundred.
_SMOOTH_COUNTS = 0.5
_REMEDY = (
    "These weights count subjects, and set the sample size. Survey weights belong in a "
    "`sampling_weight` column."
)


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


def warn_of_survey_weights(
    count: FloatArray, keys: list[np.ndarray], index: pd.Index, *, named_frequency: bool
) -> None:
    """Warn of counts that are fractional, or large with no sign of being a frequency table.

    `keys` are the columns that tell rows apart, with the duration first. Counts that were
    `named_frequency` are doubted only if hundreds share each of some finely measured durations.
    """
    fractional = np.abs(count - np.round(count)) > 1e-6
    if fractional.any():
        rows = name_rows(fractional, index)
        warn(
            f"`frequency` or `sample_weight` is not a whole number in {rows}. {_REMEDY}",
            DataWarning,
        )
        return
    if count.max(initial=0) < _MIN_SURVEY_WEIGHT:
        return
    counted = count > 0
    count, keys = count[counted], [key[counted] for key in keys]
    least = _MIN_SURVEY_WEIGHT * (10 if named_frequency else 1)
    if count.size < _MIN_ROWS_OF_A_SURVEY or np.median(count) < least:
        return
    logs = np.log(count[np.lexsort(keys)])
    logs -= logs.mean()
    constant = np.ptp(count) == 0
    if not constant and logs[1:] @ logs[:-1] > _SMOOTH_COUNTS * logs @ logs:
        return
    if named_frequency and (constant or not _is_finely_measured(keys[0])):
        return
    name, true_counts = (
        ("frequency", "")
        if named_frequency
        else ("sample_weight", " True counts may go in a `frequency` column.")
    )
    warn(
        f"By `{name}`, these {count.size:,} rows are {count.sum():,.0f} subjects, and intervals "
        f"and p-values will be as sure as that. {_REMEDY}{true_counts}",
        DataWarning,
    )


def _is_finely_measured(times: FloatArray) -> bool:
    """Whether most of the values that could have been recorded between the quartiles are absent."""
    distinct = np.unique(times[np.isfinite(times)])
    gaps = np.diff(distinct[distinct.size // 4 : distinct.size * 3 // 4])
    return gaps.size > 5 and bool(gaps.mean() > 10 * gaps.min())
