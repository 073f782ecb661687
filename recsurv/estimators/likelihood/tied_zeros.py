"""Recurrence times of exactly 0, which can only come of rounding.

Taken as exact, they would reward a curve that plunges at time 0 without limit.
"""

from dataclasses import dataclass, replace

import numpy as np

from recsurv._state import stored_as
from recsurv._typing import BoolArray
from recsurv._warnings import DataWarning, warn
from recsurv.numerics.likelihood.records import Records
from recsurv.numerics.likelihood.scheme import Scheme
from recsurv.numerics.rounding import find_grain, guess_rounding
from recsurv.numerics.sample import Sample, canonical

_SHARE_THAT_MATTERS = 0.01


def _exact_and_alone(rows: Records, scheme: Scheme) -> tuple[BoolArray, BoolArray]:
    """The rows with just a backward time that is true, and those with just a forward time."""
    return (
        ~rows.followed & (rows.entry == rows.entry_upper) & (scheme.error is None),
        rows.onset_unknown & (rows.forward == rows.forward_upper),
    )


@stored_as("recurrence_cells")
@dataclass(frozen=True)
class Cells:
    """A recurrence time r, up to `last`, stands for (r - below, r + above]."""

    below: float
    above: float
    last: float

    @classmethod
    def behind(cls, rows: Records, scheme: Scheme) -> "Cells | None":
        """None unless several are 0. The direction is guessed as the kernel estimators do."""
        rows = rows.take(np.logical_or(*_exact_and_alone(rows, scheme)) & rows.counted)
        if not rows.time.any():
            return None
        seen, zeros = np.ones(rows.time.size, dtype=bool), rows.count[rows.time == 0].sum()
        sample = canonical(Sample(rows.time, seen, 0 * rows.time, ~seen, rows.weight, rows.count))
        step = find_grain(sample).step
        if zeros < 2:
            _warn_if_rounded_up(sample, step)
            return None
        if not step:
            cells = cls(0.0, float(sample.time[sample.time > 0][0]), 0.0)
            how = f"They are read as lying below the next value, {cells.above:.3g}"
        elif guess_rounding(sample, step) == "down":
            cells = cls(0.0, step, np.inf)
            how = f"All are read as rounded down to a step of {step:g}"
        else:
            cells = cls(step / 2, step / 2, np.inf)
            how = f"All are read as rounded to the nearest {step:g}"
        if not step or zeros >= _SHARE_THAT_MATTERS * sample.size:
            warn(
                f"{zeros:.0f} recurrence times are exactly 0. {how}, which is a guess that moves "
                "the whole curve. Give intervals, or `as_cohort(..., resolution=)`, to settle it.",
                DataWarning,
            )
        return cells

    def widen(self, rows: Records, scheme: Scheme) -> Records:
        backward, forward = (
            kind & (rows.time <= self.last) for kind in _exact_and_alone(rows, scheme)
        )
        low, high = np.maximum(rows.time - self.below, 0), rows.time + self.above
        return replace(
            rows,
            time=np.where(backward | forward, low, rows.time),
            entry=np.where(backward, low, rows.entry),
            entry_upper=np.where(backward, high, rows.entry_upper),
            forward=np.where(forward, low, rows.forward),
            forward_upper=np.where(forward, high, rows.forward_upper),
        )


def _warn_if_rounded_up(sample: Sample, step: float) -> None:
    """With no zeros the times can be fitted as they stand, so they are."""
    coarse = sample.mass[sample.time <= 1.5 * step].sum() >= 2 * _SHARE_THAT_MATTERS
    if step and coarse and guess_rounding(sample, step) == "up":
        warn(
            f"The recurrence times are all multiples of {step:g}, and none is 0. They are taken as "
            "exact. If they were rounded up, that makes the curve too high: give intervals.",
            DataWarning,
        )
