"""Parametric pilot fits for a regression, which set a spline's prior and detect divergence."""

from dataclasses import dataclass, replace

import numpy as np

from recsurv._data.observation import ObservationModel
from recsurv._data.sample import Sample
from recsurv._likelihood.families import Family
from recsurv._likelihood.family_fit import max_step_of, ridge_of, starting_values
from recsurv._likelihood.proportional import regression_likelihood
from recsurv._likelihood.regression import Regression
from recsurv._likelihood.regression_likelihood import RegressionLikelihood
from recsurv._likelihood.solver import NewtonSolver
from recsurv._likelihood.spline_prior import FLAT_PRIOR_ROOT, SlopePrior, SplinePrior
from recsurv._utils.newton import OptimizeResult, Penalty
from recsurv._utils.typing import BoolArray, FloatArray

_PILOT_TOLERANCE, _PILOT_STEPS = 1e-3, 60
#: A standard error this large, over the whole range of a column, marks an infinite coefficient.
_DIVERGENT_ERROR = 100.0
_DURATIONS = ("time", "entry", "entry_upper", "forward", "forward_upper", "time_upper")


@dataclass(frozen=True)
class RegressionPrior:
    model: Regression
    of_spline: SplinePrior
    start: FloatArray
    max_step: FloatArray
    #: Some coefficient is infinite, though the prior on the spline's level would hold it back.
    diverges: bool

    @classmethod
    def from_sample(
        cls, sample: Sample, observation: ObservationModel, link: str, alpha: float
    ) -> "RegressionPrior":
        """A parametric fit gives the first effects.

        If they multiply time, the knots follow the durations rescaled to the covariate means.
        """
        model = Regression.from_sample(sample, Family("weibull"), link, alpha)
        found, _ = _pilot("weibull", model, observation, sample)
        if not found.converged:
            found, _ = _pilot("exponential", model, observation, sample)
        effects = found.parameters[found.parameters.size - model.axes.shape[1] :] * found.converged
        average = sample
        if link == "time":
            pace = np.exp(np.clip(-model.standardized(sample.covariates) @ effects, -100, 100))
            average = replace(sample, **{name: getattr(sample, name) * pace for name in _DURATIONS})
        prior = SplinePrior.from_sample(average, observation.entry.growth)
        return cls(
            replace(model, baseline=prior.spline),
            prior,
            np.append(prior.start, effects),
            np.append(prior.max_step, model.max_step(sample)),
            not found.converged and bool(divergent_columns(model, observation, sample).any()),
        )

    def penalty(self, trend: SlopePrior, smoothing: float, power: float) -> Penalty:
        root = self.model.ridge_root
        root = root if self.model.alpha else FLAT_PRIOR_ROOT * np.eye(len(root))
        return self.of_spline.penalty(trend, smoothing, power).beside(
            Penalty(root, np.zeros(len(root)))
        )


def _pilot(
    name: str, model: Regression, observation: ObservationModel, sample: Sample
) -> tuple[OptimizeResult, RegressionLikelihood]:
    """A fit on this family, to a loose tolerance."""
    pilot = replace(model, baseline=Family(name))
    start = np.pad(
        starting_values(Family(name), sample, observation.entry.growth), (0, model.axes.shape[1])
    )
    solver = NewtonSolver(_PILOT_TOLERANCE, _PILOT_STEPS, max_step_of(pilot, sample))
    likelihood = regression_likelihood(pilot, observation, sample, start)
    return solver.maximize(likelihood, start, ridge_of(pilot)), likelihood


def divergent_columns(
    model: Regression, observation: ObservationModel, sample: Sample
) -> BoolArray:
    """The columns whose coefficients diverge even on an exponential baseline."""
    found, likelihood = _pilot("exponential", model, observation, sample)
    errors = likelihood.approximate_errors(found.parameters) * np.ptp(sample.covariates, axis=0)
    return (errors > _DIVERGENT_ERROR) & (not found.converged)
