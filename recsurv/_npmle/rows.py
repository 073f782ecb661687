"""What the interval estimators ask of their rows, and the lattice that those may lie on."""

from dataclasses import replace
from fractions import Fraction
from math import lcm

import numpy as np

from recsurv._data.cohort import Rows
from recsurv._utils.typing import BoolArray, FloatArray

_DURATIONS = (
    *("entry", "entry_upper", "forward", "forward_upper", "time", "time_upper"),
    *("max_forward", "max_time"),
)
_MAX_STEPS = 100_000  # of a lattice; any numbers lie close to a finer one
_SLACK = 1e-9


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
