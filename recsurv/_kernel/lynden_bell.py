"""A kernel density of lifetimes under delayed entry and censoring.

Its intervals also hold those of a smooth hazard that can follow a pole at 0. No kernel of one width
can, and few are at risk so early. So a Weibull hazard is fitted to the first events, and multiplied
by a kernel's ratio of the observed events to those that it expects. That kernel narrows in
proportion to the time as it nears 0.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy import special

from recsurv._curves.base import Curves
from recsurv._curves.grid import GridCurves
from recsurv._kernel.bandwidth_rules import plugin
from recsurv._kernel.boundary import corrected_smooth
from recsurv._kernel.fitter import RiskSetFitter, RiskSetSmoother
from recsurv._kernel.kernels import Kernel, kernel_sums, place_knots
from recsurv._product_limit.risk_sets import RiskSets
from recsurv._product_limit.steps import ProductLimit
from recsurv._sample.rows import Rows
from recsurv._sample.sample import Sample, sum_at_risk
from recsurv._utils.arrays import midpoints, run_starts, totals_of_runs
from recsurv._utils.docstrings import documented
from recsurv._utils.state import stored_as
from recsurv._utils.typing import FloatArray

#: Away from 0 the fit that can follow a pole should add no noise to that of the undersmoothed one.
_WIDER_THAN_UNDERSMOOTHED = 1.5

#: Near 0 the kernel's standard deviation is this many times t / events^(1/5). A smaller factor
#: follows the hazard more closely, and widens the intervals. The Weibull is fitted to this
#: proportion of the events. Both were set on `benchmarks/smooth_coverage.py`.
_LOG_BANDWIDTH, _EARLY_PROPORTION = 3.0, 0.3
_MIN_EARLY_EVENTS = 20
_SHAPES = np.geomspace(0.15, 8, 60)
_CELLS_PER_DEVIATION, _MAX_CELLS = 3, 600
_FIRST_TIME = 1e-6  # of the median
_WIDENS_AT = 3.0  # medians; there the kernel has doubled, so that a long tail takes few cells
_PRIOR_EVENTS = 0.5  # under the kernel, so that the Weibull prevails where nobody is at risk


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


def hazard_with_weibull_start(
    sample: Sample,
    counts: FloatArray,
    fit: ProductLimit,
    *,
    deviation: float,
    spacing: float,
    min_at_risk: float,
) -> tuple[FloatArray, FloatArray, FloatArray]:
    """Knots, and at each the hazard and the cumulative hazard of every row of `counts`.

    `fit` holds their steps, `deviation` is the kernel's away from 0, and `spacing` that of ties.
    """
    seen = np.cumsum(sample.count * sample.event)
    early = min(max(_EARLY_PROPORTION * seen[-1], _MIN_EARLY_EVENTS), seen[-1])
    last_early, median = sample.time[np.searchsorted(seen, np.array([early, seen[-1] / 2]) - 1e-9)]
    median = median or sample.time[-1]
    times = np.geomspace(_FIRST_TIME * median, sample.time[-1], 2000)
    stretched = _WIDENS_AT * median * np.log1p(times / (_WIDENS_AT * median)) / deviation
    stretched += np.log(times + spacing) / (_LOG_BANDWIDTH * seen[-1] ** -0.2)
    # Where ties are far apart the kernel is wide, but the Weibull still needs its knots.
    ruler = _CELLS_PER_DEVIATION * stretched + np.log(times)
    cells = int(min(np.ptp(ruler), _MAX_CELLS))
    edges = np.interp(np.linspace(ruler[0], ruler[-1], cells + 1), ruler, times)
    places = np.interp(edges, times, stretched)

    weights = counts * sample.weight
    scale = sample.fitting_weight[0] / sample.weight[0]
    at_risk = scale * midpoints(sum_at_risk(sample, weights, edges))
    if min_at_risk:
        at_risk *= midpoints(sum_at_risk(sample, counts, edges)) >= min_at_risk
    cell = np.clip(np.searchsorted(edges, fit.times * (1 - 1e-9)) - 1, 0, cells - 1)
    events, starts = np.zeros_like(at_risk), run_starts(cell)
    events[:, cell[starts]] = scale * totals_of_runs(fit.hazard * fit.exposed, starts)

    first = slice(max(np.searchsorted(edges, last_early * (1 - 1e-9)), 1))
    logs = np.log(edges / edges[first.stop])
    shape = _weibull_shape(events[:, first], at_risk[:, first], logs[: first.stop + 1])
    start = np.exp(np.minimum(shape * logs, 200))
    expected = at_risk * np.diff(start)
    level = events[:, first].sum(1, keepdims=True) / (
        expected[:, first].sum(1, keepdims=True) + 1e-300
    )
    both = np.vstack([events, level * expected])
    sums = kernel_sums(places, midpoints(places), both, 1.0, Kernel("gaussian"))[0]
    # Far from 0 the Weibull is no guide, and only scales what the kernel finds.
    observed, expected = np.split(sums + _PRIOR_EVENTS * (logs < 0) / np.sqrt(2 * np.pi), 2)
    ratio = level * np.divide(
        observed, expected, out=np.zeros_like(observed), where=expected > 1e-12
    )
    steps = np.hstack([ratio[:, :1] * start[:, :1], midpoints(ratio) * np.diff(start)])
    hazard = ratio * shape * start / edges
    return (
        np.append(0.0, edges),
        np.hstack([hazard[:, :1], hazard]),
        np.pad(np.cumsum(steps, axis=1), ((0, 0), (1, 0))),
    )


def _weibull_shape(events: FloatArray, at_risk: FloatArray, logs: FloatArray) -> FloatArray:
    """A column of means over the shapes, by their profile likelihood on cells with these edges."""
    steps = np.diff(np.exp(np.outer(_SHAPES, logs))).T
    profile = events @ np.log(steps)
    profile -= events.sum(axis=1, keepdims=True) * np.log(at_risk @ steps + 1e-300)
    return special.softmax(profile, axis=1) @ _SHAPES[:, np.newaxis]
