"""Mixtures with millions of components, of which sloping rows leave a few dozen in use.

The solver works on a selection. Those left out are then checked against the optimality conditions,
and the most promising join it.
"""

from typing import Any

import numpy as np

from recsurv._npmle.mixture.dense_steps import Iterate
from recsurv._npmle.mixture.matrices import MixtureMatrix
from recsurv._npmle.mixture.piecewise_linear import PiecewiseLinearMatrix
from recsurv._npmle.mixture.score_products import MANY_ROWS, has_corners
from recsurv._npmle.mixture.solver import MixtureFit, maximize_mixture
from recsurv._utils.typing import FloatArray, IntArray

_SELECTED = 20_000  # columns that are evenly spread, and as many of the most promising
_LARGEST_SUPPORT = 300
_FIRST_TOLERANCE = 1e-4


def maximize_by_column_generation(
    a: MixtureMatrix, b: MixtureMatrix, counts: FloatArray, start: FloatArray, **options: Any
) -> MixtureFit:
    """As `maximize_mixture`, which gets the whole of any problem that is not of this kind."""
    large = has_corners(a, b) and a.shape[1] > 5 * _SELECTED and counts.all()
    if not large or np.count_nonzero(start) > _LARGEST_SUPPORT:
        return maximize_mixture(a, b, counts, start, **options)
    size, tol, steps_left = a.shape[1], options.pop("tol"), options.pop("max_iter")
    spread_out = np.linspace(0, size - 1, _SELECTED).astype(np.intp)
    columns = np.union1d(spread_out, np.flatnonzero(start))
    w, n_iter, loose = start[columns], 0, {"tol": max(tol, _FIRST_TOLERANCE)}
    own = a.columns(columns), b.columns(columns)
    w = _from_fewer_rows(*own, counts, w, **options | loose)
    while True:
        goal = {"tol": tol, "em_steps": 0} if n_iter else loose
        fit = maximize_mixture(*own, counts, w, max_iter=steps_left - n_iter, **options | goal)
        n_iter, used = n_iter + max(fit.n_iter, 1), fit.weights > 0
        point = Iterate(*own, counts / counts.sum(), fit.weights)
        shares = [point.proportion / part for part in (point.numerator, point.denominator)]
        del point, own  # their products take as much memory as the next ones
        excess, promising = _most_promising(a, b, *shares)
        del shares
        support, weights = columns[used], fit.weights[used]
        if excess <= tol or not fit.converged or n_iter >= steps_left:
            break
        columns = np.unique(np.concatenate([spread_out, support, promising]))
        own, w = (a.columns(columns), b.columns(columns)), np.zeros(columns.size)
        w[np.searchsorted(columns, support)] = weights
    w = np.zeros(size)
    w[support] = weights
    return MixtureFit(w, fit.log_likelihood, n_iter, excess <= tol)


def _from_fewer_rows(
    a: MixtureMatrix, b: MixtureMatrix, counts: FloatArray, start: FloatArray, **options: Any
) -> FloatArray:
    """A better start. A little of the first keeps every row possible."""
    rows = slice(None, None, counts.size // (2 * MANY_ROWS) + 1)
    fit = maximize_mixture(a.rows(rows), b.rows(rows), counts[rows], start, max_iter=30, **options)
    return fit.weights + 0.01 * start / start.sum()


def _most_promising(
    a: MixtureMatrix, b: MixtureMatrix, above: FloatArray, below: FloatArray
) -> tuple[float, IntArray]:
    """The largest relative gradient, and the columns that have the largest."""

    def spread(matrix: MixtureMatrix, v: FloatArray) -> FloatArray:
        once = matrix.spread_once if isinstance(matrix, PiecewiseLinearMatrix) else matrix.spread
        return np.maximum(once(v), 1e-100)  # a copy, which frees the sums that it came from

    ratio = spread(a, above)
    ratio /= spread(b, below)
    if (gaining := np.flatnonzero(ratio > 1)).size > _SELECTED:
        thinned = gaining[:: gaining.size // _SELECTED + 1]
        return float(ratio.max() - 1), np.append(thinned, np.argmax(ratio))
    return float(ratio.max() - 1), np.argpartition(ratio, -_SELECTED)[-_SELECTED:]
