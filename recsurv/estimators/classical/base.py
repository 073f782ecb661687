"""What the Kaplan-Meier and Nelson-Aalen estimators share."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from recsurv._arguments import check_choice
from recsurv._state import stored_as
from recsurv._typing import FloatArray
from recsurv.cohort.observations import Observations
from recsurv.curves.step import StepCurves
from recsurv.estimators.base import PointEstimator
from recsurv.estimators.risk_sets import RiskSets
from recsurv.inference.classical import ClassicalLimits
from recsurv.inference.event_table import count_events, times_of_change
from recsurv.inference.resampling import TRANSFORMS, Plan
from recsurv.inference.results import Limits
from recsurv.inference.scores import JoinedSteps, Scorer
from recsurv.inference.targets import Target
from recsurv.numerics.product_limit import ProductLimit, product_limit
from recsurv.numerics.rounding import find_grain
from recsurv.numerics.sample import Sample
from recsurv.numerics.step_variance import StepVariance


@stored_as("step_recipe")
@dataclass(frozen=True)
class StepRecipe:
    vectorised: ClassVar[bool] = True

    sample: Sample
    #: "greenwood" gives the product-limit curve; "poisson" and "binomial", the sum of hazards.
    form: str
    start: float
    min_at_risk: float
    tail: str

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

    def log_likelihood(self, curves: StepCurves, rows: Sample, scorer: Scorer) -> FloatArray:
        law = JoinedSteps.of(curves, self.sample)
        return scorer.since_entry(law, rows, curves.knots[0], self.start, np.inf)


class StepEstimator(PointEstimator):
    """A subclass names its arguments and its form of variance."""

    start: float | None
    min_at_risk: float | None

    _duration = "time"
    _steps = _has_formulas = True
    _recipe: StepRecipe
    _curves: StepCurves

    @abstractmethod
    def _variance_form(self) -> str: ...

    def _fit(self, observations: Observations) -> None:
        risk = RiskSets.gather(observations, self.start, self.min_at_risk, needs_events=False)
        sample, form = risk.sample, self._variance_form()
        self._recipe = StepRecipe(sample, form, risk.start, risk.min_at_risk, self.tail)
        self._curves = self._recipe.curves_from(risk.steps)
        self._resolution, self._weight_unit = observations.resolution, risk.weight_unit
        self._facts |= risk.facts(float(self._curves.knots[0]))
        variance = "robust" if sample.surveyed else form.replace("greenwood", "Greenwood")
        self._state_assumptions(variance=variance, sampling="independent entry")

    def _get_scorer(self) -> Scorer:
        sample = self._recipe.sample
        return Scorer.of(sample, find_grain(sample, self._resolution))

    def _find_limits(self, targets: Sequence[Target], plan: Plan) -> list[Limits]:
        if not plan.analytic:
            return super()._find_limits(targets, plan)
        recipe, sample = self._recipe, self._recipe.sample
        variance = StepVariance(sample, recipe.hazards(sample.count[np.newaxis]), recipe.form)
        return list(map(ClassicalLimits(self._curves, variance, plan), targets))

    def event_table(
        self, times: Any = None, *, confidence_level: float = 0.95, method: str = "log-log"
    ) -> pd.DataFrame:
        """Counts and the estimate with its pointwise limits, time by time.

        Parameters
        ----------
        times : array-like, optional
            By default, every time at which somebody enters or leaves. They are put in order.
        confidence_level : float, default=0.95
        method : {"log-log", "linear", "log", "arcsine", "logit"}, default="log-log"

        Returns
        -------
        DataFrame
            `time`; the subjects `at_risk` at it; the `events`, `censored` and `entered` after the
            time before and up to this one; with sampling weights, `weighted_at_risk` and
            `weighted_events`; then `survival` or `cumulative_hazard`, `std_error`, `lower` and
            `upper`.
        """
        check_choice("method", method, TRANSFORMS)
        check_is_fitted(self)
        sample, start = self._recipe.sample, self._recipe.start
        times = times_of_change(sample) if times is None else np.unique(self._times(times, "times"))
        band = self.confidence_band(times, confidence_level=confidence_level, method=method)
        return count_events(sample, times, start, self._weight_unit).assign(
            **{band.curve: band.estimate},
            std_error=band.std_error,
            lower=band.lower,
            upper=band.upper,
        )
