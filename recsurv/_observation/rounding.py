"""Rounding: the interval that a recorded duration stands for, and the ways to use that interval.

Estimators that take intervals get the whole of it. The others get its midpoint, or in the case of
the recurrence estimators, points across it.
"""

from dataclasses import dataclass, field, replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from recsurv._sample.rows import ParsedCohort, Rows
from recsurv._sample.sample import Sample
from recsurv._utils import thresholds
from recsurv._utils.arrays import order_of, run_starts, snap, totals_of_runs
from recsurv._utils.state import stored_as
from recsurv._utils.typing import BoolArray, FloatArray
from recsurv._utils.validation import warn
from recsurv.exceptions import RoundingWarning

ROUNDINGS = ("auto", "down", "nearest", "up", "none")

#: How much of the rounding interval lies below the recorded value.
PROPORTION_BELOW = {"down": 0.0, "nearest": 0.5, "up": 1.0}
_LATTICE_TOLERANCE = 1e-6  # single precision is off by that much

#: With fewer exits than this in the first intervals, their counts are too noisy to show the
#: direction of rounding. A larger number would leave more small samples at the default, "nearest".
_MIN_TO_GUESS = 6
#: A heap is compared with this many values on each side. More would be steadier, but less local.
_NEIGHBOURS = 3


@stored_as("rounding")
@dataclass(frozen=True)
class Rounding:
    """How durations were rounded, as declared or as their ties show. By default they were not."""

    step: float = 0.0  #: the width of a rounding interval; 0 if the values lie on no lattice
    direction: str = "none"
    upto: float = np.inf  #: larger values are exact
    typical_gap: float = 0.0  #: between neighbouring values, where most events are tied
    heaps: FloatArray = field(default_factory=lambda: np.empty(0))  #: the tied values
    heap_widths: FloatArray = field(default_factory=lambda: np.empty(0))

    def interval(self, times: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The lower and upper ends of each value's rounding interval, which stops at 0."""
        if self.direction == "none":
            return times, times
        below = self.step * PROPORTION_BELOW[self.direction]
        return np.maximum(times - below, 0), times + (self.step - below)

    def intervals_of(self, rows: Rows) -> tuple[FloatArray, FloatArray]:
        """Those of the rows' times: each row's own, if it was declared with one."""
        if rows.rounded_from is None or self.direction == "none":
            return self.interval(rows.time)
        return rows.rounded_from, rows.rounded_to

    def __str__(self) -> str:
        way = "to the nearest" if self.direction == "nearest" else f"{self.direction} to a step of"
        return f"rounded {way} {self.step:g}"

    def midpoints(self, times: FloatArray) -> FloatArray:
        if self.direction == "none":
            return times
        middle = times + self.step * (0.5 - PROPORTION_BELOW[self.direction])
        return np.maximum(middle, self.step / 4)

    def width_at(self, times: FloatArray) -> FloatArray:
        """The width of each value's rounding interval, which is larger at a heap."""
        width = np.full(times.size, self.step)
        if self.heaps.size:
            times = snap(times, self.heaps)
            nearest = np.minimum(np.searchsorted(self.heaps, times), self.heaps.size - 1)
            width = np.where(self.heaps[nearest] == times, self.heap_widths[nearest], width)
        return width

    @property
    def spacing(self) -> float:
        return max(self.step, self.typical_gap)

    def spread(
        self, midpoints: FloatArray, mass: FloatArray, deviation: float
    ) -> tuple[FloatArray, FloatArray]:
        """Divide each interval's mass among points across it, sloping as its neighbours do.

        A kernel whose standard `deviation` is not well above the step can tell an interval from
        its midpoint. At 0 it would mistake the empty half of one for a density that rises.
        """
        pieces = int(np.clip(np.ceil(6 * self.step / deviation - 1e-6), 1, 32))
        if pieces == 1:
            return midpoints, mass
        width = np.minimum(self.step, 2 * midpoints)
        density, tilt = mass / width, np.zeros_like(mass)
        if midpoints.size > 1:
            slope = np.gradient(
                density, midpoints, axis=1, edge_order=2 if midpoints.size > 2 else 1
            )
            np.divide(slope * width, density, out=tilt, where=mass > 0)
        within = (np.arange(pieces) + 0.5) / pieces - 0.5
        parts = (1 + np.clip(tilt, -2, 2)[..., np.newaxis] * within) / pieces
        atoms = (midpoints[:, np.newaxis] + width[:, np.newaxis] * within).ravel()
        by_time = np.argsort(atoms, kind="stable")
        return atoms[by_time], (mass[..., np.newaxis] * parts).reshape(len(mass), -1)[:, by_time]


def off_lattice(values: FloatArray, step: FloatArray | float) -> BoolArray:
    steps = values / step
    return np.abs(steps - np.round(steps)) > _LATTICE_TOLERANCE * np.maximum(steps, 1)


def lone_recurrence_times(rows: Rows, *, misreported: bool) -> tuple[BoolArray, BoolArray]:
    """The rows with only an exact backward time, and those with only an exact forward time."""
    return (
        ~rows.followed & (rows.entry == rows.entry_upper) & (not misreported),
        rows.onset_unknown & (rows.forward == rows.forward_upper),
    )


def widen_recurrence_times(
    cohort: ParsedCohort, rounding: Rounding, *, misreported: bool
) -> ParsedCohort:
    """Replace each of those times by its rounding interval."""
    if rounding.direction == "none":
        return cohort
    kinds = lone_recurrence_times(cohort, misreported=misreported)
    backward, forward = (kind & (cohort.time <= rounding.upto) for kind in kinds)
    lower, upper = rounding.interval(cohort.time)
    coded = cohort.top_coded & ~cohort.followed & (cohort.time <= rounding.upto)
    return replace(
        cohort,
        time=np.where(backward | forward | coded, lower, cohort.time),
        entry=np.where(backward | coded, lower, cohort.entry),
        entry_upper=np.where(backward, upper, cohort.entry_upper),
        forward=np.where(forward, lower, cohort.forward),
        forward_upper=np.where(forward, upper, cohort.forward_upper),
    )


def _tally_events(sample: Sample) -> tuple[FloatArray, FloatArray]:
    times = sample.time[sample.event]
    starts = run_starts(times)
    return times[starts], totals_of_runs(sample.count[sample.event], starts)


def detect_rounding(sample: Sample, resolution: float = 0.0, *, rounded: bool = False) -> Rounding:
    """Find the lattice and the heaps in the tied events. A declared `resolution` is the lattice.

    Without ties there is no sign of rounding, so a lattice is sought only if known `rounded`.
    """
    values, count = _tally_events(sample)
    tied = count >= 2
    gaps, step = np.diff(values), resolution
    if not step and gaps.size and (rounded or tied.any()):
        step = _lattice_step(values, gaps)
    if not gaps.size or not tied.any():
        return Rounding(step)
    nearest_gap = np.minimum(np.append(gaps, np.inf), np.insert(gaps, 0, np.inf))
    by_gap = np.flatnonzero(tied)[order_of(nearest_gap[tied])]
    short_of_half = count.sum() / 2 - count[~tied].sum()
    middle = by_gap[np.searchsorted(np.cumsum(count[by_gap]), short_of_half)]
    typical_gap = float(nearest_gap[middle]) if short_of_half > 0 else 0.0

    # A heap is as wide as the stretch that would hold its subjects at its neighbours' density.
    cell = np.gradient(values)
    padded = np.pad(count / cell, _NEIGHBOURS, mode="reflect")
    around = sliding_window_view(padded, 2 * _NEIGHBOURS + 1)[tied]
    widths = count[tied] / np.median(np.delete(around, _NEIGHBOURS, axis=1), axis=1)
    widths = np.minimum(widths, np.minimum(values[tied], values[-1] - values[0]))
    widths = np.maximum(widths, np.maximum(nearest_gap[tied], step))
    return Rounding(step, typical_gap=typical_gap, heaps=values[tied], heap_widths=widths)


def _lattice_step(values: FloatArray, gaps: FloatArray) -> float:
    multiples = values / gaps.min()
    if multiples[-1] > 1e7 or np.abs(multiples - np.round(multiples)).max() > 1e-3:
        return 0.0
    return float(values[-1] / np.round(multiples[-1]))


def guess_direction(sample: Sample, step: float, heaping: FloatArray, first: float = 0.0) -> str:
    """Tell the direction of rounding from how many recurrence times are 0, or at the `first` that
    could be sampled.

    Their density is highest at 0. Rounding down puts a whole interval's count there, rounding to
    the nearest value half of one, and rounding up none. Heaping to these steps empties the next
    few values, so their rate of decay is then taken from whole steps.
    """
    values, count = _tally_events(sample)
    values = np.maximum(values - first, 0)
    counts = np.bincount(np.minimum(np.round(values / step), 5).astype(int), count, minlength=6)
    if max(counts[0], counts[1]) < _MIN_TO_GUESS:
        return "nearest"
    if counts[0] == 0:
        return "up"
    decay = np.clip(counts[2:5].sum() / max(counts[1:4].sum(), 1), 0.05, 1)
    if heaping.size:
        ends = np.array([step / 2, 1.5 * heaping[0], 3.5 * heaping[0]])
        near, far = (np.histogram(values, ends, weights=count)[0] + 0.5) / np.diff(ends)
        decay = min(far / near, 1) ** (2 * step / (ends[2] - ends[0]))
    if_down, if_nearest = 1 / decay, 1 / (np.sqrt(decay) + decay)
    return "down" if counts[0] > counts[1] * np.sqrt(if_down * if_nearest) else "nearest"


def recurrence_rounding(
    sample: Sample, direction: str, resolution: float, heaping: FloatArray
) -> Rounding:
    """The rounding of recurrence times, under the `rounding` argument of their estimators."""
    rounding = detect_rounding(sample, resolution, rounded=direction not in ("auto", "none"))
    if direction == "none":
        return rounding
    if resolution:  # intervals arrive as their midpoints
        direction = "nearest"
    elif direction == "auto":
        first, step = sample.window[0].min(), rounding.step
        direction = guess_direction(sample, step, heaping, first) if step else "none"
    elif not rounding.step:
        raise ValueError(
            f"`rounding={direction!r}` needs times that are multiples of one step, and "
            "these are not. Use 'auto' or 'none'."
        )
    return replace(rounding, direction=direction)


def rounding_behind_zeros(
    cohort: ParsedCohort, heaping: FloatArray, *, misreported: bool
) -> Rounding:
    """The rounding that explains several recurrence times of exactly 0, if there are several.

    Taken as exact, they would reward a likelihood without bound for a curve that plunges at 0.
    """
    alone = np.logical_or(*lone_recurrence_times(cohort, misreported=misreported))
    rows = cohort.only(alone & cohort.has_weight)
    if not rows.time.any():
        return Rounding()
    sample = Sample.of_durations(rows.time, True, rows)
    step = detect_rounding(sample).step
    first = float(np.min(rows.window[0] * ~rows.followed)) * bool(step)  # a window moves the zeros
    if (zeros := rows.count[rows.time == first].sum()) < 2:
        _warn_if_rounded_up(sample, step)
        return Rounding()
    if not step:
        rounding = Rounding(float(sample.time[sample.time > 0][0]), "down", upto=0.0)
        how = f"They are read as lying below the next value, {rounding.step:.3g}"
    else:
        down = guess_direction(sample, step, heaping, first) == "down"
        rounding = Rounding(step, "down" if down else "nearest")
        how = f"All are read as {rounding}"
    if not step or zeros >= thresholds.NOTABLE_PROPORTION * sample.size:
        warn(
            f"{zeros:.0f} recurrence times are exactly {first:g}. {how}, which is a guess that "
            "moves the whole curve. Declare it with `as_cohort(..., resolution=, rounding=)`.",
            RoundingWarning,
        )
    return rounding


def _warn_if_rounded_up(sample: Sample, step: float) -> None:
    """With no zeros the times can be fitted as they stand, so they are."""
    coarse = sample.mass[sample.time <= 1.5 * step].sum() >= 2 * thresholds.NOTABLE_PROPORTION
    if step and coarse and guess_direction(sample, step, np.empty(0)) == "up":
        warn(
            f"The recurrence times are all multiples of {step:g}, and none is 0. They are taken as "
            "exact. If they were rounded up, that makes the curve too high: declare it with "
            "`as_cohort(..., resolution=, rounding='up')`.",
            RoundingWarning,
        )
