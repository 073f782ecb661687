"""The default intervals of the smooth estimators allow for the bias of smoothing."""

import pickle
from functools import partial

import numpy as np
import pandas as pd
import pytest
from cases import TIMES, rounded
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, stats

from recsurv import (
    ForwardRecurrenceSurvival,
    LyndenBellKDE,
    ReliabilityWarning,
    SplineSurvival,
    bootstrap,
)
from recsurv._likelihood.fitting.fitter import LikelihoodFitter
from recsurv._utils.arrays import make_decreasing
from recsurv.datasets import make_recurrence_times

OPTIONS = {"n_resamples": 100, "random_state": 0}


def holds(intervals, truth):
    return (intervals.lower <= truth) & (truth <= intervals.upper)


@pytest.mark.parametrize("kind", ["pointwise", "simultaneous"])
def test_the_default_widens_the_plain_bootstrap(smoother, kind):
    model = smoother.fitted(150)
    before = pickle.dumps(model)
    auto, plain = (
        model.confidence_band(TIMES, kind=kind, method=method, n_resamples=30, random_state=0)
        for method in ("auto", "percentile")
    )
    assert_array_equal(auto.replicates, plain.replicates)
    assert_array_equal(auto.std_error, plain.std_error)
    assert np.all(holds(auto, plain.lower) & holds(auto, plain.upper) & holds(auto, auto.estimate))
    assert np.sum(auto.upper - auto.lower) > np.sum(plain.upper - plain.lower)
    assert pickle.dumps(model) == before


@pytest.mark.parametrize(
    "kind",
    [
        partial(ForwardRecurrenceSurvival, boundary="log-linear"),
        partial(LyndenBellKDE, boundary="linear"),
    ],
)
def test_the_default_is_the_hull_of_two_bootstraps(kind):
    cohort = make_recurrence_times(400, follow_up=6, random_state=0).cohort
    model = kind().fit(cohort)
    plain = [
        each.confidence_band(TIMES, method="percentile", **OPTIONS)
        for each in (model, kind(bandwidth=model.bandwidth_ / 2).fit(cohort))
    ]
    band = model.confidence_band(TIMES, **OPTIONS)
    assert_allclose(band.lower, np.minimum(plain[0].lower, plain[1].lower), atol=1e-3)
    assert_allclose(band.upper, np.maximum(plain[0].upper, plain[1].upper), atol=1e-3)


def test_refits_allow_for_the_bias_too():
    distribution, model = stats.gamma(9), LyndenBellKDE(bandwidth=2.0)
    times = distribution.ppf((np.arange(500) + 0.5) / 500)
    auto, plain = (
        bootstrap(model, times, times=[8], method=method, n_resamples=40, random_state=0)
        for method in ("auto", "percentile")
    )
    assert holds(auto, distribution.pdf(8)) and not holds(plain, distribution.pdf(8))
    assert_array_equal(auto.replicates, plain.replicates)


def test_rounded_times_do_not_show_as_ripples():
    cohort = rounded(pd.DataFrame({"time": stats.gamma(9).rvs(20_000, random_state=0)}), 1.0)
    band = LyndenBellKDE().fit(cohort).confidence_band([8, 8.5, 9], **OPTIONS)
    assert np.all(band.upper < 1.1 * band.lower)


def test_a_rough_fit_is_not_made_undersmoothed():
    model = LyndenBellKDE(bandwidth=0.05).fit(stats.gamma(9).rvs(500, random_state=0))
    auto, plain = (model.confidence_band([8], method=m, **OPTIONS) for m in ("auto", "percentile"))
    assert (auto.lower, auto.upper) == (plain.lower, plain.upper)


def test_a_batch_is_made_decreasing_row_by_row():
    rng = np.random.default_rng(0)
    curves = rng.normal(np.linspace(2, 0, 50), size=(40, 50)) * np.geomspace(1e-9, 1e9, 40)[:, None]
    curves[3], curves[7], weights = np.linspace(1, 0, 50), np.nan, rng.uniform(0.1, 2, 50)
    for row, found in zip(curves, make_decreasing(curves, weights), strict=True):
        wanted = optimize.isotonic_regression(row, weights=weights, increasing=False).x
        assert_allclose(found, wanted, rtol=1e-10)


@pytest.fixture(scope="module")
def spline():
    """Two modes, with the median in the valley between them."""
    rng = np.random.default_rng(1)
    return SplineSurvival().fit(rng.gamma(rng.choice([6, 30], 500), 0.2))


@pytest.mark.parametrize("kind", ["pointwise", "simultaneous"])
@pytest.mark.parametrize("curve", ["survival", "hazard"])
def test_the_spline_widens_its_own_formula(spline, curve, kind):
    auto, plain = (
        spline.confidence_band(TIMES[2:], curve=curve, kind=kind, method=method)
        for method in ("auto", "log-log")
    )
    assert auto.method == "auto" and auto.n_resamples == 0
    assert np.all(holds(auto, plain.lower) & holds(auto, plain.upper))
    assert np.sum(auto.upper - auto.lower) > np.sum(plain.upper - plain.lower)
    assert_array_equal(auto.std_error, plain.std_error)


@pytest.mark.parametrize("p", [0.01, 0.5, 0.9])
def test_the_splines_quantiles_are_where_its_band_crosses(spline, p):
    interval = spline.confidence_interval("quantile", p=p)
    band = spline.confidence_band([interval.lower, interval.upper])
    assert_allclose([1 - band.lower[0], 1 - band.upper[1]], p, rtol=2e-3)


def test_an_undersmoothed_spline_that_fails_is_reported(spline, monkeypatch):
    monkeypatch.setattr(LikelihoodFitter, "with_lighter_penalty", lambda *_: None)
    with pytest.warns(ReliabilityWarning, match="may be too narrow"):
        band = spline.confidence_band(TIMES[2:])
    assert_array_equal(band.upper, spline.confidence_band(TIMES[2:], method="log-log").upper)
