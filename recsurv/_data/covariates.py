"""The two sides of a regression: covariates in `X`, and a cohort in `y`."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.exceptions import DataConversionWarning
from sklearn.utils.validation import check_is_fitted, validate_data

from recsurv._data import tables, values
from recsurv._data.checks import RowChecks
from recsurv._utils.arguments import listed
from recsurv._utils.typing import FloatArray, TableLike
from recsurv._utils.warnings import DataWarning, warn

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


def _refuse_text_and_dates(X: TableLike) -> None:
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


class Subjects(NamedTuple):
    """The subjects that a regression is fitted to, or asked about."""

    covariates: FloatArray
    labels: pd.Index


def feature_names(estimator: Any) -> np.ndarray:
    default = np.array([f"x{k}" for k in range(estimator.n_features_in_)], dtype=object)
    return getattr(estimator, "feature_names_in_", default)


def read_subjects(estimator: Any, X: TableLike, *, fitting: bool = False) -> Subjects:
    """Read the covariates as numbers. A fit records their names, and later calls check them."""
    if not fitting:
        check_is_fitted(estimator)
    X = pd.DataFrame(X) if isinstance(X, dict) and not sparse.issparse(X) else X
    _refuse_text_and_dates(X)
    covariates = validate_data(
        estimator, X, reset=fitting, accept_sparse=True, dtype=np.float64, ensure_all_finite=False
    )
    covariates = covariates.toarray() if sparse.issparse(covariates) else covariates
    labels = X.index if isinstance(X, pd.DataFrame) else pd.RangeIndex(len(covariates))
    missing = ~np.isfinite(covariates)
    RowChecks(labels).reject(
        np.count_nonzero(missing, axis=1) > 0,
        f"A covariate ({listed(feature_names(estimator)[missing.any(axis=0)])}) is NaN or infinite",
        "Impute it, as with `SimpleImputer`, or remove those rows from both `X` and `y`.",
    )
    return Subjects(covariates, labels)
