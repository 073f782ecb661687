"""How well a fitted model predicts held-out rows, under delayed entry and censoring.

Each measure takes the model and not its predictions, since these must be conditioned on each
subject's entry, and a plain survival curve would favour the length-biased model.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.integrate import trapezoid
from sklearn.base import is_regressor
from sklearn.utils.validation import check_is_fitted

from recsurv._base.estimator import BaseSurvivalEstimator, fit_result, warn_if_scored_unweighted
from recsurv._base.regressor import SurvivalRegressor
from recsurv._io.cohort_format import CohortFormat, parse_exact
from recsurv._io.containers import collected, warn_if_misaligned
from recsurv._io.covariates import outcome_table
from recsurv._io.reader import read_table
from recsurv._io.tables import as_cohort_frame
from recsurv._meta.prediction import fitted_estimator, predict_survival
from recsurv._meta.standardization.estimator import Standardized
from recsurv._meta.stratified import Stratified
from recsurv._meta.wrappers import final_step, input_of_estimator, subjects_of
from recsurv._sample.checks import follow_up_is_split
from recsurv._sample.rows import ParsedCohort, Rows
from recsurv._sample.sample import drop_never_at_risk, sort_and_merge
from recsurv._utils.arrays import merge_near_ties, snap, sort_with_order, weighted_quantile
from recsurv._utils.docstrings import documented
from recsurv._utils.typing import FloatArray, TableLike
from recsurv._utils.validation import held_back, once_in_a_search, warn
from recsurv.exceptions import TableLayoutWarning
from recsurv.metrics._formulas import brier_scores, concordant_pairs, one_after_another

_DEFAULT_TIMES = 50
_NEEDS_BOTH_ENDS = (
    "Concordance and the Brier score need each row's entry and its exit or censoring, exact or "
    "evenly rounded, with no right truncation. `log_likelihood` takes every kind of row."
)

#: The text that the measures and their scorers share.
MEASURE_DOCS = {
    "arguments": """
        model : fitted estimator, Pipeline or search
            It must end in a recsurv estimator.
        $held_out
    """,
    "time_range": """
        times : array-like, optional
            The times since onset to average over. By default there are 50, evenly from the 10th to
            the 90th percentile of the held-out exits. Those with nobody to score are passed over.
    """,
    "example": """
        Examples
        --------
        >>> from recsurv import ProportionalHazards, metrics
        >>> from recsurv.datasets import make_regression_cohort
        >>> train, test = (make_regression_cohort(random_state=seed).cohort for seed in (0, 1))
        >>> model = ProportionalHazards().fit(train[["x0", "x1"]], train)
    """,
}


@documented(**MEASURE_DOCS)
def log_likelihood(model: Any, X: TableLike, y: Any = None, *, sample_weight: Any = None) -> float:
    """Compute the mean log-likelihood of held-out rows as they were observed. Higher is better.

    It takes every kind of row. Compare it only between models with the same `sampling` and
    `error`, since those decide how much of each row counts as observed.

    Parameters
    ----------
    $arguments
    $sample_weight

    Returns
    -------
    float
        The mean over subjects, under both kinds of weight.

    See Also
    --------
    log_likelihood_scorer : The same for the `scoring` of a search.

    $example
    >>> round(metrics.log_likelihood(model, test[["x0", "x1"]], test), 2)
    -1.59
    """
    final = fitted_estimator(model)
    rows = input_of_estimator(model, X)
    if not isinstance(rows, pd.DataFrame):  # the steps have dropped any labels
        warn_if_misaligned({"`X`": X, "`y`": y, "`sample_weight`": sample_weight})
    return final.score(rows, y, sample_weight=sample_weight)


@documented(**MEASURE_DOCS)
def concordance_index(
    model: Any, X: TableLike, y: TableLike, *, sample_weight: Any = None
) -> float:
    """Compute the proportion of pairs that exit in the order of their predicted lifetimes.

    This is Harrell's index, but each event is compared only with those at risk at its time, so a
    subject who entered later earns nothing for having outlived it. Like his, it depends on the
    study's follow-up. It judges the order alone, and cannot see length bias. For a `CoxRegression`
    with `strata`, only pairs within a stratum count.

    Parameters
    ----------
    model : fitted regressor, Pipeline or search
        A recsurv regression, whose linear predictor gives the order; or any other whose `predict`
        is higher for a longer life.
    $covariates
    $outcome
    $sample_weight

    Returns
    -------
    float
        The index, which is 0.5 for predictions at random and 1 for a perfect order.

    See Also
    --------
    concordance_scorer : The same for the `scoring` of a search.

    $example
    >>> round(metrics.concordance_index(model, test[["x0", "x1"]], test), 2)
    0.66
    """
    if not is_regressor(final_step(model)):
        raise ValueError(
            "Concordance compares subjects, so `model` must be a regression that predicts "
            "lifetimes. For one curve use `log_likelihood` or `integrated_brier_score`."
        )
    X, rows = _held_out(model, X, y, sample_weight)
    if isinstance(final := final_step(model), SurvivalRegressor):  # its medians may be infinite
        curves: Any = fit_result(final).curves
        covariates = subjects_of(model, X).covariates
        predicted = -curves.risk_scores(covariates)
        if getattr(final, "strata_", None) is not None:
            _check_one_each(predicted, rows)
            rows = one_after_another(rows, covariates[:, -1])
    else:
        predicted = np.ravel(model.predict(X))
    _check_one_each(predicted, rows)
    concordant, comparable = concordant_pairs(rows, predicted)
    if not comparable > 1e-9 * rows.total_weight.max() ** 2:
        raise ValueError("No pair can be compared: nobody at risk is seen to outlive an event.")
    return float(np.clip(concordant / comparable, 0, 1))


@documented(**MEASURE_DOCS)
def brier_score(
    model: Any, X: TableLike, y: Any = None, *, times: Any, sample_weight: Any = None
) -> FloatArray:
    """Compute the mean squared error of survival since entry, at each time. Lower is better.

    A subject who entered before t is predicted to be alive with probability S(t) / S(entry). The
    censored are made up for by weights, from a Kaplan-Meier curve of the held-out follow-up, so
    censoring must not depend on the covariates or the entry. A subject with less than a 5%
    probability of being followed until t is not scored at t, whatever became of it. With nobody to
    score, the result is NaN.

    Parameters
    ----------
    $arguments
    $times
    $sample_weight

    Returns
    -------
    ndarray of shape (n_times,)
        The Brier score at each time.

    See Also
    --------
    integrated_brier_score : Its mean over time.

    $example
    >>> metrics.brier_score(model, test[["x0", "x1"]], test, times=[2, 4]).round(2)
    array([0.19, 0.14])
    """
    X, rows = _held_out(model, X, y, sample_weight)
    return _brier(model, X, rows, _read_times(model, times))


@documented(**MEASURE_DOCS)
def integrated_brier_score(
    model: Any, X: TableLike, y: Any = None, *, times: Any = None, sample_weight: Any = None
) -> float:
    """Average the Brier score over time, by the trapezoid rule. Lower is better.

    The Brier score is the mean squared error of survival since entry. Its weights for censoring
    assume that censoring depends neither on the covariates nor on the entry.

    Parameters
    ----------
    $arguments
    $time_range
    $sample_weight

    Returns
    -------
    float
        The mean over time.

    See Also
    --------
    brier_score : The score at each time.
    integrated_brier_scorer : Its negative, for the `scoring` of a search.

    $example
    >>> round(metrics.integrated_brier_score(model, test[["x0", "x1"]], test), 2)
    0.13
    """
    X, rows = _held_out(model, X, y, sample_weight)
    if times is None:
        exits = sort_and_merge(rows)
        ends = weighted_quantile(exits.time, exits.mass, exits.count, np.array([0.1, 0.9]))
        times = np.linspace(ends[0], ends[1], _DEFAULT_TIMES)
    times = np.unique(_read_times(model, times))
    scores = _brier(model, X, rows, times)
    if not (scored := ~np.isnan(scores)).any():
        raise ValueError("Nobody had entered, and was still being followed, at any of the `times`.")
    if scored.sum() == 1:
        return scores[scored].item()
    return float(trapezoid(np.where(scored, scores, 0), times) / trapezoid(1.0 * scored, times))


def _brier(model: Any, X: TableLike, rows: Rows, times: FloatArray) -> FloatArray:
    if follow_up_is_split(sort_and_merge(rows)):
        warn(
            "Rows enter just as others are censored, as if one subject's follow-up were split "
            "among them. The Brier score takes each row for a subject of its own, so it changes "
            "with the splitting. Give each subject one row, or use `log_likelihood` or "
            "`concordance_index`.",
            TableLayoutWarning,
        )
    with held_back():  # the held-out rows are the check on any extrapolation
        survival = predict_survival(model, X, times, given=np.where(rows.entry > 0, rows.entry, -1))
    _check_one_each(survival, rows)
    survival[~rows.has_weight] = 0
    return brier_scores(rows, times, survival)


def _reader_of(model: Any) -> BaseSurvivalEstimator | None:
    """The estimator that reads the rows, unless it is another library's. Of groups, the first's."""
    if isinstance(final := final_step(model), Stratified):
        check_is_fitted(final)
        return _reader_of(next(iter(final.estimators_.values())))
    if isinstance(final, Standardized):
        return _reader_of(fitted_estimator(final).estimator_)
    return final if isinstance(final, BaseSurvivalEstimator) else None


def _cohort_format(model: Any) -> CohortFormat:
    reader = _reader_of(model)
    return CohortFormat(dated=True) if reader is None else fit_result(reader).cohort_format


def _read_times(model: Any, times: Any) -> FloatArray:
    times = _cohort_format(model).read_times(times, "times")
    if not np.isfinite(times).all():
        raise ValueError("`times` must be finite.")
    return times


def _held_out(
    model: Any, X: TableLike, y: Any, sample_weight: Any
) -> tuple[TableLike, ParsedCohort]:
    """`X` to predict from; and the rows in their own order, read as the model would read them."""
    cohort_format = _cohort_format(model)
    warn_if_misaligned({"`X`": X, "`y`": y, "`sample_weight`": sample_weight})
    X = collected(X)
    if (reader := _reader_of(model)) is not None:
        with once_in_a_search(reader):
            warn_if_scored_unweighted(reader, sample_weight)
    if is_regressor(final_step(model)):
        frame, flags = outcome_table(y), None
    else:
        frame, flags = as_cohort_frame(input_of_estimator(model, X)), y
    table = read_table(
        None, frame, flags, None, cohort_format.duration, causes=cohort_format.causes
    )
    cohort_format.check_unit(table.dated)
    try:
        rows = parse_exact(table, sample_weight, "time", length_biased=cohort_format.length_biased)
        rows.reject(np.isnan(rows.entry), "`entry` (backward) is missing")
    except ValueError as error:
        raise ValueError(f"{_NEEDS_BOTH_ENDS} Here: {str(error).split('. ')[0]}.") from error
    (ordered, order), time = sort_with_order(rows.time), np.empty(rows.time.size)
    time[order] = merge_near_ties(ordered)
    rows = replace(rows, time=time, entry=snap(rows.entry, time[order]))
    rows = drop_never_at_risk(rows, rows.never_at_risk & rows.has_weight)
    if not rows.has_weight.any():
        raise ValueError("There is nothing to score: every row has zero weight or no time at risk.")
    return X, rows


def _check_one_each(predicted: FloatArray, rows: Rows) -> None:
    if len(predicted) != rows.time.size or np.isnan(predicted[rows.has_weight]).any():
        raise ValueError(
            f"The model must predict a number for each of the cohort's {rows.time.size} rows; it "
            f"gave {len(predicted)} predictions, with {np.isnan(predicted).sum()} NaN."
        )
