"""Warnings about values that can be read, but may not mean what they seem to."""

import numpy as np

from recsurv._data.cohort import ParsedCohort
from recsurv._utils.typing import FloatArray
from recsurv._utils.warnings import DataWarning, warn

#: A value this many times the next lower one is probably a code. A smaller ratio would also flag
#: true long tails, and a larger one would miss 999 among values near 30.
_HUGE_GAP = 30


def warn_of_odd_values(cohort: ParsedCohort) -> None:
    """Warn of frequencies that are not counts, and of times like 999999."""
    frequency, time = cohort.count, cohort.time
    fractional = np.abs(frequency - np.round(frequency)) > 1e-6
    if fractional.any():
        warn(
            f"`frequency` or `sample_weight` is not a whole number in "
            f"{cohort.name_rows(fractional)}. These weights count subjects, and set "
            "the sample size. Survey weights belong in a `sampling_weight` column.",
            DataWarning,
        )
    if not _may_leap(time):
        return
    upper = np.sort(time[time >= np.median(time)])
    upper = upper[upper > 0]
    leaps = np.flatnonzero(upper[1:] > _HUGE_GAP * upper[:-1])
    if leaps.size:
        below, above = upper[leaps[0]], upper[leaps[0] + 1]
        warn(
            f"The value {above:.15g} is over {_HUGE_GAP} times the next lower one, {below:g}; see "
            f"{cohort.name_rows(time >= above)}. It is used as it stands. If it is a "
            "code for a missing value, remove it.",
            DataWarning,
        )


def _may_leap(time: FloatArray) -> bool:
    """With no sorting: a huge gap past the median leaves three powers of two in a row unused."""
    powers = time[time > 0].view(np.int64) >> 52  # a float's exponent
    used = np.bincount(powers)
    later = np.flatnonzero((used > 0) & (np.cumsum(used) >= powers.size - time.size / 2 - 1))
    return bool(np.any(np.diff(later) > 3))
