"""The confidence bounds of a fitted estimator, and how bootstrap replicates become bounds."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial, reduce
from typing import Any

import numpy as np
from scipy import stats

from recsurv._curves.base import Curves
from recsurv._data.design_checks import check_design
from recsurv._inference.critical_values import for_student, pointwise_constant
from recsurv._inference.estimands import Estimand
from recsurv._inference.fitter import FitResult, Fitter
from recsurv._inference.options import CLASSICAL_KINDS, TRANSFORMS, IntervalOptions
from recsurv._inference.resampling import Replicates, resample, standard_error
from recsurv._inference.results import Band, ConfidenceBounds, Interval, as_band, as_interval
from recsurv._inference.samplers import sampler_of
from recsurv._utils.typing import FloatArray
from recsurv._utils.warnings import ReliabilityWarning, each_warning_once, warn

#: A batch of resamples holds about this many numbers: more would be faster, but take more memory.
_VALUES_PER_BATCH = 2_000_000
#: The most resamples in a batch, if they are fitted at once or one by one. Smaller batches spread
#: better over workers, but repeat more of the set-up.
_MAX_BATCH, _SEARCHES_PER_BATCH = 500, 25


def checked_options(result: FitResult, *arguments: Any) -> IntervalOptions:
    options = replace(IntervalOptions(*arguments), df=result.fitter.sample.design_df)
    options.check(has_formulas=result.fitter.has_formulas, steps=result.steps)
    return options


def warn_of_caveat(fitter: Fitter) -> None:
    if fitter.caveat:
        warn(fitter.caveat, ReliabilityWarning)


def confidence_bounds(
    result: FitResult, estimands: Sequence[Estimand], options: IntervalOptions
) -> list[ConfidenceBounds]:
    """By formula or by the bootstrap, as the options ask and the fitter allows."""
    fitter, curves = result.fitter, result.curves
    check_design(fitter.sample)
    warn_of_caveat(fitter)
    if not result.converged:
        warn(
            "The fit did not converge, so its confidence intervals are left wide open.",
            ReliabilityWarning,
        )
        return [_whole_range(estimand, curves, options) for estimand in estimands]
    lacking = [each.name for each in estimands if each.name in fitter.without_formulas]
    if lacking and (options.method in TRANSFORMS or options.kind in CLASSICAL_KINDS):
        raise ValueError(
            f"This model has no formula for the intervals of its {lacking[0].replace('_', ' ')}. "
            "Use a bootstrap `method`, with the `kind` 'pointwise' or 'simultaneous'."
        )
    if options.by_formula(fitter.has_formulas and not lacking):
        return fitter.bounds_by_formula(curves, estimands, options)
    return bootstrap_bounds(estimands, result, replicate_fit(result, estimands, options), options)


def confidence_band(result: FitResult, estimand: Estimand, options: IntervalOptions) -> Band:
    pieces = confidence_bounds(result, estimand.pieces(options), options)
    return as_band(
        estimand, estimate_in_pieces(result, estimand), pieces, options, steps=result.steps
    )


def confidence_interval(
    result: FitResult, estimand: Estimand, options: IntervalOptions, statistic: str
) -> Interval:
    pieces = confidence_bounds(result, estimand.pieces(options), options)
    estimate = estimate_in_pieces(result, estimand)
    if result.converged and not result.is_unresolved(estimand, estimate):
        lower = np.concatenate([piece.lower for piece in pieces])
        result.warn_if_unresolved(estimand, lower, "quantile may lie")
    return as_interval(estimand, estimate, pieces, options, statistic)


def estimate_in_pieces(result: FitResult, estimand: Estimand) -> FloatArray:
    with each_warning_once():
        return np.concatenate(
            [result.estimate(each) for each in estimand.pieces(IntervalOptions())]
        )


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
    sampler = sampler_of(fitter.sample)
    return resample(measure, sampler, n_points, batch_size, options, vectorized=fitter.vectorized)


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


def _quantile(ordered: FloatArray, p: float) -> FloatArray:
    """`numpy.quantile` of sorted columns, but safe where they hold infinities."""
    position = p * (len(ordered) - 1)
    below, above = ordered[int(np.floor(position))], ordered[int(np.ceil(position))]
    between = below + position % 1 * (above - below)
    return np.where(np.isinf(below), below, np.where(np.isinf(above), above, between))


def _central_range(
    values: FloatArray, alpha: float, simultaneous: bool, df: float = np.inf
) -> tuple[FloatArray, FloatArray]:
    """The range that holds 1 - alpha of the values in each column, or of the whole rows.

    The second is the rank envelope: the same order statistics in every column, as far in as
    leaves no more than alpha of the rows touching them anywhere. It needs no scale, so a tail
    where the curve is nearly constant does not widen the rest.

    With few degrees of freedom the values' spread is itself uncertain. So the range is stretched
    about the median, as Student's quantile is beyond the normal one.
    """
    ordered, tail = np.array(values, order="F"), alpha / 2  # each column in one piece sorts faster
    ordered.sort(axis=0)
    if simultaneous:
        from_below = stats.rankdata(values, "max", axis=0)
        from_above = stats.rankdata(-values, "max", axis=0)
        depth = np.sort(np.minimum(from_below, from_above).min(axis=1))
        rank = max(depth[int(alpha * len(values))] - 1, 1)
        tail = min(tail, (rank - 1) / (len(values) - 1))
    lower, upper = _quantile(ordered, tail), _quantile(ordered, 1 - tail)
    if np.isinf(df):
        return lower, upper
    level, middle = 1 - 2 * max(tail, min(alpha, 1 / len(values)) / 2), _quantile(ordered, 0.5)
    extra = pointwise_constant(level, df) / pointwise_constant(level) - 1
    below, above = (np.nan_to_num(end - middle, posinf=0, neginf=0) for end in (lower, upper))
    return lower + extra * below, upper + extra * above


def _standardized(deviations: FloatArray, errors: FloatArray) -> FloatArray:
    usable = (errors > 0) & np.isfinite(errors) & np.isfinite(deviations)
    return np.divide(deviations, errors, out=np.zeros_like(deviations), where=usable)


def bootstrap_bounds(
    estimands: Sequence[Estimand],
    result: FitResult,
    replicates: Replicates,
    options: IntervalOptions,
) -> list[ConfidenceBounds]:
    """Each estimand's bounds hold those of its extremes under every fit, and of any posterior.

    The replicates' columns run over fits, then estimands, then extremes, then points.
    """
    found: list[list[ConfidenceBounds]] = [[] for _ in estimands]
    curves, start = result.curves, 0
    while start < replicates.values.shape[1]:
        for own, estimand in zip(found, estimands, strict=True):
            for extreme in estimand.extremes(curves):
                columns = slice(start, start := start + estimand.points.size)
                own.append(_bounds_of(extreme, curves, replicates.columns(columns), options))
    if options.method == "auto" and (posterior := result.fitter.posterior_curves()) is not None:
        for own, estimand in zip(found, estimands, strict=True):
            draws = estimand(posterior)
            defined = Replicates(draws[~np.isnan(draws).any(axis=1)], None, 0)
            own.append(_bounds_of(estimand, curves, defined, options))
    return [reduce(ConfidenceBounds.widened_to, own) for own in found]


def _replicate_variance_bounds(
    replicates: Replicates, options: IntervalOptions
) -> tuple[FloatArray, tuple[FloatArray, FloatArray]]:
    """A survey's own replicates may come from a jackknife, so only their variance is used."""
    center = replicates.center
    assert center is not None and replicates.scales is not None
    effects = np.sqrt(replicates.scales)[:, np.newaxis] * (replicates.values - center)
    finite = np.isfinite(effects).all(axis=0)
    error = np.where(finite, np.hypot.reduce(effects, axis=0), np.inf)
    varies = finite & (error > 0)
    margin = options.critical_value(effects[:, varies] / error[varies]) * error
    return error, (center - margin, center + margin)


def _bounds_of(
    estimand: Estimand, curves: Curves, replicates: Replicates, options: IntervalOptions
) -> ConfidenceBounds:
    """The bounds by the chosen method, cut to the quantity's own range."""
    estimate = estimand(curves)[0]
    values, error = replicates.values, standard_error(replicates.values)
    alpha, simultaneous = 1 - options.confidence_level, options.kind == "simultaneous"
    with np.errstate(invalid="ignore"):
        if replicates.scales is not None:
            error, (lower, upper) = _replicate_variance_bounds(replicates, options)
        elif options.method == "normal":
            critical = stats.norm.isf(alpha / 2)
            if simultaneous:
                largest = np.abs(_standardized(values - values.mean(axis=0), error)).max(axis=1)
                critical = max(critical, np.quantile(largest, 1 - alpha))
            critical = for_student(critical, options.df)
            lower, upper = estimate - critical * error, estimate + critical * error
        elif replicates.std_errors is not None:
            # A resample with next to no variance, as in an empty tail, must not make t infinite.
            t = _standardized(values - estimate, np.maximum(replicates.std_errors, error / 10))
            low, high = _central_range(t, alpha, simultaneous)
            lower, upper = estimate - high * error, estimate - low * error
        else:
            lower, upper = _central_range(values, alpha, simultaneous, options.df)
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
