"""The probability of each row, and of its being sampled, at every lifetime that could matter.

With an exact onset both are boxes. With an onset uniform in its interval they are trapezoids, so
the likelihood's gradient is linear between their corners and peaks only at one.
"""

from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property
from math import lcm
from typing import NamedTuple

import numpy as np

from recsurv._npmle.mixture.matrices import index_type
from recsurv._npmle.mixture.piecewise_linear import PiecewiseLinearMatrix
from recsurv._sample.rows import Rows
from recsurv._utils.arrays import TIE_TOLERANCE, sort_with_order
from recsurv._utils.typing import BoolArray, FloatArray, IntArray

_DURATIONS = (
    *("entry", "entry_upper", "forward", "forward_upper", "time", "time_upper"),
    *("max_forward", "max_time"),
)
_MAX_STEPS = 100_000  # of a lattice; any numbers lie close to a finer one
_SLACK = 1e-9

#: Each corner gives three columns: just before it, at it, and just after it.
BEFORE, AT, AFTER, BEYOND = range(4)


def own_time_bounds(rows: Rows) -> tuple[BoolArray, BoolArray]:
    """Whether each end of `time` says more than the onset and the exit imply."""
    given = (rows.time == rows.time_upper) | ~rows.uncertain_onset
    least, most = np.maximum(rows.entry + rows.forward, 0), rows.entry_upper + rows.forward_upper
    slack = _SLACK * (rows.entry_upper + np.abs(rows.forward))
    return given | (rows.time > least + slack), given | (rows.time_upper < most - slack)


def exits_at_entry(rows: Rows) -> BoolArray:
    """The rows that exit, or are last seen, as they are recruited."""
    point = (rows.time == rows.time_upper) | ~rows.event
    at_once = (rows.forward == 0) & (rows.forward_upper == 0) & ~rows.incident
    return np.where(rows.uncertain_onset, at_once, rows.never_at_risk & point)


def longest_lifetime(rows: Rows) -> float:
    """The last lifetime that any row distinguishes from longer ones."""
    upper = np.minimum(rows.time_upper, rows.latest_sampled)
    open_ = np.maximum(rows.time, rows.entry_upper + rows.forward)
    return float(np.where(np.isfinite(upper), upper, open_).max())


def finite_durations(rows: Rows) -> FloatArray:
    lengths = np.abs(np.concatenate([getattr(rows, name) for name in _DURATIONS]))
    return lengths[np.isfinite(lengths)]


def in_steps(rows: Rows, step: float) -> Rows:
    """Count durations in whole steps. An exit at a step stands for the step up to it."""
    rows = replace(rows, **{name: np.round(getattr(rows, name) / step) for name in _DURATIONS})
    exact, (own, _) = rows.forward == rows.forward_upper, own_time_bounds(rows)
    time = np.maximum(rows.time - (exact & ~own), 0)
    return replace(rows, forward=rows.forward - exact, time=time)


def common_step(lengths: FloatArray) -> float:
    """The greatest step of which all are multiples, up to rounding error; 0 if there is none."""
    lengths = np.unique(lengths)
    longest = step = float(lengths[-1])
    while step * _MAX_STEPS > longest:
        misses = np.abs(lengths - np.round(lengths / step) * step)
        if misses.max() <= 1e-11 * longest:
            return float(f"{step:.13g}")
        # A ratio of two lengths is a fraction, whose denominator the step must divide them into.
        ratio = Fraction(lengths[np.argmax(misses)] / longest).limit_denominator(_MAX_STEPS)
        steps = round(longest / step)
        if steps % ratio.denominator == 0:
            break
        step = longest / lcm(steps, ratio.denominator)
    return 0.0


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
        slope[k, uncertain_onset] = tilted * sign / width
        anchor[k, uncertain_onset] = np.where(tilted, shape[corner], 0)
    return PiecewiseLinearMatrix(times, ends, level, slope, anchor)
