"""Where to start a parametric fit, and what to try if one start is not enough."""

from dataclasses import replace
from functools import partial

import numpy as np

from recsurv._data.cohort import Rows
from recsurv._data.sample import Sample
from recsurv._likelihood.families import Family
from recsurv._likelihood.jets import gram
from recsurv._likelihood.lifetime import LifetimeModel
from recsurv._likelihood.log_likelihood import LogLikelihood
from recsurv._likelihood.newton import OptimizeResult
from recsurv._likelihood.objective import ErrorScaleLikelihood, likelihood_of, rescaled
from recsurv._likelihood.regression import Regression
from recsurv._likelihood.solver import NewtonSolver, Penalty
from recsurv._utils.typing import FloatArray

#: Less information than this along some direction means a ridge, and not a peak.
_MIN_INFORMATION = 1e-5
_LOG_ERROR_SCALES = (-1.6, 0.7, 1.4)


def starting_values(family: Family, sample: Sample) -> FloatArray:
    """The moments of the log times as recorded, but wide enough to reach the longest."""
    rows = sample.only(sample.typical_time > 0)
    if family.size == 1:
        return np.log([rows.mass @ rows.typical_time])
    logs = np.log(rows.typical_time)
    mu = rows.mass @ logs
    sigma = max(np.sqrt(rows.mass @ (logs - mu) ** 2), (logs.max() - mu) / 5)
    sigma = sigma if sigma > 1e-9 else 1.0
    return np.array(family.definition.start(float(mu), float(sigma)), dtype=np.float64)


def ridge_of(model: LifetimeModel) -> Penalty | None:
    """The penalty on a regression's coefficients, if it has one."""
    if not isinstance(model, Regression) or not model.alpha:
        return None
    root = np.pad(model.ridge_root, ((0, 0), (model.baseline.size, 0)))
    return Penalty(root, np.zeros(len(root)))


def max_step_of(model: LifetimeModel, sample: Rows) -> FloatArray | float:
    """How far one step may move a family's parameters, and those of any covariates."""
    if not isinstance(model, Regression):
        return 1.0
    return np.append(np.ones(model.baseline.size), model.max_step(sample))


def _weakest(information: FloatArray) -> float:
    """The least eigenvalue once each parameter has information 1."""
    scale = np.sqrt(np.abs(np.diag(information))) + 1e-100
    return float(np.linalg.eigvalsh(information / np.outer(scale, scale))[0])


def _maximize_strictly(
    solver: NewtonSolver, likelihood: LogLikelihood, penalty: Penalty | None, start: FloatArray
) -> OptimizeResult:
    """Rounding can make a ridge look slightly curved. But along one, no row's likelihood moves."""
    found = solver.maximize(likelihood, start, penalty)
    if not found.converged:
        return found
    weights = likelihood.rows.count * likelihood.rows.fitting_weight
    top = likelihood.derivatives(found.parameters, weights)
    top = top if penalty is None else penalty.applied(top, found.parameters)
    peaked = np.isfinite(top.value) and np.linalg.eigvalsh(top.information)[0] > _MIN_INFORMATION
    if peaked and _weakest(top.information) < 1e-3:
        moves = gram(likelihood.scores(found.parameters), weights)
        peaked = _weakest(moves if penalty is None else moves + penalty.precision) > 1e-8
    return replace(found, derivatives=top, converged=bool(peaked))


def _best(fits: list[OptimizeResult]) -> OptimizeResult:
    return max(fits, key=lambda found: found.derivatives.value + 1e-3 * found.converged)


def fit_family(
    family: Family, likelihood: LogLikelihood, start: FloatArray, solver: NewtonSolver
) -> OptimizeResult:
    """`start` holds the family's parameters, then those of any covariates."""
    model = likelihood.model
    maximize = partial(_maximize_strictly, solver, likelihood, ridge_of(model))
    if family.definition.nested:  # its likelihood can have several peaks
        fits, initial = [], np.delete(start, 2)
        for name, q in family.definition.nested:
            within: LifetimeModel = Family(name)
            if isinstance(model, Regression):
                within = replace(model, baseline=Family(name))
            inner = likelihood_of(within, likelihood.observation, likelihood.rows, initial)
            steps = replace(solver, max_step=max_step_of(within, likelihood.rows))
            found = steps.maximize(inner, initial, ridge_of(within))
            fits.append(maximize(np.insert(found.parameters if found.converged else initial, 2, q)))
        return _best(fits)
    found = maximize(start)
    if found.converged or family.size == 1:
        return found
    return _best([found, maximize(np.r_[start[0] - 1, -0.5, start[2:]])])


def fit_error_scale(
    likelihood: LogLikelihood, given: OptimizeResult, solver: NewtonSolver
) -> tuple[OptimizeResult, LogLikelihood]:
    """The fit with the error multiplied by its best factor, and the likelihood under that error.

    The last parameter is then 0. Where the likelihood only levels off, as it does on the way to no
    error at all, the factor is held where that happens, and there is no such parameter.
    """
    model, observation, rows = likelihood.model, likelihood.observation, likelihood.rows

    def held_at(log_factor: float, near: FloatArray) -> LogLikelihood:
        error = rescaled(observation.error, np.exp(log_factor))
        return likelihood_of(model, replace(observation, error=error), rows, near)

    # The profile can be nearly level and have two peaks, so a coarse scan comes first.
    near, ridge = given.parameters, ridge_of(model)
    scan = {0.0: given}
    scan |= {at: solver.maximize(held_at(at, near), near, ridge) for at in _LOG_ERROR_SCALES}
    best = max(scan, key=lambda at: scan[at].derivatives.value)
    # Finite differences in the error's scale are too coarse to find the last digits of a maximum.
    coarse = replace(solver, tol=max(solver.tol, 1e-5))
    start = np.append(scan[best].parameters, best)
    found = coarse.maximize(ErrorScaleLikelihood(model, observation, rows), start, ridge)
    near = found.parameters[:-1]
    likelihood = held_at(found.parameters[-1], near)
    if found.converged or found.n_iter == solver.max_iter:
        return replace(found, parameters=np.append(near, 0.0)), likelihood
    held = _maximize_strictly(solver, likelihood, ridge, near)
    return replace(held, n_iter=found.n_iter), likelihood
