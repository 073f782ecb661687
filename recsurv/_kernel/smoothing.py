"""Kernel sums over weighted points, and the knots that a smooth curve is tabulated on."""

import numpy as np

from recsurv._kernel.kernels import Smoother
from recsurv._utils.sorting import run_starts
from recsurv._utils.typing import FloatArray

MAX_KNOTS = 2_000_000
_KNOTS_PER_DEVIATION = 8  # more would interpolate more precisely, but slow every bootstrap
_MIN_KNOTS = 64
_BLOCK = 64  # points evaluated together
_SUM_EXACTLY_UPTO = 5_000  # atoms; past this, binning is faster and moves a sum by under 1e-4


def linear_binning(
    atoms: FloatArray, mass: FloatArray, bandwidth: float, kernel: Smoother
) -> tuple[FloatArray, FloatArray]:
    """Replace very many sorted atoms by fewer, sharing each between its two nearest bin edges.

    Only occupied bins are kept, so an outlier costs two atoms and no resolution.
    """
    if atoms.size <= _SUM_EXACTLY_UPTO:
        return atoms, mass
    step = bandwidth / kernel.bins
    position = (atoms - atoms[0]) / step
    left = np.floor(position)
    starts = run_starts(left)
    occupied = left[starts]
    edges = np.union1d(occupied, occupied + 1)
    if 2 * edges.size > atoms.size:
        return atoms, mass
    column = np.repeat(np.searchsorted(edges, occupied), np.diff(starts, append=atoms.size))
    proportion = position - left
    binned = [
        np.bincount(column, row - right, edges.size) + np.bincount(column + 1, right, edges.size)
        for row, right in zip(mass, mass * proportion, strict=True)
    ]
    return atoms[0] + edges * step, np.array(binned)


def kernel_sums(
    points: FloatArray,
    atoms: FloatArray,
    mass: FloatArray,
    bandwidth: float,
    kernel: Smoother,
    orders: int = 1,
) -> FloatArray:
    """Sum mass * u^k K(u) / h with u = (point - atom) / h, for each k below `orders`.

    The atoms are sorted, and `mass` has one row per resample. The result is indexed by k,
    resample and point.
    """
    sums = np.zeros((orders, mass.shape[0], points.size))
    order, reach = np.argsort(points), kernel.reach * bandwidth * (1 + 1e-9)
    for start in range(0, points.size, _BLOCK):
        block = order[start : start + _BLOCK]
        near = slice(*np.searchsorted(atoms, points[block[[0, -1]]] + [-reach, reach]))
        u = (points[block] - atoms[near, np.newaxis]) / bandwidth
        values = kernel.pdf(u)
        for k in range(orders):
            sums[k][:, block] = mass[:, near] @ (values * u if k else values)
    return sums / bandwidth


def place_knots(
    atoms: FloatArray,
    start: float,
    stop: float,
    bandwidth: float,
    kernel: Smoother,
    *,
    coarse: bool = False,
) -> FloatArray:
    """Even knots from `start` to `stop`, less the stretches that no atom's kernel reaches."""
    spacing = bandwidth * kernel.deviation / _KNOTS_PER_DEVIATION * (1 + coarse)
    cells = max(np.ceil((stop - start) / spacing - 1e-6), _MIN_KNOTS)
    spacing = (stop - start) / cells
    margin = np.ceil(kernel.reach * bandwidth / spacing - 1e-6) + 2

    centers = np.floor((np.concatenate([[start], atoms, [stop]]) - start) / spacing + 1e-6)
    centers = np.clip(centers, 0, cells)
    breaks = np.flatnonzero(np.diff(centers) > 2 * margin)
    first = np.maximum(centers[np.concatenate([[0], breaks + 1])] - margin, 0)
    last = np.minimum(centers[np.concatenate([breaks, [-1]])] + margin, cells)
    if np.sum(last - first + 1) > MAX_KNOTS or stop > 1e14 * spacing:
        raise ValueError(
            f"A bandwidth of {bandwidth:g} is too small for times that reach {stop:g}: the curve "
            f"cannot be held on {MAX_KNOTS:,} knots. Check the unit of `bandwidth`, and look for "
            "huge times."
        )
    steps = np.concatenate([np.arange(a, b + 1) for a, b in zip(first, last, strict=True)])
    return np.where(steps == cells, stop, start + steps * spacing)
