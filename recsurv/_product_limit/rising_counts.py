"""Warnings that recurrence times grow more frequent with length, which their density cannot do."""

import numpy as np
from scipy import special

from recsurv._data.heaping import Heaping
from recsurv._data.sample import Sample
from recsurv._product_limit.steps import Jumps
from recsurv._utils.arrays import make_decreasing
from recsurv._utils.typing import BoolArray, FloatArray
from recsurv._utils.warnings import ReliabilityWarning, warn

#: The critical value of sqrt(n) times the distance to the least concave majorant. A lower one
#: would detect weaker trends in the onset rate, but warn on more stationary samples.
_RISE_CRITICAL_VALUE = 2.0
#: The stretches from 0 that are examined hold these proportions of the exits. The first part of
#: each is compared with the rest, and is one of these fractions of its length.
_STRETCHES, _FIRST_PARTS = 0.6 ** np.arange(1, 10), np.array([1 / 2, 1 / 3, 1 / 5, 1 / 10, 1 / 20])
#: For each comparison. Together they warn of about one level density in three hundred.
_LEVEL = 2e-4
#: A smaller shortfall is not told of, however large the sample.
_SHORTFALL = 0.85
_MAX_ROWS_COMPARED = 20_000

_ADVICE = (
    "which recurrence times under a constant onset rate cannot do. Check that they run from or to "
    "recruitment, that short durations were recorded, and that the rate was constant; otherwise "
    "the curve is biased."
)


def warn_if_density_rises(jumps: Jumps, size: float, *, grouped: bool = False) -> bool:
    """Compare the distribution function with its least concave majorant, halfway up each jump;
    or at its top, if the times are the upper ends of groups. Return whether that warned.
    """
    if jumps.times.size < 3:
        return False
    times = np.concatenate([[0.0], jumps.times])
    cdf = np.concatenate([[0.0], np.cumsum(jumps.mass) - jumps.mass / 2 * (not grouped)])
    compared = slice(int(times[1] == 0), None, times.size // _MAX_ROWS_COMPARED + 1)
    gaps, rises = np.diff(times[compared]), np.diff(cdf[compared])
    concave = make_decreasing((rises / gaps)[np.newaxis], gaps)[0] * gaps
    distance = np.cumsum(concave - rises).max()
    if distance <= max(_RISE_CRITICAL_VALUE / np.sqrt(min(size, jumps.effective_size)), 0.05):
        return False
    warn(f"These durations grow more frequent with length, {_ADVICE}", ReliabilityWarning)
    return True


def warn_if_counts_rise(
    lower: FloatArray,
    upper: FloatArray,
    rows: Sample,
    ended: BoolArray,
    heaping: Heaping | None,
    origin: float = 0.0,
) -> None:
    """Compare the first part of a stretch from the `origin` with the rest, by a binomial test.

    The `ended` rows lie between these bounds, and are in order of time. One that may lie in the
    first part counts there, so that neither rounding nor censoring can raise a false alarm.
    """
    kept = np.flatnonzero(ended)[:_MAX_ROWS_COMPARED]
    lower, upper, weight = lower[kept], upper[kept], rows.weight[kept]
    mass = rows.count[kept] * weight
    if not mass.size:
        return
    total = np.cumsum(mass)
    ends = np.unique(upper[np.searchsorted(total, _STRETCHES * total[-1] * (1 - 1e-9))])
    if heaping is not None:
        sources = heaping.sources(lower, upper)
        lower, upper = sources[0].min(axis=0), sources[1].max(axis=0)
    if np.all(lower == upper) and (gaps := np.diff(np.unique(upper))).size:
        lower = np.maximum(upper - gaps.min(), 0)  # values on a lattice may have been rounded up
    for end in ends[ends > origin]:
        for first in origin + (end - origin) * _FIRST_PARTS:
            if (cut := (lower < first * (1 - 1e-9)) & (upper > first)).any():
                first = upper[cut].min()  # the part ends where an interval does
            early = lower < first * (1 - 1e-9)
            counted = early | (upper <= end * (1 + 1e-9))
            if first >= end or not counted.any():
                continue
            size = mass[counted].sum() ** 2 / (mass[counted] @ weight[counted]) / rows.design_effect
            seen = mass[early].sum() / mass[counted].sum()
            share = (first - origin) / (end - origin)
            pvalue = special.betainc(size * (1 - seen) + 1e-12, size * seen + 1, 1 - share)
            if pvalue < _LEVEL and seen < _SHORTFALL * share:
                where = "`start`" if origin else "zero"
                warn(
                    f"The counts rise from {where}: of the durations up to {end:.3g}, only "
                    f"{seen:.0%} are under {first:.3g}. So they grow more frequent with length, "
                    f"{_ADVICE}",
                    ReliabilityWarning,
                )
                return
