"""The mixture solver. It stops on the optimality conditions: no gradient is positive."""

from dataclasses import dataclass, replace

import numpy as np

from recsurv._npmle.mixture.dense_steps import Iterate, constrained_step, exact_step, working_set
from recsurv._npmle.mixture.matrices import (
    MAX_STORED,
    DenseMatrix,
    MixtureMatrix,
    RepeatedRowMatrix,
)
from recsurv._npmle.mixture.piecewise_linear import PiecewiseLinearMatrix
from recsurv._npmle.mixture.score_products import has_corners
from recsurv._npmle.mixture.sparse_steps import banded_step, conjugate_step, minorant_step
from recsurv._utils.arrays import run_starts, sums_from
from recsurv._utils.typing import FloatArray

#: The components, and the rows times components, that a dense step is worth its cost for.
_MAX_DENSE_FOR_BOXES = 120, 100_000
_MAX_DENSE_FOR_SLOPES = 150, np.inf
_MAX_DENSE_IF_STUCK = 600, np.inf
_VANISHING = 1e-7  # a weight, as a fraction of those from it on
_PATIENCE = 10  # steps, after which the cheaper kind is given up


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
        if (
            distinct.size < 0.8 * proportion.size
        ):  # the columns no longer tell neighbouring rows apart
            a, b, proportion = (
                a.rows(distinct),
                b.rows(distinct),
                np.add.reduceat(proportion, distinct),
            )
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
