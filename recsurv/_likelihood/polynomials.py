"""Interpolation on one cell, scaled to run from -1 to 1, through Chebyshev's points."""

import numpy as np

from recsurv._utils.typing import FloatArray, IntArray

DEGREE = 7
#: Both ends are nodes, so neighbouring cells share one and their polynomials meet.
_NODES = -np.cos(np.pi * np.arange(DEGREE + 1) / DEGREE)
#: From the powers of a point to the weight of each node's value there.
TO_WEIGHTS = np.linalg.inv(np.vander(_NODES, increasing=True))
#: From the powers of the fraction of the cell that is covered, from the first on, to the weights of
#: the integral so far over a cell of width 1.
TO_INTEGRAL = np.linalg.inv(np.vander((_NODES + 1) / 2, increasing=True)) / np.c_[1 : DEGREE + 2]


def nodes_between(edges: FloatArray) -> FloatArray:
    """Every cell's nodes in one list: those of cell k start at k times the degree."""
    inner = edges[:-1, np.newaxis] + np.diff(edges)[:, np.newaxis] * (_NODES[:-1] + 1) / 2
    return np.append(inner, edges[-1])


def nodes_of(cells: IntArray) -> IntArray:
    return DEGREE * cells[:, np.newaxis] + np.arange(DEGREE + 1)


def locate(edges: FloatArray, points: FloatArray) -> tuple[IntArray, FloatArray]:
    """Each point's cell, and the fraction of the cell that lies before it."""
    cell = np.searchsorted(edges[1:-1], points)
    return cell, (points - edges[cell]) / np.diff(edges)[cell]


def weights_at(x: FloatArray) -> FloatArray:
    """The weight of each node's value at each point of a cell that runs from -1 to 1."""
    return powers(x, np.ones(x.size)).T @ TO_WEIGHTS


def powers(x: FloatArray, first: FloatArray) -> FloatArray:
    """`first` times each power of x, as rows."""
    result = np.empty((DEGREE + 1, x.size))
    result[0] = first
    for k in range(DEGREE):
        np.multiply(result[k], x, out=result[k + 1])
    return result
