"""Whatever a cohort records of each subject's time line, gaps included."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from recsurv._typing import BoolArray, FloatArray
from recsurv.cohort import durations, tables
from recsurv.cohort.midpoints import take_midpoints
from recsurv.cohort.reader import Options, Reading


@dataclass(frozen=True)
class FollowUp:
    """One value per row. A duration that was not recorded is NaN."""

    entry: FloatArray
    forward: FloatArray
    event: BoolArray
    weight: FloatArray  #: the frequency times the sampling weight


def read_follow_up(frame: pd.DataFrame) -> FollowUp:
    size = len(frame)
    positions = tables.find_columns(frame, {})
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
    weight = columns.get("frequency", ones) * columns.get("sampling_weight", ones)
    return FollowUp(entry, forward, columns.get("event", ones) == 1, weight)
