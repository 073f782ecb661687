"""Smooth functions of log time at many times, from polynomials on a fine lattice."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from recsurv._utils.arrays import ranked, totals_by
from recsurv._utils.typing import BoolArray, FloatArray, IntArray

DEGREE = 7
#: Both ends are nodes, so neighbouring cells share one and their polynomials meet.
_NODES = -np.cos(np.pi * np.arange(DEGREE + 1) / DEGREE)
#: From the powers of a point to the weight of each node's value there.
TO_WEIGHTS = np.linalg.inv(np.vander(_NODES, increasing=True))
#: From the powers of the fraction of the cell that is covered, from the first on, to the weights of
#: the integral so far over a cell of width 1.
TO_INTEGRAL = np.linalg.inv(np.vander((_NODES + 1) / 2, increasing=True)) / np.c_[1 : DEGREE + 2]

#: In log time. On such a cell a Weibull distribution of shape 50 is a polynomial to eight digits.
_WIDEST_CELL = 0.03
_CELLS_TO_A_QUARTILE_RANGE = 30
_MAX_CELLS = 1_000_000
_FEW_TIMES = 10_000
_STEPS_IN_A_CELL = 32  # more would make a row's score more precise, but outgrow the cache


def nodes_between(edges: FloatArray) -> FloatArray:
    """Every cell's nodes in one list: those of cell k start at k times the degree."""
    inner = edges[:-1, np.newaxis] + np.diff(edges)[:, np.newaxis] * (_NODES[:-1] + 1) / 2
    return np.append(inner, edges[-1])


def nodes_of(cells: IntArray) -> IntArray:
    return DEGREE * cells[:, np.newaxis] + np.arange(DEGREE + 1)


def locate_in_cells(edges: FloatArray, points: FloatArray) -> tuple[IntArray, FloatArray]:
    """Each point's cell, and the fraction of the cell that lies before it."""
    cell = np.searchsorted(edges[1:-1], points)
    return cell, (points - edges[cell]) / np.diff(edges)[cell]


def weights_at(x: FloatArray) -> FloatArray:
    """The weight of each node's value at each point of a cell that runs from -1 to 1."""
    return powers_of(x, np.ones(x.size)).T @ TO_WEIGHTS


def powers_of(x: FloatArray, first: FloatArray) -> FloatArray:
    """`first` times each power of x, as rows."""
    result = np.empty((DEGREE + 1, x.size))
    result[0] = first
    for k in range(DEGREE):
        np.multiply(result[k], x, out=result[k + 1])
    return result


@dataclass(frozen=True)
class LatticeTerms:
    """Each is `sign` times a formula's logarithm at one time, in the likelihood of one row."""

    sign: float
    rows: IntArray
    log_times: FloatArray

    @classmethod
    def split(cls, sign: float, rows: BoolArray, times: FloatArray) -> list["LatticeTerms"]:
        """A time of 0 has no place on a lattice of logarithms, so such terms stand apart."""
        parts = map(np.flatnonzero, (rows & (times > 0), rows & (times == 0)))
        with np.errstate(divide="ignore"):
            return [cls(sign, part, np.log(times[part])) for part in parts if part.size]

    @cached_property
    def _lattice(self) -> tuple[FloatArray, IntArray, FloatArray | None]:
        """The nodes; each time's cell and its place there, or with no place, its own node."""
        x = self.log_times
        if x.size > _FEW_TIMES and np.isfinite(x).all() and (span := np.ptp(x)) > 0:
            middle = np.ptp(np.quantile(x[:: x.size // 1000], [0.25, 0.75]))
            width = min(_WIDEST_CELL, middle / _CELLS_TO_A_QUARTILE_RANGE)
            width = max(width, span / _MAX_CELLS)
            position = (x - x.min()) / width
            cell = position.astype(np.intp)
            used = np.bincount(cell) > 0
            if (DEGREE + 1) * used.sum() < x.size / 2:
                within = nodes_between(np.arange(2.0))
                nodes = x.min() + width * np.add.outer(np.flatnonzero(used), within)
                return nodes.ravel(), (np.cumsum(used) - 1)[cell], 2 * (position - cell) - 1
        return (*ranked(x), None)

    def on_nodes(self, weights: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Log times and weights that give the same sum as these weights of the rows."""
        nodes, cell, place = self._lattice
        weights = self.sign * weights[self.rows]
        if place is None:
            return nodes, totals_by(cell, weights, nodes.size)
        moments = np.empty((nodes.size // (DEGREE + 1), DEGREE + 1))
        for power in range(DEGREE + 1):
            moments[:, power] = np.bincount(cell, weights)
            weights *= place
        return nodes, (moments @ TO_WEIGHTS).ravel()

    @property
    def nodes(self) -> FloatArray:
        return self._lattice[0]

    def on_rows(self, gradients: FloatArray, size: int) -> tuple[sparse.csr_matrix, FloatArray]:
        """From the nodes' gradients, two matrices whose product has those of `size` rows."""
        (_, cell, place), table = self._lattice, self.sign * gradients
        entries, columns = np.ones((cell.size, 1)), cell[:, np.newaxis]
        if place is not None:  # the polynomials are tabulated, and joined by parabolas
            points = np.linspace(-1, 1, _STEPS_IN_A_CELL + 1)
            weights = weights_at(points)
            table = (weights @ table.reshape(-1, weights.shape[1], table.shape[1])).reshape(
                -1, table.shape[1]
            )
            position = (place + 1) * (_STEPS_IN_A_CELL / 2)
            step = np.clip(np.rint(position), 1, _STEPS_IN_A_CELL - 1).astype(np.intp)
            x = position - step
            entries = np.column_stack([x * (x - 1) / 2, 1 - x * x, x * (x + 1) / 2])
            columns = np.add.outer(cell * points.size + step, [-1, 0, 1])
        return _by_row(self.rows, entries, columns, (size, len(table))), table

    def interpolation(self, run: slice) -> sparse.csr_matrix:
        """The matrix that takes a function's values at the nodes to its terms in a run of rows."""
        (nodes, cell, place) = self._lattice
        own = slice(*self.rows.searchsorted([run.start, run.stop]))
        cell = cell[own]
        entries = np.ones((cell.size, 1)) if place is None else weights_at(place[own])
        columns = np.add.outer(cell * entries.shape[1], np.arange(entries.shape[1]))
        shape = run.stop - run.start, nodes.size
        return _by_row(self.rows[own] - run.start, self.sign * entries, columns, shape)


def _by_row(
    rows: IntArray, entries: FloatArray, columns: IntArray, shape: tuple[int, int]
) -> sparse.csr_matrix:
    starts = np.cumsum(np.bincount(rows + 1, minlength=shape[0] + 1)) * entries.shape[1]
    return sparse.csr_matrix((entries.ravel(), columns.ravel(), starts), shape)
