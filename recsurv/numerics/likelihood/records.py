"""Rows that give each duration as a range, which may be one point or have no end."""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import TypeVar

import numpy as np

from recsurv._state import stored_as
from recsurv._typing import BoolArray, FloatArray, IntArray
from recsurv.numerics.ordering import order_of
from recsurv.numerics.sample import Sample, totals_by


@stored_as("records")
@dataclass(frozen=True)
class Records(Sample):
    """`entry` and `time` are the least that each can be, so exact rows are a plain sample.

    The backward time, the forward time and their sum each lie in a range. An unknown onset is a
    backward time from 0 to infinity. For an incident case, the latest possible onset stands in
    for recruitment, so its forward time may be negative. `event` is false where the subject was
    last seen alive.
    """

    entry_upper: FloatArray
    forward: FloatArray
    forward_upper: FloatArray
    time_upper: FloatArray
    max_forward: FloatArray  #: right truncation on the calendar
    max_time: FloatArray  #: right truncation of the lifetime itself
    followed: BoolArray  #: anything was recorded of the exit

    @property
    def censored(self) -> BoolArray:
        return self.followed & ~self.event

    @property
    def onset_unknown(self) -> BoolArray:
        return (self.entry == 0) & np.isinf(self.entry_upper)

    @property
    def total_only(self) -> BoolArray:
        """Prevalent cases of which the whole duration is known, and not where it was cut."""
        bounded = (self.time > 0) | np.isfinite(self.time_upper)
        return self.onset_unknown & (self.forward == 0) & np.isinf(self.forward_upper) & bounded

    @property
    def truncated(self) -> BoolArray:
        return np.isfinite(self.max_time) | np.isfinite(self.max_forward)

    @property
    def exact(self) -> BoolArray:
        point = (self.time == self.time_upper) | ~self.event
        return (self.entry == self.entry_upper) & point & self.followed

    @cached_property
    def typical_time(self) -> FloatArray:
        """The middle of each lifetime's range, or failing that, of its one recurrence time."""
        alone = np.where(self.followed, self.entry + self.forward_upper, self.entry_upper)
        upper = np.where(np.isfinite(self.time_upper), self.time_upper, alone)
        return np.where(np.isfinite(upper), (self.time + upper) / 2, self.time)

    @property
    def telling(self) -> BoolArray:
        """The rows that speak against lifetimes without end."""
        ended = np.isfinite(np.minimum(self.time_upper, self.forward_upper))
        return ended | (~self.followed & np.isfinite(self.entry_upper))

    @cached_property
    def fitting_weight(self) -> FloatArray:
        """Each subject's weight, scaled so that the likelihood holds the effective size."""
        return self.weight * self.effective_size / (self.count @ self.weight)


@stored_as("subjects")
@dataclass(frozen=True)
class Subjects(Records):
    covariates: FloatArray  #: one row each

    @classmethod
    def of(cls, rows: Records, covariates: FloatArray) -> "Subjects":
        return cls(**{f.name: getattr(rows, f.name) for f in fields(rows)}, covariates=covariates)


R = TypeVar("R", bound=Records)


def group_equal(*columns: np.ndarray) -> tuple[IntArray, IntArray]:
    """One row of each distinct kind, in order of the first column, and each row's kind."""
    order = np.arange(columns[0].size)
    opens = order == 0  # a new kind begins here
    for column in (column for column in columns if np.any(column != column[:1])):
        values = column[order]
        if np.all(opens[1:] | (values[1:] == values[:-1])):
            continue
        # Only the rows that are tied so far need sorting.
        tied = np.flatnonzero(~(opens & np.append(opens[1:], True)))
        by_value = tied[order_of(values[tied])]
        kinds = np.cumsum(opens, dtype=np.min_scalar_type(np.count_nonzero(opens)))
        moved = by_value[np.argsort(kinds[by_value], kind="stable")]
        order[tied], values[tied] = order[moved], values[moved]
        opens[1:] |= values[1:] != values[:-1]
        if opens.all():
            break
    kind = np.empty(order.size, dtype=np.intp)
    kind[order] = np.cumsum(opens) - 1
    return np.minimum.reduceat(order, np.flatnonzero(opens)), kind


def merged(rows: R) -> R:
    """Sort the rows and merge equal ones. Those that weigh nothing are left out."""
    rows = rows.only(rows.counted)
    names = [field.name for field in fields(rows) if field.name != "count"]
    first, kind = group_equal(*(c for name in names for c in np.atleast_2d(getattr(rows, name).T)))
    weight = rows.weight[first]
    return replace(
        rows.take(first),
        weight=weight / weight.max(),
        count=totals_by(kind, rows.count, first.size),
    )
