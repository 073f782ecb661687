"""Warnings about a sample that can be fitted, but perhaps should not be believed."""

import numpy as np

from recsurv._typing import BoolArray, FloatArray
from recsurv._warnings import DataWarning, ReliabilityWarning, warn
from recsurv.cohort.checks import name_rows
from recsurv.cohort.observations import Observations
from recsurv.numerics.product_limit import Jumps, ProductLimit, product_limit
from recsurv.numerics.rounding import Grain
from recsurv.numerics.sample import Sample
from recsurv.numerics.smoothing import make_decreasing

_HUGE_GAP = 30  # a value this many times the next lower one is not of the same data
_FEWEST_NEAR_ZERO = 10
SMALL_RISK_SET = 3
LARGE_DROP = 0.2
_RISE_CRITICAL_VALUE = 2.0  # of sqrt(n) times the distance


def warn_of_odd_values(observations: Observations) -> None:
    """Warn of frequencies that are not counts, and of times like 999999."""
    frequency, time = observations.frequency, observations.time
    fractional = np.abs(frequency - np.round(frequency)) > 1e-6
    if fractional.any():
        warn(
            f"`frequency` or `sample_weight` is not a whole number in "
            f"{name_rows(fractional, observations.index)}. These weights count subjects, and set "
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
            f"{name_rows(time >= above, observations.index)}. It is used as it stands. If it is a "
            "code for a missing value, remove it.",
            DataWarning,
        )


def _may_leap(time: FloatArray) -> bool:
    """With no sorting: a huge gap past the median leaves three powers of two in a row unused."""
    powers = time[time > 0].view(np.int64) >> 52  # a float's exponent
    used = np.bincount(powers)
    later = np.flatnonzero((used > 0) & (np.cumsum(used) >= powers.size - time.size / 2 - 1))
    return bool(np.any(np.diff(later) > 3))


def warn_if_few_near_zero(sample: Sample, deviation: float, mean: float, grain: Grain) -> None:
    """Count within the kernel's `deviation` of 0, or within less if that should hold plenty.

    The second catches a gap at 0, as when short durations go unreported, under a wide kernel.
    """
    plenty = 2.5 * _FEWEST_NEAR_ZERO * mean / sample.effective_size
    width = min(deviation, max(plenty, 1.01 * grain.step, 1.01 * grain.typical_gap))
    near = sample.event & (sample.time <= width)
    number = sample.take(near).effective_size if near.any() else 0
    if number < _FEWEST_NEAR_ZERO - 1e-6:
        warn(
            f"Too few observations lie near zero to trust g(0): {number:.0f} within {width:.3g} "
            "of it. The whole survival curve is divided by g(0), and the mean is 1 / g(0). Check "
            "that short durations were recorded, or use a larger `bandwidth`.",
            ReliabilityWarning,
        )


def warn_if_density_rises(jumps: Jumps, size: float, *, grouped: bool = False) -> None:
    """Compare the distribution function with its least concave majorant, halfway up each jump;
    or at its top, if the times are the upper ends of groups.
    """
    if jumps.times.size < 3:
        return
    times = np.concatenate([[0.0], jumps.times])
    cdf = np.concatenate([[0.0], np.cumsum(jumps.mass) - jumps.mass / 2 * (not grouped)])
    first = int(times[1] == 0)
    gaps, rises = np.diff(times[first:]), np.diff(cdf[first:])
    concave = make_decreasing((rises / gaps)[np.newaxis], gaps)[0] * gaps
    distance = np.cumsum(concave - rises).max()
    if distance > max(_RISE_CRITICAL_VALUE / np.sqrt(min(size, jumps.effective_size)), 0.05):
        warn(
            "These durations grow more frequent with length, which recurrence times under a "
            "constant onset rate cannot do. Check that they run from or to recruitment, and that "
            "onsets were steady; otherwise the curve is biased.",
            ReliabilityWarning,
        )


def warn_if_collapsed(sample: Sample, remedy: str, fit: ProductLimit | None = None) -> None:
    """Warn where a handful at risk decide the curve for the many who enter later.

    `fit` is the sample's product-limit curve, if the caller has it already.
    """
    sample = sample if fit else sample.only(~sample.never_at_risk)
    if not (sample.entry.any() and sample.event.any()):
        return
    fit = fit or product_limit(sample, sample.count[np.newaxis])
    steep = np.flatnonzero(fit.hazard[0] > LARGE_DROP)
    times, at_risk, survival = fit.times[steep], fit.at_risk[0, steep], fit.survival[0, steep]
    before, late = np.where(steep > 0, fit.survival[0, steep - 1], 1.0), sample.entry > 0
    to_come = np.array([sample.count[late & (sample.entry >= time)].sum() for time in times])
    wiped_out = (survival == 0) & (before > 0) & (to_come > 0.5) & matters(before, to_come, sample)
    thin = (at_risk <= SMALL_RISK_SET) & (before - survival > LARGE_DROP) & (to_come > 3 * at_risk)
    if (wiped_out | thin).any():
        k = np.argmax(wiped_out if wiped_out.any() else thin)
        warn(
            f"The product-limit curve {'collapses' if wiped_out[k] else 'drops'} to "
            f"{survival[k]:.2g} at time {times[k]:g}, from a risk set of {at_risk[k]:.0f}, "
            f"with {to_come[k]:.0f} yet to enter. {remedy}",
            ReliabilityWarning,
        )


def warn_of_gaps(sample: Sample, fit: ProductLimit) -> None:
    """Warn where nobody is at risk for a while, so that the curve cannot see its own fall."""
    next_entry = np.minimum.accumulate(sample.entry[::-1])[::-1][1:]
    gaps = np.flatnonzero(next_entry > sample.time[:-1])
    if not gaps.size:
        return
    survival = np.append(1.0, fit.survival)[np.searchsorted(fit.times, sample.time[gaps], "right")]
    to_come = sample.size - np.cumsum(sample.count)[gaps]
    gaps = gaps[(survival > 0) & matters(survival, to_come, sample)]
    if gaps.size:
        more = f" (the first of {gaps.size} such gaps)" * (gaps.size > 1)
        warn(
            f"Nobody is at risk from time {sample.time[gaps[0]]:g} to {next_entry[gaps[0]]:g}"
            f"{more}. The hazard there is taken as 0, so later survival may be too high. Set "
            "`start` past the gap, or accept such gaps by setting `min_at_risk`.",
            ReliabilityWarning,
        )


def matters(survival: FloatArray, to_come: FloatArray | float, sample: Sample) -> BoolArray:
    """Far out in the tail, a gap in the risk set costs next to nothing."""
    return (survival > 0.01) | (to_come > 0.01 * sample.size)
