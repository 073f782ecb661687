"""Many gradients in many parameters, held as a few numbers each and a small table."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from recsurv._utils.arrays import gram
from recsurv._utils.typing import FloatArray, IntArray


class FactoredRows(NamedTuple):
    """Row i is `factors[:, i]` times the matrix `table[cell[i]]`."""

    cell: IntArray
    factors: FloatArray
    table: FloatArray

    @classmethod
    def of(cls, rows: FloatArray) -> "FactoredRows":
        """Any rows, as their own factors."""
        return cls(np.zeros(len(rows), dtype=np.intp), rows.T, np.eye(rows.shape[1])[np.newaxis])

    @property
    def _stacked(self) -> FloatArray:
        return self.table.reshape(-1, self.table.shape[-1])

    def _matrix(self, factors: FloatArray, starts: IntArray | None = None) -> sparse.csr_matrix:
        """Times `_stacked`, it gives the rows; or the sums of their runs from `starts`."""
        width, size = factors.shape
        entries, columns = np.empty((size, width)), np.empty((size, width), dtype=np.int32)
        for k in range(width):
            entries[:, k], columns[:, k] = factors[k], self.cell * width + k
        ends = (width * (np.arange(size + 1) if starts is None else starts)).astype(np.int32)
        shape = ends.size - 1, len(self._stacked)
        return sparse.csr_matrix((entries.ravel(), columns.ravel(), ends), shape)

    def dense(self) -> FloatArray:
        return self._matrix(self.factors) @ self._stacked

    def sums(self, owner: IntArray, weights: FloatArray, size: int) -> FloatArray:
        """Each of `size` owners' weighted sum of its rows, which follow each other."""
        cells, (width, length) = len(self.table), self.factors.shape
        if 1 < cells <= 8 * length / size:  # an owner has several rows in a cell
            place, totals = owner * cells + self.cell, np.empty((size, width, cells))
            for k, own in enumerate(self.factors):
                totals[:, k] = np.bincount(place, weights * own, size * cells).reshape(size, cells)
            return totals.reshape(size, -1) @ np.vstack(list(self.table.swapaxes(0, 1)))
        starts = np.searchsorted(owner, np.arange(size + 1))
        if cells == 1:
            owners = sparse.csr_matrix((weights, np.arange(length), starts), (size, length))
            return owners @ self.factors.T @ self.table[0]
        return self._matrix(self.factors * weights, starts) @ self._stacked

    def gram(self, weights: FloatArray) -> FloatArray:
        """The weighted sum of each row's outer product with itself."""
        (cells, width, size), used = self.table.shape, weights != 0
        if cells == 1:
            return self.table[0].T @ gram(self.factors.T, weights) @ self.table[0]
        own = (
            self if used.all() else FactoredRows(self.cell[used], self.factors[:, used], self.table)
        )
        squares = own._matrix(own.factors * weights[used]).T @ own.factors.T
        halves = squares.reshape(cells, width, width) @ self.table
        return self._stacked.T @ halves.reshape(-1, size)
