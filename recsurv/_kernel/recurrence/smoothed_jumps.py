"""Fits to recurrence times with no spline as a start: smooths of the Kaplan-Meier jumps."""

from dataclasses import dataclass, replace

import numpy as np

from recsurv._curves.grid import GridCurves
from recsurv._kernel.bandwidth_rules import recurrence_rule
from recsurv._kernel.boundary import TEXTBOOK_BOUNDARIES, KernelSmooth, corrected_smooth
from recsurv._kernel.fitter import SmoothingFitter
from recsurv._kernel.kernels import place_knots
from recsurv._kernel.recurrence.fitter import RecurrenceFitter, scaled_to_exits
from recsurv._kernel.recurrence.local_likelihood import local_log_linear
from recsurv._product_limit.steps import ProductLimit
from recsurv._utils.arrays import make_decreasing, trapezoid_weights
from recsurv._utils.state import stored_as
from recsurv._utils.typing import FloatArray


@stored_as("recurrence_fitter")
@dataclass(frozen=True, kw_only=True)
class SmoothedJumpsFitter(RecurrenceFitter, SmoothingFitter):
    boundary: str  #: one of the textbook's, or else the fit is locally log-linear
    end_correction: bool
    slope: float | None
    cubic: float

    @property
    def data_end(self) -> float:
        """The end of follow-up; infinite if every recurrence time could be seen to its end."""
        sample, textbook = self.sample, self.boundary in TEXTBOOK_BOUNDARIES
        if not (sample.ends_censored if textbook else self.follow_up_ran_out):
            return np.inf
        half_step = self.unround * self.observation.rounding.step / 2
        last_event = self.place(sample.time[sample.event][-1:]) + half_step
        return max(float(sample.time[-1]), last_event.item())

    def automatic_bandwidth(self, steps: ProductLimit | None = None) -> float:
        last = self.sample.time[-1] - self.origin
        return recurrence_rule(self.jumps(steps), self.sample.independent_size, last)

    def curves_from(self, fit: ProductLimit, *, coarse: bool = False) -> GridCurves:
        atoms, jumps, data_end = self.place(fit.times), fit.jumps, self.data_end
        if self.unround:
            deviation = self.bandwidth * self.kernel.deviation
            atoms, jumps = self.observation.rounding.spread(atoms, jumps, deviation)
        end = data_end if self.end_correction else np.inf
        last = end if np.isfinite(end) else atoms[-1] + self.kernel.reach * self.bandwidth
        knots = place_knots(atoms, self.origin, last, self.bandwidth, self.kernel, coarse=coarse)
        weights = trapezoid_weights(knots)

        formula = None
        if self.boundary in TEXTBOOK_BOUNDARIES:
            formula = self._textbook_smooth(atoms, jumps, end)
            density, mass_left = np.maximum(formula(knots), 0), fit.mass_left
            if self.monotone and self.growth is None:
                density, formula = make_decreasing(density, weights), None
        else:
            density, mass_left = self._local_fit(knots, weights, atoms, jumps, end)
        return self.curves_of_density(
            knots, density, mass_left, data_end, cut_off=end < np.inf, formula=formula
        )

    def _textbook_smooth(self, atoms: FloatArray, jumps: FloatArray, end: float) -> KernelSmooth:
        return corrected_smooth(
            atoms,
            jumps,
            self.bandwidth,
            self.kernel,
            self.boundary,
            origin=self.origin,
            upper=end,
            size=self.sample.effective_size,
            slope=self.slope,
            cubic=self.cubic,
        )

    def _local_fit(
        self,
        knots: FloatArray,
        weights: FloatArray,
        atoms: FloatArray,
        jumps: FloatArray,
        end: float,
    ) -> tuple[FloatArray, FloatArray]:
        """The local log-linear density, and the mass past its end.

        Kaplan-Meier jumps grow as censoring thins the sample. Weighting them back by the
        probability of being uncensored lets each exit count once, even after a large last jump.
        """
        seen = jumps * self.censoring.at(atoms)
        density = local_log_linear(
            knots - self.origin,
            atoms - self.origin,
            seen,
            self.bandwidth,
            self.kernel,
            replace(self.censoring, times=self.censoring.times - self.origin),
            end=end - self.origin,
            size=self.sample.effective_size,
            slope=self.slope,
        )
        density = self.made_monotone(knots, density)
        expected = density @ (weights * self.censoring.at(knots))
        return scaled_to_exits(
            density, density @ weights, seen.sum(axis=1), expected, self.data_end
        )
