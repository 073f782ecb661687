"""The mixture over lifetimes, cut down to the columns and the blocks that can hold a maximum.

Turnbull's innermost intervals, with Frydman's allowance for truncation, are the columns that no
neighbour beats. The same rule serves rows of any shape.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from recsurv._npmle.mixture.matrices import MixtureMatrix, RowChanges, covered, index_type
from recsurv._sample.sample import sum_over_spells
from recsurv._utils.typing import BoolArray, FloatArray, IntArray

_SCATTERED = 30  # columns given a little weight at the start


class ImpossibleRowError(ValueError):
    """A row of `a` is 0 throughout."""


def undominated_columns(a: RowChanges, b: RowChanges) -> tuple[IntArray, IntArray]:
    """The first and the last of each run of equal columns that is no worse than both neighbours.

    A step is a gain if it raises some row of `a` or lowers one of `b`, and a loss if the reverse.
    """
    gain, loss = a.rises | b.falls, a.falls | b.rises
    gain[0] = True
    edges = np.flatnonzero(np.append(gain | loss, True)).astype(index_type(gain.size))
    firsts, lasts = edges[:-1], edges[1:] - 1
    possible = covered(a.first, a.stop, gain.size)[firsts]
    kept = gain[firsts] & np.append(loss[firsts[1:]], True) & possible
    return firsts[kept], lasts[kept]


def hitting_set(first: IntArray, stop: IntArray, size: int) -> IntArray:
    """The fewest columns that leave none of the ranges empty."""
    soonest = np.full(size + 1, size, dtype=index_type(size))
    np.minimum.at(soonest, first[first < stop], stop[first < stop].astype(soonest.dtype) - 1)
    np.minimum.accumulate(soonest[::-1], out=soonest[::-1])
    following, chosen = soonest.data, [-1]
    while (column := following[chosen[-1] + 1]) < size:
        chosen.append(column)
    return np.array(chosen[1:], dtype=np.intp)


@dataclass(frozen=True)
class Subproblem:
    """Rows and columns that have a likelihood of their own."""

    rows: IntArray
    columns: slice  #: among those that were kept
    a: MixtureMatrix
    b: MixtureMatrix
    first: IntArray  #: each row's first possible column
    stop: IntArray
    entry: IntArray  #: the first column at which it could be sampled
    censored: BoolArray  #: its probability never falls again
    boxes: bool  #: every row of `a` rises in one step

    def start(self, counts: FloatArray) -> FloatArray:
        """The product-limit curve with each exit at one column.

        For exact and right-censored rows that is the maximum itself, however thin its tail.
        """
        size, ended = self.a.shape[1], ~self.censored
        chosen = hitting_set(self.first, self.stop, size)
        entry, first, stop = (
            np.searchsorted(chosen, c) for c in (self.entry, self.first, self.stop)
        )
        exit_ = (first + stop - 1) // 2
        events = np.bincount(exit_[ended], counts[ended], chosen.size)
        outliving = sum_over_spells(entry, np.where(ended, exit_, first), counts, chosen.size)
        # Somebody must outlive each column, or those who enter later would be impossible.
        at_chosen = events / (events + np.maximum(outliving, counts.min() / 2))
        scattered = np.linspace(0, size - 1, min(size, _SCATTERED) * (not self.boxes)).astype(int)
        used = np.union1d(chosen, scattered) if scattered.size else chosen
        hazard = np.zeros(used.size)
        hazard[np.searchsorted(used, chosen)] = np.where(
            events > 0, at_chosen, 1 / (chosen.size + 1)
        )
        np.maximum.at(hazard, np.searchsorted(used, scattered), 0.1 / max(scattered.size, 1))
        hazard[-1], w = 1, np.zeros(size)
        w[used] = hazard * np.maximum(np.append(1.0, np.cumprod(1 - hazard)[:-1]), 1e-140)
        if (missed := ~(self.a.columns(used).dot(w[used]) > 0)).any():  # a row may have gaps
            for _, entries in self.a.rows(missed).blocks():
                w[entries.argmax(axis=1)] = 1 / size
        return w


@dataclass(frozen=True)
class ReducedProblem:
    """The columns worth fitting, in order of time, or against it where `mirrored`."""

    a: MixtureMatrix
    b: MixtureMatrix
    firsts: IntArray  #: each stands for the original columns from here to its entry of `lasts`
    lasts: IntArray
    #: The first and last columns of each stretch where nobody is at risk, as two rows.
    gaps: IntArray
    #: All truncation is on the right. Time is reversed, which puts it on the left.
    mirrored: bool

    @classmethod
    def of(cls, a: MixtureMatrix, b: MixtureMatrix) -> "ReducedProblem":
        seen, sampled = a.changes_by_row(), b.changes_by_row()
        if not seen.stop.all():
            raise ImpossibleRowError("No lifetime could give one of the rows.")
        firsts, lasts = undominated_columns(seen, sampled)
        mirrored = bool(sampled.falls.any() and sampled.last_rise.max() <= firsts[0])
        if mirrored:
            firsts, lasts = firsts[::-1], lasts[::-1]
        a, b = a.columns(lasts).cheapest(), b.columns(lasts).cheapest()
        if not (sampled.falls.any() or sampled.rises.any()):
            return cls(a, b, firsts, lasts, np.empty((2, 0), dtype=np.intp), mirrored)

        # Where only the censored could exit, mass does as well or better when shared out later.
        seen, sampled, size = a.changes_by_row(), b.changes_by_row(), lasts.size
        settled = np.maximum(sampled.last_rise, sampled.last_fall)
        needed = covered(seen.first, seen.last_fall, size) | covered(sampled.first, settled, size)
        needed[-1] = True
        gaps = ~needed & ~covered(sampled.first, seen.first, size)
        kept = np.flatnonzero(needed)
        a, b = a.columns(kept), b.columns(kept)
        return cls(a, b, firsts[kept], lasts[kept], np.array([firsts, lasts])[:, gaps], mirrored)

    def blocks(self) -> Iterator[Subproblem]:
        """Cut after each column past which no row that has entered gains from any mass.

        The likelihood then rises as the mass past it vanishes, while the rows yet to enter see
        only how that mass is shared. With more than one block, it has no maximum.
        """
        seen, sampled, size = self.a.changes_by_row(), self.b.changes_by_row(), self.lasts.size

        def reach(by_row: IntArray) -> IntArray:
            furthest = np.zeros(size, dtype=by_row.dtype)
            np.maximum.at(furthest, sampled.first, by_row)
            return np.maximum.accumulate(furthest)

        kind = index_type(size)
        gains = np.maximum(seen.last_rise, sampled.last_fall).astype(kind)
        closed = np.minimum(reach(gains), reach(seen.stop - 1)) <= np.arange(size, dtype=kind)
        bounds = np.append(0, np.flatnonzero(closed) + 1)
        order = (
            np.argsort(sampled.first, kind="stable") if bounds.size > 2 else np.arange(gains.size)
        )
        members = np.split(order, np.searchsorted(sampled.first[order], bounds[1:-1]))
        for rows, low, high in zip(members, bounds[:-1], bounds[1:], strict=True):
            if rows.size == 0:
                continue
            a, b = self.a, self.b
            if bounds.size > 2:
                columns = np.arange(low, high)
                a, b = (matrix.rows(rows).columns(columns).cheapest() for matrix in (a, b))
            yield Subproblem(
                rows,
                slice(low, high),
                a,
                b,
                first=seen.first[rows] - low,
                stop=np.minimum(seen.stop[rows], high) - low,
                entry=sampled.first[rows] - low,
                censored=(seen.last_fall[rows] == 0) | (seen.last_fall[rows] >= high),
                boxes=bool(np.all(seen.last_rise[rows] <= seen.first[rows])),
            )
