"""Levels and coverage over hundreds of simulated samples, each held to its Monte Carlo error.

Run it with `pytest benchmarks/calibration.py`.
"""

import numpy as np
import pandas as pd
import pytest
from cases import steady, unreliable
from numpy.testing import assert_allclose
from scipy import stats

from recsurv import (
    ForwardRecurrenceSurvival,
    KaplanMeier,
    LyndenBellKDE,
    SplineSurvival,
    logrank_test,
    stationarity_test,
)
from recsurv.datasets import make_recurrence_times


def whole_periods(seed):
    """Discrete lifetimes, in which a censored subject has outlived its last period."""
    cohort, rng = np.ceil(steady(300, seed, follow_up=1e9)), np.random.default_rng([seed, 1])
    limit = rng.geometric(0.3, 300)
    return cohort.assign(
        event=cohort["forward"] <= limit, forward=cohort["forward"].clip(upper=limit)
    )


@pytest.mark.parametrize(
    ("draw", "ties"),
    [
        (lambda seed: steady(300, seed), "auto"),
        (lambda seed: steady(300, seed, 1.0, censoring=stats.expon(scale=3)), "auto"),
        (lambda seed: steady(300, seed, 1.0, follow_up=2.2), "auto"),
        (whole_periods, "discrete"),
    ],
    ids=["exact", "rounded", "rounded, one end", "discrete"],
)
def test_the_stationarity_statistic_is_standard_normal(draw, ties):
    """The allowances are three Monte Carlo standard errors."""
    found = [stationarity_test(draw(seed), ties=ties).statistic for seed in range(200)]
    assert np.mean(found) == pytest.approx(0, abs=0.21)
    assert np.std(found) == pytest.approx(1, abs=0.15)


def test_the_logrank_level_holds_where_sampling_depends_on_the_lifetime():
    rng, pvalues = np.random.default_rng(0), []
    for _ in range(400):
        group, entry = rng.integers(0, 2, 400), rng.uniform(0, 0.5, 400) * rng.integers(0, 2, 400)
        time = entry + rng.exponential(size=400)
        weight = np.where((group == 1) & (time > 1), 4, 1)
        rows = pd.DataFrame({"entry": entry, "time": time, "sampling_weight": weight, "g": group})
        pvalues.append(logrank_test(rows[rng.random(400) < 1 / weight], "g").pvalue)
    assert stats.kstest(pvalues, "uniform").pvalue > 0.01


@unreliable
@pytest.mark.parametrize("kind", ["equal-precision", "hall-wellner"])
def test_bands_hold_the_whole_curve(kind):
    rng, held = np.random.default_rng(0), []
    for _ in range(300):
        entry = rng.exponential(size=200) * (rng.random(200) < 0.5)
        forward, limit = rng.exponential([[1], [3]], (2, 200))
        rows = np.column_stack([entry, entry + np.minimum(forward, limit), forward < limit])
        band = KaplanMeier().fit(rows).confidence_band(kind=kind, confidence_level=0.8)
        truth = np.exp(-band.times)
        held.append(np.all(truth <= band.upper) and np.all(band.lower[:-1] <= truth[1:]))
    assert np.mean(held) == pytest.approx(0.8, abs=0.07)  # three Monte Carlo standard errors


@pytest.mark.parametrize(
    ("model", "method"), [(LyndenBellKDE(bandwidth=1), "auto"), (KaplanMeier(), "studentized")]
)
def test_intervals_cover_a_known_mean(model, method):
    samples = np.random.default_rng(0).gamma(9, size=(150, 60))
    models = (model.fit(sample) for sample in samples)
    intervals = [
        m.confidence_interval(
            "mean", method=method, confidence_level=0.8, n_resamples=60, random_state=k
        )
        for k, m in enumerate(models)
    ]
    # Three Monte Carlo standard errors.
    assert np.mean([i.lower < 9 < i.upper for i in intervals]) == pytest.approx(0.8, abs=0.1)


@pytest.mark.parametrize("bandwidth", ["auto", 2.0])
def test_a_peak_is_covered_however_smooth_the_fit(bandwidth):
    distribution, held = stats.gamma(9), []
    for seed in range(150):
        model = LyndenBellKDE(bandwidth=bandwidth).fit(distribution.rvs(500, random_state=seed))
        band = model.confidence_band([8], n_resamples=100, random_state=0)
        low, high = np.quantile(band.replicates, [0.025, 0.975])
        peak = distribution.pdf(8)
        held.append([band.lower[0] <= peak <= band.upper[0], low <= peak <= high])
    auto, plain = np.mean(held, axis=0)
    assert auto > 0.9 and plain < (0.9 if bandwidth == "auto" else 0.1)


@unreliable
def test_recurrence_times_cannot_rule_out_brief_lifetimes():
    """A quarter of the lifetimes have a mean of 0.5, but they are 3% of a cross-section."""
    time, held = 0.8, 0
    truth = 0.25 * stats.expon.sf(time, scale=0.5) + 0.75 * stats.gamma.sf(time, 25, scale=0.2)
    for seed in range(40):
        rng = np.random.default_rng(seed)
        brief = rng.random(500) < 0.125 / 3.875
        lifetimes = np.where(brief, rng.gamma(2, 0.5, 500), rng.gamma(26, 0.2, 500))
        model = SplineSurvival(sampling="stationary").fit({"forward": lifetimes * rng.random(500)})
        held += model.confidence_band([time]).lower.item() <= truth
    assert stats.binomtest(int(held), 40, 0.95, alternative="less").pvalue > 0.01


@pytest.mark.parametrize("censoring", [stats.uniform(0, 3), stats.expon(scale=2)])
def test_heavy_random_censoring_leaves_no_bias(censoring):
    times, samples = (
        np.array([1.0, 2.0, 2.6]),
        (make_recurrence_times(2000, censoring=censoring, random_state=seed) for seed in range(30)),
    )
    curves = [ForwardRecurrenceSurvival().fit(cohort).predict(times) for cohort, _ in samples]
    assert_allclose(np.mean(curves, axis=0), stats.gamma(3).sf(times), atol=0.04)


@unreliable
def test_the_band_of_a_density_reaches_its_pole():
    steep = stats.weibull_min(0.5)
    times, held = steep.isf([0.9, 0.8, 0.7]), []
    for seed in range(20):
        model = LyndenBellKDE().fit(make_recurrence_times(500, steep, random_state=seed).cohort)
        bands = (
            model.confidence_band(times, method=method, n_resamples=200, random_state=0)
            for method in ("auto", "percentile")
        )
        held.append([np.all(band.upper > steep.pdf(times)) for band in bands])
    auto, plain = np.sum(held, axis=0)
    assert auto >= 14 and plain <= 8
