"""Which rows an observation model can use, and what to tell the user of those that it cannot."""

from dataclasses import replace
from typing import Any

import numpy as np

from recsurv._data.cohort import NO_EVENTS, ParsedCohort
from recsurv._data.entry import mark_incident
from recsurv._data.follow_up import ONGOING_REMEDY
from recsurv._data.observation import ObservationModel
from recsurv._data.sample import Sample

_SET_SAMPLING = (
    "Such rows need to know how onsets came about. Set `sampling='stationary'` if their rate was "
    "constant, or give `entry_distribution`."
)


def usable_rows(cohort: ParsedCohort, observation: ObservationModel) -> ParsedCohort:
    """The rows as the likelihood reads them. It has no use for their dates."""
    undated: Any = dict.fromkeys(("origin", "may_be_instant", "onset_open"))
    cohort = mark_incident(replace(cohort, **undated), observation)
    _refuse_unusable(cohort, observation)
    return cohort


def _refuse_unusable(rows: ParsedCohort, observation: ObservationModel) -> None:
    if not observation.knows_onsets:
        rows.reject(
            rows.total_only,
            "`entry` (backward) is missing beside a `time`",
            f"{_SET_SAMPLING} If they are incident cases, mark them with `prevalent`.",
        )
        rows.reject(rows.onset_unknown, "`entry` (backward) is missing", _SET_SAMPLING)
        rows.reject(np.isinf(rows.entry_upper), "The backward time has no end", _SET_SAMPLING)
        rows.reject(
            ~rows.incident & ~rows.followed,
            "There is a backward time but no follow-up",
            f"{_SET_SAMPLING} {ONGOING_REMEDY}" if rows.followed.any() else _SET_SAMPLING,
        )
    rows.reject(
        rows.late_incident & ~observation.conditions_on_entry(rows),
        "`prevalent` is false, yet `entry` is above 0",
        "An incident case is followed from its onset. Correct such rows, or use "
        "`sampling='conditional'`, which allows anyone to enter late.",
    )
    rows.reject(
        rows.truncated & ~rows.followed,
        "There is right truncation but no exit",
        "A right-truncated sample holds only subjects whose exit came by the cutoff.",
    )
    if observation.error is None:
        return
    remedy = "Give `entry`, or remove `error`."
    rows.reject(
        rows.incident & (rows.entry_upper > 0),
        "An incident case has both an interval for its onset and `error`",
        "Widen the intervals to allow for the error, or give the onset as it was reported.",
    )
    bounded = (rows.time > rows.forward) | np.isfinite(np.minimum(rows.time_upper, rows.max_time))
    rows.reject(
        rows.onset_unknown & bounded & ~rows.total_only,
        "A misreported `time` or `max_time` stands beside a forward time, with no `entry`",
        remedy,
    )
    rows.reject(
        rows.total_only & observation.berkson,
        "Berkson's error has no reported onset to start from",
        remedy,
    )


def refuse_if_uninformative(sample: Sample) -> None:
    """Refuse a sample in which every lifetime could be longer than any other, or shorter."""
    if not sample.informative.any():
        raise ValueError(NO_EVENTS)
    if not sample.time.any():
        raise ValueError(
            "No lifetime is known to be above 0, so there is nothing to go on. The durations are "
            "all equal to 0, or all their intervals start there."
        )


def refuse_ambiguous_totals(rows: ParsedCohort) -> None:
    """Totals that all stop at one value may be a top class, which is not a loss to follow-up."""
    open_ = rows.total_only & ~rows.event & rows.has_weight
    if rows.has_event_flags or not open_.any() or rows.time[open_].min() < rows.time.max():
        return
    rows.reject(
        open_,
        "A length-biased `time` has no upper end",
        "Add an `event` column: 1 if the lifetime was complete but is only known to be this long "
        "or longer, and 0 if follow-up ended there. The two have different likelihoods.",
    )
