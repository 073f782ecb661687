"""Where to start a parametric fit, and what to try if one start is not enough."""

from dataclasses import replace
from functools import partial

import numpy as np

from recsurv._typing import FloatArray
from recsurv.numerics.likelihood.families import Family
from recsurv.numerics.likelihood.fitting import Penalty, Solver
from recsurv.numerics.likelihood.jets import gram
from recsurv.numerics.likelihood.misreports import stretched
from recsurv.numerics.likelihood.newton import Maximum
from recsurv.numerics.likelihood.objective import (
    Model,
    ModelLikelihood,
    StretchLikelihood,
    likelihood_of,
)
from recsurv.numerics.likelihood.records import Records, Subjects
from recsurv.numerics.likelihood.regression import Regression

#: Less information than this along some direction means a ridge, and not a peak.
_LEAST_INFORMATION = 1e-5
_LOG_STRETCHES = (-1.6, 0.7, 1.4)


def first_guess(family: Family, sample: Records) -> FloatArray:
    """The moments of the log times as recorded, but wide enough to reach the longest."""
    rows = sample.only(sample.typical_time > 0)
    if family.size == 1:
        return np.log([rows.mass @ rows.typical_time])
    logs = np.log(rows.typical_time)
    mu = rows.mass @ logs
    sigma = max(np.sqrt(rows.mass @ (logs - mu) ** 2), (logs.max() - mu) / 5)
    sigma = sigma if sigma > 1e-9 else 1.0
    if family.name == "loglogistic":  # or its mean, which a cross-section needs, is infinite
        sigma = min(sigma / 1.8, 0.7)
    return np.array([mu, np.log(sigma), 0.0])[: family.size]


def ridge_of(model: Model) -> Penalty | None:
    """The penalty on a regression's coefficients, if it has one."""
    if not isinstance(model, Regression) or not model.alpha:
        return None
    root = np.pad(model.ridge_root, ((0, 0), (model.baseline.size, 0)))
    return Penalty(root, np.zeros(len(root)))


def longest_step_of(model: Model, sample: Records) -> FloatArray | float:
    """How far one step may move a family's parameters, and those of any covariates."""
    if not isinstance(model, Regression):
        return 1.0
    assert isinstance(sample, Subjects)
    return np.append(np.ones(model.baseline.size), model.longest_step(sample))


def _weakest(information: FloatArray) -> float:
    """The least eigenvalue once each parameter has information 1."""
    scale = np.sqrt(np.abs(np.diag(information))) + 1e-100
    return float(np.linalg.eigvalsh(information / np.outer(scale, scale))[0])


def _climb_to_peak(
    solver: Solver, likelihood: ModelLikelihood, penalty: Penalty | None, start: FloatArray
) -> Maximum:
    """Rounding can make a ridge look slightly curved. But along one, no row's likelihood moves."""
    found = solver.climb(likelihood, start, penalty)
    if not found.converged:
        return found
    weights = likelihood.rows.count * likelihood.rows.fitting_weight
    top = likelihood.surface(found.parameters, weights)
    top = top if penalty is None else penalty.applied(top, found.parameters)
    peaked = np.isfinite(top.value) and np.linalg.eigvalsh(top.information)[0] > _LEAST_INFORMATION
    if peaked and _weakest(top.information) < 1e-3:
        moves = gram(likelihood.gradient_by_row(found.parameters), weights)
        peaked = _weakest(moves if penalty is None else moves + penalty.precision) > 1e-8
    return replace(found, surface=top, converged=bool(peaked))


def _best(fits: list[Maximum]) -> Maximum:
    return max(fits, key=lambda found: found.surface.value + 1e-3 * found.converged)


def fit_family(
    family: Family, likelihood: ModelLikelihood, start: FloatArray, solver: Solver
) -> Maximum:
    """`start` holds the family's parameters, then those of any covariates."""
    model = likelihood.model
    climb = partial(_climb_to_peak, solver, likelihood, ridge_of(model))
    if family.name == "generalized_gamma":
        # Its likelihood can have two peaks, so it climbs from two of the families within it.
        fits, rough = [], np.delete(start, 2)
        for name, q in (("lognormal", 0.0), ("weibull", 1.0)):
            within: Model = Family(name)
            if isinstance(model, Regression):
                within = replace(model, baseline=Family(name))
            inner = likelihood_of(within, likelihood.scheme, likelihood.rows, rough)
            steps = replace(solver, longest_step=longest_step_of(within, likelihood.rows))
            found = steps.climb(inner, rough, ridge_of(within))
            fits.append(climb(np.insert(found.parameters if found.converged else rough, 2, q)))
        return _best(fits)
    found = climb(start)
    if found.converged or family.size == 1:
        return found
    return _best([found, climb(np.r_[start[0] - 1, -0.5, start[2:]])])


def fit_stretch(
    likelihood: ModelLikelihood, given: Maximum, solver: Solver
) -> tuple[Maximum, ModelLikelihood]:
    """The fit with the error stretched by its best factor, and the likelihood under that error.

    The last parameter is then 0. Where the likelihood only levels off, as it does on the way to no
    error at all, the factor is held where that happens, and there is no such parameter.
    """
    model, scheme, rows = likelihood.model, likelihood.scheme, likelihood.rows

    def held_at(log_factor: float, near: FloatArray) -> ModelLikelihood:
        error = stretched(scheme.error, np.exp(log_factor))
        return likelihood_of(model, replace(scheme, error=error), rows, near)

    # The profile can be nearly level and have two peaks, so a coarse scan comes first.
    near, ridge = given.parameters, ridge_of(model)
    scan = {0.0: given}
    scan |= {at: solver.climb(held_at(at, near), near, ridge) for at in _LOG_STRETCHES}
    best = max(scan, key=lambda at: scan[at].surface.value)
    # Differences in the stretch are too coarse to find the last digits of a maximum.
    coarse = replace(solver, tol=max(solver.tol, 1e-5))
    start = np.append(scan[best].parameters, best)
    found = coarse.climb(StretchLikelihood(model, scheme, rows), start, ridge)
    near = found.parameters[:-1]
    likelihood = held_at(found.parameters[-1], near)
    if found.converged or found.n_iter == solver.max_iter:
        return replace(found, parameters=np.append(near, 0.0)), likelihood
    held = _climb_to_peak(solver, likelihood, ridge, near)
    return replace(held, n_iter=found.n_iter), likelihood
