"""The confidence bounds of a fitted estimator, with its bandwidth and other choices held fixed."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from recsurv._curves.base import Curves
from recsurv._inference.bootstrap_bounds import bootstrap_bounds
from recsurv._inference.estimands import Estimand
from recsurv._inference.fitter import FitResult, Fitter
from recsurv._inference.options import IntervalOptions
from recsurv._inference.resampling import Replicates, resample
from recsurv._inference.results import Band, ConfidenceBounds, Interval, as_band, as_interval
from recsurv._utils.typing import FloatArray
from recsurv._utils.warnings import ReliabilityWarning, warn

#: A batch of resamples holds about this many numbers: more would be faster, but take more memory.
_VALUES_PER_BATCH = 2_000_000
#: The most resamples in a batch, if they are fitted at once or one by one. Smaller batches spread
#: better over workers, but repeat more of the set-up.
_MAX_BATCH, _SEARCHES_PER_BATCH = 500, 25


def checked_options(result: FitResult, *arguments: Any) -> IntervalOptions:
    options = IntervalOptions(*arguments)
    options.check(has_formulas=result.fitter.has_formulas, steps=result.steps)
    return options


def confidence_bounds(
    result: FitResult, estimands: Sequence[Estimand], options: IntervalOptions
) -> list[ConfidenceBounds]:
    """By formula or by the bootstrap, as the options ask and the fitter allows."""
    fitter, curves = result.fitter, result.curves
    if not result.converged:
        warn(
            "The fit did not converge, so its confidence intervals are left wide open.",
            ReliabilityWarning,
        )
        return [_whole_range(estimand, curves, options) for estimand in estimands]
    if options.by_formula(fitter.has_formulas):
        return fitter.bounds_by_formula(curves, estimands, options)
    return bootstrap_bounds(estimands, curves, replicate_fit(result, estimands, options), options)


def confidence_band(result: FitResult, estimand: Estimand, options: IntervalOptions) -> Band:
    pieces = confidence_bounds(result, estimand.pieces(options), options)
    return as_band(estimand, result.curves, pieces, options)


def confidence_interval(
    result: FitResult, estimand: Estimand, options: IntervalOptions, statistic: str
) -> Interval:
    pieces = confidence_bounds(result, estimand.pieces(options), options)
    return as_interval(estimand, result.curves, pieces, options, statistic)


def _whole_range(estimand: Estimand, curves: Curves, options: IntervalOptions) -> ConfidenceBounds:
    least, most, error = np.broadcast_arrays(*estimand.range(curves), estimand.points + np.inf)
    return ConfidenceBounds.by_formula(least, most, error, options.method)


def replicate_fit(
    result: FitResult, estimands: Sequence[Estimand], options: IntervalOptions
) -> Replicates:
    """Measure every estimand on the same resamples, by the fitter and any undersmoothed one."""
    fitter, count = result.fitter, result.fitter.sample.count
    undersmoothed = fitter.undersmoothed() if options.method == "auto" else None
    extremes = [extreme for estimand in estimands for extreme in estimand.extremes(result.curves)]
    n_points = sum(extreme.points.size for extreme in extremes)
    width = max(count.size, 4 * result.curves.knots.size, n_points)
    largest = _MAX_BATCH if fitter.vectorized else _SEARCHES_PER_BATCH
    batch_size = int(np.clip(_VALUES_PER_BATCH // width, 1, largest))
    measure = partial(_measure, fitter, undersmoothed, extremes)
    return resample(measure, count, n_points, batch_size, options, vectorized=fitter.vectorized)


def _measure(
    fitter: Fitter, undersmoothed: Fitter | None, estimands: Sequence[Estimand], counts: FloatArray
) -> FloatArray:
    fits = (
        [fitter.curves(counts)]
        if undersmoothed is None
        else fitter.curves_beside(undersmoothed, counts)
    )
    return values_of(fits, estimands)


def values_of(fits: Sequence[Curves], estimands: Sequence[Estimand]) -> FloatArray:
    """Every estimand on each fit. Where an undersmoothed fit failed, the first stands in."""
    first, *others = (np.hstack([estimand(curves) for estimand in estimands]) for curves in fits)
    return np.hstack([first, *(np.where(np.isnan(other), first, other) for other in others)])
