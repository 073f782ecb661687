"""Steps that cost rows plus components, for mixtures too large for dense algebra.

They work on the upper sums of the weights, where keeping the weights from going negative is an
isotonic regression.
"""

from collections.abc import Callable

import numpy as np
from scipy import linalg, optimize

from recsurv._npmle.mixture.banded import best_weights, curvature_band, factor, from_sums, in_sums
from recsurv._npmle.mixture.dense_steps import support_and_peaks
from recsurv._npmle.mixture.iterate import Iterate
from recsurv._npmle.mixture.piecewise_linear import PiecewiseLinearMatrix
from recsurv._utils.arrays import sums_from
from recsurv._utils.typing import FloatArray, IntArray

_MAX_CONJUGATE_STEPS = 150


def _nearest(w: FloatArray, stiffness: FloatArray) -> FloatArray:
    """The weights, none negative, whose upper sums are nearest to those of `w`."""
    if w.min() >= 0:
        return w
    sums = sums_from(w)[:-1]
    pooled = np.maximum(
        optimize.isotonic_regression(sums, weights=stiffness, increasing=False).x, 0
    )
    moved = pooled != sums
    return np.maximum(np.where(moved | np.append(moved[1:], False), from_sums(pooled), w), 0)


def minorant_step(iterate: Iterate, a: PiecewiseLinearMatrix) -> Iterate:
    """A step of the iterative convex minorant algorithm, which adds and drops components."""
    diagonal = curvature_band(a, iterate.proportion / iterate.numerator**2, wide=False)[0]
    change = from_sums(in_sums(iterate.gradient) / diagonal)
    return iterate.towards(_nearest(iterate.w + change, diagonal))


def banded_step(iterate: Iterate, a: PiecewiseLinearMatrix) -> Iterate:
    """The same with the whole band, which sloping rows need since they blur their columns."""
    moving = support_and_peaks(iterate.w, iterate.gradient / iterate.exposure)
    band = curvature_band(a.columns(moving), iterate.proportion / iterate.numerator**2, wide=True)
    target = np.zeros_like(iterate.w)
    target[moving] = best_weights(band, iterate.gradient[moving], iterate.w[moving])
    return iterate.towards(target)


def conjugate_step(iterate: Iterate, a: PiecewiseLinearMatrix, wide: bool) -> Iterate:
    """Newton's step on the support, by preconditioned conjugate gradients."""
    support = np.flatnonzero(iterate.w)
    change, stiffness = _newton_change(iterate, a, support, wide)

    def path(step: float) -> FloatArray:
        trial = np.zeros_like(iterate.w)
        trial[support] = _nearest(iterate.w[support] + step * change, stiffness)
        return trial

    return iterate.search(path)


def _newton_change(
    iterate: Iterate, a: PiecewiseLinearMatrix, support: IntArray, wide: bool
) -> tuple[FloatArray, FloatArray]:
    """The change of the support's weights, and the curvature in each of their upper sums."""
    w, exposure, gradient = (
        part[support] for part in (iterate.w, iterate.exposure, iterate.gradient)
    )
    a, above = a.columns(support).pooled(iterate.proportion / iterate.numerator**2)
    b, below = iterate.b.columns(support).pooled(iterate.proportion / iterate.denominator**2)
    band = curvature_band(a, above, wide=wide)
    root = factor(band)

    def curvature(v: FloatArray) -> FloatArray:
        """The likelihood ignores the weights' total; the last term fixes it."""
        return a.spread(above * a.dot(v)) - b.spread(below * b.dot(v)) + exposure * (exposure @ v)

    def precondition(residual: FloatArray) -> FloatArray:
        """The band suits changes finer than the rows' ranges, and EM's coarser."""
        sums = linalg.cho_solve_banded(root, in_sums(residual), check_finite=False)
        return from_sums(sums) + residual * w / exposure

    return _conjugate_gradients(curvature, precondition, gradient), band[0]


def _conjugate_gradients(
    curvature: Callable[[FloatArray], FloatArray],
    precondition: Callable[[FloatArray], FloatArray],
    residual: FloatArray,
) -> FloatArray:
    """Solve more closely the smaller the gradient is. Unlike SciPy's, this stops where the
    likelihood turns out not to be concave, so the result always leads uphill.
    """
    solution, direction = np.zeros_like(residual), precondition(residual)
    size = residual @ direction
    enough = size * np.clip(np.sqrt(abs(size)), 1e-6, 1e-2)
    for _ in range(_MAX_CONJUGATE_STEPS):
        bent = curvature(direction)
        if not (bend := direction @ bent) > 0:
            return solution + direction
        solution, residual = solution + size / bend * direction, residual - size / bend * bent
        eased = precondition(residual)
        size, previous = residual @ eased, size
        if size <= enough:
            break
        direction = eased + size / previous * direction
    return solution
