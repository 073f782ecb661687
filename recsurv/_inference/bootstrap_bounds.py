"""From bootstrap replicates to the bounds of confidence intervals and bands."""

from collections.abc import Sequence
from functools import reduce

import numpy as np
from scipy import stats

from recsurv._curves.base import Curves
from recsurv._inference.estimands import Estimand
from recsurv._inference.options import IntervalOptions
from recsurv._inference.resampling import Replicates, standard_error
from recsurv._inference.results import ConfidenceBounds
from recsurv._utils.typing import FloatArray


def _quantile(ordered: FloatArray, p: float) -> FloatArray:
    """`numpy.quantile` of sorted columns, but safe where they hold infinities."""
    position = p * (len(ordered) - 1)
    below, above = ordered[int(np.floor(position))], ordered[int(np.ceil(position))]
    between = below + position % 1 * (above - below)
    return np.where(np.isinf(below), below, np.where(np.isinf(above), above, between))


def _central_range(
    values: FloatArray, alpha: float, simultaneous: bool
) -> tuple[FloatArray, FloatArray]:
    """The range that holds 1 - alpha of the values in each column, or of the whole rows.

    The second is the rank envelope: the same order statistics in every column, as far in as
    leaves no more than alpha of the rows touching them anywhere. It needs no scale, so a tail
    where the curve is nearly constant does not widen the rest.
    """
    ordered, tail = np.sort(values, axis=0), alpha / 2
    if simultaneous:
        from_below = stats.rankdata(values, "max", axis=0)
        from_above = stats.rankdata(-values, "max", axis=0)
        depth = np.sort(np.minimum(from_below, from_above).min(axis=1))
        rank = max(depth[int(alpha * len(values))] - 1, 1)
        tail = min(tail, (rank - 1) / (len(values) - 1))
    return _quantile(ordered, tail), _quantile(ordered, 1 - tail)


def _standardized(deviations: FloatArray, errors: FloatArray) -> FloatArray:
    usable = (errors > 0) & np.isfinite(errors) & np.isfinite(deviations)
    return np.divide(deviations, errors, out=np.zeros_like(deviations), where=usable)


def bootstrap_bounds(
    estimands: Sequence[Estimand], curves: Curves, replicates: Replicates, options: IntervalOptions
) -> list[ConfidenceBounds]:
    """The bounds of each estimand, which hold those of all its extremes under every fit.

    The replicates' columns run over fits, then estimands, then extremes, then points.
    """
    found: list[list[ConfidenceBounds]] = [[] for _ in estimands]
    start = 0
    while start < replicates.values.shape[1]:
        for own, estimand in zip(found, estimands, strict=True):
            for extreme in estimand.extremes(curves):
                columns = slice(start, start := start + estimand.points.size)
                own.append(_bounds_of(extreme, curves, replicates.columns(columns), options))
    return [reduce(ConfidenceBounds.widened_to, own) for own in found]


def _bounds_of(
    estimand: Estimand, curves: Curves, replicates: Replicates, options: IntervalOptions
) -> ConfidenceBounds:
    """The bounds by the chosen method, cut to the quantity's own range."""
    estimate = estimand(curves)[0]
    values, error = replicates.values, standard_error(replicates.values)
    alpha, simultaneous = 1 - options.confidence_level, options.kind == "simultaneous"
    with np.errstate(invalid="ignore"):
        if options.method == "normal":
            critical = stats.norm.isf(alpha / 2)
            if simultaneous:
                largest = np.abs(_standardized(values - values.mean(axis=0), error)).max(axis=1)
                critical = max(critical, np.quantile(largest, 1 - alpha))
            lower, upper = estimate - critical * error, estimate + critical * error
        elif replicates.std_errors is not None:
            # A resample with next to no variance, as in an empty tail, must not make t infinite.
            t = _standardized(values - estimate, np.maximum(replicates.std_errors, error / 10))
            low, high = _central_range(t, alpha, simultaneous)
            lower, upper = estimate - high * error, estimate - low * error
        else:
            lower, upper = _central_range(values, alpha, simultaneous)
            if options.method == "basic":
                # Mirroring must not put a finite bound on a quantile that the data leave open.
                mirrored = np.where(np.isinf(upper), np.inf, 2 * estimate - lower)
                lower, upper = 2 * estimate - upper, mirrored
            elif options.method == "auto":
                lower, upper = np.minimum(lower, estimate), np.maximum(upper, estimate)
    # Arithmetic on infinities leaves a bound unknown. It is then as wide as it can be.
    least, most = estimand.range(curves)
    lower, upper = np.where(np.isnan(lower), least, lower), np.where(np.isnan(upper), most, upper)
    lower, upper = np.clip(lower, least, most), np.clip(upper, least, most)
    return ConfidenceBounds(
        lower, upper, error, options.method, values, options.n_resamples, replicates.n_failed
    )
