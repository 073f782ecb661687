"""The questions that a fitted regression answers for each subject."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.utils.validation import check_is_fitted, validate_data

from recsurv._typing import FloatArray, TableLike
from recsurv.cohort.covariates import refuse_missing, refuse_text_and_dates
from recsurv.cohort.observations import read_given, read_times
from recsurv.curves.base import Curves
from recsurv.inference.subjects import SubjectTarget


class SubjectSurface:
    """Results have a row for each subject in `X`, and a column for each time or level.

    Times and levels are one list for all subjects, or a 2-D array with a row for each.
    """

    n_features_in_: int
    _curves: Curves
    _dated: bool

    def _feature_names(self, size: int) -> np.ndarray:
        default = np.array([f"x{k}" for k in range(size)], dtype=object)
        return getattr(self, "feature_names_in_", default)

    def _covariates(self, X: TableLike, *, fitting: bool = False) -> tuple[FloatArray, pd.Index]:
        """The covariates as numbers, and the subjects' labels."""
        if not fitting:
            check_is_fitted(self)
        X = pd.DataFrame(X) if isinstance(X, dict) and not sparse.issparse(X) else X
        refuse_text_and_dates(X)
        values = validate_data(
            self, X, reset=fitting, accept_sparse=True, dtype=np.float64, ensure_all_finite=False
        )
        values = values.toarray() if sparse.issparse(values) else values
        labels = X.index if isinstance(X, pd.DataFrame) else pd.RangeIndex(len(values))
        refuse_missing(values, self._feature_names(values.shape[1]), labels)
        return values, labels

    def _target(
        self, name: str, X: TableLike, points: Any, argument: str, given: Any = None
    ) -> SubjectTarget:
        covariates, labels = self._covariates(X)
        if np.ndim(points) == 2:
            if len(points) != len(labels):
                raise ValueError(
                    f"A 2-D `{argument}` needs a row for each of the {len(labels)} subjects; got "
                    f"{len(points)}. Values that all subjects share go in a flat list."
                )
            flat = read_times(np.asarray(points).ravel(), argument, dated=self._dated)
        else:
            flat = np.tile(read_times(points, argument, dated=self._dated), len(labels))
        if name == "quantile" and np.any((flat < 0) | (flat > 1)):
            raise ValueError(f"`{argument}` must lie between 0 and 1; got {points!r}.")
        if name in ("restricted_mean", "remaining_life") and np.any((flat < 0) | np.isinf(flat)):
            raise ValueError(f"`{argument}` must be finite and not negative; got {points!r}.")
        given = read_given(given, len(labels), dated=self._dated)
        return SubjectTarget(name, flat, covariates, labels, given)

    def _table(self, *request: Any) -> FloatArray:
        target = self._target(*request)
        return target.estimate(self._curves).reshape(target.shape)

    def _figures(self, name: str, X: TableLike, points: Any, argument: str) -> FloatArray:
        values = self._table(name, X, points, argument)
        return values[:, 0] if np.ndim(points) == 0 else values

    def predict(self, X: TableLike) -> FloatArray:
        """Each subject's median lifetime."""
        return self.quantile(X, 0.5)

    def predict_survival(self, X: TableLike, times: Any, given: Any = None) -> FloatArray:
        """P(T > t), as subjects by times since onset.

        With `given`, which is one time or one for each subject, it is P(T > t | T > given).
        `times` may also be a 2-D array with a row for each subject, here and in every method.
        """
        return self._table("survival", X, times, "times", given)

    _survival_by_row = predict_survival

    def predict_cumulative_hazard(self, X: TableLike, times: Any) -> FloatArray:
        """-log S(t), as subjects by times."""
        return self._table("cumulative_hazard", X, times, "times")

    def predict_hazard(self, X: TableLike, times: Any) -> FloatArray:
        """The hazard, as subjects by times."""
        return self._table("hazard", X, times, "times")

    def predict_density(self, X: TableLike, times: Any) -> FloatArray:
        """The density of lifetimes, as subjects by times."""
        return self._table("density", X, times, "times")

    def quantile(self, X: TableLike, p: Any) -> FloatArray:
        """The time at which S = 1 - p: one for each subject, or for several p a row."""
        return self._figures("quantile", X, p, "p")

    def restricted_mean(self, X: TableLike, tau: Any) -> FloatArray:
        """The mean of min(T, tau): one for each subject, or for several `tau` a row."""
        return self._figures("restricted_mean", X, tau, "tau")

    def remaining_life(self, X: TableLike, at: Any) -> FloatArray:
        """The mean of T - at given T > at: one for each subject, or for several times a row.

        At 0 it is the mean lifetime. For each subject's own time, pass one column.
        """
        return self._figures("remaining_life", X, at, "at")
