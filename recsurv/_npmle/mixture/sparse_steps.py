"""Steps that cost rows plus components, for mixtures too large for dense algebra.

They work on the upper sums of the weights, which are the survival curve. There a row ties together
only the columns where it changes, so the curvature is a banded matrix, and keeping the weights from
going negative is an isotonic regression.
"""

from collections.abc import Callable

import numpy as np
from scipy import linalg, ndimage, optimize

from recsurv._npmle.mixture.dense_steps import Iterate, support_and_peaks
from recsurv._npmle.mixture.piecewise_linear import PiecewiseLinearMatrix
from recsurv._utils.arrays import run_starts, sums_from, totals_by
from recsurv._utils.typing import BoolArray, FloatArray, IntArray

_WIDEST_BAND = 300
_WORK = 2e8  # columns times the band's width squared

_MAX_CONJUGATE_STEPS = 150


def from_sums(sums: FloatArray) -> FloatArray:
    return -np.diff(sums, append=0.0)


def in_sums(gradient: FloatArray) -> FloatArray:
    """The gradient in the upper sums, from that in the weights."""
    return np.diff(gradient, prepend=0.0)


def curvature_band(a: PiecewiseLinearMatrix, v: FloatArray, *, wide: bool) -> FloatArray:
    """The sum of v (row . w)^2, as diagonals from the main one down.

    A narrow row counts exactly. A wide one counts as two upright edges that move apart, which is
    exact for a censored row. Unless the band is `wide`, only rows of one column are narrow.
    """
    size, first, stop = a.shape[1], a.ends[0], a.ends[-1]
    span = stop - first
    widest = min(_WIDEST_BAND, int(np.sqrt(_WORK / size))) if wide else 1
    narrow = np.flatnonzero((span > 1) & (span <= widest) & (stop < size))
    width = int(span[narrow].max(initial=1))
    squares = v * a.middles**2
    edges = squares * (span > 1)
    edges[narrow] = 0
    band = np.zeros((width + 1, size))
    band[0] = (totals_by(first, edges, size + 1) + totals_by(stop, edges, size + 1))[:size]

    narrow, stride = narrow[np.argsort(first[narrow], kind="stable")], max(width // 2, 16)
    for group in np.split(narrow, run_starts(first[narrow] // stride))[1:]:
        low, high = first[group[0]], stop[group].max() + 1
        for rows, block in a.rows(group).columns(np.arange(low, high)).blocks():
            changes = np.diff(block, axis=1, prepend=0.0) * np.sqrt(v[group[rows], np.newaxis])
            gram = changes.T @ changes
            for k in range(min(width + 1, high - low)):
                band[k, low : high - k] += np.diagonal(gram, k)
    singles = totals_by(first, squares * (span == 1), size + 1)[:size]
    band[0] += singles + np.append(0.0, singles[:-1])
    band[1] -= singles
    band[0] = np.maximum(band[0], 1e-12)
    return band


def factor(band: FloatArray, damping: float = 1e-13) -> tuple[FloatArray, bool]:
    """For `cho_solve_banded`. Neighbouring columns may be collinear, so it is lightly damped."""
    damped = band.copy()
    damped[0] *= 1 + damping
    try:
        return linalg.cholesky_banded(damped, lower=True, check_finite=False), True
    except linalg.LinAlgError:
        if damping > 1:
            raise
        return factor(band, 1000 * damping)


def _times(band: FloatArray, x: FloatArray) -> FloatArray:
    return linalg.blas.dsbmv(len(band) - 1, 1.0, band, x, lower=1)


def best_weights(band: FloatArray, gradient: FloatArray, w: FloatArray) -> FloatArray:
    """Weights, none negative, that raise the quadratic about `w` as far as their support allows.

    This is Lawson and Hanson's descent to a face, dropping at once the columns that are too far
    apart to affect each other. Should that lose ground, they are dropped one at a time.
    """
    for reach in (len(band), 2 * w.size):
        x, kept = w, (w > 0) | (gradient > 0)
        while (best := _best_on(kept, band, gradient, w)).min() < 0:
            room = np.divide(x, x - best, out=np.ones(w.size), where=best < 0)
            step = ndimage.minimum_filter1d(room, reach)
            kept &= (best >= 0) | (room > step)
            x = np.maximum(x + step * (best - x), 0) * kept
        sums = sums_from(best - w)[:-1]
        if gradient @ (best - w) > sums @ _times(band, sums) / 2:
            break
    return best


def _best_on(kept: BoolArray, band: FloatArray, gradient: FloatArray, w: FloatArray) -> FloatArray:
    """The maximum with no weight outside `kept`. Sums with none between them move as one."""
    size = int(kept.sum())
    group: IntArray = np.cumsum(kept) - kept
    offset, column = np.indices(band.shape)
    low, high = group[column], np.append(group, size)[np.minimum(column + offset, w.size)]
    entries = band * np.where((offset > 0) & (low == high), 2, 1)
    inside = high < size
    places = ((high - low) * size + low)[inside]
    merged = totals_by(places, entries[inside], len(band) * size).reshape(len(band), size)
    pull = in_sums(gradient) + _times(band, sums_from(w * ~kept)[:-1])
    move = linalg.cho_solve_banded(factor(merged), totals_by(group, pull, size + 1)[:size])
    best = np.zeros(w.size)
    best[kept] = w[kept] + from_sums(move)
    return best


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
