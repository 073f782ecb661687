"""What a fit to recurrence times warns of."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from recsurv._curves.grid import GridCurves
from recsurv._data.declared_rounding import warn_of_mixed_steps
from recsurv._data.heap_detection import warn_of_heaps
from recsurv._data.onset_growth import decline_too_fast
from recsurv._data.rounding import Rounding, describe
from recsurv._data.sample import Sample
from recsurv._kernel.recurrence.fitter import RecurrenceFitter
from recsurv._kernel.recurrence.start_fitter import ParametricStartFitter
from recsurv._product_limit.rising_counts import warn_if_counts_rise, warn_if_density_rises
from recsurv._product_limit.steps import Jumps
from recsurv._utils.typing import BoolArray
from recsurv._utils.warnings import DataWarning, ReliabilityWarning, warn

#: With fewer exits than this near 0, g(0) has a relative error of over 30%, and the fit warns.
_MIN_NEAR_ZERO = 10
#: A guess of the rounding is told of if the other would move the survival by more than this.
_GUESS_MOVES = 0.02
#: Over sqrt(n), the one-sided Kolmogorov distance that chance exceeds once in a thousand samples.
_EXCESS_CRITICAL_VALUE = 1.86


def check_density_at_zero(fitter: RecurrenceFitter, mean: float) -> None:
    """Count the exits within a kernel's standard deviation of 0, or nearer in a large sample.

    The narrower window catches a gap at 0 under a wide kernel, as when short durations are missed.
    """
    first = fitter.rounding_intervals()[0][fitter.sample.event][0]
    if not np.isfinite(mean) or first > fitter.bandwidth * fitter.kernel.reach:
        raise ValueError(
            f"No observation lies near zero at a bandwidth of {fitter.bandwidth:g}, so g(0) is 0 "
            "and S = g / g(0) does not exist. Use a larger `bandwidth`, and check that these are "
            "recurrence times."
        )
    sample, spacing = fitter.sample, fitter.observation.rounding.spacing
    plenty = 2.5 * _MIN_NEAR_ZERO * mean / sample.effective_size
    width = min(fitter.bandwidth * fitter.kernel.deviation, max(plenty, 1.01 * spacing))
    near = sample.event & (fitter.place(sample.time) <= width)
    number = sample.take(near).effective_size if near.any() else 0
    if number < _MIN_NEAR_ZERO - 1e-6:
        warn(
            f"Too few observations lie near zero to trust g(0): {number:.0f} within {width:.3g} "
            "of it. The whole survival curve is divided by g(0), and the mean is 1 / g(0). Check "
            "that short durations were recorded, or use a larger `bandwidth`.",
            ReliabilityWarning,
        )


def check_growth(fitter: RecurrenceFitter, jumps: Jumps, mean: float) -> None:
    """Whatever the lifetimes, the hazard of backward times is at least the onset rate's growth, and
    that of forward times at least its decline. So their survival is under that exponential.
    """
    if (growth := fitter.growth) is None or (growth.rate < 0) != growth.forward:
        return
    sample = fitter.sample
    earliest = fitter.rounding_intervals()[0][np.searchsorted(sample.time, jumps.times)]
    excess = np.max(1 - np.cumsum(jumps.mass) - np.exp(-abs(growth.rate) * earliest))
    contradicted = excess > _EXCESS_CRITICAL_VALUE / np.sqrt(jumps.effective_size)
    if growth.forward and (contradicted or np.isnan(mean)):
        why = "these forward times, whose hazard is lower"
        raise decline_too_fast(growth.rate, why, "Use a slower decline.")
    if contradicted:
        warn(
            f"These backward times are too long for `onset_growth={growth.rate:g}`, even if no "
            "lifetime ever ended. The growth must be slower, and this curve is biased.",
            ReliabilityWarning,
        )


def warn_if_guess_matters(
    fitter: RecurrenceFitter, curves: GridCurves, refit: Callable[[Rounding], GridCurves]
) -> None:
    """Rounding down leaves the most at 0, so plainly fewer there settle the direction."""
    sample, rounding = fitter.sample, fitter.observation.rounding
    exits = sample.mass * sample.event
    zeros, ones = (exits[np.round(sample.time / rounding.step) == k].sum() for k in (0, 1))
    plain = ones - zeros > 2 * np.sqrt((zeros + ones) / sample.effective_size)
    if plain or rounding.direction == "up" or zeros + ones < _GUESS_MOVES:
        return
    other = replace(rounding, direction="down" if rounding.direction == "nearest" else "nearest")
    times = curves.knots[curves.knots >= rounding.step]
    apart = np.abs(curves.survival(times) - refit(other).survival(times))
    if apart.max(initial=0) > _GUESS_MOVES:
        warn(
            f"The times are all multiples of {rounding.step:g}, and are read as "
            f"{describe(rounding)}. That is a guess: read as {describe(other)}, the survival "
            f"differs by up to {apart.max():.2f}. Declare it with `rounding=`, or for every "
            "estimator with `as_cohort(..., resolution=, rounding=)`.",
            DataWarning,
        )


def warn_of_misfit(fitter: RecurrenceFitter, jumps: Jumps) -> None:
    """Heaps, zeros and mixed steps that the fit does not allow for; and counts that rise."""
    has_start = isinstance(fitter, ParametricStartFitter)
    sample, (lower, upper) = fitter.sample, fitter.rounding_intervals()
    heaping = fitter.observation.heaping
    remedy = "" if has_start else ", under the default `boundary`"
    heaps = warn_of_heaps(lower, upper, sample, sample.event, heaping, remedy)
    step, zeros = fitter.observation.rounding.step, sample.event & (upper == 0)
    if has_start and not step and _are_notable(sample, zeros):
        warn(
            f"{sample.count[zeros].sum():.0f} recurrence times are exactly 0, and the rest are "
            "not rounded. They are read as short times, which raises g(0) and so lowers the "
            "whole curve. If they are incident cases or missing values, leave them out.",
            DataWarning,
        )
    if not has_start and sample.rounded_from is not None:
        remedy = "The default `boundary` uses the intervals."
        warn_of_mixed_steps(sample.rounded_from, sample.rounded_to, sample.count, step, remedy)
    if fitter.growth is not None:  # the density may then rise
        return
    # Heaps, and the midpoints of several steps, give no plain distribution function.
    plain = heaping is None and not np.any(sample.event & (upper - lower > 1.5 * step))
    size = sample.independent_size
    if not (heaps or (plain and warn_if_density_rises(fitter.placed(jumps), size))):
        warn_if_counts_rise(lower, upper, sample, sample.event, heaping)


def _are_notable(sample: Sample, rows: BoolArray) -> bool:
    return bool(sample.count[rows].sum() >= 2 and sample.mass[rows].sum() >= _GUESS_MOVES / 2)
