"""Grenander's estimate: the density of greatest likelihood among those that never rise."""

from dataclasses import dataclass

import numpy as np

from recsurv._curves.base import Curves
from recsurv._curves.step import StepCurves
from recsurv._kernel.recurrence.fitter import RecurrenceFitter
from recsurv._product_limit.steps import ProductLimit, product_limit
from recsurv._utils.arrays import TIE_TOLERANCE, make_decreasing, run_starts, totals_of_runs
from recsurv._utils.state import stored_as
from recsurv._utils.typing import FloatArray


@stored_as("grenander_fitter")
@dataclass(frozen=True, kw_only=True)
class GrenanderFitter(RecurrenceFitter):
    """It is the left slope of the least concave majorant of the Kaplan-Meier distribution."""

    vectorized = True

    bandwidth: float = 0.0

    @property
    def caveat(self) -> str:
        return (not self.unround) * (
            "The bootstrap is inconsistent for Grenander's estimate from exact times, so these "
            "intervals may be too narrow. The default `boundary` has intervals that cover."
        )

    def automatic_bandwidth(self, steps: ProductLimit | None = None) -> float:
        return 0.0

    def undersmoothed(self) -> None:
        """It is not smoothed."""

    def curves(self, counts: FloatArray) -> StepCurves:
        sample, fit = self.sample, product_limit(self.sample, counts)
        # A rounded exit has come by the end of its interval. An exact one holds the value on its
        # left, and one at the origin itself, which would make the slope infinite, joins the next.
        ends = fit.times * (1 + 4 * TIE_TOLERANCE)
        if self.unround:
            ends = self.observation.rounding.interval(fit.times)[1]
        ends = np.maximum(ends, ends[ends > self.origin * (1 + 1e-9)].min(initial=sample.time[-1]))
        first = run_starts(ends)
        mass, edges = totals_of_runs(fit.jumps, first), np.append(self.origin, ends[first])

        exposure, growth = np.diff(edges), self.observation.entry.growth
        if self.forward:  # S is in proportion to the density, plus the growth times the survival
            mass = mass + growth * exposure * (1 - np.cumsum(mass, axis=1) + mass / 2)
        elif growth:
            exposure = -np.diff(np.exp(-growth * (edges - self.origin))) / growth
        density = np.maximum(make_decreasing(mass / exposure, exposure), 0)

        later = edges[1:] > self.start * (1 + 1e-9)
        later[-1] = True
        density, knots = density[:, later], np.append(self.start, edges[1:][later])
        at_start = np.where(density[:, :1] > 0, density[:, :1], np.nan)
        survival = np.hstack([density, density[:, -1:] * sample.ends_censored]) / at_start
        with np.errstate(divide="ignore"):
            cumulative = 0.0 - np.log(survival)
        area = survival[:, :-1] @ np.diff(knots) + fit.mass_left / at_start[:, 0]
        rate = density[:, -1] / np.maximum(fit.mass_left, 1e-300)
        return StepCurves(
            knots=knots,
            values=survival,
            cumulative=cumulative,
            tail=self.tail,
            tail_rate=rate * sample.ends_censored,
            data_end=knots[-1] if sample.ends_censored else np.inf,
            known_mean=None if growth else self.start + area,
        )

    def default_times(self, curves: Curves, curve: str) -> FloatArray:
        """Every step."""
        falls = np.diff(curves.survival(curves.knots)[0], prepend=np.inf) < 0
        return np.union1d(curves.knots[falls], curves.knots[-1:])
