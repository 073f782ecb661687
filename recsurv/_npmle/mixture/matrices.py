"""Matrices with a row for each observation and a column for each component, stored or not."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from recsurv._utils.typing import BoolArray, FloatArray, IntArray

#: Neighbouring entries of a row that differ by less than this fraction are equal.
_LEVEL = 1e-11
_ENTRIES_PER_BLOCK = 250_000
MAX_STORED = 25_000_000


class RowChanges(NamedTuple):
    """Where the rows of a matrix change. Step j leads from column j - 1 to column j."""

    rises: BoolArray  #: by step: some row goes up
    falls: BoolArray
    first: IntArray  #: by row: its first column above 0
    stop: IntArray  #: one past its last; 0 if there is none
    last_rise: IntArray  #: 0 if there is none
    last_fall: IntArray


class MixtureMatrix(ABC):
    """A matrix with no negative entry, whose columns are in order of time."""

    @property
    @abstractmethod
    def shape(self) -> tuple[int, int]: ...

    @abstractmethod
    def rows(self, which: IntArray | BoolArray | slice) -> "MixtureMatrix": ...

    @abstractmethod
    def columns(self, which: IntArray) -> "MixtureMatrix":
        """Keep these columns, which are in rising or in falling order."""

    @abstractmethod
    def dense(self) -> FloatArray: ...

    def blocks(self) -> Iterator[tuple[slice, FloatArray]]:
        """The entries, a few rows at a time."""
        size = max(_ENTRIES_PER_BLOCK // max(self.shape[1], 1), 1)
        for first in range(0, self.shape[0], size):
            rows = slice(first, first + size)
            yield rows, (self if size >= self.shape[0] else self.rows(rows)).dense()

    def dot(self, w: FloatArray) -> FloatArray:
        used = np.flatnonzero(w)
        return np.concatenate([block @ w[used] for _, block in self.columns(used).blocks()])

    def spread(self, v: FloatArray) -> FloatArray:
        """The sum of the rows, each times its entry of `v`."""
        return np.sum([v[rows] @ block for rows, block in self.blocks()], axis=0)

    def pooled(self, v: FloatArray) -> tuple[Self, FloatArray]:
        """Fewer rows and their `v`, if that can leave the sum of v (row . w)^2 the same."""
        return self, v

    def cheapest(self) -> "MixtureMatrix":
        """The same matrix, in the form that is fastest to use many times."""
        return DenseMatrix(self.dense()) if self.shape[0] * self.shape[1] <= MAX_STORED else self

    def changes_by_row(self) -> RowChanges:
        changes, by_row = np.zeros((2, self.shape[1]), dtype=bool), []
        for _, block in self.blocks():
            # The rows are compared end to end, and each one's first step is then dropped.
            steps, positive = rises_and_falls(block.ravel()).reshape(2, *block.shape), block > 0
            steps[..., 0] = False
            changes |= steps.any(axis=1)
            lasts = np.maximum(_past_last(steps) - 1, 0)
            by_row.append([positive.argmax(axis=1), _past_last(positive), *lasts])
        return RowChanges(*changes, *np.hstack(by_row))


def rises_and_falls(values: FloatArray) -> BoolArray:
    """Whether each is above the one before, and below it, as two rows. They start from 0."""
    moves, lowered = np.zeros((2, values.size), dtype=bool), values * (1 - _LEVEL)
    moves[0, :1] = values[:1] > 0
    np.greater(lowered[1:], values[:-1], out=moves[0, 1:])
    np.less(values[1:], lowered[:-1], out=moves[1, 1:])
    return moves


def _past_last(flags: BoolArray) -> IntArray:
    """Along the last axis, the place after the last that is set; 0 if there is none."""
    packed = np.packbits(flags, axis=-1, bitorder="little")
    byte = packed.shape[-1] - 1 - np.argmax(packed[..., ::-1] > 0, axis=-1)
    bits = np.frexp(np.take_along_axis(packed, byte[..., np.newaxis], -1)[..., 0])[1]
    return (8 * byte + bits) * (bits > 0)


@dataclass(frozen=True)
class DenseMatrix(MixtureMatrix):
    values: FloatArray

    @property
    def shape(self) -> tuple[int, int]:
        return self.values.shape[0], self.values.shape[1]

    def rows(self, which: IntArray | BoolArray | slice) -> "DenseMatrix":
        return DenseMatrix(self.values[which])

    def columns(self, which: IntArray) -> "DenseMatrix":
        if np.array_equal(which, np.arange(self.shape[1])):
            return self
        return DenseMatrix(self.values.take(which, axis=1))

    def dense(self) -> FloatArray:
        return self.values

    def dot(self, w: FloatArray) -> FloatArray:
        return self.values @ w

    def spread(self, v: FloatArray) -> FloatArray:
        return v @ self.values

    @cached_property
    def _changes(self) -> RowChanges:
        return super().changes_by_row()

    def changes_by_row(self) -> RowChanges:
        return self._changes

    def cheapest(self) -> "DenseMatrix":
        return self


@dataclass(frozen=True)
class RepeatedRowMatrix(MixtureMatrix):
    """One row, many times over, as where everybody is sampled alike."""

    row: FloatArray
    size: int

    @property
    def shape(self) -> tuple[int, int]:
        return self.size, self.row.size

    def rows(self, which: IntArray | BoolArray | slice) -> "RepeatedRowMatrix":
        return RepeatedRowMatrix(self.row, np.broadcast_to(0, self.size)[which].size)

    def columns(self, which: IntArray) -> "RepeatedRowMatrix":
        level = self.row.strides == (0,)  # one number stands for all, and needs no copy
        return RepeatedRowMatrix(self.row[: which.size] if level else self.row[which], self.size)

    def dense(self) -> FloatArray:
        return np.broadcast_to(self.row, self.shape)

    def dot(self, w: FloatArray) -> FloatArray:
        return np.full(self.size, self.row @ w)

    def spread(self, v: FloatArray) -> FloatArray:
        return v.sum() * self.row

    def pooled(self, v: FloatArray) -> tuple[Self, FloatArray]:
        return replace(self, size=1), v.sum(keepdims=True)

    def cheapest(self) -> "RepeatedRowMatrix":
        return self

    def changes_by_row(self) -> RowChanges:
        if self.row.min() == self.row.max() > 0:
            level = np.zeros(self.row.size, dtype=bool)
            zero = np.zeros(self.size, dtype=index_type(self.row.size))
            return RowChanges(level, level, zero, zero + self.row.size, zero, zero)
        rises, falls, *by_row = DenseMatrix(self.row[np.newaxis]).changes_by_row()
        return RowChanges(rises, falls, *(np.repeat(value, self.size) for value in by_row))


@dataclass(frozen=True)
class LazyMatrix(MixtureMatrix):
    """Entries that are worked out when they are needed, and so take no memory."""

    #: From the numbers of some rows and of some columns to their entries.
    entries: Callable[[IntArray, IntArray], FloatArray]
    row_numbers: IntArray
    column_numbers: IntArray

    @property
    def shape(self) -> tuple[int, int]:
        return self.row_numbers.size, self.column_numbers.size

    def rows(self, which: IntArray | BoolArray | slice) -> "LazyMatrix":
        return replace(self, row_numbers=self.row_numbers[which])

    def columns(self, which: IntArray) -> "LazyMatrix":
        return replace(self, column_numbers=self.column_numbers[which])

    def dense(self) -> FloatArray:
        if self.shape[0] * self.shape[1] <= max(_ENTRIES_PER_BLOCK, self.shape[1]):
            return self.entries(self.row_numbers, self.column_numbers)
        values = np.empty(self.shape)
        for rows, block in self.blocks():
            values[rows] = block
        return values


def index_type(width: int) -> type[np.signedinteger]:
    """Half the memory for the numbers of columns, where small multiples of them still fit."""
    return np.int32 if width < 2**28 else np.intp


def covered(first: IntArray, stop: IntArray, size: int) -> BoolArray:
    """Whether each of `size` columns lies in any of the ranges from `first` up to `stop`."""
    some, reach = first < stop, np.zeros(size + 1, dtype=index_type(size))
    np.maximum.at(reach, first[some], stop[some].astype(reach.dtype))
    return np.maximum.accumulate(reach, out=reach)[:size] > np.arange(size, dtype=reach.dtype)
