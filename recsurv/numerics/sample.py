"""A sample in canonical form: sorted once, with equal rows merged into counts.

Neither the order of the rows nor writing a repeat as a count changes this form, so nothing
computed from it can depend on them. A resample is another vector of counts on the same rows.
"""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Self

import numpy as np

from recsurv._state import stored_as
from recsurv._typing import BoolArray, FloatArray, IntArray
from recsurv.numerics.ordering import order_of, search_in_order, sort_with_order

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

    @cached_property
    def mass(self) -> FloatArray:
        """Each row's share of the weighted sample."""
        total = self.count * self.weight
        return total / total.sum()

    @cached_property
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

    @cached_property
    def late_in_order(self) -> IntArray:
        """The rows that enter after time 0, by entry."""
        late = np.flatnonzero(self.entry)
        return late[order_of(self.entry[late])]

    @cached_property
    def late_before(self) -> IntArray:
        """How many of those rows enter before each row's time."""
        return np.searchsorted(self.entry[self.late_in_order], self.time)

    def as_counts(self, subjects: FloatArray) -> np.ndarray:
        """Numbers of subjects as integers, unless frequencies are fractional."""
        return subjects if np.any(self.count % 1) else np.rint(subjects).astype(np.int64)

    def take(self, rows: BoolArray | IntArray | slice) -> Self:
        if isinstance(rows, np.ndarray) and rows.dtype == bool:
            rows = np.flatnonzero(rows)  # a mask would be searched again for each column
        return type(self)(*(getattr(self, field.name)[rows] for field in fields(self)))

    def only(self, rows: BoolArray) -> Self:
        """As `take`, but with no copy if that is every row."""
        return self if rows.all() else self.take(rows)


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


def totals_of_runs(values: FloatArray, starts: IntArray) -> FloatArray:
    """Along the last axis, the sum from each start to the next."""
    return values if starts.size == values.shape[-1] else np.add.reduceat(values, starts, axis=-1)


def totals_by(group: IntArray, values: FloatArray, size: int) -> FloatArray:
    return np.bincount(group, values, size).astype(float, copy=False)


def _merge_near_ties(ordered: FloatArray) -> FloatArray:
    """Each value takes that of the first in its run of near neighbours."""
    close = np.flatnonzero(np.diff(ordered) <= TIE_TOLERANCE * ordered[1:]) + 1
    heads = np.maximum.accumulate(np.where(np.diff(close, prepend=-1) > 1, close - 1, 0))
    merged = ordered.copy()
    merged[close] = ordered[heads]
    return merged


def snap(values: FloatArray, targets: FloatArray) -> FloatArray:
    """Move each value that equals one of the sorted `targets` but for rounding error onto it."""
    if targets.size == 0:
        return values
    nearest = np.searchsorted(targets, values * (1 - 2 * TIE_TOLERANCE))
    target = targets[np.minimum(nearest, targets.size - 1)]
    return np.where(np.abs(target - values) <= TIE_TOLERANCE * target, target, values)


def with_ties_merged(rows: Sample) -> Sample:
    """The rows in their own order, with times that differ by rounding error made equal."""
    (ordered, order), time = sort_with_order(rows.time), np.empty(rows.time.size)
    time[order] = _merge_near_ties(ordered)
    return replace(rows, time=time, entry=snap(rows.entry, time[order]))


def canonical(rows: Sample) -> Sample:
    """Sort and merge rows given in any order. Those that weigh nothing are left out."""
    rows = rows.only(rows.counted)
    time, order = sort_with_order(rows.time)
    time, entry = _merge_near_ties(time), _reordered(rows.entry, order)
    late, exits_before = _place_entries(entry, time)
    others = (_reordered(column, order) for column in (rows.incident, rows.weight, rows.count))
    incident, weight, count = others
    rows = Sample(time, rows.event[order], entry, incident, weight / weight.max(), count)

    # Sorting on every column is slow, and only tied rows need it.
    same = np.append(False, time[1:] == time[:-1])
    tied = np.flatnonzero(same | np.roll(same, -1))
    keys = [rows.weight[tied], incident[tied], entry[tied], ~rows.event[tied], time[tied]]
    within = np.arange(tied.size)
    for key in (key for key in keys if np.any(key != key[:1])):
        within = within[order_of(key[within])]
    starts = run_starts(*(key[within] for key in keys))
    first = tied[within[starts]]
    for column in (rows.event, entry, incident, rows.weight):
        column[tied[starts]] = column[first]
    if tied.size:
        count[tied[starts]] = np.add.reduceat(count[tied[within]], starts)
    kept = np.ones(time.size, dtype=bool)
    kept[tied], kept[tied[starts]] = False, True
    sample = rows.only(kept)
    if kept.all():  # the entries' order is known already, but for the rows that moved
        place = np.arange(time.size)
        place[first] = tied
        vars(sample)["late_in_order"] = place[late]
        vars(sample)["late_before"] = np.bincount(exits_before, None, time.size + 1)[:-1].cumsum()
    return sample


def _place_entries(entry: FloatArray, time: FloatArray) -> tuple[IntArray, IntArray]:
    """Snap `entry` to the sorted times, in place.

    Return the rows that enter late, by entry, and how many times are at or before each of those.
    """
    ordered, late = sort_with_order(entry)
    prompt = np.searchsorted(ordered, 0, "right")
    ordered, late = ordered[prompt:], late[prompt:]
    place = search_in_order(time, ordered * (1 - 2 * TIE_TOLERANCE))
    near = np.flatnonzero(time.take(place, mode="clip") <= ordered * (1 + 2 * TIE_TOLERANCE))
    entry[late[near]] = snapped = snap(ordered[near], time)
    place[near] = np.searchsorted(time, snapped, "right")
    return late, place


def _reordered(column: np.ndarray, order: IntArray) -> np.ndarray:
    """Many columns hold one value, and copying is faster than fetching at random."""
    return column.copy() if np.all(column == column[0]) else column[order]


def weighted_quantile(
    values: FloatArray, mass: FloatArray, count: FloatArray, p: FloatArray | float
) -> FloatArray:
    """Quantiles of sorted values; with equal mass per subject, those of `numpy.quantile`."""
    upto = np.cumsum(mass)

    def positions(rows: IntArray) -> FloatArray:
        """Those of each row's first and last subject."""
        half_subject = mass[rows] / np.maximum(count[rows], 1) / 2
        ends = upto[rows] - mass[rows] + half_subject, upto[rows] - half_subject
        return np.maximum.accumulate(np.column_stack(ends).ravel())

    first, last = positions(np.array([0, values.size - 1]))[[0, -1]]
    wanted = first + np.asarray(p) * (last - first)
    near = np.add.outer(np.searchsorted(upto, wanted), [-1, 0, 1])
    near = np.unique(np.clip(near, 0, values.size - 1))
    return np.interp(wanted, positions(near), np.repeat(values[near], 2))
