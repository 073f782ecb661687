"""Simulated cross-sections whose log lifetime is a known function of eight uniform covariates."""

import numpy as np
import pandas as pd
from scipy import stats


def friedman(x):
    """A function after Friedman's, with an interaction, a parabola, a line and a step."""
    curved = 0.8 * np.sin(np.pi * x[:, 0] * x[:, 1]) + 3 * (x[:, 2] - 0.5) ** 2
    return curved + 0.6 * x[:, 3] + 0.5 * (x[:, 4] > 0.5)


WEIBULL = stats.weibull_min(1.4)


def cross_section(n, seed, effect=friedman, baseline=WEIBULL, follow_up=3.0):
    """Covariates and a cohort, sampled in proportion to the lifetimes."""
    rng = np.random.default_rng(seed)
    x = rng.random((12 * n, 8))
    ratio = np.exp(effect(x))
    kept = np.flatnonzero(rng.random(ratio.size) * ratio.max() < ratio)[:n]
    grid = np.append(0, baseline.isf(np.geomspace(1 - 1e-6, 1e-12, 20_000)))
    biased = np.append(0, np.cumsum((grid[1:] + grid[:-1]) * -np.diff(baseline.sf(grid))))
    x, lifetime = x[kept], ratio[kept] * np.interp(rng.random(n) * biased[-1], biased, grid)
    entry = lifetime * rng.random(n)
    time = np.minimum(lifetime, entry + follow_up)
    return x, pd.DataFrame({"entry": entry, "time": time, "event": lifetime == time})


def error_of(model, effect=friedman, baseline=WEIBULL):
    """The root mean square of the log median's error, on new covariates."""
    x = np.random.default_rng(1).random((5000, 8))
    return np.sqrt(np.mean((np.log(model.predict(x) / baseline.median()) - effect(x)) ** 2))
