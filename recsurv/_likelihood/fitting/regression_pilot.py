"""Pilot fits for a regression, which set a spline's prior and find infinite coefficients."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg, optimize

from recsurv._likelihood.fitting.family_fit import max_step_of, ridge_of, starting_values
from recsurv._likelihood.fitting.fitter import NewtonSolver
from recsurv._likelihood.fitting.spline_fit import FLAT_PRIOR_ROOT, SlopePrior, SplinePrior
from recsurv._likelihood.models.families import Family
from recsurv._likelihood.models.regression import Regression
from recsurv._likelihood.rows.objective import regression_likelihood
from recsurv._likelihood.rows.regression import RegressionLikelihood
from recsurv._observation.model import ObservationModel
from recsurv._sample.sample import Sample
from recsurv._utils.newton import OptimizeResult, Penalty
from recsurv._utils.typing import BoolArray, FloatArray, IntArray

_PILOT_TOLERANCE, _PILOT_STEPS = 1e-3, 60
#: A standard error this large, over the whole range of a column, marks an infinite coefficient.
_DIVERGENT_ERROR = 100.0
_DURATIONS = ("time", "entry", "entry_upper", "forward", "forward_upper", "time_upper")

_TOLERANCE = 1e-6
_ROWS_TRIED_FIRST = 2000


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


def separated_columns(
    model: Regression, observation: ObservationModel, sample: Sample
) -> BoolArray:
    """The columns whose coefficients the data would have infinite, as for a group with no events.

    This rests on the rows alone. A search cannot be relied on to diverge, since a flexible
    baseline may bend to a very large coefficient and give the likelihood a false peak.
    """
    # A length-biased row would be unlikely under an infinite lifetime, even if it is censored.
    unbiased = (sample.incident | observation.conditions_on_entry(sample)) & ~sample.truncated
    longer = ~sample.informative & (unbiased | (sample.onset_unknown & ~sample.total_only))
    shorter = (
        unbiased
        & sample.informative
        & (sample.time <= sample.entry)
        & (sample.time < sample.time_upper)
    )
    none = np.zeros(model.center.size, dtype=bool)
    if model.alpha or not (longer | shorter).any():
        return none

    def design_of(rows: IntArray | slice) -> FloatArray:
        return np.pad(
            model.standardized(sample.covariates[rows]), [(0, 0), (1, 0)], constant_values=1
        )

    # If some of the other rows leave no direction free, neither do all of them.
    others = np.flatnonzero(~longer & ~shorter)
    for step in (others.size // _ROWS_TRIED_FIRST + 1, 1):
        fixed = design_of(others[::step])
        if (free := linalg.null_space(fixed.T @ fixed, rcond=_TOLERANCE**2)).size == 0:
            return none
    design = design_of(slice(None))
    gains = np.vstack([design[longer], -design[shorter]]) @ free
    some = gains[:: len(gains) // _ROWS_TRIED_FIRST + 1]
    if np.linalg.matrix_rank(some, _TOLERANCE) == free.shape[1] and not _ascent(some).any():
        return none
    moves = np.abs(model.axes @ (free @ _ascent(gains))[1:]) * np.ptp(sample.covariates, axis=0)
    return moves > 1e-4 * moves.max()


def _ascent(gains: FloatArray) -> FloatArray:
    """A direction in which no row loses and some gain, by linear programming; or zeros."""
    found = optimize.linprog(-gains.sum(axis=0), -gains, np.zeros(len(gains)), bounds=(-1, 1))
    usable = found.success and (gains @ found.x).max() > 100 * _TOLERANCE
    return found.x if usable else np.zeros(gains.shape[1])
