"""Rows of ranges with their place on the calendar, and the lattice that they may lie on."""

from dataclasses import dataclass, replace
from fractions import Fraction
from math import lcm

import numpy as np

from recsurv._state import stored_as
from recsurv._typing import BoolArray, FloatArray
from recsurv.numerics.likelihood.records import Records

_DURATIONS = (
    *("entry", "entry_upper", "forward", "forward_upper", "time", "time_upper"),
    *("max_forward", "max_time"),
)
_MOST_STEPS = 100_000  # of a lattice; any numbers lie close to a finer one
_SLACK = 1e-9


@stored_as("dated_records")
@dataclass(frozen=True)
class DatedRecords(Records):
    """The onset lies after `origin - entry_upper`, and at or before `origin - entry`."""

    origin: FloatArray
    may_be_instant: BoolArray  #: the exit's interval holds an exact onset
    onset_open: BoolArray  #: the onset may be later than anything recorded

    @property
    def vague(self) -> BoolArray:
        return self.entry < self.entry_upper

    @property
    def own_time_bounds(self) -> tuple[BoolArray, BoolArray]:
        """Whether each end of `time` says more than the onset and the exit imply."""
        point, implied = self.time == self.time_upper, ~self.vague
        least, most = (
            np.maximum(self.entry + self.forward, 0),
            self.entry_upper + self.forward_upper,
        )
        slack = _SLACK * (self.entry_upper + np.abs(self.forward))
        return (
            implied | point | (self.time > least + slack),
            implied | point | (self.time_upper < most - slack),
        )

    @property
    def gone_at_entry(self) -> BoolArray:
        """The rows that exit, or are last seen, as they are recruited."""
        point = (self.time == self.time_upper) | ~self.event
        at_once = (self.forward == 0) & (self.forward_upper == 0) & ~self.incident
        return np.where(self.vague, at_once, self.never_at_risk & point)

    @property
    def latest_sampled(self) -> FloatArray:
        return np.minimum(self.max_time, self.entry_upper + self.max_forward)

    @property
    def longest(self) -> float:
        """The last lifetime that any row tells from longer ones."""
        upper = np.minimum(self.time_upper, self.latest_sampled)
        open_ = np.maximum(self.time, self.entry_upper + self.forward)
        return float(np.where(np.isfinite(upper), upper, open_).max())

    def durations(self) -> FloatArray:
        """Every finite duration, as a length."""
        values = np.abs(np.concatenate([getattr(self, name) for name in _DURATIONS]))
        return values[np.isfinite(values)]

    def in_steps(self, step: float) -> "DatedRecords":
        """Count durations in whole steps. An exit at a step stands for the step up to it."""
        rows = replace(self, **{name: np.round(getattr(self, name) / step) for name in _DURATIONS})
        exact, (own, _) = rows.forward == rows.forward_upper, rows.own_time_bounds
        time = np.maximum(rows.time - (exact & ~own), 0)
        return replace(rows, forward=rows.forward - exact, time=time)


def common_step(lengths: FloatArray) -> float:
    """The greatest step of which all are multiples, up to rounding error; 0 if there is none."""
    lengths = np.unique(lengths)
    longest = step = float(lengths[-1])
    while step * _MOST_STEPS > longest:
        misses = np.abs(lengths - np.round(lengths / step) * step)
        if misses.max() <= 1e-11 * longest:
            return float(f"{step:.13g}")
        # A ratio of two lengths is a fraction, whose denominator the step must divide them into.
        ratio = Fraction(lengths[np.argmax(misses)] / longest).limit_denominator(_MOST_STEPS)
        steps = round(longest / step)
        if steps % ratio.denominator == 0:
            break
        step = longest / lcm(steps, ratio.denominator)
    return 0.0
