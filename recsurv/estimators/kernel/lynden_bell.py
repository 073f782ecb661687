"""A kernel density of lifetimes under delayed entry and censoring."""

from dataclasses import dataclass

import numpy as np

from recsurv._state import stored_as
from recsurv._typing import FloatArray
from recsurv.cohort.observations import Observations
from recsurv.curves.grid import GridCurves
from recsurv.estimators.kernel.risk_smoother import RiskSetSmoother
from recsurv.estimators.kernel.smoothing_recipe import SmoothingRecipe
from recsurv.estimators.risk_sets import RiskSets
from recsurv.inference.scores import Scorer
from recsurv.numerics.bandwidth import plugin
from recsurv.numerics.boundary import corrected_smooth
from recsurv.numerics.kernels import Kernel
from recsurv.numerics.product_limit import ProductLimit, product_limit
from recsurv.numerics.rounding import Grain, find_grain
from recsurv.numerics.sample import Sample
from recsurv.numerics.smoothing import place_knots


@stored_as("lynden_bell_recipe")
@dataclass(frozen=True)
class LyndenBellRecipe(SmoothingRecipe):
    boundary: str
    start: float
    min_at_risk: float
    tail: str
    data_end: float

    @property
    def origin(self) -> float:
        """Where the density begins. Nothing can be seen before the first entry."""
        first_entry = float(self.sample.entry.min())
        far = first_entry - self.start > self.bandwidth * self.kernel.deviation
        return first_entry if self.boundary == "auto" and far else self.start

    def steps(self, counts: FloatArray) -> ProductLimit:
        return product_limit(self.sample, counts, self.min_at_risk)

    def bandwidth_from(self, fit: ProductLimit, grain: Grain) -> float:
        return plugin(self.jumps(fit))

    def curves_from(self, fit: ProductLimit, *, coarse: bool = False) -> GridCurves:
        origin, last = self.origin, fit.times[-1] + self.kernel.reach * self.bandwidth
        unfinished = origin < self.data_end < np.inf
        corrected = unfinished and self.boundary == "auto"
        if corrected or (unfinished and self.tail != "gill"):
            last = self.data_end
        smooth = corrected_smooth(
            fit.times,
            fit.jumps,
            self.bandwidth,
            self.kernel,
            self.boundary,
            origin=origin,
            upper=last if corrected else np.inf,
            size=self.sample.effective_size,
        )
        return GridCurves.from_density(
            smooth,
            place_knots(fit.times, origin, last, self.bandwidth, self.kernel, coarse=coarse),
            fit.mass_left,
            leaks=self.boundary == "none",
            tail=self.tail,
            data_end=self.data_end,
        )

    def log_likelihood(self, curves: GridCurves, rows: Sample, scorer: Scorer) -> FloatArray:
        return scorer.since_entry(curves, rows, self.sample.entry.min(), self.start, self.data_end)


class LyndenBellKDE(RiskSetSmoother):
    """The lifetime density from a cohort with delayed entry and right censoring.

    Each event time gets a kernel, weighted by the drop of the product-limit curve there
    (Lynden-Bell's under delayed entry, Kaplan-Meier's without). Mass left after a censored last
    time stays unplaced, so the density integrates to less than 1. Entry and censoring must be
    independent of the lifetime; nothing is assumed about the rate of onsets.

    The fit reads `entry`, `time` and `event`, and `predict` gives the density. If nobody enters
    early, the curve is that of the lifetimes which reach the first entry.

    Parameters
    ----------
    bandwidth : float or {"auto", "cv", "devroye", "plugin", "scott", "silverman"}, default="auto"
        The h in K((t - x) / h) / h, or a rule. "auto" is "plugin".
    kernel : {"gaussian", "epanechnikov", "biweight", "box"}, default="gaussian"
    boundary : {"auto", "reflect", "transform", "linear", "none"}, default="auto"
        "auto" corrects both where the data begin and where follow-up ends, and is never
        negative. The others are the textbook formulas at 0 (or `start`) alone.
    start : float, optional
        Estimate the lifetimes that last beyond this time. Earlier exits are not used.
    min_at_risk : float, optional
        Ignore events at which fewer subjects than this are at risk (Lai and Ying's guard).
    tail : {"gill", "efron", "exponential"}, default="gill"
        The curve past a censored last time: level, 0, or falling at its average hazard so far.

    Attributes
    ----------
    bandwidth_ : float
    mean_ : float
        With mass left and a level tail, the mean is restricted to the data's range, and warns.
    median_ : float
    n_features_in_ : int

    Examples
    --------
    >>> from recsurv.datasets import make_prevalent_cohort
    >>> cohort, truth = make_prevalent_cohort(2000, random_state=0)
    >>> model = LyndenBellKDE().fit(cohort)
    >>> bool(abs(model.median_ - truth.median()) < 0.1)
    True
    """

    _predicts = "density"
    _recipe: LyndenBellRecipe

    def _fit(self, observations: Observations) -> None:
        risk = RiskSets.gather(observations, self.start, self.min_at_risk)
        sample, kernel = risk.sample, Kernel(self.kernel)
        data_end = float(sample.time[-1]) if risk.steps.mass_left.item() > 0 else np.inf
        draft = LyndenBellRecipe(
            sample, np.nan, kernel, self.boundary, risk.start, risk.min_at_risk, self.tail, data_end
        )
        self._smooth(draft, find_grain(sample, observations.resolution), risk.steps)
        self._facts |= risk.facts(self._recipe.origin)
        self._state_assumptions(sampling="independent entry")
