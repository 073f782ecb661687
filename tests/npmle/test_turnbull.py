"""Turnbull's estimator against cases by hand, plain EM and the product-limit curves."""

import tracemalloc
import warnings

import numpy as np
import pandas as pd
import plain_em
import pytest
from cases import extrapolating, mixed_cohort, unreliable
from interval_cohorts import WEIBULL, inspected
from matplotlib import pyplot
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from sklearn.exceptions import ConvergenceWarning
from sklearn.isotonic import IsotonicRegression

from recsurv import (
    DataWarning,
    ExtrapolationWarning,
    KaplanMeier,
    ReliabilityWarning,
    Turnbull,
    as_cohort,
    bootstrap,
)

GROUPS = {"time_lower": [0, 1, 2, 3], "time_upper": [1, 2, 3, 4], "frequency": [25] * 4}


def intervals(*rows, **columns):
    return pd.DataFrame(rows, columns=["time_lower", "time_upper"]).assign(**columns)


def test_an_interval_holds_its_upper_end_only():
    model = Turnbull().fit(intervals((1, 1), (4, 4), (4, 4), (0, 4)))
    assert model.intervals_.tolist() == [[1, 1], [4, 4]]
    assert_allclose(model.masses_, [1 / 3, 2 / 3])
    assert_allclose(Turnbull().fit(intervals((1, 1), (1, 4))).masses_, [1 / 2, 1 / 2])


def test_intervals_with_entry():
    model = Turnbull().fit(intervals((1, 2), (3, 4), (5, 6), entry=[0, 0, 2.5]))
    assert_allclose(model.masses_, [1 / 2, 1 / 4, 1 / 4])
    assert model.log_likelihood_ == pytest.approx(np.log(1 / 2 * 1 / 4 * 1 / 2))


def test_an_entry_cuts_an_interval_short():
    """Frydman's (1994) point: mass before the second entry costs the second subject nothing."""
    model = Turnbull().fit(intervals((1, 4), (5, 6), (5, 6), entry=[0, 2, 0]))
    assert model.intervals_.tolist() == [[1, 2], [5, 6]]
    assert_allclose(model.masses_, [1 / 2, 1 / 2])


def test_grouped_counts():
    band = Turnbull().fit(GROUPS).confidence_band([2], n_resamples=600, random_state=0)
    assert band.estimate == pytest.approx(0.5)
    assert band.std_error == pytest.approx(0.05, rel=0.1)
    assert_allclose([band.lower, band.upper], [[0.4], [0.6]], atol=0.02)


def test_where_the_curve_is_not_unique():
    model = Turnbull().fit(GROUPS)
    bounds = model.survival_bounds([0, 0.5, 1, 1.001, 2, 3.5, 4, 9])
    assert_allclose(bounds["upper"], [1, 1, 0.75, 0.75, 0.5, 0.25, 0, 0])
    assert_allclose(bounds["lower"], [1, 0.75, 0.75, 0.5, 0.5, 0, 0, 0])
    assert_array_equal(model.predict(bounds["time"]), bounds["upper"])
    table = model.summary([1.5], n_resamples=200)
    assert table.loc[["not unique", "largest doubt in S"], "estimate"].tolist() == [4, 0.25]
    # The bounds hold both extremes: S(1.5) from 0.5 to 0.75, and the mean from 1.5 to 2.5.
    assert_allclose(table.loc["S(1.5)", ["lower", "upper"]].astype(float), [0.4, 0.83], atol=0.03)
    assert_allclose(table.loc["mean", ["lower", "upper"]].astype(float), [1.28, 2.72], atol=0.05)


def test_whole_refits_hold_both_extremes_too():
    mean = bootstrap(Turnbull(), GROUPS, statistic="mean", n_resamples=100, random_state=0)
    assert mean.estimate == pytest.approx(2.5) and mean.replicates.shape == (100,)
    assert_allclose([mean.lower, mean.upper], [1.28, 2.72], atol=0.07)


def test_the_plot_shades_what_is_not_unique():
    (shade,) = Turnbull().fit(GROUPS).plot(band=False).collections
    (path,) = shade.get_paths()
    assert path.contains_point((1.5, 0.6)) and not path.contains_point((1.5, 0.4))
    assert not Turnbull().fit([1, 2, 3]).plot(band=False).collections
    pyplot.close("all")


def test_left_censoring_needs_no_lower_end():
    model = Turnbull().fit(intervals((None, 2), (3, 3), (3, None), (None, 5)))
    wanted = Turnbull().fit(intervals((0, 2), (3, 3), (3, np.inf), (0, 5)))
    assert_array_equal(model.intervals_, wanted.intervals_)
    assert_array_equal(model.masses_, wanted.masses_)


def test_current_status_is_isotonic_regression():
    rng = np.random.default_rng(0)
    visit = rng.uniform(0, 4, 3000)
    dead = WEIBULL.rvs(3000, random_state=rng) <= visit
    cohort = {"time_lower": visit * ~dead, "time_upper": np.where(dead, visit, np.inf)}
    wanted = IsotonicRegression().fit_transform(visit, dead)
    assert_allclose(Turnbull().fit(cohort).survival_bounds(visit)["upper"], 1 - wanted, atol=1e-7)


@unreliable
@extrapolating
@pytest.mark.parametrize("tail", ["gill", "efron", "exponential"])
@pytest.mark.parametrize("start", [None, 1.0])
@pytest.mark.parametrize(("n", "seed"), [(8, 0), (8, 1), (12, 2), (60, 3), (2000, 4)])
def test_exact_rows_give_kaplan_meier(n, seed, start, tail):
    cohort = mixed_cohort(n, seed).assign(sampling_weight=np.arange(n) % 3 + 1)
    cohort.loc[0, ["time", "event"]] = 20, seed % 2
    ours, wanted = (kind(start=start, tail=tail).fit(cohort) for kind in (Turnbull, KaplanMeier))
    times = np.arange(0, 25, 0.125)
    assert_allclose(ours.predict(times), wanted.predict(times), atol=1e-10)
    assert_allclose([ours.mean_, ours.median_], [wanted.mean_, wanted.median_])
    assert_array_equal(ours.at_risk(times), wanted.at_risk(times))


@pytest.mark.parametrize("mirrored", [False, True], ids=["left", "right"])
def test_truncation_across_forty_orders_of_magnitude(mirrored):
    rng = np.random.default_rng(0)
    entry = np.append(np.zeros(50), rng.uniform(0, 100, 5000))
    time = entry + rng.exponential(size=entry.size)
    at = np.linspace(1, 95, 20)
    wanted = KaplanMeier().fit({"entry": entry, "time": time}).predict(at)
    if mirrored:
        model = Turnbull().fit({"max_time": 200 - entry, "time": 200 - time})
        ours = np.cumsum(model.masses_)[np.searchsorted(model.intervals_[:, 1], 200 - at) - 1]
    else:
        ours = Turnbull().fit({"entry": entry, "time": time}).predict(at)
    assert wanted[-1] < 1e-38
    assert_allclose(ours, wanted, rtol=1e-8)


DESIGNS = {
    "visits": {},
    "narrow": {"gap": 0.05},
    "partly exact": {"exact": 0.4},
    "tied": {"exact": 0.4, "step": 0.25, "left": 0.5},
    "left-truncated": {"left": 0.8},
    "right-truncated": {"right": 0.8, "exact": 0.2},
    "both": {"left": 0.7, "right": 0.7},
    "both, exact": {"left": 0.7, "right": 0.7, "exact": 1},
}


@pytest.mark.parametrize("n", [60, 700])
@pytest.mark.parametrize("design", DESIGNS)
def test_against_plain_em(design, n):
    """The small fits use dense algebra, and the large ones the rows' structure."""
    cohort = inspected(n, 1, **DESIGNS[design])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ReliabilityWarning)
        model = Turnbull().fit(cohort)
    times = np.append(np.unique(cohort.to_numpy())[:-1], 99)
    a, b = plain_em.turnbull_designs(cohort, times)
    w = np.bincount(np.searchsorted(times[:-1], model.intervals_[:, 1]), model.masses_, times.size)
    assert model.converged_ and model.n_iter_ < 25
    assert plain_em.log_likelihood(a, b, w) == pytest.approx(model.log_likelihood_, abs=1e-8)
    assert plain_em.steepest(a, b, w) < 1e-7
    if n < 100:
        slow = plain_em.em(a, b, 10_000)
        assert plain_em.log_likelihood(a, b, slow) <= model.log_likelihood_ + 1e-9
        bounds = model.survival_bounds(times[:-1])
        survival = 1 - np.cumsum(slow)[:-1]
        assert np.all((bounds["lower"] - 0.005 < survival) & (survival < bounds["upper"] + 0.005))


@pytest.mark.parametrize("design", ["visits", "left-truncated", "right-truncated", "both"])
def test_a_known_truth(design):
    times = WEIBULL.ppf(np.linspace(0.1, 0.9, 9))
    model = Turnbull().fit(inspected(20_000, **DESIGNS[design]))
    assert_allclose(model.predict(times), WEIBULL.sf(times), atol=0.03)


def test_memory_grows_with_the_rows_and_not_their_square():
    peaks = []
    for n in (10_000, 40_000):
        cohort = inspected(n, exact=0.5, left=0.5)
        tracemalloc.start()
        assert Turnbull().fit(cohort).masses_.size > n / 3
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 5 * peaks[0]


EARLY = intervals((0, 1), (2, 3), (3, 4), (5, np.inf), entry=[0, 2, 2, 2])


def test_a_collapse_warns_and_start_gets_past_it():
    with pytest.warns(ReliabilityWarning, match="no single maximum.*from 0 to 1.*3 of.*`start`"):
        model = Turnbull().fit(EARLY)
    assert model.predict(1) == 0 and model.converged_
    assert model.log_likelihood_ == pytest.approx(3 * np.log(1 / 3))
    assert model.summary(n_resamples=5).loc["collapsed", "estimate"] == 3
    assert_allclose(Turnbull(start=2).fit(EARLY).predict([3, 4]), [2 / 3, 1 / 3])


def test_a_start_inside_an_interval_warns():
    assert Turnbull(start=1).fit(GROUPS).predict(2) == pytest.approx(2 / 3)
    with pytest.warns(ReliabilityWarning, match="inside an interval.*end, 2"):
        assert Turnbull(start=1.5).fit(GROUPS).predict(2) == pytest.approx(2 / 3)


def test_a_collapse_under_right_truncation():
    with pytest.warns(ReliabilityWarning, match="from 5 to 5.*earliest truncation"):
        model = Turnbull().fit({"time": [1, 2, 2, 5], "max_time": [3, 3, 3, 6]})
    assert model.median_ == 5


def test_a_collapse_under_both():
    """Those who could be sampled at 4 and 5 all exit there, so nothing holds that mass down."""
    cohort = {
        "entry": [0, 0, 0, 0, 6, 6],
        "time": [1, 2, 4, 5, 7, 8],
        "max_time": [3, 3, 9, 9, 9, 9],
    }
    with pytest.warns(ReliabilityWarning, match="no single maximum.*from 4 to 5"):
        model = Turnbull().fit(cohort)
    assert_allclose(model.predict([3, 4, 5]), [1, 0.5, 0], atol=1e-6)


def test_a_large_step_from_a_handful_warns():
    cohort = {"entry": [0, 0] + [2] * 20, "time": [1, *range(3, 24)]}
    with pytest.warns(ReliabilityWarning, match="drops by 0.5 at time 1 on the strength of 1 "):
        Turnbull().fit(cohort)


def test_a_gap_gets_no_mass_and_warns():
    cohort = intervals((0, 1), (2, np.inf), (6, 7), (7, 8), entry=[0, 0, 5, 5])
    with pytest.warns(ReliabilityWarning, match="Nobody is at risk from time 2 to 5"):
        assert_allclose(Turnbull().fit(cohort).predict([1, 5, 7]), [1 / 2, 1 / 2, 1 / 4])


def test_mass_left_over_follows_the_tail():
    cohort = intervals((0, 1), (1, 2), (3, None), (2, None))
    model = Turnbull().fit(cohort)
    assert model.intervals_[-1].tolist() == [3, np.inf]
    assert model.survival_bounds([3, 4])["lower"].tolist() == pytest.approx([0.5, 0])
    for tail, wanted in (("gill", 0.5), ("efron", 0), ("exponential", 0.25)):
        with pytest.warns(ExtrapolationWarning, match="data end at 3"):
            assert Turnbull(tail=tail).fit(cohort).predict(6) == pytest.approx(wanted)


def test_nothing_but_censoring_is_a_flat_curve():
    assert_array_equal(Turnbull().fit([1, 2, 3], [0, 0, 0]).predict([0, 3]), 1)


def test_rows_with_no_time_at_risk_are_left_out():
    with pytest.warns(DataWarning, match="equals `entry` in row 2"):
        model = Turnbull().fit({"entry": [0, 0, 4], "time": [6, 7, 4], "event": [1, 0, 1]})
    assert model.predict(6) == pytest.approx(0.5)


def test_rounding_error_splits_no_tie():
    model = Turnbull().fit(intervals((0, 0.1 + 0.2), (0.3, 1), (0.3, 1)))
    assert_allclose(model.masses_, [1 / 3, 2 / 3])
    assert Turnbull().fit([0.1 + 0.2, 0.3, 1], [1, 0, 1]).predict(0.3) == pytest.approx(2 / 3)


def test_exits_as_dates():
    table = {
        "onset": ["2020-01-01", "2020-02-01", "2020-03-01"],
        "exit_lower": ["2020-01-03", "2020-02-06", "2020-03-08"],
        "exit_upper": ["2020-01-05", "2020-02-08", None],
    }
    assert Turnbull().fit(table).intervals_.tolist() == [[2, 4], [5, 7], [7, np.inf]]


def test_a_resample_is_fitted_as_its_own_sample():
    cohort = inspected(80, left=0.5, exact=0.2)
    model, times = Turnbull().fit(cohort), np.linspace(0, 3, 40)
    rows, counts = model._result.fitter.sample, np.random.default_rng(0).integers(0, 3, 80) * 1.0
    table = intervals(*zip(rows.time, rows.time_upper, strict=True), entry=rows.entry)
    wanted = Turnbull().fit(table, sample_weight=counts[: len(table)]).survival_bounds(times)
    curves = model._result.fitter.curves(counts[np.newaxis, : len(table)])
    assert_allclose(curves.survival(times)[0], wanted["upper"], atol=1e-7)
    assert_allclose(curves.earliest.survival(times)[0], wanted["lower"], atol=1e-7)


def test_the_score_is_the_likelihood_of_each_interval():
    model = Turnbull().fit(GROUPS | {"frequency": [4000, 3000, 2000, 1000]})
    rows = intervals((0, 1), (1, 3), (2, None), (1, 2), entry=[0, 0, 0, 1])
    assert_allclose(np.exp(model.score_samples(rows)), [0.4, 0.5, 0.3, 0.5], atol=1e-3)


def test_the_score_prefers_the_curve_that_allows_for_truncation():
    train, test = (inspected(1500, seed, left=0.9) for seed in (0, 1))
    naive = Turnbull().fit(train.drop(columns="entry"))
    assert Turnbull().fit(train).score(test) > naive.score(test)


def test_stopping_early_warns_and_opens_the_intervals():
    with pytest.warns(ConvergenceWarning, match="max_iter"):
        model = Turnbull(max_iter=1).fit(inspected(300))
    assert not model.converged_ and model.n_iter_ == 1
    with pytest.warns(ReliabilityWarning, match="wide open"):
        assert model.confidence_band([1]).lower == 0


def test_tol_bounds_the_likelihood_that_is_left():
    cohort = inspected(2000, distribution=stats.lognorm(1))
    rough, close = (Turnbull(tol=tol).fit(cohort) for tol in (1e-2, 1e-10))
    assert rough.n_iter_ < close.n_iter_
    assert 0 <= close.log_likelihood_ - rough.log_likelihood_ <= 2000 * 1e-2


@pytest.mark.parametrize(
    ("params", "cohort", "message"),
    [
        ({}, as_cohort({"entry": [1, 2], "time": [3, 4]}, resolution=1), "DoublyCensoredNPMLE"),
        ({}, {"backward": [1, 2]}, "no follow-up in 2 rows"),
        ({}, {"time": [1, 2], "prevalent": [0, 1]}, "row 1.*LengthBiasedNPMLE"),
        ({}, intervals((1, 2), (3, 4), max_time=2.5), "past the right truncation.*row 1"),
        ({}, intervals((1, 2), (3, 4), entry=2), "contradict each other in row 0"),
        ({}, intervals((1, 2), frequency=0), "nothing to fit"),
        ({"start": 5}, intervals((1, 2), (3, 4)), "outlast `start=5`"),
        ({"start": -1}, [1, 2], "`start`"),
        ({"tol": 0}, [1, 2], "`tol`"),
        ({"max_iter": 0}, [1, 2], "`max_iter`"),
        ({"tail": "model"}, [1, 2], "`tail`"),
    ],
)
def test_refusals(params, cohort, message):
    with pytest.raises(ValueError, match=message):
        Turnbull(**params).fit(cohort)
