"""Simulated cohorts whose times are known only to intervals."""

import numpy as np
import pandas as pd
from scipy import stats

WEIBULL = stats.weibull_min(2, scale=2)


def _between_visits(rng, value, gap, step, begin=0):
    """The two visits around each value. Each subject has evenly spaced visits of its own."""
    gap = gap * rng.uniform(0.5, 1.5, value.size)
    if step:
        gap = np.ceil(gap / step) * step
    phase = gap * rng.random(value.size)
    phase = np.floor(phase / step) * step if step else phase
    upper = phase + np.ceil(np.round((value - phase) / gap, 9)) * gap
    return np.maximum(upper - gap, begin).round(9), upper.round(9)


def _draw(rng, distribution, size, step):
    values = distribution.rvs(size, random_state=rng)
    return np.ceil(values / step) * step if step else values.round(9)


def inspected(
    n, seed=0, *, gap=1.0, exact=0.0, left=0.0, right=0.0, step=0.0, distribution=WEIBULL
):
    """Lifetimes seen at visits, some exactly, with these shares open to either truncation."""
    rng, size = np.random.default_rng(seed), 4 * n + 50
    time = _draw(rng, distribution, size, step)
    entry = _draw(rng, stats.uniform(0, distribution.isf(0.2)), size, step) * (
        rng.random(size) < left
    )
    limit = entry + _draw(rng, stats.uniform(0, 2 * distribution.isf(0.05)), size, step)
    limit[rng.random(size) >= right] = np.inf
    lower, upper = _between_visits(rng, time, gap, step, entry)
    seen = rng.random(size) < exact
    lower, upper = np.where(seen, time, lower), np.where(seen, time, upper)
    # Follow-up ends with a last visit, but the right-truncated are all seen to exit.
    end = (entry + _draw(rng, stats.expon(scale=4 * distribution.mean()), size, step)).round(9)
    end[np.isfinite(limit)] = np.inf
    cohort = pd.DataFrame({"entry": entry, "max_time": limit})
    cohort["time_lower"] = np.where(time > end, end, lower)
    cohort["time_upper"] = np.where(time > end, np.inf, np.minimum(upper, end))
    return cohort[(entry < time) & (time <= limit)].head(n).reset_index(drop=True)


def doubly_censored(
    n,
    seed=0,
    *,
    gaps=(1.0, 1.0),
    exact=(0.0, 0.0),
    recruitment=None,
    cutoff=None,
    end=np.inf,
    step=0.0,
    distribution=WEIBULL,
    onsets=None,
):
    """Onset and exit each seen at visits, or exactly. Follow-up stops on the date `end`."""
    rng, size = np.random.default_rng(seed), 8 * n + 100
    onsets = stats.uniform(0, 2.5 * distribution.mean()) if onsets is None else onsets
    onset = _draw(rng, onsets, size, step)
    exit_ = (onset + _draw(rng, distribution, size, step)).round(9)
    cohort, kept = pd.DataFrame(), np.ones(size, dtype=bool)
    for name, value, gap, share in zip(("onset", "exit"), (onset, exit_), gaps, exact, strict=True):
        seen = rng.random(size) < share
        lower, upper = _between_visits(rng, value, gap, step, 0 if name == "onset" else -np.inf)
        cohort[f"{name}_lower"] = np.where(seen, value, lower)
        cohort[f"{name}_upper"] = np.where(seen, value, upper)
    cohort["exit_upper"] = np.where(exit_ > end, np.inf, np.minimum(cohort["exit_upper"], end))
    cohort["exit_lower"] = np.where(exit_ > end, end, cohort["exit_lower"])
    if recruitment is not None:
        cohort["recruitment"], kept = recruitment, (onset <= recruitment) & (exit_ > recruitment)
        cohort["onset_upper"] = np.minimum(cohort["onset_upper"], recruitment)
        cohort["exit_lower"] = np.maximum(cohort["exit_lower"], recruitment)
    if cutoff is not None:
        cohort["cutoff"], kept = cutoff, kept & (exit_ <= cutoff)
    return cohort[kept & (onset < end)].head(n).reset_index(drop=True)
