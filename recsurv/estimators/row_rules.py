"""Which rows a scheme can use, and what to tell the user of those that it cannot."""

from dataclasses import fields, replace

import numpy as np

from recsurv.cohort.checks import RowChecks
from recsurv.cohort.histories import Histories
from recsurv.intake import zeros_pile_up
from recsurv.numerics.likelihood.objective import ModelLikelihood
from recsurv.numerics.likelihood.records import R, Records
from recsurv.numerics.likelihood.scheme import Scheme

_SET_SAMPLING = (
    "Such rows need to know how onsets came about. Set `sampling='stationary'` if their rate was "
    "constant, or give `entry_distribution`."
)


def rows_of(histories: Histories, kind: type[R]) -> R:
    """The rows as numerics take them, still in the caller's order."""
    renamed = {"weight": "sampling_weight", "count": "frequency"}
    return kind(*(getattr(histories, renamed.get(f.name, f.name)) for f in fields(kind)))


def as_records(histories: Histories, *, zeros_are_incident: bool) -> Records:
    rows = rows_of(histories, Records)
    if histories.marked or not zeros_are_incident:
        return rows
    return replace(rows, incident=rows.incident | ((rows.entry_upper == 0) & rows.followed))


def zeros_are_incident(histories: Histories, scheme: Scheme) -> bool:
    """With no `prevalent` column, whether an entry of 0 marks a case that was followed from onset.

    It may also be a short backward time that was rounded, or an onset reported late.
    """
    rows = as_records(histories, zeros_are_incident=False)
    zero = (rows.entry_upper == 0) & rows.followed & ~rows.incident & rows.counted
    if histories.marked or not zero.any():
        return scheme.conditional and scheme.error is None
    if scheme.error is not None and not zero[rows.counted].all():
        return not scheme.misreporting.clips
    if scheme.conditional:
        return True
    others = (rows.entry_upper > 0) & ~rows.onset_unknown & rows.counted
    return zeros_pile_up(rows, zero, others, histories.index)


def refuse_unusable(rows: Records, histories: Histories, scheme: Scheme) -> None:
    checks, prevalent = RowChecks(histories.index), ~rows.incident
    if not scheme.knows_onsets:
        checks.reject(
            rows.total_only,
            "`entry` (backward) is missing beside a `time`",
            f"{_SET_SAMPLING} If they are incident cases, mark them with `prevalent`.",
        )
        checks.reject(rows.onset_unknown, "`entry` (backward) is missing", _SET_SAMPLING)
        checks.reject(np.isinf(rows.entry_upper), "The backward time has no end", _SET_SAMPLING)
        checks.reject(
            prevalent & ~rows.followed, "There is a backward time but no follow-up", _SET_SAMPLING
        )
    checks.reject(
        histories.delayed & ~scheme.conditions_on_entry(rows),
        "`prevalent` is false, yet `entry` is above 0",
        "An incident case is followed from its onset. Correct such rows, or use "
        "`sampling='conditional'`, which allows anyone to enter late.",
    )
    checks.reject(
        rows.truncated & ~rows.followed,
        "There is right truncation but no exit",
        "A right-truncated sample holds only subjects whose exit came by the cutoff.",
    )
    if scheme.error is None:
        return
    remedy = "Give `entry`, or remove `error`."
    checks.reject(
        rows.incident & (rows.entry_upper > 0),
        "An incident case has both an interval for its onset and `error`",
        "Widen the intervals to allow for the error, or give the onset as it was reported.",
    )
    bounded = (rows.time > rows.forward) | np.isfinite(np.minimum(rows.time_upper, rows.max_time))
    checks.reject(
        rows.onset_unknown & bounded & ~rows.total_only,
        "A misreported `time` or `max_time` stands beside a forward time, with no `entry`",
        remedy,
    )
    checks.reject(
        rows.total_only & scheme.berkson,
        "Berkson's error has no reported onset to start from",
        remedy,
    )


def refuse_impossible(likelihood: ModelLikelihood, histories: Histories) -> None:
    RowChecks(histories.index).reject(
        likelihood.impossible & likelihood.rows.counted,
        "No true durations could give the recorded ones",
        "Check any `error`, which is reported minus true duration in the unit of the data, and any "
        "`entry_distribution`. A length-biased `time` cannot be 0.",
    )


def refuse_if_uninformative(sample: Records) -> None:
    """Refuse a sample in which every lifetime could be longer than any other, or shorter."""
    if not sample.telling.any():
        raise ValueError(
            "There are no events, so there is nothing to go on. Flags are 1 for an event and 0 "
            "for censoring; check `event`, `y` and `event_values`."
        )
    if not sample.time.any():
        raise ValueError(
            "No lifetime is known to be above 0, so there is nothing to go on. The durations are "
            "all equal to 0, or all their intervals start there."
        )


def refuse_ambiguous_totals(rows: Records, histories: Histories) -> None:
    """Totals that all stop at one value may be a top class, which is not a loss to follow-up."""
    open_ = rows.total_only & ~rows.event & rows.counted
    if histories.has_flags or not open_.any() or rows.time[open_].min() < rows.time.max():
        return
    RowChecks(histories.index).reject(
        open_,
        "A length-biased `time` has no upper end",
        "Add an `event` column: 1 if the lifetime was complete but is only known to be this long "
        "or longer, and 0 if follow-up ended there. The two have different likelihoods.",
    )
