"""Sums, quantiles and grids that every family of methods uses."""

import numpy as np
from scipy.optimize import isotonic_regression

from recsurv._utils.typing import FloatArray, IntArray


def sums_from(values: FloatArray) -> FloatArray:
    """Along the last axis, entry k is the sum of entries k onwards; one more entry holds 0."""
    sums = np.zeros((*values.shape[:-1], values.shape[-1] + 1))
    np.cumsum(values[..., ::-1], axis=-1, out=sums[..., -2::-1])
    return sums


def totals_of_runs(values: FloatArray, starts: IntArray) -> FloatArray:
    """Along the last axis, the sum from each start to the next."""
    return values if starts.size == values.shape[-1] else np.add.reduceat(values, starts, axis=-1)


def totals_by(group: IntArray, values: FloatArray, size: int) -> FloatArray:
    return np.bincount(group, values, size).astype(float, copy=False)


def weighted_quantile(
    values: FloatArray, mass: FloatArray, count: FloatArray, p: FloatArray | float
) -> FloatArray:
    """Quantiles of sorted values; with equal mass per subject, those of `numpy.quantile`."""
    upto = np.cumsum(mass)

    def positions(rows: IntArray) -> FloatArray:
        """Those of each row's first and last subject."""
        half_subject = mass[rows] / np.maximum(count[rows], 1) / 2
        ends = upto[rows] - mass[rows] + half_subject, upto[rows] - half_subject
        return np.maximum.accumulate(np.column_stack(ends).ravel())

    first, last = positions(np.array([0, values.size - 1]))[[0, -1]]
    wanted = first + np.asarray(p) * (last - first)
    near = np.add.outer(np.searchsorted(upto, wanted), [-1, 0, 1])
    near = np.unique(np.clip(near, 0, values.size - 1))
    return np.interp(wanted, positions(near), np.repeat(values[near], 2))


def weighted_deviation(values: FloatArray, mass: FloatArray, size: float) -> float:
    """The standard deviation, with the usual n - 1 for a sample of effective size `size`."""
    if values[0] == values[-1]:
        return 0.0
    variance = np.average((values - np.average(values, weights=mass)) ** 2, weights=mass)
    return float(np.sqrt(variance * (size / (size - 1) if size > 1 + 1e-9 else 1)))


def subdivide(edges: FloatArray, pieces: FloatArray) -> FloatArray:
    """Cut each cell into at least this many equal pieces, but no more than 64."""
    position = np.append(0, np.cumsum(np.clip(np.ceil(pieces), 1, 64)))
    return np.interp(np.arange(position[-1] + 1), position, edges)


def trapezoid_weights(knots: FloatArray) -> FloatArray:
    gaps = np.diff(knots, prepend=knots[0], append=knots[-1])
    return (gaps[:-1] + gaps[1:]) / 2


def make_decreasing(curves: FloatArray, weights: FloatArray) -> FloatArray:
    """Each row's nearest non-increasing curve, which has the same weighted sum."""
    result, rows = curves.copy(), np.flatnonzero((np.diff(curves, axis=1) > 0).any(axis=1))
    if not rows.size:
        return result
    # One call serves every row, if each is laid wholly below the one before.
    rising = curves[rows]
    scale = np.abs(rising).max(axis=1, keepdims=True)
    laid_out = (rising / scale - 3 * np.arange(rows.size)[:, np.newaxis]).ravel()
    found = isotonic_regression(laid_out, weights=np.tile(weights, rows.size), increasing=False)
    means = np.add.reduceat((rising * weights).ravel(), found.blocks[:-1]) / found.weights
    pooled = np.repeat(means, np.diff(found.blocks)).reshape(rising.shape)
    result[rows] = np.minimum.accumulate(pooled, axis=1)
    return result
