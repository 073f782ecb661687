"""Rows that are linear in time over a few ranges of columns.

A product with such a matrix is a few differences of cumulative sums, so it costs rows plus columns
in time and in memory. The sums run from the last column, which keeps a thin upper tail precise.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from itertools import pairwise
from operator import iadd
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
        kept = np.zeros(self.times.size + 1, dtype=self.ends.dtype)
        kept[1:][which] = 1
        ends, before = np.empty_like(self.ends), np.cumsum(kept, out=kept)
        for own, end in zip(ends, self.ends, strict=True):  # each is widened to index with
            before.take(end, out=own, mode="clip")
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

    def corners(self, factor: FloatArray) -> list[tuple[IntArray, FloatArray]]:
        """For each end of a piece: its columns, and the intercept and slope of the line that is
        added from there on. Each row is multiplied by its `factor`.
        """
        first, length = self.ends[:-1], np.diff(self.ends, axis=0)
        lines = np.zeros((len(self.ends) + 1, 2, self.shape[0]))
        # A steep piece of one column counts as level, so that its slope cancels nothing.
        lines[1:-1, 1] = slope = self.slope * (length > 1)
        time = self.times.take(first, mode="clip")
        lines[1:-1, 0] = (self.level + self.slope * (time - self.anchor) - slope * time) * (
            length > 0
        )
        return list(zip(self.ends.astype(np.intp), np.diff(lines, axis=0) * factor, strict=True))

    def _in_parts(self) -> Iterator[tuple[slice, "PiecewiseLinearMatrix"]]:
        for start in range(0, self.shape[0], _ROWS_AT_ONCE):
            yield (rows := slice(start, start + _ROWS_AT_ONCE)), self.rows(rows)

    def _differences(self) -> sparse.csr_array:
        """From the weights, their sums, and the sums of weight times time, to the product."""
        (size, width), first, stop = self.shape, self.ends[:-1], self.ends[1:]
        # A piece of one column reads its weight, which a difference of sums would round off.
        single, long = stop - first == 1, stop - first > 1
        own = self.level + self.slope * (self.times[np.minimum(first, width - 1)] - self.anchor)
        lines = np.array([self.level - self.slope * self.anchor, self.slope]) * long
        places = [first, width + self.ends, 2 * width + 1 + self.ends]
        values = [own * single, *np.diff(lines, axis=1, prepend=0, append=0)]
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

    @cached_property
    def _stored(self) -> list[sparse.csr_array]:
        """`_differences` for each run of rows. Joining them would double their memory for a while,
        which is worth it only if each run's own pass over the columns would be slow.
        """
        parts = [part._differences() for _, part in self._in_parts()]
        return parts if self.times.size < 2.5 * _ROWS_AT_ONCE else [sparse.vstack(parts, "csr")]

    @cached_property
    def _transposed(self) -> list[tuple[sparse.csc_array, slice]]:
        """A view of each stored part, with its rows."""
        cuts = pairwise(np.cumsum([0, *(part.shape[0] for part in self._stored)]))
        return [(part.T, slice(*ends)) for part, ends in zip(self._stored, cuts, strict=True)]

    def dot(self, w: FloatArray) -> FloatArray:
        if self.sloping:
            terms = np.zeros(3 * w.size + 2)
            terms[: w.size], sums = w, terms[w.size :].reshape(2, -1)[:, :-1]
            sums[0] = w
            np.multiply(w, self.times, out=sums[1])
            for backwards in sums[:, ::-1]:
                np.cumsum(backwards, out=backwards)
            return np.concatenate([part @ terms for part in self._stored])
        terms, (plus, minus) = np.append(w, sums_from(w)), self._edges
        return (terms.take(plus) - terms.take(minus)) * self.middles

    def spread(self, v: FloatArray) -> FloatArray:
        width = self.times.size
        if self.sloping:
            terms = reduce(iadd, (part @ v[rows] for part, rows in self._transposed))
        else:
            v = v * self.middles
            terms = np.subtract(*(totals_by(edge, v, 2 * width + 1) for edge in self._edges))
        return self._accumulated(terms)

    def spread_once(self, v: FloatArray) -> FloatArray:
        """As `spread`, but it keeps nothing for a later call."""
        terms = np.zeros(3 * self.times.size + 2)
        for rows, part in self._in_parts():
            own = part._differences()
            np.add.at(terms, own.indices, own.data * np.repeat(v[rows], np.diff(own.indptr)))
        return self._accumulated(terms)

    def _accumulated(self, terms: FloatArray) -> FloatArray:
        width = self.times.size
        own, sums = terms[:width], terms[width:].reshape(-1, width + 1)[:, :-1]
        for row in sums:
            np.cumsum(row, out=row)
        sums[1:] *= self.times
        for part in (own, *sums[1:]):
            sums[0] += part
        return sums[0]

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
            (rises, falls), (last_rise, last_fall) = self._changes()
        else:
            last_rise, last_fall = first * some, stop * (some & (stop < width))
            rises, falls = np.zeros((2, width), dtype=bool)
            rises[last_rise] = falls[last_fall] = True
            rises[0] = falls[0] = False
        return RowChanges(rises, falls, first, stop * some, last_rise, last_fall)

    def _changes(self) -> tuple[BoolArray, IntArray]:
        """The steps at which any row rises, and falls; and each row's last of each."""
        width, kind = self.times.size, self.ends.dtype
        moving, last_moves = np.zeros(width, dtype=bool), np.arange(width, dtype=kind)
        np.greater(self.times[1:], self.times[:-1], out=moving[1:])
        np.maximum.accumulate(np.multiply(last_moves, moving, out=last_moves), out=last_moves)
        steps, lasts = np.zeros((2, width), dtype=bool), np.zeros((2, self.shape[0]), dtype=kind)
        tilted = np.zeros((2, *self.slope.shape), dtype=bool)
        for rows, part in self._in_parts():
            ends = part.ends
            inner = (ends > 0) & (ends < width) & (ends[0] < ends[-1])
            after, before = part._at(ends), part._at(ends - 1)
            # Where two pieces meet they may differ by the rounding error of a subtraction.
            change, least = after - before, 1e-7 * np.maximum(after, before)
            last_move = last_moves.take(ends[1:] - 1, mode="clip")
            for k, sign in enumerate((1, -1)):
                jumps = inner & (sign * change > least)
                steps[k, ends[jumps]] = True
                tilted[k, :, rows] = own = (sign * part.slope > 0) & (last_move > ends[:-1])
                lasts[k, rows] = np.vstack([ends * jumps, last_move * own]).max(axis=0)
        for k, own in enumerate(tilted):
            steps[k] |= covered(self.ends[:-1][own] + 1, self.ends[1:][own], width) & moving
        return steps, lasts
