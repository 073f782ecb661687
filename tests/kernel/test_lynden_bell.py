"""LyndenBellKDE against direct formulas and known truths, and what follows the data's end."""

import direct
import numpy as np
import pandas as pd
import pytest
from cases import extrapolating, unreliable
from heaps import heaped
from numpy.testing import assert_allclose
from scipy import stats
from scipy.integrate import trapezoid

from recsurv import ExtrapolationWarning, LyndenBellKDE
from recsurv.datasets import make_prevalent_cohort

GRID = np.linspace(0, 4, 33)


@pytest.fixture(scope="module")
def cohort():
    cohort = make_prevalent_cohort(300, random_state=0).cohort
    return cohort.assign(sampling_weight=np.random.default_rng(0).uniform(1, 3, 300))


@pytest.fixture(scope="module")
def cut_short():
    """Even Exp(1) lifetimes, censored at 1."""
    time = stats.expon.ppf((np.arange(4000) + 0.5) / 4000)
    return pd.DataFrame({"time": np.minimum(time, 1), "event": time <= 1})


def jumps_of(cohort, **options):
    return direct.product_limit_jumps(
        cohort.time, cohort.event, cohort.entry, cohort.sampling_weight, **options
    )


@pytest.mark.parametrize("kernel", direct.KERNELS)
@pytest.mark.parametrize("boundary", ["none", "reflect", "linear", "transform"])
def test_the_density_is_its_formula(cohort, kernel, boundary):
    model = LyndenBellKDE(bandwidth=0.6, kernel=kernel, boundary=boundary).fit(cohort)
    size = cohort.sampling_weight.sum() ** 2 / (cohort.sampling_weight**2).sum()
    wanted = direct.smooth(GRID, *jumps_of(cohort), 0.6, kernel, boundary, n=size)
    assert_allclose(model.predict(GRID), np.maximum(wanted, 0), atol=1e-10)


def test_min_at_risk_skips_thin_risk_sets(cohort):
    model = LyndenBellKDE(bandwidth=0.3, boundary="none", min_at_risk=70).fit(cohort)
    atoms, jumps = jumps_of(cohort, min_at_risk=70)
    assert 0 < np.count_nonzero(jumps) < jumps.size
    assert_allclose(model.predict(GRID), direct.smooth(GRID, atoms, jumps, 0.3), atol=1e-10)


def test_survival_is_the_integrated_kernel(cohort):
    atoms, jumps = jumps_of(cohort)
    model = LyndenBellKDE(bandwidth=0.4, boundary="none").fit(cohort)
    wanted = 1 - stats.norm.cdf(GRID[1:, None], atoms, 0.4) @ jumps
    assert_allclose(model.predict_survival(GRID[1:]), wanted, atol=1e-6)


def test_without_entry_or_censoring_it_is_scipys_kde():
    times = np.random.default_rng(0).gamma(9, size=200)
    model = LyndenBellKDE(bandwidth=0.3 * times.std(ddof=1), boundary="none").fit(times)
    assert_allclose(model.predict(times), stats.gaussian_kde(times, 0.3)(times), rtol=1e-10)


def test_splitting_follow_up_changes_nothing(cohort):
    middle = (cohort.entry + cohort.time) / 2
    halves = pd.concat([cohort.assign(time=middle, event=0), cohort.assign(entry=middle)])
    whole, split = (LyndenBellKDE().fit(rows.drop(columns="forward")) for rows in (cohort, halves))
    assert_allclose(split.predict(GRID), whole.predict(GRID), rtol=1e-8)


@pytest.mark.parametrize("onsets", ["uniform", "exponential"])
def test_it_recovers_the_truth_from_a_prevalent_cohort(onsets):
    cohort, truth = make_prevalent_cohort(20_000, onsets=onsets, random_state=1)
    model = LyndenBellKDE().fit(cohort)
    # Nobody is at risk at 0 itself, so the density there has no bounded variance.
    assert_allclose(model.predict(GRID[1:]), truth.pdf(GRID[1:]), atol=0.03)
    assert_allclose(model.predict_survival(GRID), truth.sf(GRID), atol=0.015)


@unreliable
def test_a_big_jump_at_the_edge_does_not_shift_the_rest_of_the_curve():
    times = np.concatenate([np.zeros(200), np.linspace(0, 10, 801)[1:]])
    model = LyndenBellKDE(bandwidth=0.3).fit(times)
    assert_allclose(model.predict_survival([3, 5, 8]), [0.56, 0.4, 0.16], atol=2e-3)


def test_the_default_rule_finds_two_modes():
    rng = np.random.default_rng(0)
    model = LyndenBellKDE().fit(
        np.concatenate([rng.normal(5, 0.5, 1000), rng.normal(15, 0.5, 1000)])
    )
    assert_allclose(model.predict([5, 10, 15]), [0.4, 0, 0.4], atol=0.1)


def test_the_score_is_the_truncated_likelihood(cohort):
    model = LyndenBellKDE().fit(cohort)
    outcome = np.array([model.predict(2).item(), model.predict_survival(2).item()])
    rows = {"entry": [0.5, 0.5], "time": [2, 2], "event": [1, 0]}
    assert_allclose(model.score_samples(rows), np.log(outcome / model.predict_survival(0.5)))


def test_mass_left_at_the_end_is_kept(cut_short):
    model, times = LyndenBellKDE().fit(cut_short), np.linspace(0, 1, 1001)
    assert trapezoid(model.predict(times), times) == pytest.approx(1 - np.exp(-1), abs=1e-3)
    assert_allclose(model.predict(times), np.exp(-times), rtol=0.05)
    assert model.predict_survival(1) == pytest.approx(np.exp(-1), abs=1e-3)
    assert model.median_ == pytest.approx(np.log(2), abs=0.01)
    assert model.restricted_mean(1) == pytest.approx(1 - np.exp(-1), abs=3e-3)


@extrapolating
@pytest.mark.parametrize("boundary", ["auto", "reflect"])
@pytest.mark.parametrize(
    ("tail", "survival", "quantile"),
    [("gill", np.exp(-1), np.inf), ("efron", 0, 1), ("exponential", np.exp(-3), np.log(10))],
)
def test_tails(cut_short, boundary, tail, survival, quantile):
    model = LyndenBellKDE(tail=tail, boundary=boundary, bandwidth=0.01).fit(cut_short)
    assert model.predict_survival(3) == pytest.approx(survival, abs=1e-3)
    assert model.quantile(0.9) == pytest.approx(quantile, abs=0.02)
    assert model.predict_hazard(3) == pytest.approx(
        {"gill": 0, "efron": np.inf}.get(tail, 1), abs=0.01
    )
    if boundary == "auto":
        assert model.mean_ == pytest.approx(1 - np.exp(-1) * (tail != "exponential"), abs=2e-3)
        area = 1 - np.exp(-1) + {"gill": 2 * survival, "efron": 0}.get(tail, np.exp(-1) - survival)
        assert model.restricted_mean(3) == pytest.approx(area, abs=2e-3)


@pytest.mark.parametrize(
    "ask",
    [
        lambda model: model.predict([0.5, 1.1]),
        lambda model: model.predict_survival(1.1),
        lambda model: model.predict_cumulative_hazard(1.1),
        lambda model: model.quantile(0.9),
        lambda model: model.restricted_mean(1.1),
        lambda model: model.remaining_life(0.5),
        lambda model: model.mean_,
        lambda model: model.confidence_band([2], n_resamples=5),
        lambda model: model.confidence_interval("mean", n_resamples=5),
    ],
)
def test_nothing_is_extrapolated_silently(cut_short, ask):
    with pytest.warns(ExtrapolationWarning, match="end at 1 .*tail='gill'") as caught:
        ask(LyndenBellKDE().fit(cut_short))
    assert caught[0].filename == __file__


def test_the_summary_marks_what_rests_on_the_tail(cut_short):
    notes = LyndenBellKDE().fit(cut_short).summary(n_resamples=5)["note"]
    assert notes[["mean", "median", "upper quartile"]].tolist() == [
        "restricted to 1",
        "",
        "from the gill tail",
    ]


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda model: model.quantile(50), "between 0 and 1"),
        (lambda model: model.restricted_mean(-1), "not negative"),
        (lambda model: model.predict_survival([1, 2, 3], given=[1, 2]), "one for each"),
        (lambda model: model.predict_survival(200, given=100), "Nobody survives"),
        (lambda model: model.predict_survival(np.ones((2, 2))), "one column"),
        (lambda model: model.set_params(start=-1).fit([1, 2]), "at least 0"),
        (lambda model: model.set_params(boundary="x").fit([1, 2]), "'auto', 'reflect'"),
    ],
)
def test_bad_questions(ask, message):
    with pytest.raises(ValueError, match=message):
        ask(LyndenBellKDE().fit([1, 2, 3]))


@pytest.mark.parametrize("apart", [20, 100, 1000])
def test_the_automatic_bandwidth_finds_modes_that_lie_far_apart(apart):
    normal = stats.norm.ppf((np.arange(500) + 0.5) / 500)
    model = LyndenBellKDE().fit(np.append(10 + normal, 10 + apart + normal))
    assert_allclose(model.predict([10, 10 + apart]), stats.norm.pdf(0) / 2, rtol=0.07)


def test_it_is_the_plug_in_rule_for_one_mode_and_does_not_narrow_for_heaps():
    rng = np.random.default_rng(0)
    true = rng.gamma(2, 8, 300)
    for times in (true, heaped(true, rng)[0] + 1):
        automatic, plain = (LyndenBellKDE(bandwidth=h).fit(times) for h in ("auto", "plugin"))
        assert automatic.bandwidth_ == plain.bandwidth_
