"""The sum of the rows' outer products of scores, which is the curvature of a dense step."""

from itertools import combinations_with_replacement, product

import numpy as np

from recsurv._npmle.mixture.matrices import MixtureMatrix, RepeatedRowMatrix
from recsurv._npmle.mixture.piecewise_linear import PiecewiseLinearMatrix
from recsurv._utils.typing import FloatArray

#: With fewer rows the entries themselves are cheap, and they lose no digits.
MANY_ROWS = 30_000
_ROWS_AT_ONCE = 25_000


def has_corners(a: MixtureMatrix, b: MixtureMatrix) -> bool:
    """Whether `by_corners` applies, and is worth it."""
    sloping = isinstance(a, PiecewiseLinearMatrix) and a.sloping and a.shape[0] > MANY_ROWS
    return sloping and isinstance(b, PiecewiseLinearMatrix | RepeatedRowMatrix)


def by_entries(
    a: MixtureMatrix, b: MixtureMatrix, above: FloatArray, below: FloatArray
) -> FloatArray:
    """A row's scores are its row of `a` times `above`, less its row of `b` times `below`."""
    total = np.zeros((a.shape[1],) * 2)
    for (rows, seen), (_, sampled) in zip(a.blocks(), b.blocks(), strict=True):
        scores = seen * above[rows, np.newaxis]
        scores -= sampled * below[rows, np.newaxis]
        total += scores.T @ scores
    return total


def by_corners(
    a: PiecewiseLinearMatrix, b: MixtureMatrix, above: FloatArray, below: FloatArray
) -> FloatArray:
    """The same at a cost that does not grow with the columns.

    A row is a sum of lines that each start at a corner. So the product of two of its entries is a
    sum over pairs of corners, and a cumulative sum in two directions gathers those of all rows.
    """
    size, times = a.shape[1] + 1, a.times
    tables, sums = np.zeros((2, 2, size * size)), np.zeros((2, size))
    for start in range(0, a.shape[0], _ROWS_AT_ONCE):
        rows = slice(start, start + _ROWS_AT_ONCE)
        corners = a.rows(rows).corners(above[rows])
        if isinstance(b, PiecewiseLinearMatrix):
            corners += b.rows(rows).corners(-below[rows])
        else:
            for (column, line), k in product(corners, range(2)):
                sums[k] += np.bincount(column, line[k] * below[rows], size)
        for first, second in combinations_with_replacement(corners, 2):
            cell, line = first[0] * size + second[0], first[1] / (1 + (first is second))
            for j, k in product(range(2), repeat=2):
                tables[j, k] += np.bincount(cell, line[j] * second[1][k], size * size)
    powers = np.array([np.ones(times.size), times])
    pairs = tables.reshape(2, 2, size, size)
    for axis in (2, 3):
        np.cumsum(pairs, axis, out=pairs)
    half = np.einsum("jkpq,jp,kq->pq", pairs[..., :-1, :-1], powers, powers)
    if isinstance(b, RepeatedRowMatrix):
        seen = np.sum(sums.cumsum(axis=1)[:, :-1] * powers, axis=0)
        half += np.outer(b.row, b.row * (below @ below) / 2 - seen)
    return half + half.T
