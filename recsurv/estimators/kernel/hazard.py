"""A kernel estimate of the hazard under delayed entry and censoring."""

from dataclasses import dataclass

import numpy as np

from recsurv._state import stored_as
from recsurv._typing import FloatArray
from recsurv.cohort.observations import Observations
from recsurv.curves.grid import GridCurves
from recsurv.curves.hazard import HazardCurves
from recsurv.estimators.kernel.risk_smoother import RiskSetSmoother
from recsurv.estimators.kernel.smoothing_recipe import SmoothingRecipe
from recsurv.estimators.risk_sets import RiskSets
from recsurv.inference.scores import Scorer
from recsurv.numerics.boundary import corrected_smooth, log_slope_at_origin
from recsurv.numerics.hazard_bandwidth import plugin_bandwidth
from recsurv.numerics.kernels import Kernel
from recsurv.numerics.product_limit import (
    ProductLimit,
    product_limit,
    span_at_risk,
)
from recsurv.numerics.rounding import Grain, find_grain
from recsurv.numerics.sample import Sample
from recsurv.numerics.smoothing import place_knots

_FEWEST_TO_SHOW = 10  # at risk, within the default range of a band or plot of the hazard


@stored_as("hazard_recipe")
@dataclass(frozen=True)
class HazardRecipe(SmoothingRecipe):
    boundary: str
    start: float
    min_at_risk: float
    tail: str
    #: The two boundaries: the first and the last time with enough at risk.
    first: float
    last: float

    @property
    def origin(self) -> float:
        """Where the curve begins: at `start`, unless the first boundary is far from it."""
        far = self.first - self.start > self.bandwidth * self.kernel.deviation
        return self.first if far and self.boundary != "none" else self.start

    def steps(self, counts: FloatArray) -> ProductLimit:
        return product_limit(self.sample, counts, self.min_at_risk)

    def bandwidth_from(self, fit: ProductLimit, grain: Grain) -> float:
        return plugin_bandwidth(self.sample, fit, grain.spacing)

    def curves_from(self, fit: ProductLimit, *, coarse: bool = False) -> GridCurves:
        atoms, mass = fit.times, fit.untied_increments()
        first, last, upper = self.first, self.last, self.last
        if self.boundary == "none":
            first, upper = self.start, np.inf
            if self.tail == "gill":  # the formula runs on into a tail that adds nothing to it
                last = max(last, fit.times[-1] + self.kernel.reach * self.bandwidth)
        elif self.boundary == "reflect":
            atoms, mass = atoms[atoms <= last], mass[:, atoms <= last]
            atoms, mass = np.append(atoms, 2 * last - atoms[::-1]), np.hstack([mass, mass[:, ::-1]])
            upper = np.inf
        smooth = corrected_smooth(
            atoms,
            mass,
            self.bandwidth,
            self.kernel,
            self.boundary,
            origin=first,
            upper=upper,
            slope=self._log_slope(atoms - first, mass) if self.boundary == "transform" else None,
        )
        knots = place_knots(
            fit.times, self.origin, last, self.bandwidth, self.kernel, coarse=coarse
        )
        return HazardCurves.from_hazard(smooth, knots, first, tail=self.tail, data_end=self.last)

    def _log_slope(self, atoms: FloatArray, mass: FloatArray) -> FloatArray:
        """The transform's own estimate, corrected for a kernel that spills over the edge."""
        size = self.sample.effective_size
        slope = log_slope_at_origin(atoms, mass, self.bandwidth, self.kernel, size)
        return slope - np.log(self.kernel.cdf(np.ones(1))) / self.bandwidth

    def log_likelihood(self, curves: GridCurves, rows: Sample, scorer: Scorer) -> FloatArray:
        return scorer.since_entry(curves, rows, self.sample.entry.min(), self.start, self.last)


class KernelHazard(RiskSetSmoother):
    """The hazard as a kernel smooth of the Nelson-Aalen steps (Zelinka 2010, formula 3).

    Each event adds K((t - time) / h) / h divided by the number then at risk, and tied events are
    taken one by one. Entry and censoring must be independent of the lifetime. Where few are at
    risk the estimate is noisy, and the last few events can raise a spike.

    The fit reads `entry`, `time` and `event`, and `predict` gives the hazard. The survival curve
    is exp(-H), with H its integral; that never reaches 0, so the mean always depends on `tail`.

    Parameters
    ----------
    bandwidth : float or {"auto", "cv", "devroye", "plugin", "scott", "silverman"}, default="auto"
        The h above, or a rule. "auto" and "plugin" estimate the h of least integrated squared
        error (formula 4). The last three rules are those for a density.
    kernel : {"gaussian", "epanechnikov", "biweight", "box"}, default="gaussian"
        Zelinka uses "epanechnikov".
    boundary : {"auto", "linear", "reflect", "transform", "none"}, default="auto"
        The correction at the first entry and at the last exit. "auto" is "linear", cut at 0.
        "transform" applies at the first entry, with "linear" at the last exit.
    start : float, optional
        Estimate the hazard from this time on. Earlier exits are not used.
    min_at_risk : float, optional
        Ignore events at which fewer subjects than this are at risk, and put the two boundaries
        where the number at risk first and last reaches it.
    tail : {"gill", "efron", "exponential"}, default="gill"
        The hazard past the last exit: 0, infinite, or its average so far.

    Attributes
    ----------
    bandwidth_ : float
    mean_, median_ : float
    n_features_in_ : int

    Examples
    --------
    >>> from recsurv.datasets import make_staggered_study
    >>> cohort, truth = make_staggered_study(5000, lambda t: 2 * t, random_state=0)
    >>> KernelHazard().fit(cohort).predict([0.25, 0.5]).round(1)
    array([0.5, 1. ])
    """

    _predicts = "hazard"
    _recipe: HazardRecipe
    _own_rules = ("auto", "cv", "plugin")

    def _fit(self, observations: Observations) -> None:
        risk = RiskSets.gather(observations, self.start, self.min_at_risk)
        sample, guards = risk.sample, (risk.start, risk.min_at_risk)
        first, last = span_at_risk(sample, risk.min_at_risk)
        if first == last:
            raise ValueError("Every time at risk is equal to 0, so there is no hazard to smooth.")
        boundary = "linear" if self.boundary == "auto" else self.boundary
        draft = HazardRecipe(
            sample, np.nan, Kernel(self.kernel), boundary, *guards, self.tail, first, last
        )
        self._smooth(draft, find_grain(sample, observations.resolution), risk.steps)
        self._facts |= risk.facts(self._recipe.origin)
        self._state_assumptions(sampling="independent entry")

    def _default_range(self, curve: str) -> tuple[float, float]:
        low, high = super()._default_range(curve)
        first, last = span_at_risk(self._recipe.sample, _FEWEST_TO_SHOW)
        first, last = max(first, low), min(last, high)
        return (first, last) if curve == "hazard" and first < last else (low, high)
