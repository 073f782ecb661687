"""A Cox model with every choice settled."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import cast

import numpy as np

from recsurv._curves.base import Curves
from recsurv._data.cohort import Rows
from recsurv._data.rounding_detection import detect_rounding
from recsurv._data.sample import Sample
from recsurv._inference.estimands import Estimand, SubjectEstimand
from recsurv._inference.fitter import DEFAULT_POINTS, Fitter
from recsurv._inference.options import IntervalOptions
from recsurv._inference.results import ConfidenceBounds
from recsurv._inference.scores import MIN_SCORE, HeldOutLikelihood, mean_over_rounding
from recsurv._product_limit.cox.baseline import Baselines
from recsurv._product_limit.cox.bounds import CoxErrors
from recsurv._product_limit.cox.curves import CoxCurves
from recsurv._product_limit.cox.partial_likelihood import (
    PartialLikelihood,
    RiskSetSums,
    split_strata,
)
from recsurv._product_limit.cox.search import maximize
from recsurv._utils.arrays import TIE_TOLERANCE
from recsurv._utils.state import stored_as
from recsurv._utils.typing import FloatArray


def influences_on_effects(sums: RiskSetSums, inverse: FloatArray) -> FloatArray:
    """`inverse` is that of the information. Under a ridge the scores do not add up to 0."""
    sample, scores = sums.likelihood.sample, sums.scores()
    mean = sample.count @ scores / sample.effective_size
    return (scores - np.outer(sample.fitting_weight, mean)) @ inverse


@stored_as("cox_fitter")
@dataclass(frozen=True, kw_only=True)
class CoxFitter(Fitter):
    """Its parameters are the *effects* of columns that are centered, and turned by `axes`."""

    has_formulas = True
    without_formulas = ("hazard", "density", "remaining_life")

    ties: str
    alpha: float
    robust: bool
    tol: float
    max_iter: int
    centers: FloatArray  #: each stratum's covariate means
    axes: FloatArray  #: from effects to coefficients
    effects: FloatArray
    inverse: FloatArray  #: of their information
    covariance: FloatArray
    tail: str = CoxCurves.tail

    def sums_of(self, sample: Sample) -> RiskSetSums:
        """The risk sets of any rows, at the fitted coefficients."""
        columns, stratum = split_strata(sample.covariates, len(self.axes))
        likelihood = PartialLikelihood(sample, stratum, self.ties)
        columns = (columns - self.centers[stratum]) @ self.axes
        return RiskSetSums(likelihood, columns, self.effects, sample.count)

    @cached_property
    def _sums(self) -> RiskSetSums:
        return self.sums_of(self.sample)

    @cached_property
    def _baselines(self) -> Baselines:
        return Baselines(self._sums.likelihood, self.centers, self.start)

    def curves(self, counts: FloatArray) -> CoxCurves:
        own, precision = self._sums, self.alpha * self.axes.T @ self.axes
        hazards = np.zeros((len(counts), own.hazard.size))
        effects, shifts = np.full((len(counts), self.effects.size), np.nan), np.nan * hazards[:, 0]
        for k in np.flatnonzero(counts @ self.sample.event):
            rule = self.tol, self.max_iter
            fit = maximize(own.likelihood, own.columns, counts[k], self.effects, precision, rule)
            if fit.converged:
                hazards[k], effects[k], shifts[k] = (
                    fit.sums.hazard,
                    fit.sums.effects,
                    fit.sums.shift,
                )
        return self._baselines.curves(hazards, effects @ self.axes.T, shifts)

    def curves_from_onset(self, curves: Curves) -> CoxCurves:
        return Baselines(self._sums.likelihood, self.centers, 0.0).curves_of(self._sums, self.axes)

    def log_likelihoods(self, curves: CoxCurves, rows: Rows) -> FloatArray:
        """That of a hazard which is constant between a few of the baseline's steps."""
        rounding = detect_rounding(self.sample, self.observation.rounding.step)
        held_out = HeldOutLikelihood.of(self.sample, rounding)

        def log_likelihood(rows: Rows) -> FloatArray:
            own = curves.of(rows.covariates, np.arange(rows.time.size))
            hazard, cumulative = own.piecewise_exponential(rows.time)
            hazard = np.maximum(hazard, held_out.floor / (held_out.scale + rows.time))
            at_risk = cumulative - own.piecewise_exponential(rows.entry)[1]
            return np.clip(rows.event * np.log(hazard) - at_risk, MIN_SCORE, -MIN_SCORE)

        scores = mean_over_rounding(log_likelihood, rows, np.inf, rounding.width_at(rows.time))
        return np.where(rows.exits_by(self.start), 0.0, scores)

    def cox_snell(self, rows: Rows) -> FloatArray:
        """Each row's cumulative hazard while at risk. Under Efron's rule a tied event has less."""
        baselines = Baselines(self._sums.likelihood, self.centers, 0.0)
        curves = baselines.curves_of(self._sums, self.axes)
        stratum, (ratio,) = curves.of(rows.covariates, np.arange(rows.time.size)).ratios(0)
        first = np.where(rows.entry > 0, curves.locate(stratum, rows.entry), curves.first[stratum])
        last = np.minimum(curves.locate(stratum, rows.time), curves.last[stratum] - 1)
        tied = rows.event & (rows.time <= curves.knots[last] * (1 + TIE_TOLERANCE))
        missed = baselines.on_knots(self._sums.discount)[last] * tied
        return ratio * np.maximum(
            curves.cumulative[0, last] - curves.cumulative[0, first] - missed, 0
        )

    def bounds_by_formula(
        self, curves: CoxCurves, estimands: Sequence[Estimand], options: IntervalOptions
    ) -> list[ConfidenceBounds]:
        influences = influences_on_effects(self._sums, self.inverse) if self.robust else None
        errors = CoxErrors(
            self._sums, self.axes, self.covariance, influences, self._baselines.steps
        )
        return [errors.bounds(curves, cast(SubjectEstimand, each), options) for each in estimands]

    def default_times(self, curves: CoxCurves, curve: str) -> FloatArray:
        """Every step, or if they are many, a selection that spans them."""
        times = np.unique(curves.knots)
        return times[np.unique(np.linspace(0, times.size - 1, DEFAULT_POINTS).round().astype(int))]
