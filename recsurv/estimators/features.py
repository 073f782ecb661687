"""A fitted curve as columns for another model."""

from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, MetaEstimatorMixin, TransformerMixin, clone
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from recsurv._arguments import check_choice, listed
from recsurv._state import VersionedState, forget_fit
from recsurv._typing import FloatArray, TableLike
from recsurv._warnings import muted
from recsurv.cohort import tables
from recsurv.cohort.observations import lower_ends, read_prediction_times
from recsurv.estimators.base import Estimator
from recsurv.estimators.stratified import Stratified
from recsurv.estimators.surface import NO_DENSITY
from recsurv.inference.wrappers import input_of_estimator, steps_of, weight_argument

_FEATURES = ("survival", "hazard", "remaining_life", "cumulative_hazard", "density")


class SurvivalFeatures(VersionedState, TransformerMixin, MetaEstimatorMixin, BaseEstimator):
    """Turn each row's duration into what the population's curve says of it.

    `fit` gives the cohort to a clone of `estimator`. `transform` then gives, for each row, the
    survival to its duration, the hazard there and the expected remaining life. In a pipeline `y`
    is the next model's target, so it is never read: event flags go in an `event` column.

    Parameters
    ----------
    estimator : estimator, Pipeline or search
        It must end in a recsurv estimator without covariates, or in `Stratified`.
    features : list of str, optional
        Any of "survival", "hazard", "remaining_life", "cumulative_hazard" and "density". By
        default the first three, but a step curve has the cumulative hazard for the hazard.
    at : {"duration", "entry"}, default="duration"
        Read the curve at the duration that the estimator is about, as its `predict` does, or at
        the entry. If the next model foretells the exit, use "entry": `time` would give it away.

    Attributes
    ----------
    estimator_ : the fitted clone
    largest_ : ndarray of shape (n_features_out,)
        Each column's largest finite value in the training rows. It stands in for an infinite one,
        such as the hazard where nobody survives, which the next model would refuse.
    n_features_in_ : int
    feature_names_in_ : ndarray of str

    Examples
    --------
    >>> step = SurvivalFeatures(ParametricSurvival("exponential")).set_output(transform="pandas")
    >>> step.fit({"time": [1, 2, 3]}).transform({"time": [0, 2]}).round(2)
       survival  hazard  remaining_life
    0      1.00     0.5             2.0
    1      0.37     0.5             2.0
    """

    def __init__(self, estimator: Any, *, features: Any = None, at: str = "duration") -> None:
        self.estimator = estimator
        self.features = features
        self.at = at

    def _checked_features(self) -> list[str]:
        final = steps_of(self.estimator)[-1]
        final = steps_of(final.estimator)[-1] if isinstance(final, Stratified) else final
        if not isinstance(final, Estimator):
            raise ValueError(
                "`estimator` must be, or end in, a recsurv estimator without covariates, such as "
                f"`SplineSurvival()`; got {self.estimator!r}."
            )
        if self.features is None:
            return ["survival", "cumulative_hazard" if final._steps else "hazard", "remaining_life"]
        names = list(np.atleast_1d(self.features).tolist())
        if not names or len(set(names)) < len(names) or not set(names) <= set(_FEATURES):
            raise ValueError(
                f"`features` must list some of {listed(_FEATURES)}, each once; got "
                f"{self.features!r}."
            )
        if final._steps and {"hazard", "density"} & set(names):
            raise ValueError(NO_DENSITY)
        return names

    def fit(self, X: TableLike, y: Any = None, sample_weight: Any = None) -> Self:
        """Fit the curve to the cohort `X`. `y` is ignored."""
        forget_fit(self)
        check_choice("at", self.at, ("duration", "entry"))
        self._names, model = self._checked_features(), clone(self.estimator)
        model.fit(X, None, **weight_argument(model, sample_weight))
        with muted():  # `transform` warns of any extrapolation
            values = self._values(model, X)
        largest = np.max(values, axis=0, where=np.isfinite(values), initial=-np.inf)
        if np.isinf(largest).any():
            raise ValueError(
                f"The fitted curve has no finite {self._names[np.argmin(largest)]!r} at any row. "
                "Leave that out of `features`, or use another estimator."
            )
        columns = tables.as_frame(X).columns
        if all(isinstance(label, str) for label in columns):
            self.feature_names_in_ = np.array(columns, dtype=object)
        self.estimator_, self.largest_, self.n_features_in_ = model, largest, len(columns)
        return self

    def _values(self, model: Any, X: TableLike) -> FloatArray:
        def by_curve(curve: Estimator, rows: TableLike, *_: Any) -> FloatArray:
            if self.at == "entry":
                times = read_prediction_times(
                    rows, "entry", lambda reading: lower_ends(reading, "entry"), dated=curve._dated
                )
            else:
                times = curve._durations_in(rows)
            times = curve._horizons(times, "X") if times.size else times
            return np.array([curve._value(name, times) for name in self._names])

        final, rows = steps_of(model)[-1], input_of_estimator(model, X)
        values = (
            final._by_row(by_curve, rows)
            if isinstance(final, Stratified)
            else by_curve(final, rows)
        )
        if values.shape[1] != len(tables.as_frame(X)):
            raise ValueError("A step dropped rows. Drop them first, from `X` and `y` alike.")
        return values.T

    def transform(self, X: TableLike) -> FloatArray:
        """One column for each of the features. `X` holds cohort rows, or plain durations."""
        check_is_fitted(self)
        values = self._values(self.estimator_, X)
        return np.where(np.isposinf(values), self.largest_, values)

    def get_feature_names_out(self, input_features: Any = None) -> np.ndarray:
        """The names of the columns that `transform` gives."""
        check_is_fitted(self)
        return np.array(self._names, dtype=object)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.positive_only = True
        return tags
