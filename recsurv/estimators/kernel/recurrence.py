"""Survival from recurrence times, whose density is g(t) = S(t) / mean."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from recsurv import diagnostics
from recsurv._arguments import check_choice, check_flag, check_number
from recsurv._state import stored_as
from recsurv._typing import FloatArray
from recsurv._warnings import warn
from recsurv.cohort.observations import Observations
from recsurv.curves.grid import GridCurves
from recsurv.estimators.kernel.base import KernelEstimator
from recsurv.estimators.kernel.smoothing_recipe import SmoothingRecipe
from recsurv.inference.scores import RecurrenceLaw, Scorer
from recsurv.intake import as_rows, sample_to_fit
from recsurv.numerics.bandwidth import recurrence_rule
from recsurv.numerics.boundary import BOUNDARIES, KernelSmooth, corrected_smooth
from recsurv.numerics.kernels import Kernel
from recsurv.numerics.local_likelihood import Exposure, local_log_linear
from recsurv.numerics.product_limit import (
    Jumps,
    ProductLimit,
    censoring_survival,
    sample_jumps,
)
from recsurv.numerics.rounding import (
    ROUNDINGS,
    Grain,
    cell_middles,
    find_grain,
    guess_rounding,
    spread_over_cells,
)
from recsurv.numerics.sample import Sample
from recsurv.numerics.smoothing import make_decreasing, place_knots, trapezoid_weights

#: Where fewer than this share would still be followed at the last time, follow-up has run out
#: even if that time is an event.
_FOLLOW_UP_SPENT = 0.1


@stored_as("recurrence_recipe")
@dataclass(frozen=True)
class RecurrenceRecipe(SmoothingRecipe):
    boundary: str
    monotone: bool
    end_correction: bool
    slope: float | None
    cubic: float
    tail: str
    exposure: Exposure
    step: float
    rounding: str  #: how the times were rounded to multiples of `step`
    unround: bool  #: whether the fit, like the score, moves them into their cells

    def place(self, times: FloatArray) -> FloatArray:
        return cell_middles(times, self.step, self.rounding) if self.unround else times

    @property
    def data_end(self) -> float:
        """The end of follow-up; infinite if every recurrence time could be seen to its end."""
        sample = self.sample
        spent = self.boundary == "auto" and self.exposure.at(sample.time[-1:]) < _FOLLOW_UP_SPENT
        if not (sample.ends_censored or spent):
            return np.inf
        last_cell = self.place(sample.time[sample.event][-1:]) + self.unround * self.step / 2
        return max(float(sample.time[-1]), last_cell.item())

    def jumps(self, fit: ProductLimit) -> Jumps:
        jumps = sample_jumps(self.sample, fit)
        return replace(jumps, times=self.place(jumps.times))

    def bandwidth_from(self, fit: ProductLimit, grain: Grain) -> float:
        return recurrence_rule(self.jumps(fit), self.sample.effective_size, self.sample.time[-1])

    def curves_from(self, fit: ProductLimit, *, coarse: bool = False) -> GridCurves:
        atoms, jumps, data_end = self.place(fit.times), fit.jumps, self.data_end
        if self.unround:
            deviation = self.bandwidth * self.kernel.deviation
            atoms, jumps = spread_over_cells(atoms, jumps, self.step, deviation)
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
        exposure lets each exit count once, so that a last big jump cannot bend the curve.
        """
        seen = jumps * self.exposure.at(atoms)
        density = local_log_linear(
            knots,
            atoms,
            seen,
            self.bandwidth,
            self.kernel,
            self.exposure,
            end=end,
            size=self.sample.effective_size,
            slope=self.slope,
        )
        exposed = weights * self.exposure.at(knots)
        if self.monotone:
            density = make_decreasing(density, exposed)
        expected = density @ exposed
        scale = np.divide(seen.sum(axis=1), expected, out=0 * expected, where=expected > 0)
        total = scale * (density @ weights)
        divisor = np.maximum(total, 1) if np.isfinite(self.data_end) else total + (total == 0)
        return density * (scale / divisor)[:, np.newaxis], 1 - total / divisor

    def log_likelihood(self, curves: GridCurves, rows: Sample, scorer: Scorer) -> FloatArray:
        widths = scorer.grain.width_at(rows.time)
        time = np.where(rows.event, cell_middles(rows.time, self.step, self.rounding), rows.time)
        return scorer.exact(
            RecurrenceLaw(curves), replace(rows, time=time), curves.data_end, widths
        )


class RecurrenceSurvival(KernelEstimator):
    """What the forward and backward estimators share, which is all but the column they read."""

    _predicts = "survival"

    boundary: str
    monotone: bool
    slope: float | None
    A: float
    rounding: str

    def _check_arguments(self) -> None:
        super()._check_arguments()
        check_choice("boundary", self.boundary, BOUNDARIES)
        check_choice("rounding", self.rounding, ROUNDINGS)
        check_flag("monotone", self.monotone)
        check_flag("end_correction", self._end_correction)
        check_number("A", self.A, 1 / 3)
        if self.slope is not None:
            check_number("slope", self.slope, high=0, closed=True)
            if self.slope and self.boundary not in ("auto", "transform"):
                warn("`slope` is used only with `boundary` 'auto' or 'transform'.", UserWarning)

    @property
    def _end_correction(self) -> Any:
        return getattr(self, "end_correction", False)

    def _fit(self, observations: Observations) -> None:
        sample = sample_to_fit(as_rows(observations))
        if sample.time[0] == sample.time[-1]:
            raise ValueError(
                f"All times are equal ({sample.time[0]:g}): one sample value says nothing of "
                "the shape of a survival curve."
            )
        stated = self.rounding not in ("auto", "none")
        grain = find_grain(sample, observations.resolution, rounded=stated)
        rounding = self._rounding(sample, grain.step, observations.resolution)
        times, levels = censoring_survival(sample)
        draft = RecurrenceRecipe(
            sample=sample,
            bandwidth=np.nan,
            kernel=Kernel(self.kernel),
            boundary=self.boundary,
            monotone=bool(self.monotone),
            end_correction=bool(self._end_correction),
            slope=None if self.slope is None else float(self.slope),
            cubic=float(self.A),
            tail=self.tail,
            exposure=Exposure(times[levels > 0], levels[levels > 0]),
            step=grain.step,
            rounding=rounding,
            unround=rounding != "none" and (stated or self.boundary == "auto"),
        )
        steps = draft.steps(sample.count[np.newaxis])
        bandwidth = self._smooth(draft, grain, steps)
        if not np.isfinite(self._curves.mean()).all():
            raise ValueError(
                f"No observation lies near zero at a bandwidth of {bandwidth:g}, so g(0) is 0 and "
                "S = g / g(0) does not exist. Use a larger `bandwidth`, and check that these are "
                "recurrence times."
            )
        self.rounding_ = rounding if draft.unround else "none"
        if observations.resolution:
            self.rounding_ = "intervals"

        placed = replace(sample, time=draft.place(sample.time))
        deviation = bandwidth * draft.kernel.deviation
        diagnostics.warn_if_few_near_zero(placed, deviation, self._curves.mean().item(), grain)
        diagnostics.warn_if_density_rises(draft.jumps(steps), sample.effective_size)
        if draft.unround and grain.step > bandwidth / 20:  # a finer step changes nothing visible
            self._facts["rounding"] = (grain.step, self.rounding_)
        self._state_assumptions(sampling="constant onset rate")

    def _rounding(self, sample: Sample, step: float, resolution: float) -> str:
        if self.rounding == "none":
            return "none"
        if resolution:  # intervals arrive as their middles
            return "nearest"
        if self.rounding == "auto":
            return guess_rounding(sample, step) if step else "none"
        if not step:
            raise ValueError(
                f"`rounding={self.rounding!r}` needs times that are multiples of one step, and "
                "these are not. Use 'auto' or 'none'."
            )
        return self.rounding
