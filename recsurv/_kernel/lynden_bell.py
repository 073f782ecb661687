"""A kernel density of lifetimes under delayed entry and censoring."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from recsurv._curves.base import Curves
from recsurv._curves.grid import GridCurves
from recsurv._data.cohort import Rows
from recsurv._kernel.bandwidth_rules import plugin
from recsurv._kernel.boundary import corrected_smooth
from recsurv._kernel.early_hazard import hazard_with_weibull_start
from recsurv._kernel.fitter import RiskSetFitter, RiskSetSmoother
from recsurv._kernel.kernels import place_knots
from recsurv._product_limit.risk_sets import RiskSets
from recsurv._product_limit.steps import ProductLimit
from recsurv._utils.docstrings import documented
from recsurv._utils.state import stored_as
from recsurv._utils.typing import FloatArray

#: Away from 0 the fit that can follow a pole should add no noise to that of the undersmoothed one.
_WIDER_THAN_UNDERSMOOTHED = 1.5


@stored_as("lynden_bell_fitter")
@dataclass(frozen=True, kw_only=True)
class LyndenBellFitter(RiskSetFitter):
    data_end: float

    @property
    def origin(self) -> float:
        """Where the density begins. Nothing can be seen before the first entry."""
        first_entry = float(self.sample.entry.min())
        far = first_entry - self.start > self.bandwidth * self.kernel.deviation
        return first_entry if self.boundary == "auto" and far else self.start

    def automatic_bandwidth(self, steps: ProductLimit | None = None) -> float:
        """Heaps of rounded answers look like far-apart modes, but are no reason to narrow."""
        jumps = self.jumps(steps or self.steps())
        heaps = np.average(self.observation.rounding.width_at(jumps.times), weights=jumps.mass)
        solved = plugin(jumps, solve=True)
        return solved if solved >= heaps / 2 else min(plugin(jumps), heaps / 2)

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

    def curves_beside(self, undersmoothed: Self, counts: FloatArray) -> Sequence[Curves]:
        """A curve that begins at onset may have a pole there, which takes one more fit."""
        steps = self.steps(counts)
        fits = [self.curves_from(steps), undersmoothed.curves_from(steps, coarse=True)]
        if self.boundary != "auto" or self.origin > 0 or not self.sample.time[-1]:
            return fits
        knots, hazard, cumulative = hazard_with_weibull_start(
            self.sample,
            counts,
            steps,
            deviation=_WIDER_THAN_UNDERSMOOTHED
            * undersmoothed.bandwidth
            / self.kernel.gaussian_equivalent,
            spacing=self.observation.rounding.spacing,
            min_at_risk=self.min_at_risk,
        )
        survival = np.exp(-cumulative)
        if np.isinf(self.data_end):
            survival[:, -1] = 0
        ends: dict[str, Any] = {"tail": self.tail, "data_end": self.data_end}
        return [*fits, GridCurves.through(knots, survival, -hazard * survival, **ends)]

    def log_likelihoods(self, curves: GridCurves, rows: Rows) -> FloatArray:
        first_entry = self.sample.entry.min()
        return self.held_out.since_entry(curves, rows, first_entry, self.start, self.data_end)


@documented()
class LyndenBellKDE(RiskSetSmoother):
    """The lifetime density from a cohort with delayed entry and right censoring.

    Each event time gets a kernel, weighted by the drop of the product-limit curve there
    (Lynden-Bell's under delayed entry, and Kaplan-Meier's without). Mass that is left after a
    censored last time is not placed, so the density then integrates to less than 1. Entry and
    censoring must be independent of the lifetime. Nothing is assumed about the rate of onsets.

    The fit reads `entry`, `time` and `event`, and `predict` gives the density. If nobody enters
    early, the curve is conditional on survival to the first entry.

    Parameters
    ----------
    $bandwidth
        Here "auto" is "plugin", narrowed where its pilot would blur modes that lie far apart.
    $kernel
    boundary : {"auto", "reflect", "transform", "linear", "none"}, default="auto"
        The boundary correction. "auto" corrects both where the data begin and where follow-up
        ends, and is never negative. The others are the textbook formulas at 0 (or `start`) alone.
    $start
    $min_at_risk
    $tail

    Attributes
    ----------
    $bandwidth_
    $curve_attributes

    See Also
    --------
    DeconvolvedKDE : The same when onsets are misreported.
    KaplanMeier : The step curve that is smoothed.
    KernelHazard : A smooth hazard from the same rows.

    References
    ----------
    $mcvittie

    Examples
    --------
    >>> from recsurv import LyndenBellKDE
    >>> from recsurv.datasets import make_prevalent_cohort
    >>> cohort, truth = make_prevalent_cohort(2000, random_state=0)
    >>> model = LyndenBellKDE().fit(cohort)
    >>> print(f"{model.median_:.1f}, truly {truth.median():.1f}")
    1.7, truly 1.7
    """

    _predicts = "density"

    def _fitter(self, risk: RiskSets, **shared: Any) -> RiskSetFitter:
        data_end = float(risk.sample.time[-1]) if risk.steps.mass_left.item() > 0 else np.inf
        return LyndenBellFitter(boundary=self.boundary, data_end=data_end, **shared)
