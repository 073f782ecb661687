"""The recurrence estimators against direct formulas and known truths."""

import direct
import numpy as np
import pytest
from cases import PAPER, even_recurrence_times, extrapolating, guessing, unreliable
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.optimize import isotonic_regression

from recsurv import BackwardRecurrenceSurvival, ForwardRecurrenceSurvival, ReliabilityWarning
from recsurv.datasets import make_recurrence_times

GRID = np.linspace(0, 5, 41)


@pytest.fixture(scope="module")
def cohort():
    return make_recurrence_times(300, censoring=stats.expon(scale=12), random_state=0).cohort


@pytest.mark.parametrize("kernel", direct.KERNELS)
@pytest.mark.parametrize(
    "params",
    [
        {"boundary": "reflect"},
        {"boundary": "none"},
        {"boundary": "linear"},
        {"boundary": "transform"},
        {"boundary": "transform", "slope": -0.4, "A": 0.55},
    ],
    ids=str,
)
def test_the_papers_estimators_are_their_formulas(cohort, kernel, params):
    model = ForwardRecurrenceSurvival(**PAPER | params, kernel=kernel).fit(cohort)
    h = 1.6644 * cohort["forward"].std() * 300**-0.2
    assert model.bandwidth_ == pytest.approx(h, rel=1e-4)
    jumps = direct.product_limit_jumps(cohort["forward"], cohort["event"])
    g = direct.smooth(GRID, *jumps, model.bandwidth_, kernel, **params)
    assert_allclose(model.predict(GRID), g / g[0], atol=1e-10)
    assert model.mean_ == pytest.approx(1 / g[0], rel=1e-10)


def test_the_papers_median_is_the_first_crossing(cohort):
    model = ForwardRecurrenceSurvival(**PAPER).fit(cohort)
    assert model.predict(model.median_) == pytest.approx(0.5, abs=1e-6)
    assert np.all(model.predict(np.linspace(0, model.median_, 100)[:-1]) > 0.5)


@unreliable
def test_reflection_by_hand():
    # With a box of half-width 2: g(0) = 2 * 2/16, g(2.5) = 3/16 and g(4.5) = 2/16.
    model = ForwardRecurrenceSurvival(**PAPER | {"bandwidth": 2, "kernel": "box"}).fit(
        [1, 1.5, 3, 6]
    )
    assert_allclose(model.predict([0, 2.5, 4.5]), [1, 3 / 4, 1 / 2])
    assert model.mean_ == pytest.approx(4)


def test_a_transform_with_no_slope_is_reflection(cohort):
    flat = ForwardRecurrenceSurvival(**PAPER | {"boundary": "transform", "slope": 0}).fit(cohort)
    assert_allclose(
        flat.predict(GRID), ForwardRecurrenceSurvival(**PAPER).fit(cohort).predict(GRID)
    )


@unreliable
def test_the_transform_survives_a_negative_endpoint_estimate():
    model = ForwardRecurrenceSurvival(**PAPER | {"boundary": "transform", "bandwidth": 1})
    assert np.isfinite(model.fit([1.8, 2.0, 2.1, 2.2]).predict(GRID)).all()


@unreliable
def test_monotone_is_the_isotonic_fit_of_the_papers_curve(cohort):
    raw = ForwardRecurrenceSurvival(**PAPER | {"bandwidth": 0.15}).fit(cohort)
    times = np.linspace(0, cohort["forward"].max() + 1, 4001)
    assert np.diff(raw.predict(times)).max() > 0
    g = isotonic_regression(raw.predict(times), increasing=False).x
    proper = ForwardRecurrenceSurvival(**PAPER | {"bandwidth": 0.15, "monotone": True}).fit(cohort)
    assert_allclose(proper.predict(times), g / g[0], atol=5e-3)


@pytest.mark.parametrize("kernel", ["gaussian", "epanechnikov"])
@pytest.mark.parametrize(
    "distribution", [stats.expon(), stats.gamma(3, scale=0.5)], ids=["steep", "flat"]
)
@pytest.mark.parametrize("follow_up", [None, 2.0])
def test_log_linear_is_the_local_likelihood_maximum(kernel, distribution, follow_up):
    cohort = make_recurrence_times(300, distribution, follow_up=follow_up, random_state=1).cohort
    model = ForwardRecurrenceSurvival(kernel=kernel, boundary="log-linear", monotone=False)
    model.fit(cohort)
    seen, times = cohort.loc[cohort["event"] == 1, "forward"].to_numpy(), np.linspace(0, 2, 14)
    g = np.array(
        [
            direct.local_log_linear(t, seen, 300, model.bandwidth_, kernel, follow_up or np.inf)
            for t in times
        ]
    )
    assert_allclose(model.predict(times), g / g[0], atol=2e-3)


@pytest.mark.parametrize("kernel", direct.KERNELS)
def test_binning_a_large_sample_matches_the_direct_sum(kernel):
    n, h = (2_000_000, 3) if kernel == "box" else (100_000, 0.3)
    times = np.random.default_rng(0).exponential(size=n)
    model = ForwardRecurrenceSurvival(**PAPER | {"bandwidth": h, "kernel": kernel}).fit(times)
    g = direct.smooth(GRID[::4], times, np.full(n, 1 / n), h, kernel, "reflect")
    assert_allclose(model.predict(GRID[::4]), g / g[0], atol=1e-4)


@pytest.mark.parametrize(
    "distribution",
    [stats.expon(), stats.gamma(2), stats.weibull_min(3), stats.lognorm(0.75), stats.lomax(4)],
)
def test_the_default_has_little_bias(distribution):
    model = BackwardRecurrenceSurvival().fit(even_recurrence_times(distribution, 20_000))
    times = np.linspace(0, distribution.isf(0.02), 100)
    assert_allclose(model.predict(times), distribution.sf(times), atol=0.03)
    assert model.mean_ == pytest.approx(distribution.mean(), rel=0.03)


@pytest.mark.parametrize("boundary", ["auto", "log-linear", "reflect", "transform", "linear"])
def test_right_up_to_a_fixed_end_of_follow_up(boundary):
    distribution = stats.gamma(3)
    forward = even_recurrence_times(distribution, 5000)
    cohort = {"forward": np.minimum(forward, 3), "event": forward <= 3}
    model = ForwardRecurrenceSurvival(
        boundary=boundary, slope=0 if boundary == "transform" else None
    ).fit(cohort)
    assert_allclose(model.predict([2.5, 3]), distribution.sf([2.5, 3]), atol=0.02)
    assert model.mean_ == pytest.approx(3, rel=0.02)
    uncorrected = model.set_params(end_correction=False).fit(cohort)
    assert uncorrected.predict(3) < 0.65 * distribution.sf(3)


@extrapolating
def test_the_exponential_tail_keeps_the_mean():
    forward = even_recurrence_times(stats.expon(), 5000)
    model = ForwardRecurrenceSurvival().fit(np.minimum(forward, 1), forward <= 1)
    assert model.restricted_mean(100) == pytest.approx(model.mean_, rel=1e-3)
    assert model.predict(2) == pytest.approx(np.exp(-2), rel=0.05)


@guessing
@pytest.mark.parametrize(
    ("name", "rounder"), [("down", np.floor), ("nearest", np.round), ("up", np.ceil)]
)
def test_coarse_rounding_is_detected_and_undone(name, rounder):
    distribution, times = stats.expon(scale=3), np.arange(12)
    model = BackwardRecurrenceSurvival().fit(rounder(even_recurrence_times(distribution, 5000)))
    assert model.rounding_ == name
    assert_allclose(model.predict(times), distribution.sf(times), atol=0.015)
    assert model.summary(n_resamples=5).loc["rounding", "note"] == name


def test_rounded_times_reach_the_papers_estimator_unmoved():
    times = np.floor(even_recurrence_times(stats.expon(scale=3), 500))
    model = ForwardRecurrenceSurvival(**PAPER).fit(times)
    g = direct.smooth(GRID, times, np.full(500, 1 / 500), model.bandwidth_, boundary="reflect")
    assert model.rounding_ == "none"
    assert_allclose(model.predict(GRID), g / g[0], atol=1e-10)


def test_a_known_slope_steadies_the_log_linear_fit():
    samples = [
        make_recurrence_times(200, stats.expon(), random_state=seed).cohort for seed in range(30)
    ]
    known, unknown = (
        np.array([ForwardRecurrenceSurvival(**params).fit(cohort).mean_ for cohort in samples])
        for params in ({"slope": -1}, {"boundary": "log-linear"})
    )
    assert np.mean((known - 1) ** 2) < 0.6 * np.mean((unknown - 1) ** 2)


def test_backward_and_forward_are_one_estimator(cohort):
    backward = BackwardRecurrenceSurvival().fit(cohort)
    assert_array_equal(
        backward.predict(GRID), ForwardRecurrenceSurvival().fit(cohort["entry"]).predict(GRID)
    )


def test_the_score_is_the_likelihood_of_recurrence_times(cohort):
    model = ForwardRecurrenceSurvival().fit(cohort)
    wanted = [model.predict(1.5).item() / model.mean_, 1 - model.restricted_mean(2.5) / model.mean_]
    assert_allclose(model.score_samples([1.5, 2.5], [1, 0]), np.log(wanted), atol=1e-3)


def test_too_few_near_zero_warns():
    with pytest.warns(ReliabilityWarning, match=r"near zero to trust g\(0\)"):
        ForwardRecurrenceSurvival(bandwidth=0.02).fit(even_recurrence_times(stats.expon(), 100))


def test_unreported_short_durations_warn():
    times = even_recurrence_times(stats.expon(), 2000)
    with pytest.warns(ReliabilityWarning, match="short durations were recorded"):
        BackwardRecurrenceSurvival().fit(times[times > 0.03])


@pytest.mark.filterwarnings("ignore:Too few observations")
def test_whole_lifetimes_given_as_recurrence_times_warn():
    with pytest.warns(ReliabilityWarning, match="constant onset rate"):
        ForwardRecurrenceSurvival().fit(np.random.default_rng(0).gamma(5, size=500))


@pytest.mark.parametrize(
    ("params", "message"),
    [
        ({"boundary": "mirror"}, "'auto', 'log-linear', 'reflect', 'transform', 'linear', 'none'"),
        ({"monotone": "yes"}, "True or False"),
        ({"end_correction": None}, "True or False"),
        ({"slope": 0.5}, "at most 0"),
        ({"A": 0.3}, "above 0.333"),
        ({"heaping": "6"}, r"such as \(6, 12\)"),
        ({"heaping": (6, -12)}, "positive steps"),
        ({"heaping": 6, "boundary": "reflect"}, "needs the default method"),
        ({"rounding": "floor"}, "'down', 'nearest', 'up'"),
        ({"rounding": "down"}, "multiples of one step"),
    ],
)
def test_bad_arguments(cohort, params, message):
    with pytest.raises(ValueError, match=message):
        ForwardRecurrenceSurvival(**params).fit(cohort)


def test_an_unused_slope_warns(cohort):
    with pytest.warns(UserWarning, match="`slope` is used only"):
        ForwardRecurrenceSurvival(boundary="reflect", slope=-1).fit(cohort)
