"""The bandwidth rules against their formulas."""

import numpy as np
import pytest
from scipy import stats

from recsurv import ForwardRecurrenceSurvival, LyndenBellKDE

TIMES = np.random.default_rng(0).lognormal(size=400)


def rule(name, X, y=None, **params):
    return LyndenBellKDE(bandwidth=name, **params).fit(X, y).bandwidth_


@pytest.mark.parametrize(("name", "factor"), [("silverman", 0.9), ("scott", 1.06)])
def test_normal_reference_rules_are_those_of_r(name, factor):
    for times in (TIMES, np.arange(1.0, 21)):
        spread = min(times.std(ddof=1), stats.iqr(times) / 1.34)
        assert rule(name, times) == pytest.approx(factor * spread * times.size**-0.2)


def test_the_plugin_rule_finds_the_normal_optimum():
    times = stats.norm(50, 2).ppf((np.arange(5000) + 0.5) / 5000)
    assert rule("plugin", times) == pytest.approx(1.059 * 2 * 5000**-0.2, rel=0.06)


def test_cross_validation_follows_the_held_out_likelihood_away_from_the_plugin_rule():
    """The reference is the leave-one-out likelihood of the plain kernel density, far from 0."""
    rng = np.random.default_rng(0)
    times = 50 + rng.standard_t(4, 400)  # stragglers make the likelihood prefer wide kernels
    automatic, chosen = rule("auto", times), rule("cv", times, boundary="none")
    candidates, distances = automatic * 2.0 ** (np.arange(-6, 6) / 3), times - times[:, None]
    np.fill_diagonal(distances, np.inf)
    floor = 0.1 / 400 * np.median(times) / (np.median(times) + times) ** 2
    scores = [
        np.log(np.maximum(stats.norm.pdf(distances, scale=h).sum(axis=1) / 399, floor)).sum()
        for h in candidates
    ]
    assert candidates[np.argmax(scores)] > 1.4 * automatic
    assert chosen == pytest.approx(candidates[np.argmax(scores)])


@pytest.mark.parametrize(
    ("kernel", "ratio"), [("epanechnikov", 2.214), ("biweight", 2.623), ("box", 1.740)]
)
def test_rules_smooth_alike_under_every_kernel(kernel, ratio):
    """The ratios are those of the kernels' canonical bandwidths."""
    assert rule("silverman", TIMES, kernel=kernel) == pytest.approx(
        ratio * rule("silverman", TIMES), rel=1e-3
    )
    assert rule("devroye", TIMES, kernel=kernel) == rule("devroye", TIMES)


def test_uneven_sampling_weights_count_as_fewer_subjects():
    paired = {"time": np.repeat(TIMES, 2), "sampling_weight": np.tile([1, 1e-9], 400)}
    assert rule("devroye", paired) == pytest.approx(rule("devroye", TIMES))
    assert rule("silverman", paired) == pytest.approx(rule("silverman", TIMES), rel=0.02)


def test_rules_see_the_lifetimes_through_censoring():
    rng = np.random.default_rng(0)
    time, limit = rng.normal(10, 1, 20_000), rng.uniform(0, 20, 20_000)
    wanted = 0.9 * np.sum(time <= limit) ** -0.2
    assert rule("silverman", np.minimum(time, limit), time <= limit) == pytest.approx(
        wanted, rel=0.03
    )


def test_a_short_follow_up_does_not_shrink_the_recurrence_bandwidth():
    forward = stats.expon.ppf((np.arange(2000) + 0.5) / 2000)
    full = ForwardRecurrenceSurvival().fit(forward)
    short = ForwardRecurrenceSurvival().fit(np.minimum(forward, 0.2), forward <= 0.2)
    assert short.bandwidth_ == pytest.approx(full.bandwidth_, rel=0.01)
