"""From the rows that were read to the sample that is fitted or tested."""

from dataclasses import replace

import numpy as np
import pandas as pd

from recsurv._arguments import check_number
from recsurv._typing import BoolArray
from recsurv._warnings import DataWarning, warn
from recsurv.cohort.checks import name_rows
from recsurv.cohort.observations import Observations
from recsurv.numerics.sample import TIE_TOLERANCE, Sample, canonical

_PILE = 3  # times as many at 0 as at any other entry


def as_rows(observations: Observations) -> Sample:
    """The observations as numerics take them, still in the caller's order."""
    return Sample(
        time=observations.time,
        event=observations.event,
        entry=observations.entry,
        incident=observations.incident,
        weight=observations.sampling_weight,
        count=observations.frequency,
    )


def read_guard(name: str, value: float | None) -> float:
    """Check `start` or `min_at_risk`. Leaving one out is the same as giving 0."""
    if value is not None:
        check_number(name, value, 0, closed=True)
    return float(value or 0)


def gone_by(rows: Sample, start: float) -> BoolArray:
    """The rows that a curve given survival to `start` says nothing of."""
    return rows.time <= (start * (1 + TIE_TOLERANCE) if start > 0 else -np.inf)


def warn_of_no_time_at_risk(never: BoolArray, index: pd.Index) -> None:
    if never.any():
        warn(
            f"`time` equals `entry` in {name_rows(never, index)}. With no time at risk, such rows "
            "are in no risk set, and are left out.",
            DataWarning,
        )


def rows_at_risk(observations: Observations, start: float = 0.0) -> Sample:
    """The rows as risk sets from `start` on see them: any that is in none has a count of 0.

    A warning names those that never had time at risk.
    """
    rows = as_rows(observations)
    never, early = rows.never_at_risk & (rows.count > 0), gone_by(rows, start)
    warn_of_no_time_at_risk(never, observations.index)
    if early.all():
        raise ValueError(
            f"There are no events after `start={start:g}`, and nobody at risk: the last exit is "
            f"at {rows.time.max():g}."
        )
    count = np.where(never | early, 0.0, rows.count)
    return replace(rows, entry=np.maximum(rows.entry, start), count=count)


def zeros_pile_up(rows: Sample, zero: BoolArray, others: BoolArray, index: pd.Index) -> bool:
    """Whether the entries of 0 are too many to be short backward times that were rounded."""
    ties = np.bincount(np.unique(rows.entry[others], return_inverse=True)[1], rows.count[others])
    if rows.count[zero].sum() <= _PILE * ties.max(initial=0):
        return False
    warn(
        f"`entry` is 0 in {name_rows(zero, index)}, far more often than a cross-section would "
        "give. Such rows are taken to be incident cases. Say which are with `prevalent`.",
        DataWarning,
    )
    return True


def sample_to_fit(rows: Sample, *, needs_events: bool = True, start: float = 0.0) -> Sample:
    """The canonical sample, if there is anything in it to fit."""
    refuse_if_empty(rows, needs_events=needs_events, start=start)
    return canonical(rows)


def refuse_if_empty(rows: Sample, *, needs_events: bool, start: float) -> None:
    counted = rows.counted
    if not counted.any():
        raise ValueError("There is nothing to fit: every row has zero weight or was left out.")
    if needs_events and not rows.event[counted].any():
        if start and rows.event.any():
            raise ValueError(f"There are no events after `start={start:g}`.")
        raise ValueError(
            "There are no events, so there is nothing to go on. Flags are 1 for an event and 0 "
            "for censoring; check `event`, `y` and `event_values`."
        )
