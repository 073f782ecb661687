"""Missing covariates, which trees take as a value of their own if the training rows had any."""

from typing import Any

import numpy as np
import pandas as pd

from recsurv._data.checks import name_rows
from recsurv._utils.arguments import listed
from recsurv._utils.arrays import totals_by
from recsurv._utils.typing import FloatArray
from recsurv._utils.warnings import DataWarning, warn

#: It stands for NaN, which would keep equal rows from being sorted together and merged.
MISSING = np.inf
_ROWS_FOR_A_MEDIAN = 5000


def record_fill_values(
    estimator: Any, covariates: FloatArray, names: np.ndarray, weights: FloatArray
) -> None:
    """A typical value of each column in which no row with any weight is missing."""
    rows = np.flatnonzero(weights)
    complete = ~np.any(covariates[rows] == MISSING, axis=0)
    estimator.fill_values_ = np.full(complete.size, np.nan)
    rows = rows[:: rows.size // _ROWS_FOR_A_MEDIAN + 1]
    for k in np.flatnonzero(complete):
        values, place = np.unique(covariates[rows, k], return_inverse=True)
        totals = totals_by(place, weights[rows], values.size)
        middle = np.searchsorted(np.cumsum(totals), totals.sum() / 2)
        typical = np.argmax(totals) if names[k] in estimator.categories_ else middle
        estimator.fill_values_[k] = values[typical]


def mark_missing(
    estimator: Any, covariates: FloatArray, names: np.ndarray, labels: pd.Index, *, fitting: bool
) -> FloatArray:
    """Where the trees learned nothing of a missing value, LightGBM would take it for 0."""
    if not (missing := np.isnan(covariates)).any():
        return covariates
    fill = np.full(names.size, np.nan) if fitting else estimator.fill_values_
    if (unlearned := missing & ~np.isnan(fill)).any():
        warn(
            f"A covariate ({listed(names[unlearned.any(axis=0)])}) is missing in "
            f"{name_rows(unlearned.any(axis=1), labels)}, but in none that the trees were grown "
            "on. Its median or its commonest level stands in.",
            DataWarning,
        )
    return np.where(missing, np.where(np.isnan(fill), MISSING, fill), covariates)
