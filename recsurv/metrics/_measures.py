"""How well a fitted model foretells held-out rows.

Each measure takes the model and not its predictions, since these must be conditioned on each
subject's entry, and a plain survival curve would favour the length-biased model.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.integrate import trapezoid

from recsurv._typing import FloatArray, TableLike
from recsurv._warnings import muted
from recsurv.cohort.covariates import outcome_table
from recsurv.cohort.observations import check_unit_known, observations_in, read_table, read_times
from recsurv.inference.wrappers import (
    fitted_estimator,
    has_covariates,
    input_of_estimator,
    predict_survival,
    steps_of,
)
from recsurv.intake import as_rows, warn_of_no_time_at_risk
from recsurv.numerics.brier import brier_scores
from recsurv.numerics.concordance import concordant_pairs
from recsurv.numerics.sample import Sample, canonical, weighted_quantile, with_ties_merged

_DEFAULT_TIMES = 50
_NEEDS_BOTH_ENDS = (
    "Concordance and the Brier score need each row's entry and its exit or censoring, exact or "
    "evenly rounded, with no right truncation. `log_likelihood` takes every kind of row."
)


def log_likelihood(model: Any, X: TableLike, y: Any = None, *, sample_weight: Any = None) -> float:
    """The mean log-likelihood of the rows as they were observed. Higher is better.

    It takes every kind of row. Compare it only between models with the same `sampling` and
    `error`, since those decide how much of each row counts as observed.

    Parameters
    ----------
    model : fitted estimator, Pipeline or search
    X, y, sample_weight
        Held-out rows, as for the model's `fit`.
    """
    final = fitted_estimator(model)
    return final.score(input_of_estimator(model, X), y, sample_weight=sample_weight)


def concordance_index(
    model: Any, X: TableLike, y: TableLike, *, sample_weight: Any = None
) -> float:
    """The share of pairs that die in the order of their predicted lifetimes; 0.5 is chance.

    This is Harrell's index, but each event is compared only with those at risk at its time, so a
    subject who entered later earns nothing for having outlived it. Like his, it depends on the
    study's follow-up. It judges the order alone, and cannot see length bias.

    Parameters
    ----------
    model : fitted regressor, Pipeline or search
        Any whose `predict` is higher for a longer life.
    X, y, sample_weight
        Held-out covariates, and their cohort.
    """
    if not has_covariates(steps_of(model)[-1]):
        raise ValueError(
            "Concordance compares subjects, so `model` must be a regression that predicts "
            "lifetimes. For one curve use `log_likelihood` or `integrated_brier_score`."
        )
    rows = _held_out(model, X, y, sample_weight)
    with muted():  # an order needs no data behind the medians
        predicted = np.ravel(model.predict(X))
    _check_one_each(predicted, rows)
    concordant, comparable = concordant_pairs(rows, predicted)
    if not comparable > 1e-9 * (rows.count * rows.weight).max() ** 2:
        raise ValueError("No pair can be compared: nobody at risk is seen to outlive an event.")
    return float(np.clip(concordant / comparable, 0, 1))


def brier_score(
    model: Any, X: TableLike, y: Any = None, *, times: Any, sample_weight: Any = None
) -> FloatArray:
    """At each time since onset, the mean squared error of survival since entry. Lower is better.

    A subject who entered before t is predicted to be alive with chance S(t) / S(entry). The
    censored are made up for by weights, from a Kaplan-Meier curve of the held-out follow-up, so
    censoring must not depend on the covariates or the entry. A subject with less than a 5% chance
    of being followed until t is not scored at t, whatever became of it. With nobody to score, the
    result is NaN.

    Parameters
    ----------
    model : fitted estimator, Pipeline or search
        It ends in any recsurv estimator.
    X, y, sample_weight
        Held-out rows, as for the model's `fit`.
    times : array-like
    """
    rows = _held_out(model, X, y, sample_weight)
    return _brier(model, X, rows, _read_times(model, times))


def integrated_brier_score(
    model: Any, X: TableLike, y: Any = None, *, times: Any = None, sample_weight: Any = None
) -> float:
    """The mean of `brier_score` over time, by the trapezoid rule. Lower is better.

    By default there are 50 even `times`, from the 10th to the 90th percentile of the held-out
    exits. Times with nobody to score are passed over.
    """
    rows = _held_out(model, X, y, sample_weight)
    if times is None:
        exits = canonical(rows)
        ends = weighted_quantile(exits.time, exits.mass, exits.count, np.array([0.1, 0.9]))
        times = np.linspace(ends[0], ends[1], _DEFAULT_TIMES)
    times = np.unique(_read_times(model, times))
    scores = _brier(model, X, rows, times)
    if not (scored := ~np.isnan(scores)).any():
        raise ValueError("Nobody had entered, and was still being followed, at any of the `times`.")
    if scored.sum() == 1:
        return scores[scored].item()
    return float(trapezoid(np.where(scored, scores, 0), times) / trapezoid(1.0 * scored, times))


def _brier(model: Any, X: TableLike, rows: Sample, times: FloatArray) -> FloatArray:
    with muted():  # the held-out rows are the check on any extrapolation
        survival = predict_survival(model, X, times, given=np.where(rows.entry > 0, rows.entry, -1))
    _check_one_each(survival, rows)
    return brier_scores(rows, times, survival)


def _innermost(model: Any) -> Any:
    """The estimator that reads the rows; under `Stratified`, the first group's."""
    final = steps_of(model)[-1]
    groups = getattr(final, "estimators_", None)
    return _innermost(next(iter(groups.values()))) if isinstance(groups, dict) else final


def _read_times(model: Any, times: Any) -> FloatArray:
    times = read_times(times, "times", dated=getattr(_innermost(model), "_dated", True))
    if not np.isfinite(times).all():
        raise ValueError("`times` must be finite.")
    return times


def _held_out(model: Any, X: TableLike, y: Any, sample_weight: Any) -> Sample:
    """The rows in their own order, read as the model would read them."""
    reader = _innermost(model)
    if has_covariates(reader):
        cohort, flags = outcome_table(y), None
    else:
        cohort, flags = input_of_estimator(model, X), y
    reading = read_table(cohort, flags, getattr(reader, "_duration", "time"), fitting=False)
    check_unit_known(reading.dated, getattr(reader, "_dated", True))
    totals = getattr(reader, "_totals_are_length_biased", False)
    try:
        read = observations_in(reading, flags, sample_weight, "time", length_biased=totals)
        reading.checks.reject(np.isnan(read.entry), "`entry` (backward) is missing")
    except ValueError as error:
        raise ValueError(f"{_NEEDS_BOTH_ENDS} Here: {str(error).split('. ')[0]}.") from error
    rows = with_ties_merged(as_rows(read))
    warn_of_no_time_at_risk(rows.never_at_risk & rows.counted, read.index)
    rows = replace(rows, count=np.where(rows.never_at_risk, 0.0, rows.count))
    if not rows.counted.any():
        raise ValueError("There is nothing to score: every row has zero weight or no time at risk.")
    return rows


def _check_one_each(predicted: FloatArray, rows: Sample) -> None:
    if len(predicted) != rows.time.size or np.isnan(predicted).any():
        raise ValueError(
            f"The model must predict a number for each of the cohort's {rows.time.size} rows; it "
            f"gave {len(predicted)} predictions, with {np.isnan(predicted).sum()} NaN."
        )
