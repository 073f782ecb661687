"""Many gradients in many parameters, held as a few numbers each and a small table."""

from dataclasses import dataclass
from functools import cached_property
from itertools import combinations_with_replacement, pairwise
from typing import NamedTuple

import numpy as np
from scipy import sparse

from recsurv._utils.arrays import gram
from recsurv._utils.typing import FloatArray, IntArray

_FEW_CELLS = 256


@dataclass(frozen=True)
class Owners:
    """Which sum each term belongs to, where the terms of a sum follow each other."""

    lengths: IntArray  #: by sum; may be 0

    @cached_property
    def starts(self) -> IntArray:
        return np.append(0, np.cumsum(self.lengths))

    def each(self, by_sum: np.ndarray) -> np.ndarray:
        """Its sum's value for each term."""
        return np.repeat(by_sum, self.lengths)

    def totals(self, by_term: FloatArray) -> FloatArray:
        return self._reduced(np.add, by_term, 0.0)

    def largest(self, by_term: FloatArray) -> FloatArray:
        return self._reduced(np.maximum, by_term, -np.inf)

    def _reduced(self, operation: np.ufunc, by_term: FloatArray, empty: float) -> FloatArray:
        result, some = np.full(self.lengths.size, empty), self.lengths > 0
        result[some] = operation.reduceat(by_term, self.starts[:-1][some])
        return result


class FactoredRows(NamedTuple):
    """Row i is `scale[i]` times `factors[i]` times the matrix `table[cell[i]]`.

    Any factors beyond that matrix's rows are not used, so that several tables can share them.
    """

    cell: IntArray
    factors: FloatArray
    table: FloatArray
    scale: FloatArray | float = 1.0

    @classmethod
    def of(cls, rows: FloatArray) -> "FactoredRows":
        """Any rows, as their own factors."""
        return cls(np.zeros(len(rows), dtype=np.intp), rows, np.eye(rows.shape[1])[np.newaxis])

    @property
    def _stacked(self) -> FloatArray:
        return self.table.reshape(-1, self.table.shape[-1])

    @property
    def _used(self) -> FloatArray:
        return self.factors[:, : self.table.shape[1]]

    def _runs(self, weights: FloatArray | float, starts: IntArray) -> sparse.csr_array:
        """Times `_stacked`, it gives the weighted sums of the runs of rows from `starts`."""
        (cells, width, _), entries = self.table.shape, self._used
        if np.ndim(weights):
            entries = entries * np.reshape(weights, (-1, 1))
        columns = np.arange(cells * width, dtype=np.int32).reshape(cells, width).take(self.cell, 0)
        structure = columns.ravel(), (width * starts).astype(np.int32)
        return sparse.csr_array((entries.ravel(), *structure), (starts.size - 1, cells * width))

    def dense(self) -> FloatArray:
        return self._runs(self.scale, np.arange(self.cell.size + 1)) @ self._stacked

    def total(self, weights: FloatArray) -> FloatArray:
        """The weighted sum of the rows."""
        if len(self.table) == 1:
            return (weights * self.scale) @ self._used @ self._stacked
        return self.sums(Owners(np.array([weights.size])), weights)[0]

    def totals(self, weights: FloatArray, columns: FloatArray) -> FloatArray:
        """The weighted sum of each row's outer product with its row of `columns`."""
        weights = weights * self.scale
        if len(self.table) == 1:
            return self._stacked.T @ ((self._used.T * weights) @ columns)
        return self._stacked.T @ (self._runs(weights, np.arange(weights.size + 1)).T @ columns)

    def sums(self, owners: Owners, weights: FloatArray) -> FloatArray:
        """Each owner's weighted sum of its rows."""
        (cells, width, _), weights = self.table.shape, weights * self.scale
        size, length = owners.lengths.size, self.cell.size
        if cells > max(3 * length / size, 1):
            return self._runs(weights, owners.starts) @ self._stacked
        # An owner has several rows in a cell, so their factors are added up first.
        place = owners.each(np.arange(size, dtype=np.int32) * cells)
        place += self.cell
        structure = place, np.arange(length + 1, dtype=np.int32)
        totals = sparse.csc_array((weights, *structure), (size * cells, length)) @ self.factors
        return totals[:, :width].reshape(size, -1) @ self._stacked

    def gram(self, weights: FloatArray) -> FloatArray:
        """The weighted sum of each row's outer product with itself."""
        (cells, width, size), weights = self.table.shape, weights * self.scale**2
        squares, factors = np.zeros((cells, width, width)), self._used
        if cells == 1:
            squares[0] = gram(factors, weights)
        elif cells <= _FEW_CELLS and width > 2:
            used = np.flatnonzero(weights)
            cell = self.cell[used].astype(np.uint8)
            used, ends = used[np.argsort(cell, kind="stable")], np.cumsum(np.bincount(cell))
            for square, (low, high) in zip(squares, pairwise(np.append(0, ends)), strict=False):
                own = used[low:high]
                square += gram(factors.take(own, axis=0), weights[own])
        else:
            for j, k in combinations_with_replacement(range(width), 2):
                products = weights * factors[:, j] * factors[:, k]
                squares[:, j, k] = squares[:, k, j] = np.bincount(self.cell, products, cells)
        return self._stacked.T @ (squares @ self.table).reshape(-1, size)
