"""The probability of each row, and of its being sampled, at every lifetime that could matter.

With an exact onset both are boxes. With an onset uniform in its interval they are trapezoids, so
the likelihood's gradient is linear between their corners and peaks only at one.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from recsurv._data.cohort import Rows
from recsurv._npmle.mixture.matrices import index_type
from recsurv._npmle.mixture.piecewise_linear import PiecewiseLinearMatrix
from recsurv._npmle.rows import own_time_bounds
from recsurv._utils.arrays import TIE_TOLERANCE, sort_with_order
from recsurv._utils.typing import BoolArray, FloatArray, IntArray

#: Each corner gives three columns: just before it, at it, and just after it.
BEFORE, AT, AFTER, BEYOND = range(4)


@dataclass(frozen=True)
class CandidateLifetimes:
    """Distinct lifetimes from 0 to infinity. Those equal but for rounding error are one."""

    values: FloatArray

    @classmethod
    def among(cls, *candidates: FloatArray) -> "CandidateLifetimes":
        values = np.concatenate(candidates, axis=None)
        values = np.unique(np.append(values[(values > 0) & (values < np.inf)], 0.0))
        apart = np.diff(values, prepend=-np.inf) > TIE_TOLERANCE * values
        return cls(np.append(values[apart], np.inf))

    @cached_property
    def times(self) -> FloatArray:
        """The lifetime of each column. Nothing lies before 0, and `infinite` stands for no end."""
        return np.repeat(np.minimum(self.values, self.infinite), 3)[1:-1]

    @property
    def infinite(self) -> float:
        return float(2 * self.values[-2] or 1.0)

    @property
    def after(self) -> BoolArray:
        """The columns that lie just after their corner."""
        return np.tile([False, False, True], self.values.size)[1:-1]

    def column(self, times: FloatArray, side: int) -> IntArray:
        """The column on that side of each corner; `BEYOND` is the first of the next corner."""
        ordered, order = sort_with_order(np.maximum(times, 0).ravel())
        column = np.empty(times.shape, dtype=np.intp)
        column.ravel()[order] = np.searchsorted(self.values, ordered, "right")
        column *= 3
        column += side - 4
        return np.clip(column, 0, 3 * self.values.size - 2, out=column) * (times >= 0)


class ExitWindow(NamedTuple):
    """The exits that count: a range of forward times, within a range of lifetimes."""

    after: FloatArray
    until: FloatArray
    least: FloatArray
    most: FloatArray
    point: BoolArray  #: the lifetime is exactly `least`


def windows(rows: Rows) -> tuple[ExitWindow, ExitWindow]:
    """Those that were recorded, and those that would have been sampled."""
    uncertain_onset, (has_least, has_most) = rows.uncertain_onset, own_time_bounds(rows)
    entered = np.where(uncertain_onset | (rows.entry == 0), -np.inf, rows.entry)
    cut = np.minimum(
        rows.max_time, np.where(uncertain_onset, np.inf, rows.entry + rows.max_forward)
    )
    nowhere = np.zeros(uncertain_onset.size, dtype=bool)
    sampled = ExitWindow(
        np.where(rows.incident, -np.inf, 0.0), rows.max_forward, entered, cut, nowhere
    )
    point = rows.time == rows.time_upper
    recorded = ExitWindow(
        rows.forward,
        np.maximum(np.minimum(rows.forward_upper, rows.max_forward), rows.forward),
        np.where(has_least & ~rows.may_be_instant, rows.time, -np.inf),
        np.where(point, rows.time, np.minimum(np.where(has_most, rows.time_upper, np.inf), cut)),
        point,
    )
    return recorded, sampled


def _trapezoid(rows: Rows, window: ExitWindow) -> FloatArray:
    """The four corners of the rows whose onset lies in an interval."""
    near, far, after, until = (
        x[rows.uncertain_onset] for x in (rows.entry, rows.entry_upper, *window[:2])
    )
    sums = np.array([after + near, after + far, until + near, until + far])
    sums[np.abs(sums) < TIE_TOLERANCE * far] = 0
    return np.sort(sums, axis=0)


def corners_of(rows: Rows, window: ExitWindow) -> FloatArray:
    return np.concatenate([window.least, window.most, _trapezoid(rows, window)], axis=None)


def uniform_onsets(
    rows: Rows, window: ExitWindow, corners: CandidateLifetimes
) -> PiecewiseLinearMatrix:
    """The probability of an exit in the window at each column, or an exact exit's density."""
    first, stop = corners.column(window.least, AFTER), corners.column(window.most, AFTER)
    # An interval no wider than rounding error is a point too.
    first = np.where(window.point | (first == stop), stop - 1, first)
    times, uncertain_onset = corners.times, rows.uncertain_onset
    if not uncertain_onset.any():
        return PiecewiseLinearMatrix.boxes(times, first, stop)

    ends = np.array([first, first, stop, stop], dtype=index_type(times.size))
    level, slope, anchor = np.zeros((3, 3, uncertain_onset.size))
    level[1] = 1
    shape, width = _trapezoid(rows, window), (rows.entry_upper - rows.entry)[uncertain_onset]
    own, at = (
        np.array([corners.column(*pair) for pair in zip(shape, sides, strict=True)], ends.dtype)
        for sides in ((BEYOND, BEFORE) * 2, (AT,) * 4)
    )
    # Sides too steep to tell from upright leave a box, which holds its left edge.
    own[:2] = np.where((at[0] == at[1]) & (shape[1] >= 0), at[0], own[:2])
    own[2:] = np.where((at[2] == at[3]) & np.isfinite(shape[2]), at[3], own[2:])
    ends[:, uncertain_onset] = np.clip(
        np.maximum.accumulate(own), first[uncertain_onset], stop[uncertain_onset]
    )
    with np.errstate(invalid="ignore"):
        length = (window.until - window.after)[uncertain_onset]
    level[1, uncertain_onset] = np.where(length > 0, np.minimum(length / width, 1), 1 / width)
    for k, corner, sign in ((0, 0, 1), (2, 3, -1)):
        tilted = ends[k, uncertain_onset] < ends[k + 1, uncertain_onset]
        slope[k, uncertain_onset], anchor[k, uncertain_onset] = (
            tilted * sign / width,
            np.where(tilted, shape[corner], 0),
        )
    return PiecewiseLinearMatrix(times, ends, level, slope, anchor)
