"""Schoenfeld's residuals, and Grambsch and Therneau's test that they have no trend in time."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from recsurv._product_limit.steps import product_limit
from recsurv._sample.checks import check_design
from recsurv._sample.rows import ParsedCohort
from recsurv._sample.sample import rows_at_risk, sort_and_merge
from recsurv._semiparametric.curves import Baselines
from recsurv._semiparametric.fitter import CoxFitter
from recsurv._semiparametric.partial_likelihood import RiskSetSums, split_strata
from recsurv._utils.typing import BoolArray, FloatArray

TIME_TRANSFORMS = ("identity", "log", "km")
_RANK_TOLERANCE = 1e-9


def schoenfeld_residuals(fitter: CoxFitter, rows: ParsedCohort, *, scaled: bool) -> FloatArray:
    """A row for each event, in the order given; NaN for one that is in no risk set.

    Scaled, a residual estimates the coefficients at the time of its event.
    """
    sample = sort_and_merge(used := rows_at_risk(rows))
    sums, size = fitter.sums_of(sample), len(fitter.axes)
    columns, stratum = split_strata(sample.covariates, size)
    columns, coef = columns - fitter.centers[stratum], fitter.axes @ fitter.effects
    expected = RiskSetSums(sums.likelihood, columns, coef, sample.count).expected_columns
    baselines = Baselines(sums.likelihood, fitter.centers, 0.0)
    curves, events = baselines.curves_of(sums, fitter.axes), used.take(used.event)
    columns, stratum = split_strata(events.covariates, size)
    knot = np.minimum(curves.locate(stratum, events.time), curves.last[stratum] - 1)
    residuals = columns - fitter.centers[stratum] - baselines.on_knots(expected.T).T[knot]
    if scaled:
        inverse = np.linalg.pinv(sums.derivatives().information, _RANK_TOLERANCE, hermitian=True)
        own = residuals @ fitter.axes @ inverse * sums.events.sum()
        residuals = (fitter.effects + own) @ fitter.axes.T
    return np.where(events.has_weight[:, np.newaxis], residuals, np.nan)


class TrendTests(NamedTuple):
    statistic: FloatArray  #: NaN where nothing can be tested
    df: FloatArray
    design_df: float


def _transformed_times(sums: RiskSetSums, transform: str) -> FloatArray:
    """Standardized over the events, which changes no test."""
    times, sample = sums.likelihood.times, sums.likelihood.sample
    if transform == "km":
        pooled = product_limit(sample, sample.count[np.newaxis])
        times = 1 - np.append(1.0, pooled.survival)[np.searchsorted(pooled.times, times)]
    elif transform == "log":
        if times.min() == 0:
            raise ValueError("An event is at time 0, which has no logarithm. Change `transform`.")
        times = np.log(times)
    if np.ptp(times) == 0:
        raise ValueError(
            "All the events are at one time on this `transform`, so no trend can be tested."
        )
    times = times - np.average(times, weights=sums.events)
    return times / np.sqrt(np.average(times**2, weights=sums.events))


def trend_tests(
    fitter: CoxFitter, rows: ParsedCohort, terms: Sequence[BoolArray], transform: str
) -> TrendTests:
    """For each term, the score test that its coefficients do not change with the transformed time.

    The scores are adjusted for those of the coefficients themselves, as in Neyman's C(alpha) test,
    so it also holds under a ridge, and on rows that were not fitted.
    """
    check_design(sample := sort_and_merge(rows_at_risk(rows)))
    sums = fitter.sums_of(sample)
    times = _transformed_times(sums, transform)
    level, trend, square = (sums.derivatives(times**power) for power in range(3))
    turn = np.linalg.pinv(level.information, _RANK_TOLERANCE, hermitian=True) @ trend.information
    score = trend.gradient - level.gradient @ turn
    variance = square.information - trend.information @ turn
    if fitter.robust or not sample.is_simple_random:
        scores = sums.scores(times) - sums.scores() @ turn
        scores -= np.outer(sample.fitting_weight, score / sample.effective_size)
        variance = sample.covariance_of_totals(scores)

    statistic, df = np.full(len(terms), np.nan), np.zeros(len(terms), dtype=int)
    to_effects = np.linalg.pinv(fitter.axes / _lengths(fitter.axes)[:, np.newaxis])
    for k, term in enumerate(terms):
        directions = np.linalg.qr(to_effects[:, term & fitter.axes.any(axis=1)])[0]
        variances, axes = np.linalg.eigh(directions.T @ variance @ directions)
        tested = variances > _RANK_TOLERANCE * sums.events.sum()
        if tested.any():
            statistic[k] = np.sum((score @ directions @ axes)[tested] ** 2 / variances[tested])
            df[k] = tested.sum()
    return TrendTests(statistic, df, sample.design_df)


def _lengths(axes: FloatArray) -> FloatArray:
    """Of each row. Dividing by them keeps a column's unit from deciding the rank."""
    return np.linalg.norm(axes, axis=1) + ~axes.any(axis=1)
