"""What rough parametric fits settle for a regression: above all, a spline baseline's prior."""

from dataclasses import dataclass, replace

import numpy as np

from recsurv._typing import BoolArray, FloatArray
from recsurv.numerics.likelihood.families import Family
from recsurv.numerics.likelihood.family_search import first_guess, longest_step_of, ridge_of
from recsurv.numerics.likelihood.fitting import Penalty, Solver
from recsurv.numerics.likelihood.newton import Maximum
from recsurv.numerics.likelihood.records import Subjects
from recsurv.numerics.likelihood.regression import Regression
from recsurv.numerics.likelihood.regression_objective import RegressionLikelihood
from recsurv.numerics.likelihood.scheme import Scheme
from recsurv.numerics.likelihood.smoothness import Course, SplinePrior

#: With no ridge, marginal likelihoods still need a proper prior. This one moves no digit.
_VAGUE_ROOT = 1e-8
_PILOT_TOLERANCE, _PILOT_STEPS = 1e-3, 60
#: A standard error this large, over the whole range of a column, is that of an endless coefficient.
_UNSETTLED = 100.0
_DURATIONS = ("time", "entry", "entry_upper", "forward", "forward_upper", "time_upper")


@dataclass(frozen=True)
class RegressionPrior:
    model: Regression
    of_spline: SplinePrior
    start: FloatArray
    longest_step: FloatArray
    #: Some coefficient is infinite, though the prior on the spline's level would hold it back.
    runs_off: bool

    @classmethod
    def suited_to(
        cls, sample: Subjects, scheme: Scheme, link: str, alpha: float
    ) -> "RegressionPrior":
        """A parametric fit gives the first effects.

        Where they stretch time, the knots go by the durations of the average subject.
        """
        model = Regression.suited_to(sample, Family("weibull"), link, alpha)
        found, _ = _pilot("weibull", model, scheme, sample)
        if not found.converged:
            found, _ = _pilot("exponential", model, scheme, sample)
        effects = found.parameters[found.parameters.size - model.axes.shape[1] :] * found.converged
        average = sample
        if link == "time":
            pace = np.exp(np.clip(-model.standardised(sample.covariates) @ effects, -100, 100))
            average = replace(sample, **{name: getattr(sample, name) * pace for name in _DURATIONS})
        prior = SplinePrior.suited_to(average)
        return cls(
            replace(model, baseline=prior.spline),
            prior,
            np.append(prior.start, effects),
            np.append(prior.longest_step, model.longest_step(sample)),
            not found.converged and bool(endless_columns(model, scheme, sample).any()),
        )

    def penalty(self, course: Course, smoothing: float) -> Penalty:
        root = self.model.ridge_root
        root = root if self.model.alpha else _VAGUE_ROOT * np.eye(len(root))
        return self.of_spline.penalty(course, smoothing).beside(Penalty(root, np.zeros(len(root))))


def _pilot(
    name: str, model: Regression, scheme: Scheme, sample: Subjects
) -> tuple[Maximum, RegressionLikelihood]:
    """A rough fit on this family."""
    pilot = replace(model, baseline=Family(name))
    start = np.pad(first_guess(Family(name), sample), (0, model.axes.shape[1]))
    solver = Solver(_PILOT_TOLERANCE, _PILOT_STEPS, longest_step_of(pilot, sample))
    likelihood = RegressionLikelihood(pilot, scheme, sample, start)
    return solver.climb(likelihood, start, ridge_of(pilot)), likelihood


def endless_columns(model: Regression, scheme: Scheme, sample: Subjects) -> BoolArray:
    """The columns whose coefficients run off even on an exponential baseline."""
    found, likelihood = _pilot("exponential", model, scheme, sample)
    errors = likelihood.rough_errors(found.parameters) * np.ptp(sample.covariates, axis=0)
    return (errors > _UNSETTLED) & (not found.converged)
