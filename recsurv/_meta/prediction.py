"""Each subject's survival from any fitted model, inside any pipeline or search."""

from typing import Any

import numpy as np
from sklearn.utils.validation import check_is_fitted

from recsurv._base import BaseSurvivalEstimator, fit_result
from recsurv._base_regression import SurvivalRegressor
from recsurv._data import tables
from recsurv._meta.stratified import Stratified, by_group
from recsurv._meta.wrappers import final_step, input_of_estimator
from recsurv._utils.docstrings import documented
from recsurv._utils.typing import FloatArray, TableLike


def fitted_estimator(model: Any) -> Any:
    """The recsurv estimator in which a fitted model ends."""
    final = final_step(model)
    if not isinstance(final, BaseSurvivalEstimator | Stratified):
        raise ValueError(f"`model` must end in a recsurv estimator, but ends in {final!r}.")
    check_is_fitted(final)
    return final


@documented()
def predict_survival(model: Any, X: TableLike, times: Any, given: Any = None) -> FloatArray:
    """Evaluate each subject's survival function, through any pipeline or search.

    Those wrappers pass on only `predict` and `score`. This puts `X` through the earlier steps, and
    asks the last.

    Parameters
    ----------
    model : fitted estimator, Pipeline or search
        It must end in a recsurv estimator. One without covariates gives every row its one curve,
        and `Stratified` gives each row that of its group.
    X : table or array-like
        One row per subject, with the columns that the model was fitted to.
    $times
    $given

    Returns
    -------
    ndarray of shape (n_subjects, n_times)
        P(T > t), or P(T > t | T > given).

    See Also
    --------
    bootstrap : Confidence bands through a pipeline or search.

    Examples
    --------
    >>> from sklearn.pipeline import make_pipeline
    >>> from sklearn.preprocessing import StandardScaler
    >>> from recsurv import ProportionalHazards, predict_survival
    >>> from recsurv.datasets import make_regression_cohort
    >>> cohort, truth = make_regression_cohort(random_state=0)
    >>> X = cohort[["x0", "x1"]]
    >>> model = make_pipeline(StandardScaler(), ProportionalHazards()).fit(X, cohort)
    >>> predict_survival(model, X.head(2), times=[1, 2, 3]).shape
    (2, 3)
    """
    final, X = fitted_estimator(model), input_of_estimator(model, X)
    if isinstance(final, SurvivalRegressor):
        return final.predict_survival(X, times, given)
    size = len(tables.as_frame(X))
    if isinstance(final, Stratified):
        given = [given] * size if given is not None and np.ndim(given) == 0 else given
        return by_group(
            final, lambda own, rows, at, _: predict_survival(own, rows, times, at).T, X, given
        ).T
    cohort_format = fit_result(final).cohort_format
    times, given = cohort_format.read_times(times, "times"), cohort_format.read_given(given, size)
    survival = np.tile(final.predict_survival(times), (size, 1))
    if given is None:
        return survival
    # A subject who has outlived the curve gets a survival of 0, where the method would refuse.
    survived = final.predict_survival(given)[:, np.newaxis]
    ratio = np.divide(survival, survived, out=0 * survival, where=survived > 0)
    return np.where(times > given[:, np.newaxis], ratio, 1.0)
