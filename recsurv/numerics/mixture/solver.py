"""The mixture solver. It stops on the optimality conditions: no gradient is positive."""

from dataclasses import dataclass, replace

import numpy as np

from recsurv._typing import FloatArray
from recsurv.numerics.mixture.dense_steps import constrained_step, exact_step, working_set
from recsurv.numerics.mixture.designs import MOST_STORED, Dense, Design, Repeated
from recsurv.numerics.mixture.pieces import Pieces
from recsurv.numerics.mixture.point import Point
from recsurv.numerics.mixture.sparse_steps import banded_step, conjugate_step, minorant_step
from recsurv.numerics.sample import run_starts, sums_from

#: The components, and the rows times components, that a dense step is worth its cost for.
_MOST_DENSE_FOR_BOXES = 120, 100_000
_MOST_DENSE_FOR_SLOPES = 150, np.inf
_MOST_DENSE_IF_STUCK = 600, np.inf
_VANISHING = 1e-7  # a weight, as a share of those from it on
_PATIENCE = 10  # steps, after which the cheaper kind is given up


@dataclass(frozen=True)
class MixtureFit:
    weights: FloatArray
    log_likelihood: float
    n_iter: int
    converged: bool


def maximise_mixture(
    a: Design | FloatArray,
    b: Design | FloatArray,
    counts: FloatArray,
    start: FloatArray,
    *,
    tol: float = 1e-6,
    max_iter: int = 200,
    least_exposure: float = 1e-9,
    em_steps: int = 0,
) -> MixtureFit:
    """Maximise from `start`, at which every row must have a positive likelihood.

    `tol` bounds each component's gradient, relative to its expected share of the sample. That
    share counts as at least `least_exposure` of the largest. A rough start gains from `em_steps`.
    """
    a, b = (design if isinstance(design, Design) else Dense(design) for design in (a, b))
    if not (present := counts > 0).all():
        a, b = a.rows(present), b.rows(present)
    share = counts[present] / counts.sum()
    if isinstance(a, Pieces) and isinstance(b, Repeated) and not a.sloping:
        distinct = run_starts(*a.ends, a.middles)
        if distinct.size < 0.8 * share.size:  # the columns no longer tell neighbouring rows apart
            a, b, share = a.rows(distinct), b.rows(distinct), np.add.reduceat(share, distinct)
    point = Point(a, b, share, start / start.sum())
    for _ in range(em_steps):
        point = point.self_consistent()
    n_iter, converged, excess = 0, False, np.inf
    while point.possible:
        scale = np.maximum(point.exposure, least_exposure * point.exposure.max())
        excess, earlier = np.max(point.gradient / scale), excess
        converged = bool(excess <= tol)
        if converged or n_iter == max_iter:
            break
        n_iter += 1
        point = precise(point)
        moved = _step(point, scale, n_iter, slow=bool(excess > earlier / 10))
        if moved is point or not moved.possible:
            break
        point = moved
    return MixtureFit(point.w, point.value * float(counts.sum()), n_iter, converged)


def precise(point: Point) -> Point:
    """Upper sums round off weights that vanish before a large one, as in a collapse onto late
    times. Stored entries do not.
    """
    (rows, columns), used = point.a.shape, point.w[point.w > 0]
    if not isinstance(point.a, Pieces) or rows * columns > MOST_STORED:
        return point
    if used.size > _MOST_DENSE_IF_STUCK[0] or np.min(used / sums_from(used)[:-1]) > _VANISHING:
        return point
    return replace(point, a=Dense(point.a.dense()), b=Dense(point.b.dense()))


def _step(point: Point, scale: FloatArray, n_iter: int, *, slow: bool) -> Point:
    a, moving = point.a, working_set(point.w, point.gradient / scale)
    if isinstance(a, Pieces):
        components, entries = _MOST_DENSE_FOR_SLOPES if a.sloping else _MOST_DENSE_FOR_BOXES
        if n_iter > 6 * _PATIENCE:
            components, entries = _MOST_DENSE_IF_STUCK
        if moving.size > components or moving.size * a.shape[0] > entries:
            # Exact rows hold their columns apart, so that a narrow band will usually do.
            wide = a.sloping and (n_iter > _PATIENCE or 2 * a.pinned < np.flatnonzero(point.w).size)
            first_step = banded_step if wide else minorant_step
            return conjugate_step(first_step(point, a).self_consistent(), a, wide)
    moved = constrained_step(point, moving, scale)
    if moved is point or (slow and np.array_equal(moved.w > 0, point.w > 0)):
        return exact_step(moved)
    return moved
