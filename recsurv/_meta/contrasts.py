"""Differences and ratios between groups, with confidence bounds from those of the groups.

This is the method of variance estimates recovery (Zou and Donner 2008). A group's bounds imply one
standard error below its estimate, and another above. The lower bound of a difference combines the
first group's error below with the second's above. A ratio is a difference of logarithms.
"""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd
from scipy import special, stats

from recsurv._base.requests import Request
from recsurv._curves.estimands import Estimand
from recsurv._curves.step import IncidenceCurves
from recsurv._intervals.base import ConfidenceBounds, IntervalMethod, IntervalOptions
from recsurv._intervals.bootstrap import Bootstrap, resample_fit
from recsurv._intervals.critical_values import largest_errors, pointwise_constant, two_sided_pvalue
from recsurv._intervals.delta import DeltaMethod
from recsurv._intervals.fitter import DEFAULT_POINTS, FitResult
from recsurv._report.results import interval_method
from recsurv._sample.samplers import TableResamples
from recsurv._utils.arrays import ignore_float_errors
from recsurv._utils.typing import FloatArray
from recsurv._utils.validation import check_choice, held_back, listed, warn
from recsurv.exceptions import UndefinedResultWarning

SCALES = ("difference", "ratio")
#: Errors are recovered at one level whatever is asked for, so that a p-value has one value.
_LEVEL = 0.95


class Errors(NamedTuple):
    """Those of some estimates, on the scale on which they are compared."""

    estimate: FloatArray
    below: FloatArray
    above: FloatArray
    #: A column of length 1 or 0 for each estimate: its loadings on independent errors.
    directions: FloatArray

    @ignore_float_errors
    def of_logarithm(self, constant: float, *, symmetric: bool) -> "Errors":
        """The bounds that this `constant` gives stay as they are, unless they are `symmetric`."""
        below, above = self.below / self.estimate, self.above / self.estimate
        if not symmetric:
            below = -np.log1p(-np.minimum(constant * below, 1)) / constant
            above = np.log1p(constant * above) / constant
        return Errors(np.log(self.estimate), below, above, self.directions)

    @ignore_float_errors
    def minus(self, other: "Errors", *, related: bool) -> "Errors":
        """Unless they are `related`, the two have errors apart."""
        correlation = np.sum(self.directions * other.directions, axis=0) * related

        def combined(own: FloatArray, others: FloatArray) -> FloatArray:
            error = np.sqrt(np.maximum(own**2 + others**2 - 2 * correlation * own * others, 0))
            return np.where(np.isfinite(own + others), error, np.inf)

        own, others = (x.directions * np.fmin(x.below + x.above, 1e100) for x in (self, other))
        directions = _of_unit_length(own - others if related else np.vstack([own, others]))
        errors = combined(self.below, other.above), combined(self.above, other.below)
        return Errors(self.estimate - other.estimate, *errors, directions)


def _of_unit_length(columns: FloatArray) -> FloatArray:
    lengths = np.linalg.norm(columns, axis=0)
    return columns / np.where(lengths > 0, lengths, 1)


@dataclass(frozen=True)
class Contrasts:
    results: dict[Any, FitResult]
    names: list[Hashable]
    requests: list[Request]  #: one for each cause that is compared, or else one
    scale: str
    reference: Any
    options: IntervalOptions  #: with the resamples of the whole table for a seed
    about: Callable[[Any], Any]  #: names a group in its warnings
    default_times: bool  #: which may begin where a cumulative curve is still 0

    @classmethod
    def of(
        cls,
        results: dict[Any, FitResult],
        names: list[Hashable],
        request: Request,
        scale: str,
        reference: Any,
        options: IntervalOptions,
        about: Callable[[Any], Any],
    ) -> "Contrasts":
        check_choice("scale", scale, SCALES)
        if len(labels := list(results)) < 2:
            raise ValueError(f"A contrast needs two or more groups; `by` gives {listed(labels)}.")
        if reference is not None and not (isinstance(reference, Hashable) and reference in results):
            raise ValueError(f"`reference` must be one of {listed(labels)}; got {reference!r}.")
        for own in results.values():
            options.check(has_formulas=own.fitter.has_formulas, steps=False)
        first, default_times = results[labels[0]], request.times is request.statistic is None
        if request.statistic is None:
            default = "cumulative_incidence" if first.cohort_format.causes else "survival"
            times = (
                _shared_times(list(results.values())) if request.times is None else request.times
            )
            request = replace(request, times=times, curve=request.curve or default)
        requests = [request]
        by_cause = request.curve == "cumulative_incidence" or request.statistic == "time_lost"
        if by_cause and request.cause is None and isinstance(first.curves, IncidenceCurves):
            requests = [replace(request, cause=x) for x in first.curves.causes] or requests
        reference = labels[0 if reference is None else labels.index(reference)]
        return cls(results, names, requests, scale, reference, options, about, default_times)

    @property
    def steps(self) -> bool:
        return self.results[self.reference].steps

    @property
    def title(self) -> str:
        what = str(self.requests[0].curve or self.requests[0].statistic).replace("_", " ")
        parts = self.reference if isinstance(self.reference, tuple) else [self.reference]
        return f"{what.capitalize()}: {self.scale} against {', '.join(map(str, parts))}"

    @property
    def _one_sample(self) -> bool:
        """Whether the curves come from one fit, as a regression's do."""
        return len(cast(TableResamples, self.options.random_state).samples) == 1

    @property
    def _related(self) -> bool:
        resamples = cast(TableResamples, self.options.random_state)
        return self._one_sample or resamples.shares_clusters

    def table(self) -> pd.DataFrame:
        others = [label for label in self.results if label != self.reference]
        df, found = max(own.fitter.sample.design_df for own in self.results.values()), {}
        for request in self.requests:
            errors = {}
            for label, result in self.results.items():
                with self.about(label):
                    estimand = request.estimand(result, None)
                    errors[label] = self._errors(result, estimand)
            least, most = estimand.range(result.curves)
            for label in others:
                own = errors[label].minus(errors[self.reference], related=self._related)
                found[label, request.cause] = self._rows(own, df, np.subtract(most, least))

        keys = [(label, request.cause) for label in others for request in self.requests]
        columns = ["estimate", "lower", "upper", "pvalue"]
        table = pd.DataFrame(np.vstack([found[key] for key in keys]), columns=columns)
        index = pd.Index([label for label, _ in keys]).set_names(self.names).to_frame(index=False)
        if request.cause is not None:
            index.insert(index.shape[1], "cause", [cause for _, cause in keys], True)
        if request.statistic is None:
            index = index.iloc[np.repeat(np.arange(len(keys)), estimand.points.size)]
            index.insert(index.shape[1], "time", np.tile(estimand.points, len(keys)), True)
        if table["pvalue"].isna().any() and not self.default_times:
            warn(
                f"This {self.scale} has no interval, since a group's estimate is infinite, or 0 in "
                "a ratio, or has no standard error. Compare earlier times or a restricted mean.",
                UndefinedResultWarning,
            )
        levels = pd.MultiIndex.from_frame(index)
        return table.set_axis(levels if levels.nlevels > 1 else levels.get_level_values(0))

    def _errors(self, result: FitResult, estimand: Estimand) -> Errors:
        df, estimate = result.fitter.sample.design_df, result.estimate(estimand)
        options = replace(self.options, confidence_level=_LEVEL, kind="pointwise", df=df)
        method = interval_method(result, [estimand], options)
        bounds, constant = method(estimand), pointwise_constant(_LEVEL, df)
        # Wald's is the textbook interval for step curves. And the errors of curves from one fit
        # cancel so nearly that a difference in their skewness would swamp what is left.
        classical = result.steps and not bounds.n_resamples and estimand.name != "quantile"
        symmetric = self._one_sample or options.method == "linear"
        symmetric |= classical and options.method == "auto"
        with np.errstate(invalid="ignore"):
            below, above = (
                np.maximum([estimate - bounds.lower, bounds.upper - estimate], 0) / constant
            )
        if symmetric:
            below = above = bounds.std_error
        directions = np.zeros((1, estimate.size))
        if result.converged and (self._related or self.options.kind == "simultaneous"):
            directions = self._effects(result, estimand, options, method, bounds)
        errors = Errors(estimate, below, above, _of_unit_length(directions))
        return (
            errors.of_logarithm(constant, symmetric=symmetric) if self.scale == "ratio" else errors
        )

    def _effects(
        self,
        result: FitResult,
        estimand: Estimand,
        options: IntervalOptions,
        method: IntervalMethod,
        bounds: ConfidenceBounds,
    ) -> FloatArray:
        """Those of errors that are the same for every group: of the one fit, or of resamples."""
        if self._one_sample and isinstance(method, DeltaMethod):
            return method.shared_effects(estimand)
        if not isinstance(method, Bootstrap):
            fast = replace(result, fitter=result.fitter.linearized())
            with held_back():
                method = resample_fit(fast, [estimand], replace(options, method="percentile"))
            bounds = method(estimand)
        values, effects = bounds.replicates, np.zeros((options.n_resamples, estimand.points.size))
        if not np.isfinite(values).all():  # a quantile may be infinite, but still has a rank
            values = special.ndtri(stats.rankdata(values, axis=0) / (len(values) + 1))
        values = values - values[0]
        effects[method.replicates.fitted] = values - values.mean(axis=0)
        return effects

    @ignore_float_errors
    def _rows(self, errors: Errors, df: float, widest: Any) -> FloatArray:
        estimate, below, above, directions = errors
        directions = directions[:, directions.any(axis=0)]
        constant = replace(self.options, df=df).critical_value(directions)
        lower, upper = estimate - constant * below, estimate + constant * above
        statistic = np.where(estimate == 0, 0, estimate / np.where(estimate > 0, below, above))
        pvalue = two_sided_pvalue(statistic, df)
        if self.options.kind == "simultaneous" and directions.shape[1] > 1:
            largest = np.sort(largest_errors(directions))
            exceeded = 1 - np.searchsorted(largest, -special.ndtri(pvalue / 2)) / largest.size
            pvalue = np.maximum(pvalue, exceeded)
        if self.scale == "ratio":
            estimate, lower, upper = np.exp([estimate, lower, upper])
        else:
            lower, upper = np.clip([lower, upper], -widest, widest)
        inferred = np.where(
            np.isfinite(errors.estimate + statistic), [lower, upper, pvalue], np.nan
        )
        return np.column_stack([estimate, *inferred])


def _shared_times(results: list[FitResult]) -> FloatArray:
    """From when every group has been seen until the first is nearly spent."""
    first, last = np.array([own.fitter.default_range(own.curves, "hazard") for own in results]).T
    if first.max() >= last.min():
        raise ValueError("The groups' data cover no times in common. Give `times`.")
    if not results[0].steps:
        return np.linspace(first.max(), last.min(), DEFAULT_POINTS)
    knots = np.concatenate([own.curves.knots for own in results])
    times = np.unique(np.clip(knots, first.max(), last.min()))
    return times[np.unique(np.linspace(0, times.size - 1, DEFAULT_POINTS).round().astype(int))]
