"""The bootstrap: fits to resamples, and the ways in which their values become bounds."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial, reduce
from typing import Any, ClassVar, cast

import numpy as np
from scipy import stats

from recsurv._curves.base import Curves
from recsurv._curves.estimands import Estimand
from recsurv._intervals.base import ConfidenceBounds, Ends, IntervalOptions
from recsurv._intervals.critical_values import for_student, pointwise_constant
from recsurv._intervals.fitter import FitResult, Fitter
from recsurv._sample.samplers import RaoWuSampler, Resamples, TableResamples
from recsurv._utils.parallel import run_all, with_progress
from recsurv._utils.typing import BoolArray, FloatArray
from recsurv._utils.validation import seed_sequence, warn
from recsurv.exceptions import FailedFitWarning

MAX_REPLICATE_VALUES = 100_000_000

#: From counts (resamples by rows) to values (resamples by points), with NaN for a failure.
Measure = Callable[[FloatArray], FloatArray]

#: A batch of resamples holds about this many numbers: more would be faster, but take more memory.
_VALUES_PER_BATCH = 2_000_000
_VALUES_AT_ONCE = 500_000
#: The most resamples in a batch, if they are fitted at once or one by one. Smaller batches spread
#: better over workers, but repeat more of the set-up.
_MAX_BATCH, _SEARCHES_PER_BATCH = 500, 25


@dataclass(frozen=True)
class Replicates:
    """The resamples that could be fitted, one per row."""

    values: FloatArray
    inner_errors: FloatArray | None  #: each resample's own, for the studentized method
    n_failed: int
    # For a survey's replicate weights, the variance is the sum of scales * (values - center)^2.
    scales: Any = None
    center: Any = None
    fitted: Any = None  #: which of all the resamples these are

    def columns(self, which: slice) -> "Replicates":
        arrays = {name: getattr(self, name) for name in ("values", "inner_errors", "center")}
        return replace(self, **{k: v[..., which] for k, v in arrays.items() if v is not None})

    @property
    def effects(self) -> FloatArray:
        with np.errstate(invalid="ignore"):
            return np.sqrt(self.scales)[:, np.newaxis] * (self.values - self.center)

    @cached_property
    def std_error(self) -> FloatArray:
        if self.scales is None:
            return np.concatenate(list(map(standard_error, _in_blocks(self.values))))
        return np.nan_to_num(np.hypot.reduce(self.effects, axis=0), nan=np.inf, posinf=np.inf)


def _in_blocks(values: FloatArray) -> list[FloatArray]:
    """A few columns at a time, so that the copies that are made of them stay small."""
    return np.array_split(
        values, min(values.size // _VALUES_AT_ONCE, values.shape[1] - 1) + 1 or 1, axis=1
    )


def standard_error(values: FloatArray) -> FloatArray:
    """The standard deviation of each column; infinite if any value is."""
    finite = np.isfinite(values).all(axis=0)
    with np.errstate(invalid="ignore"):
        return np.where(finite, np.std(values - values[0], axis=0, ddof=1), np.inf)


def _run_batch(
    measure: Measure, resamples: Resamples, batch: int, numbers: range, inner: int
) -> tuple[FloatArray, FloatArray]:
    """The values of these resamples, and their standard errors from any `inner` ones."""
    size = len(numbers)
    values, inner_values = np.split(measure(resamples.counts(batch, numbers, inner)), [size])
    errors = np.full_like(values[: size * bool(inner)], np.nan)
    for row, own in enumerate(np.split(inner_values, size) if inner else ()):
        if len(own := own[~np.isnan(own).any(axis=1)]) > 1:
            errors[row] = standard_error(own)
    return values, errors


def resample(
    measure: Measure,
    resamples: Resamples,
    n_points: int,
    batch_size: int,
    options: IntervalOptions,
    *,
    threads: bool = False,
) -> Replicates:
    """Measure `options.n_resamples` resamples.

    The batches and their seeds depend on the data and the seed alone, never on the workers.
    """
    if int(options.n_resamples) * n_points > MAX_REPLICATE_VALUES:
        fewer = ", or ask for fewer `times` or subjects" * (n_points > options.n_resamples)
        raise ValueError(
            f"`n_resamples={options.n_resamples:,}` at {n_points:,} points is over the limit of "
            f"{MAX_REPLICATE_VALUES:,} values. Lower `n_resamples`{fewer}."
        )
    inner, sampler = BOOTSTRAPS[options.method].inner_resamples, resamples.sampler
    if inner and isinstance(sampler, RaoWuSampler) and not sampler.can_nest:
        raise ValueError(
            "`method='studentized'` resamples each resample, which takes three or more clusters in "
            "every stratum. Use another method."
        )
    step, numbers = max(batch_size // (inner + 1), 1), range(options.n_resamples)
    parts = [numbers[start : start + step] for start in numbers[::step]]
    tasks = [partial(_run_batch, measure, resamples, k, own, inner) for k, own in enumerate(parts)]
    sizes = list(map(len, parts))
    results = run_all(tasks, options.n_jobs, threads=threads)
    batches = with_progress(results, sizes, options.progress, "Bootstrap", "resample")
    values, errors = np.empty((2, 0, 0))
    for (own, of_inner), rows in zip(batches, parts, strict=True):
        if rows.start == 0:  # the replicates may be large, so they are never held twice
            values, errors = (
                np.empty((k, own.shape[1])) for k in (len(numbers), len(numbers) * bool(inner))
            )
        values[rows.start : rows.stop], errors[rows.start : rows.stop] = own, of_inner
    fitted = _fitted(
        values + errors if inner else values,
        measure,
        lambda: resamples.counts(0, parts[0], inner),
    )
    kept = slice(None) if fitted.all() else fitted
    own_errors = errors[kept] if inner else None
    return Replicates(values[kept], own_errors, int(np.count_nonzero(~fitted)), fitted=fitted)


def replicate(
    measure: Measure,
    counts: FloatArray,
    scales: FloatArray,
    center: FloatArray,
    options: IntervalOptions,
) -> Replicates:
    """Measure each row of `counts`, which are a survey's own replicates."""
    tasks = [partial(measure, row[np.newaxis]) for row in counts]
    results = run_all(tasks, options.n_jobs, threads=False)
    sizes = [1] * len(tasks)
    values = np.vstack(list(with_progress(results, sizes, options.progress, "Replicates", "fit")))
    fitted = _fitted(values, measure, lambda: counts)
    scales = scales[fitted] * scales.sum() / scales[fitted].sum()
    return Replicates(values[fitted], None, int(np.count_nonzero(~fitted)), scales, center)


def _fitted(values: FloatArray, measure: Measure, first: Callable[[], FloatArray]) -> BoolArray:
    """A measure that can name the `fault` of the `first` counts does so, if all but one fail."""
    fitted = np.asarray(~np.isnan(values).any(axis=1))
    n_failed = np.count_nonzero(~fitted)
    failures = f"{n_failed} of {len(values)} resamples failed: they could not be fitted"
    if fitted.sum() < 2:
        fault = measure.fault(first()) if hasattr(measure, "fault") else ""
        why = (
            f"The first error was: {fault}" if fault else "The sample is too small for a bootstrap."
        )
        raise ValueError(f"{failures}. {why}")
    if n_failed:
        warn(f"{failures}, and are left out. The intervals may be too narrow.", FailedFitWarning)
    return fitted


def resample_fit(
    result: FitResult, estimands: Sequence[Estimand], options: IntervalOptions
) -> "Bootstrap":
    """Measure every estimand on the same resamples, by the fitter and any undersmoothed one."""
    fitter, method = result.fitter, BOOTSTRAPS[options.method]
    undersmoothed = fitter.undersmoothed() if method.allows_for_bias else None
    extremes = [extreme for estimand in estimands for extreme in estimand.extremes(result.curves)]
    n_points = sum(extreme.points.size for extreme in extremes)
    width = max(fitter.sample.count.size, 4 * result.curves.knots.size, n_points)
    largest = _MAX_BATCH if fitter.vectorized else _SEARCHES_PER_BATCH
    batch_size = int(np.clip(_VALUES_PER_BATCH // width, 1, largest))
    if not isinstance(table := options.random_state, TableResamples):
        table = TableResamples([fitter.sample], seed_sequence(table))
    measure, resamples = partial(_measure, fitter, undersmoothed, extremes), table.of(fitter.sample)
    found = resample(measure, resamples, n_points, batch_size, options, threads=fitter.vectorized)
    return method(result, estimands, found, options)


def _measure(
    fitter: Fitter, undersmoothed: Fitter | None, estimands: Sequence[Estimand], counts: FloatArray
) -> FloatArray:
    if undersmoothed is None:
        return values_of([fitter.curves(counts)], estimands)
    return values_of(fitter.curves_beside(undersmoothed, counts), estimands)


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


def _central_range(values: FloatArray, options: IntervalOptions) -> Ends:
    """The range that holds 1 - alpha of the values in each column, or of the whole rows.

    The second is the rank envelope: the same order statistics in every column, as far in as
    leaves no more than alpha of the rows touching them anywhere. It needs no scale, so a tail
    where the curve is nearly constant does not widen the rest.

    With few degrees of freedom the values' spread is itself uncertain. So the range is stretched
    about the median, as Student's quantile is beyond the normal one.
    """
    alpha, df = 1 - options.confidence_level, options.df
    blocks, tail = _in_blocks(values), alpha / 2
    if options.kind == "simultaneous":
        ranks = (stats.rankdata(sign * own, "max", axis=0) for own in blocks for sign in (1, -1))
        depth = np.sort(reduce(np.minimum, (own.min(axis=1) for own in ranks)))
        rank = max(depth[int(alpha * len(values))] - 1, 1)
        tail = min(tail, (rank - 1) / (len(values) - 1))
    found = []
    for block in blocks:
        ordered = np.array(block, order="F")  # each column in one piece sorts faster
        ordered.sort(axis=0)
        found.append([_quantile(ordered, p) for p in (tail, 0.5, 1 - tail)])
    lower, middle, upper = np.hstack(found)
    if np.isinf(df):
        return lower, upper
    level = 1 - 2 * max(tail, min(alpha, 1 / len(values)) / 2)
    extra = pointwise_constant(level, df) / pointwise_constant(level) - 1
    below, above = (np.nan_to_num(end - middle, posinf=0, neginf=0) for end in (lower, upper))
    return lower + extra * below, upper + extra * above


def _standardized(deviations: FloatArray, errors: FloatArray) -> FloatArray:
    usable = (errors > 0) & np.isfinite(errors) & np.isfinite(deviations)
    return np.divide(deviations, errors, out=np.zeros_like(deviations), where=usable)


@dataclass(frozen=True)
class Bootstrap:
    """The percentile bootstrap, as an `IntervalMethod`. A subclass reads the replicates otherwise.

    Their columns run over fits, then `estimands`, then the extremes of those, then points.
    """

    inner_resamples: ClassVar[int] = 0  #: of each resample, for its own standard error
    allows_for_bias: ClassVar[bool] = False  #: it takes fits that are undersmoothed too

    result: FitResult
    estimands: Sequence[Estimand]
    replicates: Replicates
    options: IntervalOptions

    @cached_property
    def _columns(self) -> dict[int, list[tuple[Estimand, slice]]]:
        """By the identity of each estimand, its extremes under every fit, with their columns."""
        found, start = defaultdict(list), 0
        while start < self.replicates.values.shape[1]:
            for each in self.estimands:
                for extreme in each.extremes(self.result.curves):
                    found[id(each)].append(
                        (extreme, slice(start, start := start + each.points.size))
                    )
        return found

    def __call__(self, estimand: Estimand) -> ConfidenceBounds:
        own = (self._bounds(x, self.replicates.columns(k)) for x, k in self._columns[id(estimand)])
        return reduce(ConfidenceBounds.widened_to, own)

    def _bounds(self, estimand: Estimand, replicates: Replicates) -> ConfidenceBounds:
        curves, options, error = self.result.curves, self.options, replicates.std_error
        with np.errstate(invalid="ignore"):
            lower, upper = self._ends(estimand(curves)[0], replicates)
        # Arithmetic on infinities leaves a bound unknown. It is then as wide as it can be.
        least, most = estimand.range(curves)
        lower = np.clip(np.where(np.isnan(lower), least, lower), least, most)
        upper = np.clip(np.where(np.isnan(upper), most, upper), least, most)
        counts = options.n_resamples, replicates.n_failed
        return ConfidenceBounds(lower, upper, error, options.method, replicates.values, *counts)

    def _ends(self, estimate: FloatArray, replicates: Replicates) -> Ends:
        return _central_range(replicates.values, self.options)


class WidenedBootstrap(Bootstrap):
    """The default. Its percentile bounds also hold the estimate, and those of any posterior."""

    allows_for_bias = True

    @cached_property
    def _posterior(self) -> Curves | None:
        return self.result.fitter.posterior_curves()

    def __call__(self, estimand: Estimand) -> ConfidenceBounds:
        bounds = super().__call__(estimand)
        if self._posterior is None:
            return bounds
        draws = estimand(self._posterior)
        defined = Replicates(draws[~np.isnan(draws).any(axis=1)], None, 0)
        return bounds.widened_to(self._bounds(estimand, defined))

    def _ends(self, estimate: FloatArray, replicates: Replicates) -> Ends:
        if replicates.scales is not None:
            return _about_center(replicates, self.options)
        lower, upper = super()._ends(estimate, replicates)
        return np.minimum(lower, estimate), np.maximum(upper, estimate)


class BasicBootstrap(Bootstrap):
    def _ends(self, estimate: FloatArray, replicates: Replicates) -> Ends:
        lower, upper = super()._ends(estimate, replicates)
        # Mirroring must not put a finite bound on a quantile that the data leave open.
        return 2 * estimate - upper, np.where(np.isinf(upper), np.inf, 2 * estimate - lower)


class NormalBootstrap(Bootstrap):
    def _ends(self, estimate: FloatArray, replicates: Replicates) -> Ends:
        options, values, error = self.options, replicates.values, replicates.std_error
        if replicates.scales is not None:
            return _about_center(replicates, options)
        critical = pointwise_constant(options.confidence_level)
        if options.kind == "simultaneous":
            largest = np.abs(_standardized(values - values.mean(axis=0), error)).max(axis=1)
            critical = max(critical, float(np.quantile(largest, options.confidence_level)))
        margin = for_student(critical, options.df) * error
        return estimate - margin, estimate + margin


class StudentizedBootstrap(Bootstrap):
    inner_resamples = 30  # more would steady the standard errors, but take longer in proportion

    def _ends(self, estimate: FloatArray, replicates: Replicates) -> Ends:
        error, own_errors = replicates.std_error, cast(FloatArray, replicates.inner_errors)
        # A resample with next to no variance, as in an empty tail, must not make t infinite.
        t = _standardized(replicates.values - estimate, np.maximum(own_errors, error / 10))
        low, high = _central_range(t, replace(self.options, df=np.inf))
        return estimate - high * error, estimate - low * error


BOOTSTRAPS: dict[str, type[Bootstrap]] = {
    "auto": WidenedBootstrap,
    "percentile": Bootstrap,
    "basic": BasicBootstrap,
    "normal": NormalBootstrap,
    "studentized": StudentizedBootstrap,
}


def _about_center(replicates: Replicates, options: IntervalOptions) -> Ends:
    """A survey's own replicates may come from a jackknife, so only their variance is used."""
    error = replicates.std_error
    varies = np.isfinite(error) & (error > 0)
    margin = options.critical_value(replicates.effects[:, varies] / error[varies]) * error
    return replicates.center - margin, replicates.center + margin
