"""Warnings of parsed values that are valid, but probably not what was meant."""

import numpy as np

from recsurv._data.cohort import ParsedCohort
from recsurv._data.missing_codes import is_code
from recsurv._data.weights import warn_of_survey_weights
from recsurv._utils.typing import FloatArray
from recsurv._utils.warnings import DataWarning, warn

#: A value this many times the next lower one is probably a code. A smaller ratio would also flag
#: true long tails, and a larger one would miss 999 among values near 30.
_HUGE_GAP = 30


def warn_of_odd_values(cohort: ParsedCohort) -> None:
    """Warn of frequencies that are not counts, and of a time far beyond all the others."""
    time = np.where(np.isnan(cohort.time) | (cohort.weight == 0), 0.0, cohort.time)
    keys = [time, np.nan_to_num(cohort.entry), cohort.event]
    warn_of_survey_weights(
        cohort.count, keys, cohort.index, named_frequency=not cohort.has_sample_weight
    )
    if not _may_leap(time):
        return
    upper = np.sort(time[time >= np.median(time[cohort.weight > 0])])
    upper = upper[upper > 0]
    leaps = np.flatnonzero(upper[1:] > _HUGE_GAP * upper[:-1])
    if leaps.size and not is_code(upper[leaps[0] + 1]):  # the reader has told of a usual code
        below, above = upper[leaps[0]], upper[leaps[0] + 1]
        warn(
            f"The value {above:.15g} is over {_HUGE_GAP} times the next lower one, {below:g}; see "
            f"{cohort.name_rows(time >= above)}. It is used as it stands. If it is a "
            "code for a missing value, declare it: `as_cohort(missing_values=)`.",
            DataWarning,
        )


def _may_leap(time: FloatArray) -> bool:
    """With no sorting: a huge gap past the median leaves three powers of two in a row unused."""
    powers = time[time > 0].view(np.int64) >> 52  # a float's exponent
    used = np.bincount(powers)
    later = np.flatnonzero((used > 0) & (np.cumsum(used) >= powers.size - time.size / 2 - 1))
    return bool(np.any(np.diff(later) > 3))
