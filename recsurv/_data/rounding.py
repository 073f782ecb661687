"""Rounding: the interval that a recorded duration stands for, and the ways to use that interval.

Estimators that take intervals get the whole of it. The others get its midpoint, or in the case of
the recurrence estimators, points across it.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from recsurv._data.cohort import ParsedCohort, Rows
from recsurv._utils.arrays import snap
from recsurv._utils.state import stored_as
from recsurv._utils.typing import BoolArray, FloatArray

ROUNDINGS = ("auto", "down", "nearest", "up", "none")

#: How much of the rounding interval lies below the recorded value.
PROPORTION_BELOW = {"down": 0.0, "nearest": 0.5, "up": 1.0}
_LATTICE_TOLERANCE = 1e-6  # single precision is off by that much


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
        below = self.step * PROPORTION_BELOW[self.direction]
        return np.maximum(times - below, 0), times + (self.step - below)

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


def describe(rounding: Rounding) -> str:
    """As in a sentence: "rounded down to a step of 1"."""
    way = (
        "to the nearest"
        if rounding.direction == "nearest"
        else f"{rounding.direction} to a step of"
    )
    return f"rounded {way} {rounding.step:g}"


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
    return replace(
        cohort,
        time=np.where(backward | forward, lower, cohort.time),
        entry=np.where(backward, lower, cohort.entry),
        entry_upper=np.where(backward, upper, cohort.entry_upper),
        forward=np.where(forward, lower, cohort.forward),
        forward_upper=np.where(forward, upper, cohort.forward_upper),
    )
