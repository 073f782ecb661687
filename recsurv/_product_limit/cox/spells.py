"""Sums over the rows at risk at each step, and over the steps at which each row is at risk."""

from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np
from scipy import sparse

from recsurv._utils.typing import FloatArray, IntArray

_STEPS_AT_ONCE = 8192


def with_weights(matrix: sparse.csr_matrix, weights: FloatArray) -> sparse.csr_matrix:
    """Each column times its weight."""
    entries = matrix.data * weights[matrix.indices]
    return sparse.csr_matrix((entries, matrix.indices, matrix.indptr), matrix.shape)


class Spells(ABC):
    """A row is at risk at the steps from `first` up to, but not including, `stop`.

    Values have a row for each subject or step, and any columns.
    """

    @abstractmethod
    def sum_at_risk(self, values: FloatArray) -> FloatArray: ...

    @abstractmethod
    def sum_over_steps(self, values: FloatArray) -> FloatArray: ...

    def weighted_sum_at_risk(self, columns: FloatArray, weights: FloatArray) -> FloatArray:
        return self.sum_at_risk(columns * weights[:, np.newaxis])


class CumulativeSpells(Spells):
    """By cumulative sums, to which a row is added at one end and taken off at the other."""

    def __init__(self, first: IntArray, stop: IntArray, size: int) -> None:
        signs = np.outer(first < stop, [-1.0, 1.0]).ravel()
        ends, starts = np.column_stack([first, stop]).ravel(), np.arange(0, signs.size + 1, 2)
        self._ends = sparse.csr_matrix((signs, ends, starts), (first.size, size + 1))

    def sum_at_risk(self, values: FloatArray) -> FloatArray:
        changes = (self._ends.T @ values)[1:]
        np.cumsum(changes[::-1], axis=0, out=changes[::-1])
        return changes

    @cached_property
    def _runs(self) -> list[tuple[slice, sparse.csr_matrix]]:
        """From the last step back, the changes over as many steps as stay in the cache."""
        changes = self._ends.T.tocsr()[1:]
        runs = (slice(k, k + _STEPS_AT_ONCE) for k in range(0, changes.shape[0], _STEPS_AT_ONCE))
        return [(run, changes[run]) for run in runs][::-1]

    def weighted_sum_at_risk(self, columns: FloatArray, weights: FloatArray) -> FloatArray:
        columns = np.ascontiguousarray(columns)
        sums, later = np.empty((self._ends.shape[1] - 1, columns.shape[1])), 0.0
        for run, changes in self._runs:
            backwards = (with_weights(changes, weights) @ columns)[::-1]
            backwards[0] += later
            later = np.cumsum(backwards, axis=0, out=sums[run][::-1])[-1]
        return sums

    def sum_over_steps(self, values: FloatArray) -> FloatArray:
        totals = np.zeros((len(values) + 1, *values.shape[1:]))
        np.cumsum(values, axis=0, out=totals[1:])
        return self._ends @ totals


class TreeSpells(Spells):
    """By a segment tree. It is slower, but subtracts nothing, and so loses no digit of a risk set
    whose hazards are tiny beside those of other times or strata.
    """

    def __init__(self, first: IntArray, stop: IntArray, size: int) -> None:
        leaves, row = 1 << size.bit_length(), np.arange(first.size)
        low, high, rows, nodes = first + leaves, stop + leaves, [], []
        while (open_ := low < high).any():
            row, low, high = row[open_], low[open_], high[open_]
            for odd, node in ((low % 2 == 1, low), (high % 2 == 1, high - 1)):
                rows.append(row[odd])
                nodes.append(node[odd])
            low, high = (low + 1) // 2, high // 2
        places = np.concatenate(rows), np.concatenate(nodes)
        self._nodes = sparse.csr_matrix((np.ones(places[0].size), places), (first.size, 2 * leaves))
        above = (np.arange(size)[:, np.newaxis] + leaves) >> np.arange(leaves.bit_length())
        starts = np.arange(0, above.size + 1, above.shape[1])
        self._above = sparse.csr_matrix(
            (np.ones(above.size), above.ravel(), starts), (size, 2 * leaves)
        )

    def sum_at_risk(self, values: FloatArray) -> FloatArray:
        return self._above @ (self._nodes.T @ values)

    def sum_over_steps(self, values: FloatArray) -> FloatArray:
        return self._nodes @ (self._above.T @ values)
