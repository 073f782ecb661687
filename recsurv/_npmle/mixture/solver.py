"""The mixture solver. It stops on the optimality conditions: no gradient is positive.

Of a mixture with millions of components, sloping rows leave a few dozen in use. The solver works on
a selection. Those left out are then checked against the optimality conditions, and the most
promising join it.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from recsurv._npmle.mixture.dense_steps import (
    MANY_ROWS,
    Iterate,
    constrained_step,
    exact_step,
    has_corners,
    working_set,
)
from recsurv._npmle.mixture.matrices import (
    MAX_STORED,
    DenseMatrix,
    MixtureMatrix,
    RepeatedRowMatrix,
)
from recsurv._npmle.mixture.piecewise_linear import PiecewiseLinearMatrix
from recsurv._npmle.mixture.sparse_steps import banded_step, conjugate_step, minorant_step
from recsurv._utils.arrays import run_starts, sums_from
from recsurv._utils.typing import FloatArray, IntArray

#: The components, and the rows times components, that a dense step is worth its cost for.
_MAX_DENSE_FOR_BOXES = 120, 100_000
_MAX_DENSE_FOR_SLOPES = 150, np.inf
_MAX_DENSE_IF_STUCK = 600, np.inf
_VANISHING = 1e-7  # a weight, as a fraction of those from it on
_PATIENCE = 10  # steps, after which the cheaper kind is given up

_SELECTED = 20_000  # columns that are evenly spread, and as many of the most promising
_LARGEST_SUPPORT = 300
_FIRST_TOLERANCE = 1e-4


@dataclass(frozen=True)
class MixtureFit:
    weights: FloatArray
    log_likelihood: float
    n_iter: int
    converged: bool


def maximize_mixture(
    a: MixtureMatrix | FloatArray,
    b: MixtureMatrix | FloatArray,
    counts: FloatArray,
    start: FloatArray,
    *,
    tol: float = 1e-6,
    max_iter: int = 200,
    least_exposure: float = 1e-9,
    em_steps: int = 0,
) -> MixtureFit:
    """Maximize from `start`, at which every row must have a positive likelihood.

    `tol` bounds each component's gradient, relative to its expected proportion of the sample. That
    counts as at least `least_exposure` of the largest. A poor start gains from `em_steps`.
    """
    a, b = (
        matrix if isinstance(matrix, MixtureMatrix) else DenseMatrix(matrix) for matrix in (a, b)
    )
    if not (present := counts > 0).all():
        a, b = a.rows(present), b.rows(present)
    proportion = counts[present] / counts.sum()
    if isinstance(a, PiecewiseLinearMatrix) and isinstance(b, RepeatedRowMatrix) and not a.sloping:
        distinct = run_starts(*a.ends, a.middles)
        if distinct.size < 0.8 * proportion.size:  # the columns do not tell neighbours apart
            a = a.rows(distinct)
            b = b.rows(distinct)
            proportion = np.add.reduceat(proportion, distinct)
    iterate = Iterate(a, b, proportion, start / start.sum())
    for _ in range(em_steps):
        iterate = iterate.self_consistent()
    n_iter, converged, excess = 0, False, np.inf
    while iterate.possible:
        scale = np.maximum(iterate.exposure, least_exposure * iterate.exposure.max())
        excess, earlier = np.max(iterate.gradient / scale), excess
        converged = bool(excess <= tol)
        if converged or n_iter == max_iter:
            break
        n_iter += 1
        iterate = precise(iterate)
        moved = _step(iterate, scale, n_iter, slow=bool(excess > earlier / 10))
        if moved is iterate or not moved.possible:
            break
        iterate = moved
    return MixtureFit(iterate.w, iterate.value * float(counts.sum()), n_iter, converged)


def precise(iterate: Iterate) -> Iterate:
    """Upper sums round off weights that vanish before a large one, as in a collapse onto late
    times. Stored entries do not.
    """
    (rows, columns), used = iterate.a.shape, iterate.w[iterate.w > 0]
    if not isinstance(iterate.a, PiecewiseLinearMatrix) or rows * columns > MAX_STORED:
        return iterate
    if used.size > _MAX_DENSE_IF_STUCK[0] or np.min(used / sums_from(used)[:-1]) > _VANISHING:
        return iterate
    return replace(iterate, a=DenseMatrix(iterate.a.dense()), b=DenseMatrix(iterate.b.dense()))


def _step(iterate: Iterate, scale: FloatArray, n_iter: int, *, slow: bool) -> Iterate:
    a, moving = iterate.a, working_set(iterate.w, iterate.gradient / scale)
    if isinstance(a, PiecewiseLinearMatrix):
        components, entries = _MAX_DENSE_FOR_SLOPES if a.sloping else _MAX_DENSE_FOR_BOXES
        if n_iter > 6 * _PATIENCE or has_corners(a, iterate.b):
            components, entries = _MAX_DENSE_IF_STUCK
        if moving.size > components or moving.size * a.shape[0] > entries:
            # Exact rows hold their columns apart, so that a narrow band will usually do.
            wide = a.sloping and (
                n_iter > _PATIENCE or 2 * a.pinned < np.flatnonzero(iterate.w).size
            )
            first_step = banded_step if wide else minorant_step
            return conjugate_step(first_step(iterate, a).self_consistent(), a, wide)
    moved = constrained_step(iterate, moving, scale)
    if moved is iterate or (slow and np.array_equal(moved.w > 0, iterate.w > 0)):
        return exact_step(moved)
    return moved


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
