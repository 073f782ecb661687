"""The argument `onset_growth`: the r in an onset rate that follows exp(r x calendar time)."""

from typing import Any

import numpy as np

from recsurv._utils.arguments import is_number, is_word
from recsurv._utils.typing import FloatArray

#: The onset rate may change by the exponential of this over the span of the data, and no more.
MAX_LOG_CHANGE = 100.0
CANNOT_IDENTIFY = (
    "These rows cannot identify the onset rate's growth: a faster growth with longer lifetimes "
    "would fit them just as well. That takes onsets with follow-up. Give `onset_growth` as a "
    "number, from a register or other counts of onsets, or use `sensitivity` to see how the result "
    "moves over a range of it."
)


def read_growth(value: Any, *, can_estimate: bool = True) -> float | None:
    """The known rate; or None, if it is to be estimated."""
    if is_word(value, "estimate"):
        if not can_estimate:
            raise ValueError(f"`onset_growth='estimate'` is refused. {CANNOT_IDENTIFY}")
        return None
    if not is_number(value):
        other = ", or 'estimate'" * can_estimate
        raise ValueError(
            f"`onset_growth` must be a finite number, per unit of time{other}; got {value!r}."
        )
    return float(value)


def refuse_implausible(growth: float, backward: FloatArray, durations: FloatArray) -> None:
    """Growth makes a long backward time all but impossible, and decline any long duration."""
    longest = float(np.nanmax(backward if growth > 0 else durations, initial=0))
    if abs(growth) * longest > MAX_LOG_CHANGE:
        raise ValueError(
            f"By `onset_growth={growth:g}`, the onset rate changes by a factor of "
            f"exp({abs(growth) * longest:.0f}) over a duration of {longest:g}, which is too fast. "
            "Give it per unit of the data's time: 5% a year is 0.05 / 365 for durations in days."
        )


def decline_too_fast(growth: float, why: str, remedy: str) -> ValueError:
    return ValueError(
        f"An `onset_growth` of {growth:.3g} is a decline too fast for {why}. Onsets were then so "
        "much more frequent long ago that the population is finite only if the hazard stays above "
        f"{abs(growth):.3g} in the tail. {remedy}"
    )
