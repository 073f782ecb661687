"""Who is at risk when. Risk sets are (entry, time], and an entry of 0 is at risk at time 0."""

from dataclasses import replace

import numpy as np

from recsurv._data.cohort import ParsedCohort, Rows
from recsurv._data.sample import Sample
from recsurv._utils.arrays import sums_from
from recsurv._utils.sorting import TIE_TOLERANCE, run_starts
from recsurv._utils.typing import BoolArray, FloatArray, IntArray
from recsurv._utils.warnings import DataWarning, warn


def sum_yet_to_enter(sample: Sample, weights: FloatArray, entered: IntArray) -> FloatArray:
    """Sum each row of `weights` over the delayed entries, less the first `entered` of them."""
    return sums_from(weights.take(sample.late_in_order, 1)).take(entered, 1)


def sum_at_risk(sample: Sample, weights: FloatArray, times: FloatArray) -> FloatArray:
    """Sum each row of `weights` over the subjects with entry < t <= time, at each t."""
    at_risk = sums_from(weights)[:, np.searchsorted(sample.time, times)]
    if sample.entry.any():
        entered = np.searchsorted(sample.entry[sample.late_in_order], times)
        at_risk -= sum_yet_to_enter(sample, weights, entered)
    return at_risk


def total_at_risk(
    sample: Sample, weights: FloatArray, times: FloatArray, start: float
) -> FloatArray:
    """The same at any times, up to rounding error. Those present at `start` are at risk at it."""
    sample = replace(sample, entry=np.where(sample.entry > start, sample.entry, 0.0))
    totals = sum_at_risk(sample, weights[np.newaxis], times * (1 - TIE_TOLERANCE))[0]
    return np.where(times >= start * (1 - TIE_TOLERANCE), np.maximum(totals, 0), 0.0)


def span_at_risk(sample: Sample, least: float) -> tuple[float, float]:
    """The first and the last time with `least` subjects at risk; NaN if there are none."""
    entries, counts = sample.entry[sample.late_in_order], sample.count[np.newaxis]
    entries = np.append([0.0] * (entries.size < sample.entry.size), entries[run_starts(entries)])
    just_after = np.where(entries > 0, np.nextafter(entries, np.inf), 0.0)
    opens = entries[sum_at_risk(sample, counts, just_after)[0] >= least * (1 - 1e-9)]
    closes = sample.time[sum_at_risk(sample, counts, sample.time)[0] >= least * (1 - 1e-9)]
    return (float(opens[0]), float(closes[-1])) if opens.size else (np.nan, np.nan)


def spells(rows: Rows, times: FloatArray) -> tuple[IntArray, IntArray]:
    """Each row is at risk at `times[first:stop]`, of sorted times. Return `first` and `stop`."""
    first = np.where(rows.entry > 0, np.searchsorted(times, rows.entry, "right"), 0)
    return first, np.searchsorted(times, rows.time, "right")


def sum_over_spells(first: IntArray, stop: IntArray, values: FloatArray, size: int) -> FloatArray:
    """At each of `size` times, the sum of the values of the rows then at risk."""
    changes = np.bincount(stop, values, size + 1) - np.bincount(first, values, size + 1)
    return sums_from(changes[np.newaxis, 1:].astype(float))[0, :-1]


def drop_never_at_risk(cohort: ParsedCohort, never: BoolArray) -> ParsedCohort:
    """Give these rows a count of 0, with a warning. They keep their place for later messages."""
    if not (never := never & (cohort.count > 0)).any():
        return cohort
    warn(
        f"`time` equals `entry` in {cohort.name_rows(never)}. With no time at risk, such rows "
        "are in no risk set, and are left out.",
        DataWarning,
    )
    return replace(cohort, count=np.where(never, 0.0, cohort.count))


def rows_at_risk(
    cohort: ParsedCohort, start: float = 0.0, *, needs_events: bool = True
) -> ParsedCohort:
    """The rows as the risk sets from `start` on see them. One that is in none has a count of 0."""
    cohort, early = drop_never_at_risk(cohort, cohort.never_at_risk), cohort.exits_by(start)
    if early.all():
        raise ValueError(
            f"There are no events after `start={start:g}`, and nobody at risk: the last exit is "
            f"at {cohort.time.max():g}."
        )
    count = np.where(early, 0.0, cohort.count)
    cohort = replace(cohort, entry=np.maximum(cohort.entry, start), count=count)
    cohort.refuse_if_empty(needs_events=needs_events, start=start)
    return cohort
