"""Rows of any shape that are 0 outside one range of columns, stored over that range alone."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from itertools import pairwise
from typing import Any, Self

import numpy as np
from scipy import sparse

from recsurv._npmle.mixture.matrices import (
    DenseMatrix,
    MixtureMatrix,
    RowChanges,
    covered,
    rises_and_falls,
)
from recsurv._utils.arrays import successive
from recsurv._utils.typing import BoolArray, FloatArray, IntArray

_ENTRIES_AT_ONCE = 200_000
_FASTER_DENSE = 1_000_000  # entries, up to which a plain product wins


@dataclass(frozen=True)
class VariableBandMatrix(MixtureMatrix):
    """Row i runs from column `first[i]` up to `stop[i]`."""

    first: IntArray
    stop: IntArray
    width: int
    #: The rows end to end. Each closes with a 0, which keeps it apart from the next.
    values: FloatArray
    #: A step of the solver chooses a few columns, and its next products need no others.
    _last_columns: list[Any] = field(default_factory=lambda: [None], init=False, repr=False)

    @classmethod
    def filled(
        cls, first: IntArray, stop: IntArray, width: int, fill: Callable[[slice, Self], object]
    ) -> Self:
        """`fill` is given a few rows at a time, and their part of the matrix to write in."""
        matrix = cls(first, stop, width, np.zeros(np.sum(stop - first + 1)))
        for rows, part in matrix._in_parts():
            fill(rows, part)
        return matrix

    @property
    def shape(self) -> tuple[int, int]:
        return self.first.size, self.width

    @cached_property
    def _lengths(self) -> IntArray:
        return self.stop - self.first + 1

    @cached_property
    def _starts(self) -> IntArray:
        return np.append(0, np.cumsum(self._lengths))

    @cached_property
    def offsets(self) -> IntArray:
        """An entry's place in `values` is its column plus its row's offset."""
        return self._starts[:-1] - self.first

    def _between(self, low: int, high: int) -> Self:
        values = self.values[self._starts[low] : self._starts[high]]
        return type(self)(self.first[low:high], self.stop[low:high], self.width, values)

    def _in_parts(self) -> Iterator[tuple[slice, Self]]:
        cuts = np.searchsorted(self._starts, np.arange(0, self.values.size, _ENTRIES_AT_ONCE))
        for low, high in pairwise(np.union1d(cuts, self.first.size)):
            yield slice(low, high), self._between(low, high)

    def rows(self, which: IntArray | BoolArray | slice) -> "VariableBandMatrix":
        if isinstance(which, slice) and which.step is None:
            return self._between(*which.indices(self.first.size)[:2])
        starts = self._starts[:-1][which]

        def fill(rows: slice, part: VariableBandMatrix) -> None:
            self.values.take(successive(part._lengths, starts[rows]), out=part.values, mode="clip")

        return self.filled(self.first[which], self.stop[which], self.width, fill)

    def columns(self, which: IntArray) -> "VariableBandMatrix":
        if np.array_equal(which, np.arange(self.width)):
            return self
        before = np.searchsorted(np.sort(which), np.arange(self.width + 1))
        first, stop = before[self.first], before[self.stop]
        if which.size > 1 and which[0] > which[1]:
            first, stop = which.size - stop, which.size - first
        padded = np.append(which, 0)

        def fill(rows: slice, part: VariableBandMatrix) -> None:
            places = padded.take(successive(part._lengths, part.first))
            places += np.repeat(self.offsets[rows], part._lengths)
            self.values.take(places, out=part.values, mode="clip")
            part.values[part._starts[1:] - 1] = 0

        chosen = self.filled(first, stop, which.size, fill)
        self._last_columns[0] = which, chosen
        return chosen

    def dense(self) -> FloatArray:
        return self._compressed.toarray()[:, :-1]

    @cached_property
    def _compressed(self) -> sparse.csr_array:
        """With one more column, for the zeros that close the rows."""
        columns = np.ones(self.values.size, dtype=np.int32)
        columns[self._starts[:-1]] = self.first - np.append(0, self.stop[:-1])
        structure = np.cumsum(columns, out=columns), self._starts.astype(np.int32)
        return sparse.csr_array((self.values, *structure), (self.first.size, self.width + 1))

    def dot(self, w: FloatArray) -> FloatArray:
        if 2 * (used := np.flatnonzero(w)).size > self.width:
            return self._compressed @ np.append(w, 0)
        last = self._last_columns[0]
        if last is None or not np.isin(used, last[0]).all():
            last = used, self.columns(used)
        return last[1]._compressed @ np.append(w[last[0]], 0)

    def spread(self, v: FloatArray) -> FloatArray:
        return (self._compressed.T @ v)[:-1]

    def cheapest(self) -> MixtureMatrix:
        if self.first.size * self.width > _FASTER_DENSE:
            return self
        return DenseMatrix(np.ascontiguousarray(self.dense()))

    def changes_by_row(self) -> RowChanges:
        return self._changes

    @cached_property
    def _changes(self) -> RowChanges:
        flags = np.zeros((3, self.values.size + 1), dtype=bool)
        for rows, part in self._in_parts():
            own = flags[:, self._starts[rows.start] + 1 : self._starts[rows.stop] + 1]
            own[:2], own[2] = rises_and_falls(part.values), part.values > 0
        steps, lasts = np.zeros((2, self.width), dtype=bool), np.zeros((3, self.first.size), int)
        for k in range(2):
            row, low, high = self._runs(flags[k])
            low, high = np.maximum(low, 1), np.minimum(high, self.width)
            steps[k] = covered(low, high, self.width)
            np.maximum.at(lasts[k], row, (high - 1) * (low < high))
        row, low, high = self._runs(flags[2])
        first = np.full(self.first.size, self.width)
        np.minimum.at(first, row, low)
        np.maximum.at(lasts[2], row, high)
        return RowChanges(steps[0], steps[1], first % self.width, lasts[2], lasts[0], lasts[1])

    def _runs(self, flags: BoolArray) -> tuple[IntArray, IntArray, IntArray]:
        """The row and the range of columns of each run of `flags`, which has one more in front."""
        edges = np.flatnonzero(flags[1:] != flags[:-1])
        low, high = edges[::2], np.append(edges, self.values.size)[1::2]
        row = np.searchsorted(self._starts, low, "right") - 1
        return row, low - self.offsets[row], high - self.offsets[row]
