"""The recurrence estimators' default: a kernel's correction of a Bayesian spline."""

import direct
import numpy as np
import pytest
from cases import even_recurrence_times, unreliable
from numpy.testing import assert_allclose
from random_lifetimes import KINDS, OTHER_KINDS, random_lifetime
from scipy import special, stats
from surveys import survey

from recsurv import (
    BackwardRecurrenceSurvival,
    DataWarning,
    ExtrapolationWarning,
    ForwardRecurrenceSurvival,
    ReliabilityWarning,
    as_cohort,
)
from recsurv._kernel import posterior as hazard_prior
from recsurv._kernel.posterior import HazardPrior, LinearLikelihood, fit_posterior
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
    assert np.abs(model.predict(points) - start.predict(points)).max() > 2 * 4e-3


@pytest.fixture(scope="module")
def likelihood():
    """Three outcomes and their total, on 30 cells."""
    prior, rng = HazardPrior(0.0, 1.0, 20.0, 100), np.random.default_rng(0)
    edges = np.append(0, np.geomspace(0.01, 20, 30))
    weights = rng.random((3, edges.size))
    weights, basis = np.vstack([weights, weights.sum(axis=0)]), prior.basis(edges[1:] * 0.9)
    return LinearLikelihood(basis, np.diff(edges), weights, np.array([5.0, 2, 9, -16]))


def test_the_likelihoods_derivatives_match_differences(likelihood):
    point, direction = np.random.default_rng(1).normal(-1, 0.3, (2, likelihood.basis.shape[1]))
    down, here, up = (likelihood.derivatives(point + k * 1e-5 * direction)[0] for k in (-1, 0, 1))
    assert here.value == pytest.approx(likelihood(point[np.newaxis]).item())
    assert here.gradient @ direction == pytest.approx((up.value - down.value) / 2e-5, rel=1e-6)
    assert_allclose(here.information @ direction, (down.gradient - up.gradient) / 2e-5, atol=1e-7)


def test_the_posterior_is_that_of_plain_sampling_from_the_prior(monkeypatch):
    """So few subjects leave the prior itself a good proposal, with no search and no normality.

    The rough components are left out: four classes leave their posterior too far from normal.
    """
    monkeypatch.setattr(hazard_prior, "_COMPONENTS", hazard_prior._COMPONENTS[:5])
    prior, rng = HazardPrior(0.0, 1.0, 10.0, 24), np.random.default_rng(0)
    edges = prior.edges(5.0)
    areas = np.diff(edges) * (np.eye(edges.size)[:, 1:] + np.eye(edges.size)[:, :-1]) / 2
    classes = np.digitize(edges[:-1], [0.3, 1, 2]) == np.arange(4)[:, np.newaxis]
    weights, counts = (
        np.vstack([classes @ areas.T, areas.sum(axis=1)]),
        np.array([5.0, 7, 7, 5, -24]),
    )
    posterior = fit_posterior(prior, edges, weights, counts, 0.8)

    draws = []
    for each, odds in prior.components():
        residuals = rng.normal(size=(int(4000 * odds), each.target.size))
        draws += list(np.linalg.solve(each.root, (each.target + residuals).T).T)
    logs = np.minimum(np.array(draws) @ prior.basis((edges[1:] + edges[:-1]) / 2).T, 50)
    survival = np.exp(-np.pad(np.cumsum(np.exp(logs) * np.diff(edges), axis=1), ((0, 0), (1, 0))))
    wanted = special.softmax(np.log(survival @ weights.T + 1e-300) @ counts) @ survival
    assert posterior.drawn(edges).std(axis=0).max() > 0.1
    assert_allclose(posterior.mean(edges)[0], wanted, atol=0.025)
    assert_allclose(posterior.drawn(edges).mean(axis=0), wanted, atol=0.025)


def covers(model, truth):
    band = model.confidence_band(truth.isf(LEVELS), n_resamples=20, random_state=0)
    return np.all((band.lower < LEVELS) & (band.upper > LEVELS))


def error_of(model, truth):
    return np.abs(model.predict(truth.isf(LEVELS)) - LEVELS).max()


@unreliable
@pytest.mark.parametrize(("shape", "most"), [(0.3, 0.1), (0.4, 0.08), (0.5, 0.06)])
def test_steep_curves(shape, most):
    """Many of these lifetimes end before the first recurrence time, so the prior has a say."""
    truth, times = stats.weibull_min(shape), even_weibull(shape, 2000)
    model = BackwardRecurrenceSurvival().fit(times)
    assert error_of(model, truth) < most and covers(model, truth)
    without_a_start = BackwardRecurrenceSurvival(boundary="log-linear").fit(times)
    assert error_of(without_a_start, truth) > 1.5 * error_of(model, truth)


@unreliable
@pytest.mark.parametrize("kind", [*KINDS, *OTHER_KINDS])
def test_more_data_give_a_better_answer(kind):
    """The samples have no noise, so what is left is bias."""
    errors = []
    for truth in (random_lifetime(kind, np.random.default_rng(seed)) for seed in range(2)):
        for n in (200, 100_000):
            rows = truth.cross_section(n, np.random.default_rng(0), levels=(np.arange(n) + 0.5) / n)
            errors.append(error_of(BackwardRecurrenceSurvival().fit(rows["entry"]), truth))
    small, large = np.mean(np.reshape(errors, (2, 2)), axis=0)
    assert large < min(0.6 * small, 0.03)


def brief_and_long(seed, n=2750):
    """65% Exponential(1) and 35% Weibull(2, scale 45), whose S(5) is 0.35."""
    rng, means = np.random.default_rng(seed), np.array([0.65, 0.35 * 45 * special.gamma(1.5)])
    brief = rng.random(n) < means[0] / means.sum()
    return np.where(brief, rng.exponential(size=n), 45 * np.sqrt(rng.gamma(0.5, size=n)))


@unreliable
def test_brief_lifetimes_beside_long_ones():
    truth = 0.65 * np.exp(-5) + 0.35 * np.exp(-1 / 81)
    bands = [
        BackwardRecurrenceSurvival().fit(brief_and_long(seed)).confidence_band([5], n_resamples=20)
        for seed in range(10)
    ]
    assert np.mean([band.estimate for band in bands]) == pytest.approx(truth, abs=0.1)
    assert sum(band.lower[0] < truth < band.upper[0] for band in bands) >= 9


def test_a_curve_that_is_left_open_has_a_wide_band_and_points_to_start():
    times = even_weibull(0.4, 150)
    with pytest.warns(ReliabilityWarning, match="leave the curve open.*`start="):
        model = BackwardRecurrenceSurvival().fit(times)
    wide = model.confidence_band([1], n_resamples=20)
    assert wide.upper - wide.lower > 0.4
    later = BackwardRecurrenceSurvival(start=5).fit(times).confidence_band([20], n_resamples=20)
    assert later.lower < np.exp(5**0.4 - 20**0.4) < later.upper


@unreliable
def test_two_subjects_give_a_curve_on_their_own_scale():
    assert 0.3 < BackwardRecurrenceSurvival().fit([1, 2.5]).median_ < 10


def test_lifetimes_that_fast_growth_hides_are_an_extrapolation():
    cohort = make_recurrence_times(2000, onset_growth=3, random_state=0).cohort
    with pytest.warns(ExtrapolationWarning, match="The data end at"):
        BackwardRecurrenceSurvival(onset_growth=3).fit(cohort).predict(6)


@unreliable
def test_clusters_widen_the_posterior_at_least_as_much_as_they_do_the_bootstrap():
    model = BackwardRecurrenceSurvival().fit(survey(60, 40, 1, correlation=0.5, weighted=False))
    times = np.array([4.0, 6.0])
    resampled = model.confidence_band(times, method="percentile", n_resamples=200, random_state=0)
    assert np.all(
        model._result.fitter.posterior_curves().survival(times).std(0) > resampled.std_error
    )


def test_lifetimes_that_are_nearly_equal():
    truth = stats.uniform(5, 1)
    assert (
        error_of(BackwardRecurrenceSurvival().fit(even_recurrence_times(truth, 200_000)), truth)
        < 0.03
    )


@pytest.mark.filterwarnings("ignore:The value")
def test_a_tail_of_many_orders_of_magnitude():
    truth, n = stats.lomax(1.5), 100_000
    model = BackwardRecurrenceSurvival().fit(stats.lomax(0.5).ppf((np.arange(n) + 0.5) / n))
    assert error_of(model, truth) < 0.05 and covers(model, truth)


@pytest.mark.filterwarnings("ignore:The value")
def test_one_stray_value_moves_the_curve_by_little_more_than_its_monte_carlo_error():
    times = even_recurrence_times(stats.gamma(3), 500)
    clean, stray = (BackwardRecurrenceSurvival().fit(x) for x in (times, np.append(times, 1e7)))
    assert_allclose(stray.predict([1, 2, 4]), clean.predict([1, 2, 4]), atol=0.01)


@unreliable
def test_one_newton_step_follows_a_new_fit_of_the_resample():
    times = make_recurrence_times(2000, random_state=0).cohort["entry"].sort_values()
    model, points = BackwardRecurrenceSurvival().fit(times), np.array([1.5, 2.5, 4])
    counts = np.random.default_rng(0).multinomial(2000, np.full(2000, 1 / 2000), 8).astype(float)
    stepped = model._result.fitter.curves(counts).survival(points)
    refits = [BackwardRecurrenceSurvival().fit(times, sample_weight=row) for row in counts]
    wanted = np.array([refit.predict(points) for refit in refits])
    assert np.corrcoef(stepped[:, 1], wanted[:, 1])[0, 1] > 0.8
    assert_allclose(stepped.std(axis=0), wanted.std(axis=0), rtol=0.5)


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
