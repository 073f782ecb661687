"""A sample in canonical form: sorted once, with equal rows merged into counts.

Neither the order of the rows nor writing a repeat as a count changes this form, so nothing
computed from it can depend on them. A resample is another vector of counts on the same rows.
"""

from dataclasses import dataclass, fields, replace
from typing import Self

import numpy as np

from recsurv._state import stored_as
from recsurv._typing import BoolArray, FloatArray, IntArray

#: Times whose relative difference is below this are equal but for rounding error.
TIE_TOLERANCE = 1e-10


@stored_as("sample")
@dataclass(frozen=True)
class Sample:
    """Distinct rows in order of time, events before censorings."""

    time: FloatArray
    event: BoolArray
    entry: FloatArray
    incident: BoolArray
    weight: FloatArray  #: each subject's sampling weight
    count: FloatArray  #: the number of subjects that the row stands for

    @property
    def size(self) -> float:
        return float(self.count.sum())

    @property
    def mass(self) -> FloatArray:
        """Each row's share of the weighted sample."""
        total = self.count * self.weight
        return total / total.sum()

    @property
    def effective_size(self) -> float:
        """Kish's size: that of an unweighted sample whose mean is as precise."""
        return float(1 / np.sum(self.mass**2 / self.count))

    @property
    def counted(self) -> BoolArray:
        """The rows that weigh something."""
        return (self.count > 0) & (self.weight > 0)

    @property
    def surveyed(self) -> bool:
        """Whether sampling weights differ. In canonical form, equal ones are all 1."""
        return bool(np.any(self.weight != 1))

    @property
    def censored(self) -> BoolArray:
        return ~self.event

    @property
    def exact(self) -> BoolArray:
        """The rows with one entry, and one time of an event or of censoring."""
        return ~np.isnan(self.entry)

    @property
    def ends_censored(self) -> bool:
        return not self.event[-1]

    @property
    def never_at_risk(self) -> BoolArray:
        """The rows that leave as they enter. An entry of 0 is at risk at time 0."""
        return (self.entry > 0) & (self.time - self.entry <= 2 * TIE_TOLERANCE * self.time)

    def as_counts(self, subjects: FloatArray) -> np.ndarray:
        """Numbers of subjects as integers, unless frequencies are fractional."""
        return subjects if np.any(self.count % 1) else np.rint(subjects).astype(np.int64)

    def take(self, rows: BoolArray | IntArray | slice) -> Self:
        return type(self)(*(getattr(self, field.name)[rows] for field in fields(self)))


def run_starts(*columns: np.ndarray) -> IntArray:
    """Where each run of equal rows begins."""
    changed = np.zeros(columns[0].size, dtype=bool)
    changed[:1] = True
    for column in columns:
        changed[1:] |= column[1:] != column[:-1]
    return np.flatnonzero(changed)


def sums_from(values: FloatArray) -> FloatArray:
    """Along the last axis, entry k is the sum of entries k onwards; one more entry holds 0."""
    sums = np.zeros((*values.shape[:-1], values.shape[-1] + 1))
    np.cumsum(values[..., ::-1], axis=-1, out=sums[..., -2::-1])
    return sums


def totals_by(group: IntArray, values: FloatArray, size: int) -> FloatArray:
    return np.bincount(group, values, size).astype(float, copy=False)


def _merge_near_ties(ordered: FloatArray) -> FloatArray:
    apart = np.diff(ordered, prepend=-np.inf) > TIE_TOLERANCE * ordered
    return np.maximum.accumulate(np.where(apart, ordered, -np.inf))


def snap(values: FloatArray, targets: FloatArray) -> FloatArray:
    """Move each value that equals one of the sorted `targets` but for rounding error onto it."""
    if targets.size == 0:
        return values
    nearest = np.searchsorted(targets, values * (1 - 2 * TIE_TOLERANCE))
    target = targets[np.minimum(nearest, targets.size - 1)]
    return np.where(np.abs(target - values) <= TIE_TOLERANCE * target, target, values)


def with_ties_merged(rows: Sample) -> Sample:
    """The rows in their own order, with times that differ by rounding error made equal."""
    order, time = np.argsort(rows.time), np.empty(rows.time.size)
    time[order] = _merge_near_ties(rows.time[order])
    return replace(rows, time=time, entry=snap(rows.entry, time[order]))


def canonical(rows: Sample) -> Sample:
    """Sort and merge rows given in any order. Those that weigh nothing are left out."""
    kept = np.flatnonzero(rows.counted)
    rows = rows.take(kept[np.argsort(rows.time[kept])])
    time = _merge_near_ties(rows.time)
    entry = snap(rows.entry, time) if rows.entry.any() else rows.entry

    # Sorting on every column is slow, and only tied rows need it.
    order = np.arange(time.size)
    tied = np.flatnonzero((np.diff(time, prepend=-1) == 0) | (np.diff(time, append=-1) == 0))
    keys = (rows.weight, rows.incident, entry, ~rows.event, time)
    order[tied] = tied[np.lexsort([key[tied] for key in keys])]

    starts = run_starts(*(key[order] for key in keys))
    first = order[starts]
    weight = rows.weight[first]
    return Sample(
        time=time[first],
        event=rows.event[first],
        entry=entry[first],
        incident=rows.incident[first],
        weight=weight / weight.max(),
        count=np.add.reduceat(rows.count[order], starts),
    )


def weighted_quantile(
    values: FloatArray, mass: FloatArray, count: FloatArray, p: FloatArray | float
) -> FloatArray:
    """Quantiles of sorted values; with equal mass per subject, those of `numpy.quantile`."""
    half_subject = mass / np.maximum(count, 1) / 2
    upto = np.cumsum(mass)
    position = np.column_stack([upto - mass + half_subject, upto - half_subject]).ravel()
    wanted = position[0] + np.asarray(p) * (position[-1] - position[0])
    return np.interp(wanted, np.maximum.accumulate(position), np.repeat(values, 2))
