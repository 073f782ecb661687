"""Maximizing the partial likelihood: the columns that it identifies, and those that run off."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from recsurv._semiparametric.partial_likelihood import PartialLikelihood, RiskSetSums
from recsurv._utils.arrays import ignore_float_errors, totals_by
from recsurv._utils.newton import NOISE_PER_SUBJECT, Derivatives, newton_maximize
from recsurv._utils.typing import BoolArray, FloatArray, IntArray

#: A column is left out if the risk sets and the earlier columns leave less of its variance.
_COLLINEARITY_TOLERANCE = 1e-10
_ROWS_FOR_A_START = 50_000
_CLOSE = 0.5  # a longer first step shows that those rows were unlike the rest
_LONGEST_STEP = 5.0  # in standard deviations of a column within the risk sets
#: Where the likelihood only levels off, a further step still moves some log hazard ratio by
#: about 1, or all the information in that direction is gone.
_STILL_MOVING, _NO_INFORMATION = 0.1, 1e-10


def centers_of(columns: FloatArray, stratum: IntArray, mass: FloatArray, size: int) -> FloatArray:
    """Each stratum's means."""
    if size == 1:
        return mass[np.newaxis] @ columns
    sums = np.reshape([totals_by(stratum, mass * column, size) for column in columns.T], (-1, size))
    return (sums / np.maximum(totals_by(stratum, mass, size), 1e-300)).T


def identified_axes(
    at_zero: RiskSetSums, varying: BoolArray, alpha: float
) -> tuple[FloatArray, BoolArray]:
    """From effects, which are uncorrelated within the risk sets, to coefficients.

    From left to right, a column that adds nothing there gets a row of zeros. Also returns the
    columns that would add nothing even alone.
    """
    events, size = at_zero.events.sum(), varying.size
    information = (at_zero.derivatives().information + alpha * np.eye(size)) / events
    whole = np.einsum("i,ij,ij->j", at_zero.weights * at_zero.expected(), *[at_zero.columns] * 2)
    least = np.where(varying, _COLLINEARITY_TOLERANCE * whole / events, np.inf)
    kept, left = np.zeros(size, dtype=bool), information.copy()
    for k in range(size):
        if left[k, k] > least[k]:
            kept[k], left = True, left - np.outer(left[k], left[k] / left[k, k])
    axes = np.zeros((size, kept.sum()))
    if kept.any():
        root = linalg.cholesky(information[np.ix_(kept, kept)])
        axes[kept] = linalg.solve_triangular(root, np.eye(len(root)))
    return axes, np.diag(information) <= least


@dataclass(frozen=True)
class CoxFit:
    sums: RiskSetSums
    information: FloatArray  #: with the penalty's
    converged: bool
    n_iter: int
    #: The direction in which the effects run off; zeros if they do not.
    divergence: FloatArray


def starting_effects(
    likelihood: PartialLikelihood, columns: FloatArray, ties: str, precision: FloatArray
) -> FloatArray:
    """Zeros, unless the rows are very many. Then a fit to some of them takes one step with its own
    information and the gradient of them all, which spares two whole steps.
    """
    sample, zeros = likelihood.sample, np.zeros(len(precision))
    if (every := sample.count.size // _ROWS_FOR_A_START) < 4:
        return zeros
    rows = np.arange(0, sample.count.size, every)
    some = sample.take(rows)
    if not some.event.any():
        return zeros
    fewer = PartialLikelihood(some, likelihood.row_stratum[rows], ties)
    fit = maximize(fewer, columns[rows], some.count, zeros, precision / every, (1e-3, 10))
    if not fit.converged:
        return zeros
    effects = fit.sums.effects
    whole = RiskSetSums(likelihood, columns, fit.sums.effects, sample.count)
    information = fit.information * whole.events.sum() / fit.sums.events.sum()
    step = np.linalg.solve(information, whole.gradient - precision @ effects)
    return effects + step if np.abs(step).max(initial=0) < _CLOSE else zeros


@ignore_float_errors
def maximize(
    likelihood: PartialLikelihood,
    columns: FloatArray,
    counts: FloatArray,
    start: FloatArray,
    precision: FloatArray,
    stopping_rule: tuple[float, int],
) -> CoxFit:
    """The penalty is half the effects' square under this `precision`."""

    def penalized(sums: RiskSetSums) -> Derivatives:
        value, gradient, information = sums.derivatives()
        pull = precision @ sums.effects
        return Derivatives(
            value - float(pull @ sums.effects) / 2, gradient - pull, information + precision
        )

    tol, max_iter = stopping_rule
    if start.size == 0:
        return CoxFit(RiskSetSums(likelihood, columns, start, counts), precision, True, 1, start)
    found = newton_maximize(
        lambda effects: penalized(RiskSetSums(likelihood, columns, effects, counts)),
        start,
        tol=max(tol, NOISE_PER_SUBJECT * counts.sum()),
        max_iter=max_iter,
        max_step=_LONGEST_STEP,
    )
    sums = RiskSetSums(likelihood, columns, found.parameters, counts)
    value, gradient, information = penalized(sums)
    if not np.isfinite(value):
        return CoxFit(sums, information, False, found.n_iter, 0 * start)
    curvature, turn = np.linalg.eigh(information)
    flat = curvature < _NO_INFORMATION * sums.events.sum()
    step = turn @ (gradient @ turn / np.where(flat, np.inf, curvature))
    stopped_early = not found.converged and found.n_iter == max_iter
    moving = np.ptp((columns @ step)[counts > 0]) > _STILL_MOVING and not stopped_early
    divergence = step * moving + turn[:, flat] @ (found.parameters @ turn[:, flat])
    converged = found.converged and not (moving or flat.any())
    return CoxFit(sums, information, converged, found.n_iter, divergence)
