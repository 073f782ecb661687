"""The growth of the onset rate, by the profile likelihood of Vardi's estimator with the entries."""

from collections.abc import Callable
from functools import cache

import numpy as np
from scipy import optimize, special

from recsurv._data.observation import EntryDistribution
from recsurv._data.onset_growth import MAX_LOG_CHANGE
from recsurv._data.sample import Sample
from recsurv._npmle.masses import Masses
from recsurv._utils.arrays import TIE_TOLERANCE, sums_from
from recsurv._utils.typing import FloatArray

#: From a growth to the masses that are best under it.
Profile = Callable[[float], Masses]
_FIRST_STEP, _TOLERANCE, _DIFFERENCE = 0.2, 1e-6, 0.02  # all over the mean backward time


def _mean_entry(rows: Sample) -> float:
    return float(np.average(rows.entry, weights=rows.total_weight * ~rows.incident))


def estimate_growth(profile: Profile, rows: Sample, start: float) -> float:
    """The profile is level where the fit expects the mean backward time that was seen.

    The result is NaN if it is nowhere level.
    """
    if not np.any(rows.has_weight & (rows.entry > 0)):
        return np.nan
    seen = _mean_entry(rows)

    @cache
    def excess(growth: float) -> float:
        masses = profile(growth)
        t, x = masses.first, -growth * masses.first
        moment = masses.mass @ (t**2 / 2 * special.hyp1f1(2, 3, x))
        return float(moment / (masses.mass @ (t * special.exprel(x))) - seen)

    near, step = start, np.copysign(_FIRST_STEP / seen, excess(start))
    while abs(near + step) * rows.time[-1] < MAX_LOG_CHANGE:
        if excess(near + step) * step <= 0:
            return float(optimize.brentq(excess, near, near + step, xtol=_TOLERANCE / seen))
        near, step = near + step, 1.5 * step
    return np.nan


def log_likelihoods(masses: Masses, sample: Sample, growth: float) -> FloatArray:
    """Each row's, with its entry."""
    later = sums_from(masses.mass)
    outlives = sample.censored & sample.incident
    before = sample.time * np.where(outlives, 1 + TIE_TOLERANCE, 1 - TIE_TOLERANCE)
    place = np.minimum(np.searchsorted(masses.last, before), masses.mass.size - 1)
    sampled = masses.mass @ EntryDistribution(trend=-growth).probability(0.0, masses.first)
    own = np.log(np.where(sample.event, masses.mass[place], later[place]))
    return own - ~sample.incident * (growth * sample.entry + np.log(sampled))


def growth_std_error(profile: Profile, sample: Sample, growth: float) -> float:
    """From the profile's curvature, and in a survey from the rows' scores along it too."""
    step = _DIFFERENCE / _mean_entry(sample)
    below, here, above = (
        log_likelihoods(profile(r), sample, r) for r in (growth - step, growth, growth + step)
    )
    information = sample.count * sample.fitting_weight @ (2 * here - above - below) / step**2
    if not information > 0:
        return np.inf
    if sample.is_simple_random:
        return float(information**-0.5)
    scores = (above - below) / (2 * step)
    influences = sample.fitting_weight * (scores - sample.mass @ scores) / information
    return float(np.sqrt(sample.covariance_of_totals(influences[:, np.newaxis]).item()))
