"""The curvature of a large mixture as a banded matrix, and quadratic problems in it.

It is taken in the upper sums of the weights, which is to say the survival curve. There a row ties
together only the columns where it changes.
"""

import numpy as np
from scipy import linalg, ndimage

from recsurv._npmle.mixture.piecewise_linear import PiecewiseLinearMatrix
from recsurv._utils.arrays import sums_from, totals_by
from recsurv._utils.sorting import run_starts
from recsurv._utils.typing import BoolArray, FloatArray, IntArray

_WIDEST_BAND = 300
_WORK = 2e8  # columns times the band's width squared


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
