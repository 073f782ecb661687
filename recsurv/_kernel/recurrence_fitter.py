"""Survival from recurrence times, whose density is g(t) = S(t) / mean."""

from dataclasses import dataclass, replace

import numpy as np

from recsurv._curves.grid import GridCurves
from recsurv._data.cohort import Rows
from recsurv._kernel.bandwidth_rules import recurrence_rule
from recsurv._kernel.boundary import KernelSmooth, corrected_smooth
from recsurv._kernel.fitter import SmoothingFitter
from recsurv._kernel.kernels import place_knots
from recsurv._kernel.local_likelihood import CensoringSurvival, local_log_linear
from recsurv._product_limit.steps import Jumps, ProductLimit, sample_jumps
from recsurv._utils.arrays import make_decreasing, trapezoid_weights
from recsurv._utils.state import stored_as
from recsurv._utils.typing import FloatArray

#: If fewer than this proportion would still be followed at the last time, follow-up has run out
#: even if that time is an event. A larger value would give complete samples a needless tail.
_FOLLOW_UP_SPENT = 0.1


@dataclass(frozen=True)
class RecurrenceDistribution:
    """The distribution of recurrence times, with density S / mean, that lifetime curves imply."""

    lifetimes: GridCurves

    @property
    def _area(self) -> FloatArray:
        """The mean, except for the textbook smooths, whose density need not integrate to 1."""
        seen = self.lifetimes.restricted_mean(np.array([self.lifetimes.end]))
        if np.isinf(self.lifetimes.data_end):
            return seen
        return np.maximum(seen, self.lifetimes.mean()[:, np.newaxis])

    def density(self, times: FloatArray) -> FloatArray:
        return self.lifetimes.survival(times) / self._area

    def survival(self, times: FloatArray) -> FloatArray:
        return 1 - self.lifetimes.restricted_mean(times) / self._area


@stored_as("recurrence_fitter")
@dataclass(frozen=True, kw_only=True)
class RecurrenceFitter(SmoothingFitter):
    boundary: str
    monotone: bool
    end_correction: bool
    slope: float | None
    cubic: float
    censoring: CensoringSurvival
    unround: bool  #: whether the fit, like the score, allows for rounding

    def place(self, times: FloatArray) -> FloatArray:
        return self.observation.rounding.midpoints(times) if self.unround else times

    @property
    def data_end(self) -> float:
        """The end of follow-up; infinite if every recurrence time could be seen to its end."""
        sample = self.sample
        spent = self.boundary == "auto" and self.censoring.at(sample.time[-1:]) < _FOLLOW_UP_SPENT
        if not (sample.ends_censored or spent):
            return np.inf
        half_step = self.unround * self.observation.rounding.step / 2
        last_event = self.place(sample.time[sample.event][-1:]) + half_step
        return max(float(sample.time[-1]), last_event.item())

    def jumps(self, steps: ProductLimit | None) -> Jumps:
        jumps = sample_jumps(self.sample, steps)
        return replace(jumps, times=self.place(jumps.times))

    def automatic_bandwidth(self, steps: ProductLimit | None = None) -> float:
        return recurrence_rule(self.jumps(steps), self.sample.effective_size, self.sample.time[-1])

    def curves_from(self, fit: ProductLimit, *, coarse: bool = False) -> GridCurves:
        atoms, jumps, data_end = self.place(fit.times), fit.jumps, self.data_end
        if self.unround:
            deviation = self.bandwidth * self.kernel.deviation
            atoms, jumps = self.observation.rounding.spread(atoms, jumps, deviation)
        end = data_end if self.end_correction else np.inf
        last = end if np.isfinite(end) else atoms[-1] + self.kernel.reach * self.bandwidth
        knots = place_knots(atoms, 0.0, last, self.bandwidth, self.kernel, coarse=coarse)
        weights = trapezoid_weights(knots)

        formula = None
        if self.boundary == "auto":
            density, mass_left = self._local_fit(knots, weights, atoms, jumps, end)
        else:
            formula = self._textbook_smooth(atoms, jumps, end)
            density, mass_left = np.maximum(formula(knots), 0), fit.mass_left
            if self.monotone:
                density, formula = make_decreasing(density, weights), None

        positive = density[:, 0] > 1e-12 * density.max(axis=1)
        mean = 1 / np.where(positive, density[:, 0], np.nan)
        # The exponential tail holds the mass that follow-up did not reach.
        rate = density[:, -1] / np.maximum(mass_left, density[:, -1] * self.bandwidth / 10 + 1e-300)
        survival = density * mean[:, np.newaxis]
        if np.isinf(end):
            survival[:, -1] *= 0
        return GridCurves.through(
            knots,
            np.minimum(survival, 1) if self.monotone else survival,
            tail=self.tail,
            tail_rate=rate,
            data_end=data_end,
            known_mean=mean,
            survival_formula=None if formula is None else formula.scaled(mean),
        )

    def _textbook_smooth(self, atoms: FloatArray, jumps: FloatArray, end: float) -> KernelSmooth:
        return corrected_smooth(
            atoms,
            jumps,
            self.bandwidth,
            self.kernel,
            self.boundary,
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
        """The default density, and the mass past its end.

        Kaplan-Meier jumps grow as censoring thins the sample. Weighting them back by the
        probability of being uncensored lets each exit count once, even after a large last jump.
        """
        seen = jumps * self.censoring.at(atoms)
        density = local_log_linear(
            knots,
            atoms,
            seen,
            self.bandwidth,
            self.kernel,
            self.censoring,
            end=end,
            size=self.sample.effective_size,
            slope=self.slope,
        )
        exposed = weights * self.censoring.at(knots)
        if self.monotone:
            density = make_decreasing(density, exposed)
        expected = density @ exposed
        scale = np.divide(seen.sum(axis=1), expected, out=0 * expected, where=expected > 0)
        total = scale * (density @ weights)
        divisor = np.maximum(total, 1) if np.isfinite(self.data_end) else total + (total == 0)
        return density * (scale / divisor)[:, np.newaxis], 1 - total / divisor

    def log_likelihoods(self, curves: GridCurves, rows: Rows) -> FloatArray:
        rounding = self.observation.rounding
        widths = rounding.width_at(rows.time)
        rows = replace(rows, time=np.where(rows.event, rounding.midpoints(rows.time), rows.time))
        return self.held_out.exact(RecurrenceDistribution(curves), rows, curves.data_end, widths)
