"""A lifetime model fitted by likelihood, with every choice settled."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self, cast

import numpy as np

from recsurv._curves.base import Curves
from recsurv._curves.grid import GridCurves
from recsurv._data.cohort import ParsedCohort, Rows
from recsurv._data.rounding import widen_recurrence_times
from recsurv._inference.delta import DeltaMethod
from recsurv._inference.estimands import Estimand
from recsurv._inference.fitter import Fitter
from recsurv._inference.options import IntervalOptions
from recsurv._inference.results import ConfidenceBounds
from recsurv._inference.scores import MIN_SCORE
from recsurv._likelihood.curves import ModelCurves, RegressionCurves
from recsurv._likelihood.lifetime import Baseline, LifetimeModel
from recsurv._likelihood.log_likelihood import LogLikelihood
from recsurv._likelihood.objective import likelihood_of, with_error_scale
from recsurv._likelihood.regression import Regression
from recsurv._likelihood.rows import usable_rows
from recsurv._likelihood.solver import NewtonSolver, covariance_of
from recsurv._likelihood.spline import HazardSpline
from recsurv._utils.newton import Penalty
from recsurv._utils.state import stored_as
from recsurv._utils.typing import FloatArray
from recsurv._utils.warnings import ReliabilityWarning, warn

#: Where a spline with a tail of its own is tabulated, as proportions of the data's range.
_TABLE_POINTS = np.union1d(np.linspace(0, 1, 401), np.geomspace(1e-9, 1, 400, endpoint=False))
#: The proportion of the penalty that an undersmoothed spline keeps. Less removes more bias from
#: the default intervals, but widens them. It was set on `benchmarks/smooth_coverage.py`.
_UNDERSMOOTHING = 0.08
_POINTS_FOR_EACH_SUBJECT = 100


@stored_as("likelihood_fitter")
@dataclass(frozen=True, kw_only=True)
class LikelihoodFitter(Fitter):
    has_formulas = True

    model: LifetimeModel
    solver: NewtonSolver
    #: The model's own; any estimated growth of the onset rate, in its unit; and if the error's
    #: scale is estimated, a 0 for the log of its factor.
    parameters: FloatArray
    covariance: FloatArray
    penalty: Penalty | None
    tail: str = "model"
    data_end: float = np.inf
    meat: FloatArray | None = None  #: a spline's under a survey design, which serves every penalty

    @property
    def lifetime_parameters(self) -> FloatArray:
        return self.parameters[: self.model.size]

    def likelihood(self, rows: Rows) -> LogLikelihood:
        """That of the lifetime model's parameters alone."""
        observation = replace(self.observation, growth_unit=0.0)
        return likelihood_of(self.model, observation, rows, self.lifetime_parameters)

    def whole_likelihood(self) -> LogLikelihood:
        near = self.parameters[: self.model.size + bool(self.observation.growth_unit)]
        likelihood = likelihood_of(self.model, self.observation, self.sample, near)
        return with_error_scale(likelihood, self.parameters)

    def without_growth(self) -> tuple[FloatArray, FloatArray]:
        """The other parameters, and their covariance."""
        kept = np.arange(self.parameters.size) != self.model.size
        kept |= not self.observation.growth_unit
        return self.parameters[kept], self.covariance[np.ix_(kept, kept)]

    def curves(self, counts: FloatArray) -> Curves:
        likelihood = self.whole_likelihood()
        fitted = np.full((len(counts), self.parameters.size), np.nan)
        for row, resample in enumerate(counts):
            found = self.solver.maximize(likelihood, self.parameters, self.penalty, resample)
            if found.converged:
                fitted[row] = found.parameters
        return self.curves_at(fitted)

    def curves_at(self, parameters: FloatArray) -> Curves:
        if isinstance(self.model, Regression):
            return RegressionCurves.at(self.model, parameters, self.data_end, self.start)
        own = parameters[:, : self.model.size]
        curves = ModelCurves(cast(Baseline, self.model), own, self.data_end, start=self.start)
        if self.tail == "model" or np.isinf(self.data_end):
            return curves
        knots = self.start + (self.data_end - self.start) * _TABLE_POINTS
        return GridCurves.through(
            knots,
            curves.survival(knots),
            -curves.density(knots),
            tail=self.tail,
            data_end=self.data_end,
        )

    def curves_from_onset(self, curves: Curves) -> Curves:
        return replace(self, start=0.0, tail="model").curves_at(self.parameters[np.newaxis])

    def log_likelihoods(self, curves: Curves, rows: ParsedCohort) -> FloatArray:
        rounding, misreported = self.observation.rounding, self.observation.error is not None
        rows = widen_recurrence_times(
            usable_rows(rows, self.observation), rounding, misreported=misreported
        )
        scores = self.likelihood(rows).by_row(self.lifetime_parameters)
        return np.fmin(np.fmax(scores, MIN_SCORE), -MIN_SCORE)[np.newaxis]

    def delta_method(self, options: IntervalOptions) -> DeltaMethod:
        covariance = self.covariance[: self.model.size, : self.model.size]
        baseline = self.model.baseline if isinstance(self.model, Regression) else self.model
        flexible = isinstance(baseline, HazardSpline)
        poisson = bool(self.sample.mass @ self.sample.recurrence_only < 0.5)
        return DeltaMethod(
            self.curves_at, self.lifetime_parameters, covariance, options, flexible, poisson
        )

    def bounds_by_formula(
        self, curves: Curves, estimands: Sequence[Estimand], options: IntervalOptions
    ) -> list[ConfidenceBounds]:
        """A spline's default bounds also hold an undersmoothed fit's, as its prior may be wrong."""
        first = self.delta_method(options)
        if curves.has_cure:
            return [first.by_bisection(x) if x.name == "quantile" else first(x) for x in estimands]
        if options.method != "auto" or not isinstance(self.model, HazardSpline):
            return list(map(first, estimands))
        if (undersmoothed := self.with_lighter_penalty()) is None:
            warn(
                "The fit with less smoothing did not converge, so these intervals rest on the "
                "smooth fit alone, and may be too narrow.",
                ReliabilityWarning,
            )
        second = (undersmoothed or self).delta_method(options)
        return [
            replace(first.by_inversion(each).widened_to(second.by_inversion(each)), method="auto")
            for each in estimands
        ]

    def with_lighter_penalty(self) -> Self | None:
        """The undersmoothed spline; None if its fit does not converge."""
        assert self.penalty is not None
        penalty = self.penalty.times(_UNDERSMOOTHING)
        likelihood = self.whole_likelihood()
        found = self.solver.maximize(likelihood, self.parameters, penalty)
        if not found.converged:
            return None
        covariance = covariance_of(
            likelihood, found.parameters, found.derivatives.information, penalty, self.meat
        )
        return replace(self, parameters=found.parameters, covariance=covariance, penalty=penalty)

    def default_times(self, curves: Curves, curve: str) -> FloatArray:
        if not isinstance(self.model, Regression):
            return super().default_times(curves, curve)
        return np.linspace(*self.default_range(curves, curve), _POINTS_FOR_EACH_SUBJECT)
