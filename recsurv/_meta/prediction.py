"""Each subject's survival from any fitted model, inside any pipeline or search."""

from typing import Any

import numpy as np
from sklearn.utils.validation import check_is_fitted

from recsurv._base.estimator import BaseSurvivalEstimator, fit_result
from recsurv._base.regressor import SurvivalRegressor
from recsurv._base.requests import VALUES_AT_ONCE, check_size, evaluate, survival_given
from recsurv._intervals.fitter import FitResult
from recsurv._io.containers import as_frame, collected, unlabelled, warn_if_misaligned
from recsurv._meta.standardization.estimator import Standardized
from recsurv._meta.stratified import Stratified, by_group
from recsurv._meta.wrappers import final_step, input_of_estimator
from recsurv._utils.docstrings import documented
from recsurv._utils.typing import FloatArray, TableLike


def fitted_estimator(model: Any) -> Any:
    """The recsurv estimator in which a fitted model ends."""
    final = final_step(model)
    if not isinstance(final, BaseSurvivalEstimator | Stratified | Standardized):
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
        `Stratified` gives each row that of its group, and `Standardized` that of its regression.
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
    warn_if_misaligned(
        {"`X`": X, "`given`": given, "`times`": times if np.ndim(times) == 2 else None}
    )
    if isinstance(wrapper := fitted_estimator(model), Standardized):
        model, X = wrapper.estimator_, input_of_estimator(model, collected(X))
    final, X, given = (
        fitted_estimator(model),
        input_of_estimator(model, collected(X)),
        unlabelled(given),
    )
    if isinstance(final, SurvivalRegressor):
        return final.predict_survival(X, times, given)
    size, width = len(as_frame(X)), np.size(times)
    check_size(size, width)
    if not isinstance(final, Stratified):
        return _on_one_curve(fit_result(final), size, times, given)
    given = [given] * size if given is not None and np.ndim(given) == 0 else given
    return by_group(
        final,
        lambda own, rows, at, _: _on_one_curve(fit_result(own), len(rows), times, at).T,
        X,
        given,
        rows_at_once=max(10 * VALUES_AT_ONCE // max(width, 1), 1),
    ).T


def _on_one_curve(result: FitResult, size: int, times: Any, given: Any) -> FloatArray:
    """A subject who has outlived the curve gets a survival of 0, where the method would refuse."""
    times = result.cohort_format.read_times(times, "times")
    given = result.cohort_format.read_given(given, size)
    if given is None:
        return np.tile(evaluate(result, "survival", times, "times"), (size, 1))
    return survival_given(result, times, given[:, np.newaxis])
