"""Rows that are linear in time over a few ranges of columns.

A product with such a matrix is a few differences of cumulative sums, so it costs rows plus columns
in time and in memory. The sums run from the last column, which keeps a thin upper tail precise.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy import sparse

from recsurv._npmle.mixture.matrices import (
    DenseMatrix,
    MixtureMatrix,
    RepeatedRowMatrix,
    RowChanges,
    covered,
)
from recsurv._utils.arrays import sums_from, totals_by
from recsurv._utils.typing import BoolArray, FloatArray, IntArray

_FASTER_STORED = 40_000  # entries, up to which a plain product wins
_ROWS_AT_ONCE = 20_000


@dataclass(frozen=True)
class PiecewiseLinearMatrix(MixtureMatrix):
    """Piece k of row i is level + slope (time - anchor), from column `ends[k, i]` up to
    `ends[k + 1, i]`. The row is 0 outside its pieces, and above 0 inside them.
    """

    times: FloatArray  #: of the columns; finite
    ends: IntArray
    level: FloatArray
    slope: FloatArray
    anchor: FloatArray

    @classmethod
    def boxes(cls, times: FloatArray, first: IntArray, stop: IntArray) -> Self:
        """Rows that are 1 from column `first` up to `stop`."""
        zero = np.zeros((1, first.size))
        return cls(times, np.array([first, np.maximum(first, stop)]), zero + 1, zero, zero)

    @property
    def shape(self) -> tuple[int, int]:
        return self.ends.shape[1], self.times.size

    @cached_property
    def sloping(self) -> bool:
        return bool(self.slope.any())

    def rows(self, which: IntArray | BoolArray | slice) -> "PiecewiseLinearMatrix":
        lines = (part[:, which] for part in (self.level, self.slope, self.anchor))
        return PiecewiseLinearMatrix(self.times, self.ends[:, which], *lines)

    def columns(self, which: IntArray) -> "PiecewiseLinearMatrix":
        kept = np.zeros(self.times.size + 1, dtype=np.intp)
        kept[which + 1] = 1
        ends = np.cumsum(kept, dtype=self.ends.dtype)[self.ends]
        if which.size < 2 or which[0] < which[1]:
            return replace(self, times=self.times[which], ends=ends)
        lines = (part[::-1] for part in (self.level, -self.slope, -self.anchor))
        return PiecewiseLinearMatrix(-self.times[which], which.size - ends[::-1], *lines)

    def _at(self, columns: IntArray) -> FloatArray:
        """The entries in these columns, whose last axis runs over the rows or has length 1."""
        times, values = self.times[np.clip(columns, 0, self.times.size - 1)], np.zeros(1)
        for k, (level, slope) in enumerate(zip(self.level, self.slope, strict=True)):
            inside = (self.ends[k] <= columns) & (columns < self.ends[k + 1])
            line = level + slope * (times - self.anchor[k]) if slope.any() else level
            values = np.where(inside, line, values)
        return values

    def dense(self) -> FloatArray:
        columns, ends = np.arange(self.times.size, dtype=np.int32), self.ends.astype(np.int32)
        values, basis = np.zeros(self.shape[::-1]), np.column_stack([columns >= 0, self.times])
        for k, (level, slope) in enumerate(zip(self.level, self.slope, strict=True)):
            if np.any(ends[k] < ends[k + 1]):
                line = basis @ [level - slope * self.anchor[k], slope] if slope.any() else level
                values = np.where(columns[:, np.newaxis] >= ends[k], line, values)
        values *= columns[:, np.newaxis] < ends[-1]
        return values.T

    def cheapest(self) -> MixtureMatrix:
        parts = (self.ends, self.level, self.slope, self.anchor)
        if all(np.all(part == part[:, :1]) for part in parts) and self.shape[0] > 1:
            return RepeatedRowMatrix(self.rows(slice(1)).dense()[0], self.shape[0])
        return (
            DenseMatrix(self.dense()) if self.shape[0] * self.shape[1] <= _FASTER_STORED else self
        )

    def pooled(self, v: FloatArray) -> tuple[Self, FloatArray]:
        """Over few columns, many boxes are the same."""
        (size, width), first, stop = self.shape, self.ends[0], self.ends[-1]
        if self.sloping or (width + 1) ** 2 > 10 * size:
            return self, v
        totals = totals_by(first * (width + 1) + stop, v * self.middles**2, 0)
        distinct = np.flatnonzero(totals)
        return self.boxes(self.times, *np.divmod(distinct, width + 1)), totals[distinct]

    @cached_property
    def _differences(self) -> sparse.csr_array:
        """From the weights, their sums, and the sums of weight times time, to the product."""
        (size, width), first, stop = self.shape, self.ends[:-1], self.ends[1:]
        if size > _ROWS_AT_ONCE:
            parts = (slice(k, k + _ROWS_AT_ONCE) for k in range(0, size, _ROWS_AT_ONCE))
            return sparse.vstack([self.rows(part)._differences for part in parts], format="csr")
        # A piece of one column reads its weight, which a difference of sums would round off.
        single, long = stop - first == 1, stop - first > 1
        own = self.level + self.slope * (self.times[np.minimum(first, width - 1)] - self.anchor)
        constant = (self.level - self.slope * self.anchor) * long
        places = [np.where(single, first, width + first), width + stop]
        places += [2 * width + 1 + first, 2 * width + 1 + stop]
        values = [np.where(single, own, constant), -constant, self.slope * long, -self.slope * long]
        data, indices = np.concatenate(values).T, np.concatenate(places).T
        used = data != 0
        starts = np.append(0, np.cumsum(used.sum(axis=1)))
        structure = indices[used].astype(np.int32), starts.astype(np.int32)
        return sparse.csr_array((data[used], *structure), shape=(size, 3 * width + 2))

    @cached_property
    def _edges(self) -> tuple[IntArray, IntArray]:
        """The same for boxes, as the one term to add and the one to take away."""
        width, first, stop = self.times.size, self.ends[0], self.ends[-1]
        single = stop - first == 1
        return first + width * ~single, width + np.where(single, width, stop)

    def dot(self, w: FloatArray) -> FloatArray:
        if self.sloping:
            terms = np.zeros(3 * w.size + 2)
            terms[: w.size], sums = w, terms[w.size :].reshape(2, -1)[:, :-1]
            sums[0] = w
            np.multiply(w, self.times, out=sums[1])
            for backwards in sums[:, ::-1]:
                np.cumsum(backwards, out=backwards)
            return self._differences @ terms
        terms, (plus, minus) = np.append(w, sums_from(w)), self._edges
        return (terms.take(plus) - terms.take(minus)) * self.middles

    def spread(self, v: FloatArray) -> FloatArray:
        width = self.times.size
        if self.sloping:
            terms = self._differences.T @ v
        else:
            v = v * self.middles
            terms = np.subtract(*(totals_by(edge, v, 2 * width + 1) for edge in self._edges))
        own, sums = terms[:width], terms[width:].reshape(-1, width + 1)[:, :-1]
        for row in sums:
            np.cumsum(row, out=row)
        return own + sums[0] + sums[1] * self.times if self.sloping else own + sums[0]

    @cached_property
    def middles(self) -> FloatArray:
        """Each row's entry halfway along its pieces. With no slopes, a row has one level."""
        return self._at((self.ends[0] + self.ends[-1]) // 2) if self.sloping else self.level.max(0)

    @cached_property
    def pinned(self) -> int:
        """The number of columns that are all there is of some row."""
        return np.unique(self.ends[0, self.ends[-1] - self.ends[0] == 1]).size

    def changes_by_row(self) -> RowChanges:
        width, first, stop = self.times.size, self.ends[0], self.ends[-1]
        some = first < stop
        if self.sloping:
            (rises, last_rise), (falls, last_fall) = self._changes()
        else:
            last_rise, last_fall = first * some, stop * (some & (stop < width))
            rises, falls = np.zeros((2, width), dtype=bool)
            rises[last_rise] = falls[last_fall] = True
            rises[0] = falls[0] = False
        return RowChanges(rises, falls, first, stop * some, last_rise, last_fall)

    def _changes(self) -> Iterator[tuple[BoolArray, IntArray]]:
        """The steps at which any row rises, and each row's last; then the same for falls."""
        width, first, stop = self.times.size, self.ends[:-1], self.ends[1:]
        inner = (self.ends > 0) & (self.ends < width) & (self.ends[0] < self.ends[-1])
        after, before = self._at(self.ends), self._at(self.ends - 1)
        moving = np.diff(self.times, prepend=self.times[:1]) > 0
        last_move = np.maximum.accumulate(moving * np.arange(width))[np.maximum(stop - 1, 0)]
        for sign in (1, -1):
            # Where two pieces meet they may differ by the rounding error of a subtraction.
            jumps = inner & (sign * (after - before) > 1e-7 * np.maximum(after, before))
            steps, last = np.zeros(width, dtype=bool), np.max(self.ends * jumps, axis=0)
            steps[self.ends[jumps]] = True
            if (tilted := (sign * self.slope > 0) & (last_move > first)).any():
                steps |= covered(first[tilted] + 1, stop[tilted], width) & moving
                last = np.maximum(last, np.max(last_move * tilted, axis=0))
            yield steps, last
