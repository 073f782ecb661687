"""What an absent entry means, and what an entry of 0 means. No other module decides either.

A table that says nothing about recruitment holds incident cases, unless the estimator takes
plain lifetimes as length-biased. An entry of 0 may be an incident case, a short backward time
that was rounded, or an onset that was reported late. A `prevalent` column settles both questions.
"""

from dataclasses import replace
from typing import TypeVar

import numpy as np

from recsurv._data.cohort import ParsedCohort, Rows
from recsurv._data.durations import Columns, marked_incident
from recsurv._data.observation import ObservationModel
from recsurv._utils.typing import BoolArray
from recsurv._utils.warnings import DataWarning, warn

_RECRUITMENT_COLUMNS = {"entry", "backward_lower", "forward", "forward_lower", "recruitment"}
#: Zeros are incident cases once they outnumber every other entry by this factor. A smaller one
#: would mistake the rounded entries of a steep curve for them, and a larger one miss small groups.
_EXCESS_OF_ZEROS = 3

_AnyRows = TypeVar("_AnyRows", bound=Rows)


def records_recruitment(columns: Columns) -> bool:
    return bool(columns.keys() & _RECRUITMENT_COLUMNS)


def incident_rows(columns: Columns, size: int, *, length_biased: bool) -> BoolArray:
    """The rows that are incident cases by the table's columns alone."""
    if length_biased or "prevalent" in columns or records_recruitment(columns):
        return marked_incident(columns, size)
    return np.ones(size, dtype=bool)


def _enters_at_zero(rows: Rows) -> BoolArray:
    return (rows.entry_upper == 0) & rows.followed if rows.has_intervals else rows.entry == 0


def read_zero_entries(cohort: ParsedCohort, observation: ObservationModel) -> ObservationModel:
    """Decide from the training rows whether an unmarked entry of 0 is an incident case."""
    zero = _enters_at_zero(cohort) & ~cohort.incident & cohort.has_weight
    if cohort.marks_prevalent or not zero.any():
        incident = observation.conditional and observation.error is None
    elif observation.error is not None and not zero[cohort.has_weight].all():
        incident = not observation.clips_late_onsets
    else:
        incident = observation.conditional or _zeros_are_in_excess(cohort, zero)
    return replace(observation, zero_entry_is_incident=incident)


def mark_incident(cohort: ParsedCohort, observation: ObservationModel) -> ParsedCohort:
    """Apply that decision to any rows."""
    if cohort.marks_prevalent or not observation.zero_entry_is_incident:
        return cohort
    return replace(cohort, incident=cohort.incident | _enters_at_zero(cohort))


def _zeros_are_in_excess(cohort: ParsedCohort, zero: BoolArray) -> bool:
    """Whether the entries of 0 are too many to be short backward times that were rounded."""
    others = cohort.entry > 0
    if cohort.has_intervals:
        others = (cohort.entry_upper > 0) & ~cohort.onset_unknown
    others &= cohort.has_weight
    value = np.unique(cohort.entry[others], return_inverse=True)[1]
    most_tied = np.bincount(value, cohort.count[others]).max(initial=0)
    if cohort.count[zero].sum() <= _EXCESS_OF_ZEROS * most_tied:
        return False
    warn(
        f"`entry` is 0 in {cohort.name_rows(zero)}, far more often than a cross-section would "
        "give. Such rows are taken to be incident cases. Say which are with `prevalent`.",
        DataWarning,
    )
    return True


# Deconvolution departs from the rule above in one way. Its error has no mass beyond its extreme
# quantiles, so where no report can be late, a prevalent case could not have an entry of 0 at all.
# Such a row is then incident even if it is marked as prevalent.


def read_reported_zeros(cohort: ParsedCohort, observation: ObservationModel) -> ObservationModel:
    """Decide the same for `DeconvolvedKDE`."""
    late = observation.error_quantiles.points[0] < 0 and not observation.redraws_late_onsets
    return replace(observation, zero_entry_is_incident=not (late and cohort.entry.any()))


def mark_reported_incident(rows: _AnyRows, observation: ObservationModel) -> _AnyRows:
    """Apply that decision to any rows."""
    incident = _enters_at_zero(rows) & (rows.incident | observation.zero_entry_is_incident)
    return replace(rows, incident=incident)
