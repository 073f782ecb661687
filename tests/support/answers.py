"""The questions that are put to a stored model, through the public interface alone."""

import dataclasses
import warnings

import numpy as np
import pandas as pd
from sklearn.exceptions import ConvergenceWarning

import recsurv
from recsurv import DataWarning, ExtrapolationWarning, ReliabilityWarning, metrics

TIMES = [0.4, 1.1, 2.3]
SEEDED = {"n_resamples": 6, "random_state": 0}


def flatten(value, name=""):
    """Any result as a dict of arrays of numbers or text, which every version can unpickle."""
    if isinstance(value, pd.DataFrame):
        value = {"index": list(map(str, value.index))} | dict(value.items())
    elif dataclasses.is_dataclass(value):
        value = vars(value)
    elif hasattr(value, "dist"):
        value = value.sf(TIMES)
    if isinstance(value, dict):
        parts = (flatten(item, f"{name}/{key}") for key, item in value.items())
        return {key: array for part in parts for key, array in part.items()}
    array = np.asarray(value)
    return {name: array.astype(float if array.dtype.kind in "fiub" else str)}


def final_step(model):
    model = getattr(model, "best_estimator_", model)
    return final_step(model[-1]) if hasattr(model, "steps") else model


def _of_one_curve(model):
    yield "survival", model.predict_survival(TIMES, given=0.2)
    yield "cumulative hazard", model.predict_cumulative_hazard(TIMES)
    if hasattr(model, "predict_hazard") and not isinstance(model, recsurv.Stratified):
        yield "hazard and density", [model.predict_hazard(TIMES), model.predict_density(TIMES)]
    yield "quantiles", model.quantile([0.1, 0.5])
    yield "means", {"all": model.mean_, "to 2": model.restricted_mean(2)}
    yield "remaining life", model.remaining_life(1)
    yield "summary", model.summary(TIMES, **SEEDED)
    yield "band", model.confidence_band(TIMES, kind="simultaneous", **SEEDED)
    yield "percentile", model.confidence_interval("median", method="percentile", **SEEDED)
    if hasattr(model, "survival_bounds"):
        yield "bounds", model.survival_bounds(TIMES)
    if hasattr(model, "event_table"):
        yield "table", model.event_table(TIMES)
        yield "at risk", model.at_risk(TIMES)
        yield "Hall-Wellner", model.confidence_band(kind="hall-wellner")
        for method in ("linear", "log", "arcsine", "logit", "normal", "basic", "studentized"):
            yield method, model.confidence_band(TIMES, method=method, **SEEDED)


def _of_regression(model, X):
    yield "summary", model.summary()
    yield "fit summary", model.fit_summary()
    yield "hazard", model.predict_hazard(X, TIMES)
    yield "remaining life", model.remaining_life(X, [0, 1])
    yield "band", model.confidence_band(X, TIMES, given=0.2, kind="simultaneous")
    yield "median", model.confidence_interval(X)
    yield "percentile", model.confidence_band(X, TIMES, method="percentile", **SEEDED)


def _questions(model, X, y):
    final = final_step(model)
    for name, value in vars(final).items():
        if name.endswith("_") and name[0] != "_" and name not in ("estimator_", "estimators_"):
            yield name, value
    if hasattr(model, "cv_results_"):
        yield "search", model.cv_results_["mean_test_score"]
    if hasattr(final, "transform"):
        yield "transform", model.transform(X)
        return
    yield "predict", model.predict(X)[:10]
    yield "score", metrics.log_likelihood(model, X, y)
    yield "by row", recsurv.predict_survival(model, X, TIMES, given=0.3)[:3]
    if hasattr(final, "coef_"):
        yield from _of_regression(final, np.array([[0.5, 1.0], [-1.0, 0.0]]))
    else:
        yield from _of_one_curve(final)


def answers(model, X, y=None):
    """All that a fitted model, pipeline or search says of itself and of the rows `X`, `y`."""
    with warnings.catch_warnings(action="ignore"):
        return flatten(dict(_questions(model, X, y)))


def fit_and_list_warnings(model, X, y=None, but=None):
    """`but` is how the messages begin that are to be left out."""
    with warnings.catch_warnings(record=True, action="always", category=UserWarning) as caught:
        if but:
            warnings.filterwarnings("ignore", but)
        model.fit(X, y)
    kinds = {w.category for w in caught if issubclass(w.category, UserWarning)}
    general = (
        DataWarning,
        ReliabilityWarning,
        ExtrapolationWarning,
        ConvergenceWarning,
        UserWarning,
    )
    return sorted({next(g for g in general if issubclass(kind, g)).__name__ for kind in kinds})


def call(function, arguments, keywords):
    with warnings.catch_warnings(action="ignore"):
        result = function(*arguments, **keywords)
        return flatten(result._asdict() if hasattr(result, "_asdict") else result)
