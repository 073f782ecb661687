"""The two sides of a regression: covariates in `X`, and a cohort in `y`."""

from typing import Any

import numpy as np
import pandas as pd
from sklearn.exceptions import DataConversionWarning

from recsurv._arguments import listed
from recsurv._typing import FloatArray, TableLike
from recsurv._warnings import DataWarning, warn
from recsurv.cohort import tables, values
from recsurv.cohort.checks import RowChecks

_OUTCOMES = ("time", "forward", "exit", "event")


def outcome_table(y: TableLike) -> pd.DataFrame:
    """`y` as a cohort's table. Besides the usual forms, it may be scikit-survival's array: a
    boolean field of events and then a field of times, under any names.
    """
    if y is None:
        raise ValueError(
            "This estimator requires y to be passed, but the target y is None. Give the "
            "covariates as `X`, and the cohort as `y`."
        )
    frame = tables.as_frame(y, keep_name=True)
    dtype = getattr(y, "dtype", None)
    if isinstance(dtype, np.dtype) and len(dtype.names or ()) == 2 and dtype[0].kind == "b":
        flag, duration = (tables.role_of(name) for name in frame.columns)
        return frame.set_axis([flag or "event", duration or "time"], axis=1)
    unnamed = all(isinstance(label, int | np.integer) for label in frame.columns)
    if unnamed and frame.shape[1] == 2 and (frame.isin([0, 1]).all() & (frame == 1).any()).any():
        raise ValueError(
            "Two plain columns of `y` are read as `entry`, `time`, but one holds only 0 and 1. "
            "Name the columns: `time` and `event`, or `entry` and `time`."
        )
    if unnamed and isinstance(y, np.ndarray) and y.shape[1:] == (1,):
        warn(
            "A column-vector y was passed when a 1d array was expected. It is read as `time`.",
            DataConversionWarning,
        )
    return frame


def refuse_text_and_dates(X: TableLike) -> None:
    """Say which columns need encoding, where a conversion to numbers would only fail."""
    if not hasattr(X, "columns"):
        return
    frame = tables.as_frame(X)
    odd = [label for label, column in frame.items() if not _is_numeric(column)]
    if odd:
        raise ValueError(
            f"Covariates must be numbers, and {listed(odd)} cannot be read as such. Encode "
            "categories with `OneHotEncoder(drop='first')` in a `ColumnTransformer`, or with "
            "`pandas.get_dummies`, and turn dates into numbers."
        )


def _is_numeric(column: pd.Series) -> bool:
    kind = values.kind_of(column)
    if kind != "text":
        return kind in ("number", "flag")
    return bool(pd.to_numeric(column.dropna().astype(object), errors="coerce").notna().all())


def refuse_missing(covariates: FloatArray, names: Any, index: pd.Index) -> None:
    missing = ~np.isfinite(covariates)
    RowChecks(index).reject(
        np.count_nonzero(missing, axis=1) > 0,
        f"A covariate ({listed(names[missing.any(axis=0)])}) is NaN or infinite",
        "Impute it, as with `SimpleImputer`, or remove those rows from both `X` and `y`.",
    )


def _is_shuffle(first: pd.Index, second: pd.Index) -> bool:
    return first.is_unique and first.nlevels == second.nlevels and bool(first.isin(second).all())


def warn_of_mismatch(X: TableLike, y: TableLike, cohort: pd.DataFrame) -> None:
    """Two slips that would fit without complaint: rows out of step, and an outcome left in `X`."""
    labelled = isinstance(X, pd.DataFrame) and isinstance(y, pd.DataFrame | pd.Series)
    if labelled and not X.index.equals(y.index) and _is_shuffle(X.index, y.index):
        warn(
            "`X` and `y` have the same index in different orders, and rows are paired by "
            "position. To pair them by label, pass `y.loc[X.index]`.",
            DataWarning,
        )
    shared = [
        label
        for label in getattr(X, "columns", ())
        if tables.role_of(label) in _OUTCOMES and label in cohort.columns
    ]
    if shared:
        warn(
            f"`X` holds {listed(shared)}, which `y` gives as the outcome. Leave only the "
            "covariates in `X`.",
            DataWarning,
        )
