"""A Kaplan-Meier or Nelson-Aalen curve with every choice settled."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from recsurv._curves.step import StepCurves
from recsurv._data.cohort import Rows
from recsurv._data.rounding_detection import detect_rounding
from recsurv._inference.estimands import Estimand
from recsurv._inference.fitter import Fitter
from recsurv._inference.options import IntervalOptions
from recsurv._inference.results import ConfidenceBounds
from recsurv._inference.scores import HeldOutLikelihood
from recsurv._product_limit.bounds import StepCurveBounds
from recsurv._product_limit.piecewise_exponential import PiecewiseExponential
from recsurv._product_limit.steps import ProductLimit, product_limit
from recsurv._product_limit.variance import StepVariance
from recsurv._utils.state import stored_as
from recsurv._utils.typing import FloatArray


@stored_as("step_fitter")
@dataclass(frozen=True, kw_only=True)
class StepFitter(Fitter):
    vectorized = True
    has_formulas = True

    #: "greenwood" gives the product-limit curve; "poisson" and "binomial", the sum of hazards.
    form: str
    min_at_risk: float
    weight_unit: float  #: the sampling weight that the sample holds as 1

    def hazards(self, counts: FloatArray) -> ProductLimit:
        return product_limit(self.sample, counts, self.min_at_risk)

    def curves(self, counts: FloatArray) -> StepCurves:
        return self.curves_from(self.hazards(counts))

    def curves_from(self, fit: ProductLimit) -> StepCurves:
        if self.form == "greenwood":
            with np.errstate(divide="ignore"):
                survival, cumulative = fit.survival, 0.0 - np.log(fit.survival)
        else:
            cumulative = np.cumsum(fit.hazard, axis=1)
            survival = np.exp(-cumulative)
        knots = np.concatenate([[self.sample.entry.min()], fit.times, self.sample.time[-1:]])
        data_end = np.inf if np.isinf(cumulative[:, -1:]).any() else float(knots[-1])
        return StepCurves.from_steps(knots, survival, cumulative, tail=self.tail, data_end=data_end)

    def log_likelihoods(self, curves: StepCurves, rows: Rows) -> FloatArray:
        rounding = detect_rounding(self.sample, self.observation.rounding.step)
        return HeldOutLikelihood.of(self.sample, rounding).since_entry(
            PiecewiseExponential.of(curves, self.sample), rows, curves.knots[0], self.start, np.inf
        )

    def bounds_by_formula(
        self, curves: StepCurves, estimands: Sequence[Estimand], options: IntervalOptions
    ) -> list[ConfidenceBounds]:
        fit = self.hazards(self.sample.count[np.newaxis])
        whole = StepCurveBounds(curves, StepVariance(self.sample, fit, self.form), options)

        def bounds_of(estimand: Estimand) -> ConfidenceBounds:
            if estimand.given is None:
                return whole(estimand)
            later = fit.after(estimand.given)
            variance = StepVariance(self.sample, later, self.form)
            own = replace(self.curves_from(later), tail_rate=curves.tail_rate)
            return StepCurveBounds(own, variance, options)(estimand)

        return list(map(bounds_of, estimands))

    def default_times(self, curves: StepCurves, curve: str) -> FloatArray:
        return np.unique(curves.knots)
