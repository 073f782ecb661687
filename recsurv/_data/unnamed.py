"""Columns that were read by position, where an estimator could have taken them in another way."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from recsurv._data import tables
from recsurv._data.containers import as_frame
from recsurv._data.reader import CohortColumns
from recsurv._utils.typing import FloatArray
from recsurv._utils.warnings import DataWarning, warn

#: Recurrence times have a falling density, so an eighth or more are below a quarter of their
#: median. Of length-biased exponential lifetimes, a fifteenth are. This lies between.
_COMMON_NEAR_ZERO = 0.095
#: In fewer rows, every exit may follow every entry by chance.
_MIN_ROWS = 20


def warn_if_ambiguous(
    data: Any, table: CohortColumns, *, intervals: bool, length_biased: bool
) -> None:
    """Say how the columns were read. The flags are those of the estimator's `CohortFormat`."""
    frame = table.frame
    if not tables.is_read_by_position(frame):
        return
    if frame.shape[1] == 1:
        if not (intervals and length_biased and _may_be_recurrence_times(data, table)):
            return
        reading = "A column with no cohort's name is read as `time`, a length-biased lifetime"
        others = "`backward` or `forward`"
    else:
        reading = "The first two unnamed columns are read as `entry` and `time`"
        entry, time = table.columns["entry"], table.columns["time"]
        flags_differ = table.has_event_flags and (frame.shape[1] == 2 or not table.events().all())
        if (intervals and not flags_differ) or _is_rounding_interval(entry, time):
            others = "`time_lower` and `time_upper`"
        elif entry.size >= _MIN_ROWS and time.min() > entry.max() > 2 * entry.min():
            others = "a duration and its weight"
        else:
            return
    warn(
        f"{reading}, and not as {others}. Name the columns to say which is meant. "
        f"{tables.KEEP_NAMES}",
        DataWarning,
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


def _may_be_recurrence_times(data: Any, table: CohortColumns) -> bool:
    """A matrix, or a name that scikit-learn made, shows that the true name was lost. Other plain
    durations are doubted only if they look like recurrence times.
    """
    is_matrix = isinstance(data, np.ndarray) and data.ndim == 2
    if is_matrix or re.fullmatch(r"x\d+|.+__.+", str(table.frame.columns[0])):
        return True
    times = table.columns["time"]
    return bool(np.mean(times <= np.median(times) / 4) > _COMMON_NEAR_ZERO)


def _is_rounding_interval(lower: FloatArray, upper: FloatArray) -> bool:
    return lower.size >= _MIN_ROWS and bool(np.allclose(upper - lower, upper[0] - lower[0], atol=0))
