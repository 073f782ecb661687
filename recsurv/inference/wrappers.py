"""Reaching the estimator inside pipelines and searches."""

from typing import Any

from sklearn import get_config
from sklearn.base import is_regressor
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import check_is_fitted

from recsurv._typing import FloatArray, TableLike


def steps_of(model: Any) -> list[Any]:
    """Everything that the data pass through, searches included, ending with the estimator."""
    if isinstance(model, Pipeline):
        return [inner for _, step in model.steps for inner in steps_of(step)]
    if isinstance(model, FrozenEstimator):
        return steps_of(model.estimator)
    if all(hasattr(model, name) for name in ("estimator", "cv", "refit")):
        if not model.refit:
            raise ValueError("A search needs `refit=True`, or it keeps no fitted estimator.")
        return [model, *steps_of(getattr(model, "best_estimator_", model.estimator))]
    return [model]


def input_of_estimator(model: Any, X: TableLike) -> TableLike:
    """What the last step of a fitted model receives when the model is given `X`."""
    for step in steps_of(model)[:-1]:
        if hasattr(step, "transform") and not hasattr(step, "best_estimator_"):
            X = step.transform(X)
    return X


def has_covariates(estimator: Any) -> bool:
    """Whether it takes covariates as `X` and the cohort as `y`."""
    return is_regressor(estimator)


def predict_survival(model: Any, X: TableLike, times: Any, given: Any = None) -> FloatArray:
    """Each subject's survival, from a fitted regression inside any pipeline or search.

    Those wrappers pass on only `predict` and `score`. This puts `X` through the earlier steps, and
    asks the last.

    Parameters
    ----------
    model : fitted estimator, Pipeline or search
        It must end in a recsurv estimator. One without covariates gives every row its one curve,
        and `Stratified` gives each row that of its group.
    X : table
        As for the model's `predict`.
    times : array-like of shape (n_times,)
    given : float or array-like of shape (n_subjects,), optional
        The time that each subject is known to have reached.

    Returns
    -------
    ndarray of shape (n_subjects, n_times)
        P(T > t), or P(T > t | T > given).

    Examples
    --------
    >>> from sklearn.pipeline import make_pipeline
    >>> from sklearn.preprocessing import StandardScaler
    >>> cohort, truth = datasets.make_regression_cohort(random_state=0)
    >>> X = cohort[["x0", "x1"]]
    >>> model = make_pipeline(StandardScaler(), ProportionalHazards()).fit(X, cohort)
    >>> predict_survival(model, X.head(2), times=[1, 2, 3]).shape
    (2, 3)
    """
    return fitted_estimator(model)._survival_by_row(input_of_estimator(model, X), times, given)


def fitted_estimator(model: Any) -> Any:
    """The recsurv estimator in which a fitted model ends."""
    final = steps_of(model)[-1]
    if not hasattr(final, "_survival_by_row"):
        raise ValueError(f"`model` must end in a recsurv estimator, but ends in {final!r}.")
    check_is_fitted(final)
    return final


def weight_argument(model: Any, sample_weight: Any) -> dict[str, Any]:
    """The keyword under which `model.fit` hands weights to its last step."""
    return {} if sample_weight is None else {_weight_keyword(model): sample_weight}


def _weight_keyword(model: Any) -> str:
    if get_config()["enable_metadata_routing"]:
        return "sample_weight"
    if isinstance(model, Pipeline):
        name, last = model.steps[-1]
        return f"{name}__{_weight_keyword(last)}"
    return _weight_keyword(model.estimator) if hasattr(model, "cv") else "sample_weight"
