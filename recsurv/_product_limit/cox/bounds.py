"""The confidence bounds of each subject's curve, from the errors of the baseline and the effects.

With hazard ratio r, the cumulative hazard has the variance r^2 (v + 2 q'c + q'Vq). There v is the
baseline's variance were the effects known, V their covariance, and q the sum over the steps of
the subject's columns times the step, less the step's slope (Tsiatis 1981). The covariance c of the
two errors is 0 unless the variance is robust.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import groupby

import numpy as np

from recsurv._curves.step import StepCurves
from recsurv._data.sample import Sample
from recsurv._inference.estimands import Estimand, SubjectEstimand
from recsurv._inference.options import IntervalOptions
from recsurv._inference.results import ConfidenceBounds
from recsurv._product_limit.bounds import StepCurveBounds
from recsurv._product_limit.cox.curves import CoxCurves
from recsurv._product_limit.cox.partial_likelihood import RiskSetSums, split_strata
from recsurv._product_limit.influences import Influences
from recsurv._product_limit.variance import CurveVariance
from recsurv._utils.typing import FloatArray, IntArray


@dataclass(frozen=True)
class CoxErrors:
    sums: RiskSetSums
    axes: FloatArray
    covariance: FloatArray  #: of the effects
    influences: FloatArray | None  #: each subject's on the effects, if the variance is robust
    steps: IntArray  #: those of the likelihood that the curves have

    def bounds(
        self, curves: CoxCurves, estimand: SubjectEstimand, options: IntervalOptions
    ) -> ConfidenceBounds:
        points, given = estimand.points.reshape(estimand.shape), estimand.given
        found = {}
        for k, own, variance in self._by_subject(curves, estimand):
            asked = Estimand(estimand.name, points[k], given=None if given is None else given[[k]])
            found[k] = StepCurveBounds(own, variance, options)(asked)
        ends = [
            np.concatenate([getattr(found[k], name) for k in range(len(found))])
            for name in ("lower", "upper", "std_error")
        ]
        lower, upper, error = ends
        return ConfidenceBounds.by_formula(
            lower, upper, error, found[0].method, found[0].critical_value
        )

    def _by_subject(
        self, curves: CoxCurves, estimand: SubjectEstimand
    ) -> Iterator[tuple[int, StepCurves, CurveVariance]]:
        """Subjects whose curves begin at one knot share the errors of their baseline."""
        size, covariates = len(estimand.labels), estimand.covariates
        stratum, (ratio,) = curves.of(covariates, np.arange(size)).ratios(size)
        columns = split_strata(covariates, len(self.axes))[0] - curves.centers[stratum]
        begins = curves.first[stratum]
        if estimand.given is not None:
            begins = np.minimum(curves.locate(stratum, estimand.given), curves.last[stratum] - 1)
        for first, members in groupby(np.argsort(begins).tolist(), begins.__getitem__):
            own, last = curves.stratum[first], curves.last[curves.stratum[first]]
            baseline = _Baseline(self, self.steps[first - 2 * own : last - 2 * own - 1])
            for k in members:
                cumulative = ratio[k] * baseline.cumulative[np.newaxis, 1:]
                steps = StepCurves.from_steps(
                    curves.knots[first : last + 1],
                    np.exp(-cumulative),
                    cumulative,
                    tail=curves.tail,
                    data_end=curves.knots[last],
                )
                sample = self.sums.likelihood.sample
                yield k, steps, _SubjectVariance(sample, baseline, columns[k] @ self.axes, ratio[k])


def _running(values: FloatArray) -> FloatArray:
    return np.cumsum(np.concatenate([np.zeros((1, *values.shape[1:])), values]), axis=0)


@dataclass(frozen=True)
class _Baseline:
    """Sums over the first few of some steps, from none to all of them."""

    errors: CoxErrors
    steps: IntArray

    @cached_property
    def cumulative(self) -> FloatArray:
        return _running(self.errors.sums.hazard[self.steps])

    @cached_property
    def slopes(self) -> FloatArray:
        return _running(self.errors.sums.hazard_slopes[self.steps])

    def influences(self, factors: FloatArray | float) -> Influences:
        placed = np.zeros(self.errors.sums.hazard.size)
        placed[self.steps] = factors
        return self.errors.sums.baseline_influences.times(placed)

    @cached_property
    def variances(self) -> tuple[FloatArray, FloatArray]:
        """The baseline's own, and its covariance with the effects."""
        if (on_effects := self.errors.influences) is None:
            return _running(self.errors.sums.hazard_variance[self.steps]), 0 * self.slopes
        own = self.influences(1.0)
        variance, cross = own.running_variance(), own.running_covariance(on_effects)
        return np.append(0.0, variance[self.steps]), np.vstack([self.slopes[0], cross[self.steps]])


@dataclass(frozen=True)
class _SubjectVariance(CurveVariance):
    sample: Sample
    baseline: _Baseline
    columns: FloatArray
    ratio: float

    @property
    def running(self) -> FloatArray:
        return self.after(np.arange(self.baseline.steps.size) + 1)

    def after(self, steps: IntArray) -> FloatArray:
        baseline, (own, cross) = self.baseline, self.baseline.variances
        slopes = np.outer(baseline.cumulative[steps], self.columns) - baseline.slopes[steps]
        effects = np.sum(slopes * (slopes @ baseline.errors.covariance + 2 * cross[steps]), axis=1)
        return self.ratio**2 * np.maximum(own[steps] + effects, 0)

    def of_sum(self, factors: FloatArray) -> float:
        errors, steps = self.baseline.errors, self.baseline.steps
        sums = errors.sums
        slopes = factors @ (np.outer(sums.hazard[steps], self.columns) - sums.hazard_slopes[steps])
        if errors.influences is None:
            own = factors**2 @ sums.hazard_variance[steps]
        else:
            pair = np.column_stack(
                [self.baseline.influences(factors).final, errors.influences @ slopes]
            )
            own = self.sample.covariance_of_totals(pair)[0] @ [1, 2]
        return self.ratio**2 * max(float(own + slopes @ errors.covariance @ slopes), 0.0)
