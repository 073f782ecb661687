"""The penalised spline: its shapes, its smoothing, its intervals and its tail."""

import numpy as np
import pandas as pd
import pytest
from cases import extrapolating
from direct import first_resample
from numpy.testing import assert_allclose
from schemes import TRUTH, everything, prevalent, right_truncated
from scipy import integrate, stats
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import GridSearchCV, KFold

from recsurv import (
    ExtrapolationWarning,
    KaplanMeier,
    ReliabilityWarning,
    SplineSurvival,
    Stratified,
    bootstrap,
)
from recsurv.datasets import make_recurrence_times

LEVELS = (np.arange(2000) + 0.5) / 2000
TWO_MODES = np.r_[
    stats.gamma(20, scale=0.05).ppf(LEVELS[::4]), stats.gamma(80, scale=0.05).ppf(LEVELS[::4])
]


@pytest.mark.parametrize(
    "distribution",
    [
        stats.expon(),
        stats.weibull_min(0.4),
        stats.gompertz(0.05),
        stats.lomax(1.5),
        stats.norm(1000, 5),
        stats.uniform(2, 1),
    ],
    ids=lambda distribution: distribution.dist.name,
)
def test_it_follows_any_shape(distribution):
    model, p = SplineSurvival().fit(distribution.ppf(LEVELS)), np.linspace(0.02, 0.98, 25)
    assert model.converged_
    assert_allclose(model.predict(distribution.isf(p)), p, atol=0.012)


def test_the_edge_at_zero():
    model = SplineSurvival().fit(stats.expon.ppf(LEVELS))
    assert_allclose([model.predict_density(0), model.predict_hazard(0)], 1, rtol=0.1)
    assert model.degrees_of_freedom_ < 5


@extrapolating
def test_the_curves_agree_with_each_other():
    model = SplineSurvival().fit(TWO_MODES)
    times = np.linspace(0, 30, 30001)
    survival, density = model.predict_survival(times), model.predict_density(times)
    assert survival[0] == 1 and np.all(np.diff(survival) <= 0)
    assert_allclose(integrate.cumulative_simpson(density, x=times), 1 - survival[1:], atol=1e-7)
    areas = integrate.cumulative_simpson(survival, x=times, initial=0)
    assert_allclose(model.restricted_mean(times[::3000]), areas[::3000], atol=1e-7)
    assert model.mean_ == pytest.approx(areas[-1]) == pytest.approx(2.5, abs=0.01)
    assert model.remaining_life(3) == pytest.approx((areas[-1] - areas[3000]) / survival[3000])
    assert_allclose(model.predict(model.quantile([1e-4, 0.5, 0.99])), [0.9999, 0.5, 0.01])
    assert density[2000] < 0.05 * min(density[1000], density[4000])


def test_more_smoothing_fits_less_closely():
    fits = [SplineSurvival(smoothing=s).fit(TWO_MODES) for s in (1e-4, 0.01, 1, 100, 1e9)]
    assert all(fit.converged_ for fit in fits)
    assert [fit.smoothing_ for fit in fits] == [1e-4, 0.01, 1, 100, 1e9]
    assert np.all(np.diff([fit.log_likelihood_ for fit in fits]) < 0)
    assert np.all(np.diff([fit.degrees_of_freedom_ for fit in fits[:-1]]) < 0)


def test_a_search_picks_an_interior_smoothing():
    rng = np.random.default_rng(0)
    times = rng.gamma(rng.choice([6, 30], 300), 0.2)
    grid = {"smoothing": [1e-4, 0.03, 1, 30, 1e3]}
    search = GridSearchCV(SplineSurvival(), grid, cv=KFold(4), error_score="raise").fit(times)
    assert 0 < search.best_index_ < 4
    assert 1e-3 <= SplineSurvival().fit(times).smoothing_ <= 1


def test_it_is_kaplan_meier_smoothed():
    cohort = make_recurrence_times(3000, censoring=stats.expon(scale=6), random_state=0).cohort
    smooth, steps = (
        model.fit(cohort).confidence_band([1, 2, 4, 7])
        for model in (SplineSurvival(), KaplanMeier())
    )
    assert np.all(np.abs(smooth.estimate - steps.estimate) < 1.5 * steps.std_error)
    assert_allclose(smooth.std_error, steps.std_error, rtol=0.25)


@pytest.mark.parametrize(
    ("simulate", "weights"), [(prevalent, [1, 1]), (everything, [1, 6])], ids=["plain", "survey"]
)
def test_formulas_agree_with_both_bootstraps(simulate, weights):
    rng = np.random.default_rng(0)
    cohort = simulate(rng, 400).assign(sampling_weight=rng.choice(weights, 400))
    model = SplineSurvival(sampling="stationary").fit(cohort)
    arguments = {"method": "normal", "random_state": 0}
    error = model.confidence_interval("median").std_error
    held = model.confidence_interval("median", n_resamples=100, **arguments)
    refitted = bootstrap(model, cohort, statistic="median", n_resamples=2, **arguments)
    by_hand = clone(model).fit(cohort.assign(frequency=first_resample(np.ones(400))))
    assert held.std_error == pytest.approx(error, rel=0.2)  # three Monte Carlo errors
    assert refitted.replicates[0] == pytest.approx(by_hand.median_, rel=1e-7)


def test_a_band_is_wider_than_pointwise_intervals_and_the_same_each_time():
    model = SplineSurvival().fit(TWO_MODES)
    first, second = (model.confidence_band(kind="simultaneous") for _ in range(2))
    assert first.critical_value == second.critical_value
    assert 2.4 < first.critical_value < np.sqrt(stats.chi2.ppf(0.95, model.degrees_of_freedom_))
    assert np.all(first.lower <= model.confidence_band().lower)


def test_six_twelves_and_a_twenty_four():
    model = SplineSurvival().fit([12] * 6 + [24])
    assert model.converged_ and 10 < model.median_ < 15


@pytest.mark.parametrize("zeros", [1, 2, 6])
def test_a_few_recurrence_times_of_zero_make_no_spike(zeros):
    days = np.ceil(365 * make_recurrence_times(1000, random_state=0).cohort["forward"])
    model = SplineSurvival(sampling="stationary")
    wanted = model.fit({"forward": days}).median_
    days[days.nsmallest(zeros).index] = 0
    assert model.fit({"forward": days}).median_ == pytest.approx(wanted, rel=0.03)


def test_grouped_counts():
    groups = {"time_lower": [0, 1, 2, 3], "time_upper": [1, 2, 3, 4], "frequency": [25] * 4}
    band = SplineSurvival().fit(groups).confidence_band([2])
    assert band.estimate == pytest.approx(0.5, abs=0.03)
    assert band.std_error == pytest.approx(0.05, abs=0.01)


@pytest.mark.parametrize("subjects", [1e4, 1e7])
def test_a_few_groups_of_very_many_are_matched(subjects):
    shares = np.array([0.35, 0.32, 0.13, 0.2])
    groups = {"backward_lower": [0, 5, 15, 27], "backward_upper": [5, 15, 27, None]}
    model = SplineSurvival(sampling="stationary").fit(groups, sample_weight=subjects * shares)
    areas = np.diff(
        [*model.restricted_mean([0, 5, 15, 27]), model.summary().loc["mean", "estimate"]]
    )
    assert_allclose(areas / areas.sum(), shares, atol=0.3 / np.sqrt(subjects))


@pytest.mark.parametrize("tail", ["model", "gill", "efron", "exponential"])
def test_tails(tail):
    times = TRUTH.ppf(LEVELS[::10])
    cohort = {"time": np.minimum(times, 2), "event": times <= 2}
    model, plain = SplineSurvival(tail=tail).fit(cohort), SplineSurvival().fit(cohort)
    inside = [0.01, 0.7, 2]
    assert_allclose(model.predict(inside), plain.predict(inside), atol=1e-7)
    assert_allclose(
        model.confidence_band(inside).upper, plain.confidence_band(inside).upper, atol=1e-5
    )
    left = model.predict(2).item()
    wanted = {"model": TRUTH.sf(4), "gill": left, "efron": 0, "exponential": left**2}[tail]
    with pytest.warns(ExtrapolationWarning, match="data end at 2"):
        assert model.predict(4) == pytest.approx(wanted, abs=0.03 if tail == "model" else 1e-7)
    assert not model.summary([4]).loc[["mean", "upper quartile", "S(4)"]].isna().any(axis=None)


def test_late_entry_leaves_the_start_unknown():
    cohort = make_recurrence_times(1500, random_state=0).cohort.query("entry > 2.5")
    with pytest.warns(ReliabilityWarning, match=r"Nobody enters before time 2\.5.*given="):
        model = SplineSurvival().fit(cohort)
    truth = stats.gamma(3).sf([4, 6]) / stats.gamma(3).sf(3)
    assert_allclose(model.predict_survival([4, 6], given=3), truth, atol=0.04)


def test_an_early_cutoff_leaves_the_end_unknown():
    cohort = right_truncated(np.random.default_rng(0), 3000).query("max_time < 2")
    with pytest.warns(ReliabilityWarning, match="Right truncation hides every lifetime over"):
        failed = 1 - SplineSurvival().fit(cohort).predict([1, 1.5])
    assert failed[0] / failed[1] == pytest.approx(TRUTH.cdf(1) / TRUTH.cdf(1.5), abs=0.06)


def test_stopping_early_says_so():
    with pytest.warns(ConvergenceWarning, match="Raise `max_iter`"):
        assert not SplineSurvival(max_iter=1).fit(TWO_MODES).converged_


def test_one_curve_for_each_group():
    cohort = everything(np.random.default_rng(0), 400).assign(arm=np.repeat(["a", "b"], 200))
    model = Stratified(SplineSurvival(sampling="stationary"), "arm").fit(cohort)
    alone = SplineSurvival(sampling="stationary").fit(cohort.head(200))
    assert_allclose(model.score_samples(cohort)[:200], alone.score_samples(cohort.head(200)))
    assert model.score(cohort) == pytest.approx(model.score_samples(cohort).mean())


@pytest.mark.parametrize(
    ("arguments", "cohort", "message"),
    [
        *[
            ({"smoothing": s}, [1, 2], "'auto' or a positive number")
            for s in (0, -1, "cv", None, True)
        ],
        ({"tail": "flat"}, [1, 2], "'model', 'gill'"),
        ({}, pd.Series([3, 3]), "All rows are equal"),
    ],
)
def test_refusals(arguments, cohort, message):
    with pytest.raises(ValueError, match=message):
        SplineSurvival(**arguments).fit(cohort)
