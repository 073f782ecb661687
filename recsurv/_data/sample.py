"""The sample that is fitted: rows sorted once, with equal ones merged into counts.

Neither the order of the rows nor writing a repeat as a count changes a sample, so nothing
computed from it can depend on them. A resample is another vector of counts on the same rows.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from recsurv._data.cohort import Rows
from recsurv._utils.arrays import totals_by
from recsurv._utils.sorting import (
    TIE_TOLERANCE,
    group_equal,
    merge_near_ties,
    order_of,
    run_starts,
    search_in_order,
    snap,
    sort_with_order,
)
from recsurv._utils.state import stored_as
from recsurv._utils.typing import BoolArray, FloatArray, IntArray


@stored_as("sample")
@dataclass(frozen=True, kw_only=True)
class Sample(Rows):
    """Distinct rows in order of time. Without intervals, events come before tied censorings."""

    @classmethod
    def of_durations(cls, time: FloatArray, event: BoolArray | bool, rows: Rows) -> "Sample":
        """These durations as an incident sample, under the weights of `rows`."""
        everyone, zero = np.ones(time.size, dtype=bool), np.zeros(time.size)
        weights: Any = {"weight": rows.weight, "count": rows.count}
        return sort_and_merge(
            Rows(time=time, event=everyone & event, entry=zero, incident=everyone, **weights)
        )

    @property
    def ends_censored(self) -> bool:
        return not self.event[-1]

    @cached_property
    def late_in_order(self) -> IntArray:
        """The rows that enter after time 0, by entry."""
        late = np.flatnonzero(self.entry)
        return late[order_of(self.entry[late])]

    @cached_property
    def late_before(self) -> IntArray:
        """How many of those rows enter before each row's time."""
        return np.searchsorted(self.entry[self.late_in_order], self.time)


def sort_and_merge(rows: Rows) -> Sample:
    """Make a sample of rows in any order. Those with no weight are left out."""
    columns: Any = rows.columns
    sample = Sample(**columns).only(rows.has_weight)
    return _merge_intervals(sample) if rows.has_intervals else _merge_times(sample)


def _keys(columns: Mapping[str, np.ndarray]) -> list[np.ndarray]:
    """The one-dimensional columns in which two rows must agree to be merged."""
    compared = (column for name, column in columns.items() if name != "count")
    return [key for column in compared for key in np.atleast_2d(column.T)]


def _merge_intervals(rows: Sample) -> Sample:
    first, kind = group_equal(*_keys(rows.columns))
    weight, count = rows.weight[first], totals_by(kind, rows.count, first.size)
    return replace(rows.take(first), weight=weight / weight.max(), count=count)


def _merge_times(rows: Sample) -> Sample:
    """Times that differ by rounding error are tied, and an entry is tied with such a time too."""
    time, order = sort_with_order(rows.time)
    columns: Any = {"time": merge_near_ties(time)}
    columns |= {name: _reordered(c, order) for name, c in rows.columns.items() if name != "time"}
    columns["weight"] /= columns["weight"].max()
    rows = Sample(**columns)
    late, exits_before = _place_entries(rows.entry, rows.time)

    # Sorting on every column is slow, and only tied rows need it.
    same = np.append(False, rows.time[1:] == rows.time[:-1])
    tied = np.flatnonzero(same | np.roll(same, -1))
    keys = _keys({name: c[tied] for name, c in columns.items()} | {"event": ~rows.event[tied]})
    within = np.arange(tied.size)
    for key in (key for key in reversed(keys) if np.any(key != key[:1])):
        within = within[order_of(key[within])]
    starts = run_starts(*(key[within] for key in keys))
    first = tied[within[starts]]
    if tied.size:
        totals = np.add.reduceat(rows.count[tied[within]], starts)
        for column in columns.values():
            column[tied[starts]] = column[first]
        rows.count[tied[starts]] = totals
    kept = np.ones(time.size, dtype=bool)
    kept[tied], kept[tied[starts]] = False, True
    sample = rows.only(kept)
    if kept.all():  # the order of the entries is known already, but for the rows that moved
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
