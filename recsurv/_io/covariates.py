"""The two sides of a regression: covariates in `X`, and a cohort in `y`."""

from numbers import Number
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.exceptions import DataConversionWarning
from sklearn.utils import get_tags
from sklearn.utils.validation import check_is_fitted, validate_data

from recsurv._io import categories, tables, values
from recsurv._io.containers import as_frame, has_columns, is_unnamed, warn_if_misaligned
from recsurv._io.groups import as_column_names, groups_in_columns
from recsurv._io.slips.numbers import warn_of_codes
from recsurv._io.tables import as_cohort_frame
from recsurv._utils.arrays import extremes, side_by_side, totals_by
from recsurv._utils.typing import BoolArray, FloatArray, IntArray, TableLike
from recsurv._utils.validation import RowChecks, listed, name_rows, warn
from recsurv.exceptions import CovariateWarning

_OUTCOMES = ("time", "forward", "exit", "event")

#: It stands for NaN, which would keep equal rows from being sorted together and merged.
MISSING = np.inf
_ROWS_FOR_A_MEDIAN = 5000


def outcome_table(y: TableLike) -> pd.DataFrame:
    """`y` as a cohort's table. Besides the usual forms, it may be scikit-survival's array: a
    boolean field of events and then a field of times, under any names.
    """
    if y is None:
        raise ValueError(
            "This estimator requires y to be passed, but the target y is None. Give the "
            "covariates as `X`, and the cohort as `y`."
        )
    frame = as_cohort_frame(y, keep_name=True, any_flag=True)
    unnamed = is_unnamed(frame)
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


def warn_of_outcome_in_covariates(estimator: Any, cohort: pd.DataFrame) -> None:
    shared = [
        label
        for label in getattr(estimator, "feature_names_in_", ())
        if label == tables.FROM_MIDPOINTS  # which comes with the intervals of the exit
        or (tables.role_of(label) in _OUTCOMES and label in cohort.columns)
    ]
    if shared:
        warn(
            f"`X` holds {listed(shared)}, which `y` gives as the outcome. Leave only the "
            "covariates in `X`.",
            CovariateWarning,
        )


class Subjects(NamedTuple):
    """The subjects that a regression is fitted to, or asked about."""

    covariates: FloatArray
    labels: pd.Index
    source: Any = None  #: the caller's own `X`

    def warn_if_misaligned(self, argument: str, values: Any) -> None:
        warn_if_misaligned({"`X`": self.source, f"`{argument}`": values})


def _input_names(estimator: Any) -> list[str]:
    default = [f"x{k}" for k in range(estimator.n_features_in_)]
    return list(getattr(estimator, "feature_names_in_", default))


def _grows_trees(estimator: Any) -> bool:
    """Trees take missing values, and a category as one column."""
    return get_tags(estimator).input_tags.allow_nan


def _coefficients(estimator: Any) -> list[tuple[str, str, str]]:
    """For each coefficient: its name, its column of `X`, and a note of any reference level."""
    if _grows_trees(estimator):
        return [(label, label, "") for label in _input_names(estimator)]
    found = []
    for label in np.delete(
        np.array(_input_names(estimator), dtype=object), _strata_positions(estimator)
    ):
        levels = getattr(estimator, "categories_", {}).get(label)
        names = [label] if levels is None else categories.indicator_names(label, levels)
        note = f"against {levels[0]}" if levels and len(levels) > 1 else ""
        found += [(name, label, note) for name in names]
    return found


def coefficient_names(estimator: Any) -> np.ndarray:
    return np.array([name for name, _, _ in _coefficients(estimator)], dtype=object)


def coefficient_columns(estimator: Any) -> np.ndarray:
    """The column of `X` that each coefficient comes from."""
    return np.array([label for _, label, _ in _coefficients(estimator)], dtype=object)


def column_importances(estimator: Any, coef: FloatArray) -> FloatArray:
    """For each column of `X`, the range of its coefficients and 0."""
    place = {label: k for k, label in enumerate(_input_names(estimator))}
    column = [place[label] for label in coefficient_columns(estimator)]
    highest, lowest = np.zeros((2, estimator.n_features_in_))
    np.maximum.at(highest, column, coef)
    np.minimum.at(lowest, column, coef)
    return highest - lowest


def reference_notes(estimator: Any) -> list[str]:
    return [note for _, _, note in _coefficients(estimator)]


def read_subjects(
    estimator: Any, X: TableLike, *, fitting: bool = False, excused: BoolArray | None = None
) -> Subjects:
    """Read the covariates as numbers. A fit records their names and levels, for later calls.

    The `excused` rows have no weight, and may lack theirs. If the estimator has strata, a last
    column holds each subject's.
    """
    if fitting:
        estimator.categories_ = {}
        if hasattr(estimator, "strata"):
            estimator.strata_, estimator._strata_positions = None, []
    else:
        check_is_fitted(estimator)
    stratified = getattr(estimator, "strata" if fitting else "strata_", None) is not None
    codes = None
    if _is_plain_matrix(X) and not (stratified or getattr(estimator, "categories_", None)):
        matrix = validate_data(
            estimator,
            X,
            reset=fitting,
            accept_sparse=True,
            dtype=np.float64,
            ensure_all_finite=False,
        )
        covariates = matrix.toarray() if sparse.issparse(matrix) else matrix
        labels = pd.RangeIndex(len(covariates))
    else:
        frame = as_frame(X.toarray() if sparse.issparse(X) else X)
        validate_data(estimator, frame, reset=fitting, skip_check_array=True)
        if 0 in frame.shape:
            raise ValueError(
                f"`X` has the shape {frame.shape}, while a row and a column are required."
            )
        if excused is not None and excused.size != len(frame):  # the caller refuses a mismatch
            excused = None
        if stratified:
            codes = _read_strata(estimator, frame, excused, fitting=fitting)
        covariates, labels = _encoded(estimator, frame, fitting, excused), frame.index
    if excused is not None and excused.size == len(labels) and excused.any():
        lacking = excused[:, np.newaxis] & (fitting | ~np.isfinite(covariates))
        covariates = np.where(lacking, 0.0, covariates)
    columns, trees = coefficient_columns(estimator), _grows_trees(estimator)
    if (missing := np.isinf(covariates) if trees else ~np.isfinite(covariates)).any():
        faulty = listed(dict.fromkeys(columns[missing.any(axis=0)]))
        remedy = "Replace it by NaN" if trees else "Impute it, as with `SimpleImputer`"
        RowChecks(labels).reject(
            missing.any(axis=1),
            f"A covariate ({faulty}) is {'' if trees else 'NaN or '}infinite",
            f"{remedy}, or remove those rows from both `X` and `y`.",
        )
    if fitting:
        small = np.abs(extremes(covariates)).max(axis=0) < 9
        for k in np.flatnonzero(~small & ~np.isin(columns, list(estimator.categories_) * trees)):
            remedy = "replace it by NaN" + ", and impute it" * (not trees)
            warn_of_codes(
                covariates[:, k].copy(), f"The covariate {columns[k]!r}", labels, None, remedy
            )
    if trees:
        covariates = mark_missing(estimator, covariates, columns, labels, fitting=fitting)
    if codes is not None:
        covariates = np.column_stack([covariates, codes])
    return Subjects(covariates, labels, X)


def _is_plain_matrix(X: TableLike) -> bool:
    """Whether scikit-learn's own conversion reads all there is, or has the right refusal."""
    if sparse.issparse(X):
        return True
    if np.ma.isMaskedArray(X) or isinstance(X, dict) or has_columns(X):
        return False
    array = X if isinstance(X, np.ndarray) else np.asarray(X, dtype=object)
    if array.dtype.names or (array.ndim == 1 and array.size and isinstance(array[0], dict)):
        return False
    if array.ndim != 2 or array.size == 0 or array.dtype.kind in "biufc":
        return True
    if array.dtype.kind != "O":
        return False
    kinds = set(map(type, array.ravel()))
    named_rows = isinstance(X, list | tuple) and hasattr(X[0], "_asdict")
    return any(issubclass(kind, dict | list) for kind in kinds) or (
        all(issubclass(kind, Number) for kind in kinds) and not named_rows
    )


def _encoded(
    estimator: Any, frame: pd.DataFrame, fitting: bool, excused: BoolArray | None
) -> FloatArray:
    checks, blocks = RowChecks(frame.index, excused=excused), [np.empty((len(frame), 0))]
    counted = np.flatnonzero(checks.counted) if 0 < checks.excused.mean() < 1 else slice(None)
    for k, (label, (_, column)) in enumerate(
        zip(_input_names(estimator), frame.items(), strict=True)
    ):
        if k in _strata_positions(estimator):
            continue
        if fitting and (found := categories.find_levels(column.iloc[counted], label)) is not None:
            estimator.categories_[label] = found
        if (levels := getattr(estimator, "categories_", {}).get(label)) is not None:
            encode = categories.as_codes if _grows_trees(estimator) else categories.as_indicators
            blocks.append(encode(column, levels, label, checks))
        elif (kind := values.kind_of(column)) in ("date", "timedelta"):
            raise ValueError(
                f"Covariates must be numbers or categories, and {label!r} cannot be read as such. "
                f"Turn its {kind}s into numbers, in a unit of your choice."
            )
        elif kind == "flag":
            blocks.append(values.as_floats(column))
        else:
            blocks.append(values.read_numbers(column, f"The covariate {label!r}", checks))
    return side_by_side(blocks)


def _strata_positions(estimator: Any) -> list[int]:
    """Those of the columns that the fit took as strata."""
    return getattr(estimator, "_strata_positions", [])


def _read_strata(
    estimator: Any, frame: pd.DataFrame, excused: BoolArray | None, *, fitting: bool
) -> IntArray:
    """Each row's place in `strata_`, which a fit records."""
    if fitting:
        if (names := as_column_names(estimator.strata)) is None:
            raise ValueError("`strata` must be the name of a column of `X`, or a list of names.")
        if is_unnamed(frame) and any(isinstance(name, str) for name in names):
            raise ValueError(
                f"`strata={estimator.strata!r}` is not a column, since `X` has no names. Give its "
                "position, or keep the names in a pipeline with `set_output(transform='pandas')`."
            )
        estimator._strata_positions = [tables.locate(frame, "strata", name) for name in names]
    keys = frame.iloc[:, _strata_positions(estimator)]
    checks = RowChecks(frame.index, excused=excused)
    groups = groups_in_columns(keys, list(keys.columns), "strata", checks.excused)
    if fitting:
        estimator.strata_ = groups.labels
        return groups.codes
    place = {label: k for k, label in enumerate(estimator.strata_)}
    codes = np.array([place.get(label, -1) for label in groups.labels])[groups.codes]
    unseen = [label for label in groups.labels if label not in place]
    checks.reject(
        codes < 0,
        f"`strata` has a value unseen in `fit`, {listed(unseen[:6])},",
        f"It has no baseline. The fitted strata are {listed(estimator.strata_[:20])}.",
    )
    return np.maximum(codes, 0)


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
            CovariateWarning,
        )
    return np.where(missing, np.where(np.isnan(fill), MISSING, fill), covariates)
