"""The recurrence estimators' default: a kernel's correction of a parametric start."""

import direct
import numpy as np
import pytest
from cases import even_recurrence_times, extrapolating, unreliable
from numpy.testing import assert_allclose
from scipy import special, stats

from recsurv import (
    BackwardRecurrenceSurvival,
    DataWarning,
    ForwardRecurrenceSurvival,
    ParametricSurvival,
    as_cohort,
)
from recsurv.datasets import make_recurrence_times

LEVELS = np.linspace(0.9, 0.1, 5)


def even_weibull(shape, n):
    """Their power `shape` is gamma, of shape 1 / `shape`."""
    return special.gammaincinv(1 / shape, (np.arange(n) + 0.5) / n) ** (1 / shape)


@pytest.mark.parametrize("kernel", ["gaussian", "epanechnikov"])
def test_the_kernel_multiplies_the_start_by_observed_over_expected(kernel):
    """An endless bandwidth leaves the start as it is."""
    times = make_recurrence_times(400, stats.uniform(0, 3), random_state=0).cohort["entry"]
    start, model = (
        BackwardRecurrenceSurvival(bandwidth=h, kernel=kernel, monotone=False).fit(times)
        for h in (1e6, 0.5)
    )
    grid, points, scale = np.linspace(0, 4, 4001), np.linspace(0, 2.4, 9), 2 * times.median()

    def weights(x):
        u = scale * np.log((scale + points[:, None]) / (scale + np.asarray(x))) / 0.5
        return direct.KERNELS[kernel](u) / direct.KERNELS[kernel](np.zeros(1))

    expected = 400 * weights(grid) @ start.predict(grid) * 0.001 / start.mean_
    g = start.predict(points) * (weights(times).sum(axis=1) + 1) / (expected + 1)
    assert_allclose(model.predict(points), g / g[0], atol=4e-3)
    assert np.abs(model.predict(points) - start.predict(points)).max() > 0.02


@extrapolating
@pytest.mark.parametrize("family", ["weibull", "gamma", "lognormal"])
def test_the_start_is_the_likelihoods_maximum_where_one_family_is_plain(family):
    truth = {"weibull": stats.weibull_min(0.5), "gamma": stats.gamma(0.4)}.get(family)
    truth = truth or stats.lognorm(1.3)
    cohort = make_recurrence_times(8000, truth, follow_up=truth.isf(0.002), random_state=0).cohort
    cohort, times = cohort[["forward", "event"]], truth.isf(LEVELS)
    start = ForwardRecurrenceSurvival(bandwidth=1e6).fit(cohort)
    wanted = ParametricSurvival(family, sampling="stationary").fit(cohort)
    assert_allclose(start.predict(times), wanted.predict(times), atol=0.015)


@pytest.mark.parametrize("shape", [0.3, 0.4, 0.5])
def test_steep_curves(shape):
    truth, times = stats.weibull_min(shape), even_weibull(shape, 2000)
    model = BackwardRecurrenceSurvival().fit(times)
    assert_allclose(model.predict(truth.isf(LEVELS)), LEVELS, atol=0.02)
    assert model.mean_ == pytest.approx(truth.mean(), rel=0.06)
    band = model.confidence_band(truth.isf(LEVELS), n_resamples=100, random_state=0)
    assert np.all((band.lower < LEVELS) & (band.upper > LEVELS))
    earlier = BackwardRecurrenceSurvival(boundary="log-linear").fit(times)
    assert earlier.predict(truth.median()) > 0.53


def test_the_kernel_narrows_where_no_family_fits():
    truth, n = stats.uniform(5, 1), 200_000
    times = even_recurrence_times(truth, n)
    model = BackwardRecurrenceSurvival().fit(times)
    assert model.bandwidth_ < 0.5 * 1.7 * np.median(times) * n**-0.2
    assert_allclose(model.predict(truth.isf(LEVELS)), LEVELS, atol=0.03)


@pytest.mark.filterwarnings("ignore:The value")
def test_a_tail_of_many_orders_of_magnitude():
    truth, n = stats.lomax(1.5), 100_000
    model = BackwardRecurrenceSurvival().fit(stats.lomax(0.5).ppf((np.arange(n) + 0.5) / n))
    assert_allclose(model.predict(truth.isf(LEVELS)), LEVELS, atol=0.01)


@pytest.mark.filterwarnings("ignore:The value")
def test_one_stray_value_does_not_choose_the_family():
    times = even_recurrence_times(stats.gamma(3), 500)
    clean, stray = (BackwardRecurrenceSurvival().fit(x) for x in (times, np.append(times, 1e7)))
    assert_allclose(stray.predict([1, 2, 4]), clean.predict([1, 2, 4]), atol=0.005)


def test_exact_zeros_among_unrounded_times_do_not_make_the_curve_plunge():
    times = even_recurrence_times(stats.expon(), 2000)
    with pytest.warns(DataWarning, match="are exactly 0, and the rest are not rounded"):
        model = BackwardRecurrenceSurvival().fit(np.where(times < 0.05, 0, times))
    assert model.predict(1) == pytest.approx(np.exp(-1), abs=0.03)


@unreliable
@pytest.mark.parametrize(
    ("way", "rounder"), [("down", np.floor), ("nearest", np.round), ("up", np.ceil)]
)
@pytest.mark.parametrize("fixed", [True, False], ids=["one date", "at random"])
def test_rounded_follow_up_with_censoring(way, rounder, fixed):
    truth, rng = stats.gamma(3, scale=2), np.random.default_rng(0)
    times = even_recurrence_times(truth, 20_000)
    end = 8 if fixed else rng.exponential(10, times.size)
    table = {"forward": rounder(np.minimum(times, end)), "event": times < end}
    declared = ForwardRecurrenceSurvival().fit(as_cohort(table, resolution=1, rounding=way))
    assert_allclose(declared.predict([3, 5, 7]), truth.sf([3, 5, 7]), atol=0.015)
    named = ForwardRecurrenceSurvival(rounding=way).fit(table)
    assert_allclose(named.predict([3, 5, 7]), declared.predict([3, 5, 7]), atol=1e-3)
