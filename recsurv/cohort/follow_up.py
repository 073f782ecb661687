"""Whatever a cohort records of each subject's time line, gaps included."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from recsurv._typing import BoolArray, FloatArray
from recsurv.cohort import durations, tables
from recsurv.cohort.midpoints import take_midpoints
from recsurv.cohort.observations import read_events, read_frequencies
from recsurv.cohort.reader import Options, Reading


@dataclass(frozen=True)
class FollowUp:
    """One value per row. A duration that was not recorded is NaN."""

    entry: FloatArray
    forward: FloatArray
    event: BoolArray
    incident: BoolArray  #: marked as such
    marked: bool  #: there is a `prevalent` column
    truncated: BoolArray  #: on the right
    frequency: FloatArray
    sampling_weight: FloatArray
    index: pd.Index

    @property
    def weight(self) -> FloatArray:
        return self.frequency * self.sampling_weight


def read_follow_up(frame: pd.DataFrame, y: Any = None, sample_weight: Any = None) -> FollowUp:
    size = len(frame)
    positions = tables.find_columns(frame, {})
    if y is None:
        tables.warn_of_unread_events(frame, positions)
    reading = Reading(frame, positions, Options())
    columns, unknown, ones = reading.columns, np.full(size, np.nan), np.ones(size)
    take_midpoints(columns, "time", reading.checks)
    if not {"entry", "forward", "prevalent"} & columns.keys():  # an incident cohort
        columns["entry"] = np.zeros(size)
        durations.complete_durations(columns, reading.checks)
    entry, forward = columns.get("entry", unknown), columns.get("forward", unknown)
    reading.checks.reject(
        np.isnan(entry) & np.isnan(forward),
        "`entry` and `forward` are missing",
        "A `time` alone does not show when a prevalent case was recruited. Remove those rows.",
    )
    return FollowUp(
        entry,
        forward,
        event=read_events(columns, y, reading.checks),
        incident=durations.incident_rows(columns, size),
        marked="prevalent" in columns,
        truncated=np.isfinite(np.fmin(*(columns.get(r, unknown) for r in ("max_time", "cutoff")))),
        frequency=read_frequencies(columns, sample_weight, reading.checks),
        sampling_weight=columns.get("sampling_weight", ones),
        index=frame.index,
    )
