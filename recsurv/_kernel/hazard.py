"""A kernel estimate of the hazard under delayed entry and censoring."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from recsurv._curves.base import Curves
from recsurv._curves.grid import GridCurves, HazardCurves
from recsurv._kernel.bandwidth_rules import plugin_bandwidth
from recsurv._kernel.boundary import corrected_smooth, log_slope_at_origin
from recsurv._kernel.fitter import RiskSetFitter, RiskSetSmoother
from recsurv._kernel.kernels import place_knots
from recsurv._product_limit.risk_sets import RiskSets
from recsurv._product_limit.steps import ProductLimit
from recsurv._sample.rows import Rows
from recsurv._sample.sample import span_at_risk
from recsurv._utils.docstrings import documented
from recsurv._utils.state import stored_as
from recsurv._utils.typing import FloatArray

#: A hazard's default band or plot covers the times with this many at risk. With fewer, noise
#: would set the scale of the plot.
_MIN_TO_SHOW = 10


@stored_as("hazard_fitter")
@dataclass(frozen=True, kw_only=True)
class HazardFitter(RiskSetFitter):
    own_rules = ("auto", "cv", "plugin")

    #: The two boundaries: the first and the last time with enough at risk.
    first: float
    last: float

    @property
    def origin(self) -> float:
        """Where the curve begins: at `start`, unless the first boundary is far from it."""
        far = self.first - self.start > self.bandwidth * self.kernel.deviation
        return self.first if far and self.boundary != "none" else self.start

    def automatic_bandwidth(self, steps: ProductLimit | None = None) -> float:
        return plugin_bandwidth(
            self.sample, steps or self.steps(), self.observation.rounding.spacing
        )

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

    def log_likelihoods(self, curves: GridCurves, rows: Rows) -> FloatArray:
        first_entry = self.sample.entry.min()
        return self.held_out.since_entry(curves, rows, first_entry, self.start, self.last)

    def default_range(self, curves: Curves, curve: str) -> tuple[float, float]:
        low, high = super().default_range(curves, curve)
        first, last = span_at_risk(self.sample, _MIN_TO_SHOW)
        first, last = max(first, low), min(last, high)
        return (first, last) if curve == "hazard" and first < last else (low, high)


@documented()
class KernelHazard(RiskSetSmoother):
    """The hazard as a kernel smooth of the Nelson-Aalen steps.

    Each event adds K((t - time) / h) / h divided by the number then at risk, and tied events are
    taken one by one. Entry and censoring must be independent of the lifetime. Where few are at
    risk the estimate is noisy, and the last few events can raise a spike.

    The fit reads `entry`, `time` and `event`, and `predict` gives the hazard. The survival curve
    is exp(-H), with H its integral. That never reaches 0, so the mean always depends on `tail`.

    Parameters
    ----------
    $bandwidth
        Here "auto" and "plugin" estimate the h of least integrated squared error (Zelinka's
        formula 4). "devroye", "scott" and "silverman" are the rules for a density.
    $kernel
    boundary : {"auto", "linear", "reflect", "transform", "none"}, default="auto"
        The correction at the first entry and at the last exit. "auto" is "linear", cut at 0.
        "transform" applies at the first entry, with "linear" at the last exit.
    $start
    $min_at_risk
        The two boundaries are then where the number at risk first and last reaches it.
    $tail

    Attributes
    ----------
    $bandwidth_
    $curve_attributes

    See Also
    --------
    NelsonAalen : The step curve that is smoothed.
    SplineSurvival : A smooth hazard from any mix of rows.

    References
    ----------
    $zelinka

    Examples
    --------
    >>> from recsurv import KernelHazard
    >>> from recsurv.datasets import make_staggered_study
    >>> cohort, truth = make_staggered_study(5000, lambda t: 2 * t, random_state=0)
    >>> KernelHazard().fit(cohort).predict([0.25, 0.5]).round(1)
    array([0.5, 1. ])
    """

    _predicts = "hazard"

    def _fitter(self, risk: RiskSets, **shared: Any) -> RiskSetFitter:
        first, last = span_at_risk(risk.sample, risk.min_at_risk)
        if first == last:
            raise ValueError("Every time at risk is equal to 0, so there is no hazard to smooth.")
        boundary = "linear" if self.boundary == "auto" else self.boundary
        return HazardFitter(boundary=boundary, first=first, last=last, **shared)
