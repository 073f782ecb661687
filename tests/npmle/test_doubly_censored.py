"""Sun's estimator and De Gruttola and Lagakos's, against the plain algorithms."""

import tracemalloc

import numpy as np
import pandas as pd
import plain_em
import pytest
from cases import extrapolating, mixed_cohort, unreliable
from interval_cohorts import WEIBULL, doubly_censored
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

from recsurv import (
    DataWarning,
    DoublyCensoredNPMLE,
    KaplanMeier,
    ReliabilityWarning,
    Turnbull,
    as_cohort,
)
from recsurv._base.estimator import fit_result
from recsurv._npmle.interval_fitter import build_matrices
from recsurv._npmle.known_onsets import TailTable, between_tails
from recsurv._npmle.mixture import dense_steps as score_products
from recsurv._npmle.mixture import solver as column_generation

ENDS = ["onset_lower", "onset_upper", "exit_lower", "exit_upper"]
DECILES = WEIBULL.ppf(np.linspace(0.1, 0.9, 9))
DESIGNS = {
    "incident": {},
    "exact exits": {"exact": (0, 1), "end": 6.0},
    "mixed": {"exact": (0.4, 0.4)},
    "narrow": {"gaps": (0.04, 0.04)},
    "prevalent": {"recruitment": 4.0, "end": 7.0},
    "prevalent, mixed": {"recruitment": 4.0, "exact": (0.3, 0.5)},
    "cutoff": {"cutoff": 6.5, "gaps": (2, 0.5)},
}


def rows(*ends, **columns):
    return pd.DataFrame(ends, columns=ENDS).assign(**columns)


def test_whole_numbers_by_hand():
    """The lifetimes are 3; 3 or 4; and 4 or 5, each half the time. So L = p (1/2) (1 - p) / 2."""
    model = DoublyCensoredNPMLE().fit(rows((1, 1, 4, 4), (0, 2, 5, 5), (0, 2, 6, 6)))
    assert model.step_ == 1
    assert model.intervals_.tolist() == [[3, 3], [4, 4]]
    assert_allclose(model.masses_, [1 / 2, 1 / 2])
    assert model.log_likelihood_ == pytest.approx(np.log(1 / 16))


def test_the_step_decides_what_an_interval_holds():
    cohort = rows((0, 2, 5, 5))
    assert DoublyCensoredNPMLE().fit(cohort).intervals_.tolist() == [[3, 4]]
    assert DoublyCensoredNPMLE(step=0.5).fit(cohort).intervals_.tolist() == [[3, 4.5]]
    model = DoublyCensoredNPMLE(step=None).fit(cohort)
    assert model.intervals_.tolist() == [[3, 5]] and model.step_ is None


def test_an_exit_on_the_day_of_onset():
    cohort = rows((2, 2, 2, 2), (2, 2, 0, 3), (1, 2, 1, 2), (0, 1, 5, 5))
    model = DoublyCensoredNPMLE().fit(cohort)
    assert model.intervals_.tolist() == [[0, 0], [4, 4]]
    assert_allclose(model.masses_, [3 / 4, 1 / 4])


def check_against_em(model, a, b, slack):
    slow = plain_em.log_likelihood(a, b, plain_em.em(a, b, 2000))
    assert model.converged_
    assert slow - slack <= model.log_likelihood_ < slow + 0.1


@unreliable
@pytest.mark.parametrize("distribution", [None, stats.norm(3, 1.5)], ids=["uniform", "normal"])
@pytest.mark.parametrize("design", DESIGNS)
def test_continuous_times_against_plain_em(design, distribution):
    cohort = doubly_censored(50, 2, **DESIGNS[design])
    times = plain_em.around(plain_em.sun_corners(cohort), np.linspace(0, 6, 50))
    model = DoublyCensoredNPMLE(distribution).fit(cohort)
    assert model.step_ is None
    # The reference has points 1e-7 from each corner, and under a distribution a grid of its own.
    check_against_em(model, *plain_em.sun_designs(cohort, times, distribution), 1e-4)


@unreliable
@pytest.mark.parametrize("distribution", [None, stats.nbinom(5, 0.2)], ids=["uniform", "discrete"])
@pytest.mark.parametrize("design", DESIGNS)
def test_whole_numbers_against_the_sum_over_onsets(design, distribution):
    cohort, times = 8 * doubly_censored(400, 3, step=1 / 8, **DESIGNS[design]), np.arange(120.0)
    model = DoublyCensoredNPMLE(distribution).fit(cohort)
    a, b = plain_em.whole_number_designs(
        cohort, times, *([distribution.pmf] if distribution else [])
    )
    w = np.bincount(model.intervals_[:, 1].clip(max=119).astype(int), model.masses_, 120)
    assert plain_em.log_likelihood(a, b, w) == pytest.approx(model.log_likelihood_, abs=1e-8)
    assert plain_em.steepest(a, b, w) < 1e-7
    check_against_em(model, a, b, 1e-8)


@pytest.mark.parametrize("design", [{"gaps": (0.02, 0.02)}, {"gaps": (0.02, 0.02), "end": 5.0}])
def test_many_masses_on_narrow_intervals(design):
    """These are too many for dense algebra, and neighbours can stand in for each other."""
    cohort = doubly_censored(1200, **design)
    model = DoublyCensoredNPMLE().fit(cohort)
    assert model.masses_.size > 150 and model.n_iter_ < 20
    support = plain_em.sun_designs(cohort, model.intervals_[:, 1].clip(max=99))[0] @ model.masses_
    assert np.log(support).sum() == pytest.approx(model.log_likelihood_, abs=1e-5)
    corners = plain_em.sun_corners(cohort)
    a, _ = plain_em.sun_designs(cohort, np.unique(corners[np.isfinite(corners) & (corners > 0)]))
    assert np.max((1 / support) @ a) / len(cohort) < 1 + 1e-6


@unreliable
@extrapolating
@pytest.mark.parametrize("step", [0, 0.25])
@pytest.mark.parametrize("truncation", [{}, {"recruitment": 4.0}, {"cutoff": 6.0}])
def test_exact_onsets_give_turnbull(truncation, step):
    cohort, times = doubly_censored(200, exact=(1, 0.3), step=step, **truncation), np.arange(40) / 8
    wanted = Turnbull().fit(cohort).predict(times)
    for distribution in (None, stats.norm(3, 2)):
        assert_allclose(
            DoublyCensoredNPMLE(distribution).fit(cohort).predict(times), wanted, atol=1e-7
        )


@extrapolating
def test_onsets_known_to_one_step_give_kaplan_meier():
    cohort = mixed_cohort(100, step=1)
    onset = np.arange(100) % 7
    exit_ = onset + cohort["time"]
    dated = pd.DataFrame({"onset_lower": onset - 1, "onset_upper": onset, "exit": exit_}).assign(
        recruitment=onset + cohort["entry"], event=cohort["event"]
    )
    wanted = KaplanMeier().fit(cohort).predict(range(12))
    assert_allclose(DoublyCensoredNPMLE().fit(dated).predict(range(12)), wanted, atol=1e-8)


@pytest.mark.parametrize("design", ["incident", "exact exits", "prevalent", "cutoff"])
def test_a_known_truth(design):
    """The steps are few and coarse, so it is the areas under the curve that settle quickly."""
    cohorts = (doubly_censored(6000, seed, **DESIGNS[design]) for seed in range(4))
    ours = [DoublyCensoredNPMLE(start=0.5).fit(X).restricted_mean(DECILES) for X in cohorts]
    areas = np.sqrt(np.pi) * (special.erf(DECILES / 2) - special.erf(0.25))
    assert_allclose(np.mean(ours, axis=0), 0.5 + areas / WEIBULL.sf(0.5), rtol=0.04)


def test_the_distribution_of_onsets_removes_a_bias():
    """In a growing epidemic, onsets lie late in their intervals."""
    growth = stats.weibull_max(1, loc=8, scale=1)
    cohort = doubly_censored(1500, gaps=(4, 0.3), onsets=growth, step=0.125)
    cohort["onset_upper"] = cohort["onset_upper"].clip(upper=8)
    wanted = WEIBULL.mean() + 0.125 / 2
    assert DoublyCensoredNPMLE().fit(cohort).mean_ > wanted + 0.15
    for distribution in (growth, "estimate"):
        assert DoublyCensoredNPMLE(distribution).fit(cohort).mean_ == pytest.approx(
            wanted, abs=0.07
        )


@pytest.mark.parametrize("design", [{}, {"exact": (0.3, 0.5)}, {"end": 5.0}])
def test_estimated_onsets_against_plain_em(design):
    cohort, dates = 2 * doubly_censored(150, step=0.5, **design), np.arange(1.0, 22)
    model = DoublyCensoredNPMLE("estimate").fit(cohort)
    cells = plain_em.joint_cells(cohort, dates, dates - 1)
    onsets = np.bincount(model.onset_dates_.astype(int) - 1, model.onset_masses_, 21)
    lifetimes = np.bincount(model.intervals_[:, 1].clip(max=20).astype(int), model.masses_, 21)
    probabilities = cells @ lifetimes @ onsets
    assert np.log(probabilities).sum() == pytest.approx(model.log_likelihood_, abs=1e-6)
    for given in (cells @ lifetimes, onsets @ cells):
        assert np.max((1 / probabilities) @ given) / 150 < 1 + 1e-6
    assert plain_em.joint_em(cells, 500)[0] <= model.log_likelihood_ + 1e-6


def test_estimated_onsets_in_continuous_time():
    onsets = stats.gamma(4)
    model = DoublyCensoredNPMLE("estimate", n_init=3).fit(doubly_censored(1500, onsets=onsets))
    assert 0.05 < model.step_ < 0.15
    assert model.mean_ == pytest.approx(WEIBULL.mean(), abs=0.06)
    assert model.onset_dates_ @ model.onset_masses_ == pytest.approx(4 + model.step_ / 2, abs=0.15)
    assert np.abs(model.predict(DECILES) - WEIBULL.sf(DECILES)).mean() < 0.06


def test_onsets_yet_to_come():
    cohort = rows((0, 1, 3, 3), (1, 2, 4, 4), (5, None, 5, None), (5, None, 5, None))
    model = DoublyCensoredNPMLE("estimate").fit(cohort)
    assert model.onset_dates_.tolist() == [1, 2, np.inf] and model.median_ == 2
    assert_allclose(model.onset_masses_, [1 / 4, 1 / 4, 1 / 2], atol=1e-7)
    assert_allclose(model.score_samples(cohort)[2:], 0, atol=1e-6)
    assert_allclose(model.predict(cohort), model.predict([2, 2, 0, 0]))  # the least each lasted
    with pytest.raises(ValueError, match="never have had an onset"):
        DoublyCensoredNPMLE().fit(cohort)


def test_onsets_that_cannot_be_told_from_lifetimes_warn():
    with pytest.warns(ReliabilityWarning, match="every onset could be earlier or later"):
        DoublyCensoredNPMLE("estimate").fit(rows(*[(0, 5, k, k) for k in (7, 8, 8, 9)]))


@unreliable
@pytest.mark.parametrize("distribution", [None, "estimate"])
@pytest.mark.parametrize("step", [0, 0.25])
def test_units_and_the_calendars_origin(step, distribution):
    cohort, times = doubly_censored(80, step=step, exact=(0, 0.3)), np.arange(12) / 3 + 0.01
    model = DoublyCensoredNPMLE(distribution, n_init=3)
    wanted = model.fit(cohort).predict(times)
    for factor, shift in [(365, 0), (1 / 12, 2020), (1e-6, 0), (3e9, -1e9)]:
        found = model.fit(cohort * factor + shift).predict(times * factor)
        assert_allclose(found, wanted, atol=1e-5)


def test_dates_in_any_unit():
    days = 20 * doubly_censored(100, step=0.05)
    dated = days.round().apply(lambda x: pd.Timestamp("2020-01-01") + pd.to_timedelta(x, "D"))
    wanted = DoublyCensoredNPMLE(stats.norm(40, 30)).fit(days).predict(range(80))
    distribution = stats.norm((18262 + 40) / 7, 30 / 7)  # 18262 days from 1970 to 2020
    model = DoublyCensoredNPMLE(distribution).fit(as_cohort(dated, unit="weeks"))
    assert model.step_ == pytest.approx(1 / 7)
    assert_allclose(model.predict(np.arange(80) / 7), wanted, atol=1e-6)


def test_backward_times_in_intervals_are_onsets_in_intervals():
    cohort = doubly_censored(300, 1, recruitment=4.0, exact=(0, 1))
    durations = {
        "backward_lower": 4 - cohort["onset_upper"],
        "backward_upper": 4 - cohort["onset_lower"],
        "forward": cohort["exit_upper"] - 4,
    }
    ours, wanted = (DoublyCensoredNPMLE(start=0.5).fit(X) for X in (durations, cohort))
    assert_allclose(ours.predict(DECILES), wanted.predict(DECILES), atol=1e-6)


def test_rounded_entries_and_times():
    rng = np.random.default_rng(0)
    entry, time = rng.uniform(0, 4, 20_000), WEIBULL.rvs(20_000, random_state=rng)
    floored = np.floor(2 * pd.DataFrame({"entry": entry, "time": time})[entry < time]) / 2
    model = DoublyCensoredNPMLE(start=0.5).fit(as_cohort(floored, resolution=0.5))
    times = np.array([1, 1.5, 2, 3])
    assert_allclose(model.predict(times), WEIBULL.sf(times) / WEIBULL.sf(0.5), atol=0.04)


def test_counts_and_row_order():
    cohort, counts = doubly_censored(60), np.random.default_rng(0).integers(0, 4, 60)
    repeated = cohort.loc[cohort.index.repeat(counts)].sample(frac=1, random_state=0)
    for distribution in (None, stats.norm(3, 2), "estimate"):
        ours = DoublyCensoredNPMLE(distribution).fit(cohort, sample_weight=counts)
        assert_array_equal(ours.masses_, DoublyCensoredNPMLE(distribution).fit(repeated).masses_)


@pytest.mark.parametrize("distribution", [None, stats.norm(3, 2), "estimate"])
def test_intervals_and_scores(distribution):
    train, test = (doubly_censored(200, seed, step=0.25) for seed in (0, 1))
    model = DoublyCensoredNPMLE(distribution, n_init=3).fit(train)
    band = model.confidence_band([1, 2], n_resamples=30, random_state=0)
    assert band.n_failed == 0
    assert np.all((band.lower < band.estimate) & (band.estimate < band.upper))
    assert np.all((band.std_error > 0.03) & (band.std_error < 0.12))  # exact times would give 0.03
    late = train.assign(exit_lower=train["exit_lower"] + 1, exit_upper=train["exit_upper"] + 1)
    assert (
        model.score(test)
        > DoublyCensoredNPMLE(distribution, n_init=3).fit(late).score(test)
        > -np.inf
    )


def test_a_collapse_onto_the_longest_lifetime():
    """One subject alone could be sampled there, so the other masses vanish in front of its own."""
    design = {"exact": (0.5, 0.5), "recruitment": 6.2, "cutoff": 12.3, "end": 9.2}
    cohort = doubly_censored(150, 55, distribution=stats.lognorm(1.5), **design)
    with pytest.warns(ReliabilityWarning, match="no single maximum.*149 of the subjects"):
        model = DoublyCensoredNPMLE().fit(cohort)
    assert model.converged_ and np.isfinite(model.score(cohort))


def test_an_exit_at_recruitment_is_left_out():
    cohort = rows((0, 2, 5, 5), (0, 2, 3, 3), recruitment=3)
    with pytest.warns(DataWarning, match="row 1"):
        assert DoublyCensoredNPMLE().fit(cohort).intervals_.tolist() == [[3, 4]]


def test_memory_grows_with_the_rows_and_not_their_square():
    peaks = []
    for n in (10_000, 40_000):
        cohort = doubly_censored(n, exact=(0.5, 0.5))
        tracemalloc.start()
        assert DoublyCensoredNPMLE().fit(cohort).masses_.size > n / 5
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 5 * peaks[0]


SOME = rows((0, 2, 5, 5), (1, 3, 4, 6))
BACKWARD = {"backward_lower": [1], "backward_upper": [2], "forward": [1]}


@pytest.mark.parametrize(
    ("params", "cohort", "message"),
    [
        ({"onset_distribution": "uniform"}, SOME, "or 'estimate'"),
        ({"onset_distribution": stats.norm}, SOME, "frozen"),
        ({"onset_distribution": stats.uniform(2, 5)}, SOME, "no probability.*row 0"),
        ({"onset_distribution": stats.uniform(2, 5)}, rows((0, 4, 1, 2)), "No lifetime.*row 0"),
        ({"onset_distribution": stats.norm()}, BACKWARD, "the onset has none"),
        ({"onset_distribution": stats.poisson(2)}, SOME + 0.5, "multiples of the step 1"),
        ({"onset_distribution": stats.poisson(2), "step": None}, SOME, "discrete"),
        ({"onset_distribution": stats.norm()}, doubly_censored(5000, exact=(0.6, 0.6)), "limit"),
        ({"onset_distribution": "estimate"}, SOME.assign(recruitment=3), "truncation"),
        ({"onset_distribution": "estimate"}, SOME.assign(cutoff=9), "truncation"),
        ({"onset_distribution": "estimate"}, [1, 2], "the onset has none"),
        ({"onset_distribution": "estimate", "step": None}, SOME, "needs a `step`"),
        ({"onset_distribution": "estimate", "step": 1e-4}, SOME, "over the limit"),
        *[({"step": step}, SOME, "positive number") for step in (0, "days", True)],
        ({"step": 2}, SOME, "multiples of the step 2"),
        ({"step": 1}, BACKWARD, "as dates"),
        ({}, rows((5, 6, 1, 2)), "contradict"),
    ],
)
def test_refusals(params, cohort, message):
    with pytest.raises(ValueError, match=message):
        DoublyCensoredNPMLE(**params).fit(cohort)


@pytest.mark.parametrize("design", [{}, {"recruitment": 4.0, "end": 7.0}], ids=str)
def test_the_methods_for_large_samples_reach_the_same_maximum(design, monkeypatch):
    cohort = doubly_censored(1500, **design)
    wanted = DoublyCensoredNPMLE().fit(cohort)
    for module in (score_products, column_generation):
        monkeypatch.setattr(module, "MANY_ROWS", 200)
    monkeypatch.setattr(column_generation, "_SELECTED", 100)
    model, times = DoublyCensoredNPMLE().fit(cohort), np.linspace(0.2, 4, 12)
    assert model.converged_
    assert model.log_likelihood_ == pytest.approx(wanted.log_likelihood_, abs=1e-5)
    np.testing.assert_allclose(model.predict(times), wanted.predict(times), atol=1e-5)


@pytest.mark.parametrize("design", [{}, {"recruitment": 4.0, "exact": (0.2, 0.2)}], ids=str)
def test_products_of_scores_by_corners_are_those_by_entries(design):
    sample = fit_result(DoublyCensoredNPMLE().fit(doubly_censored(100, **design))).fitter.sample
    a, b = (m.columns(np.arange(0, m.shape[1], 17)) for m in build_matrices(sample)[:2])
    above, below = np.random.default_rng(0).random((2, a.shape[0]))
    scores = a.dense() * above[:, np.newaxis] - b.dense() * below[:, np.newaxis]
    found = score_products.by_corners(a, b, above, below)
    np.testing.assert_allclose(found, scores.T @ scores, atol=1e-9)


@pytest.mark.parametrize(
    "distribution",
    [stats.norm(2, 0.3), stats.triang(0.3, 0, 5), stats.gamma(0.5), stats.uniform(1, 2)],
    ids=lambda distribution: distribution.dist.name,
)
def test_a_table_of_onsets_keeps_its_digits_at_kinks_and_in_tails(distribution):
    table = TailTable(distribution, np.array([-1, 6, np.inf]), 10**7)
    low = np.random.default_rng(0).uniform(-2, 7, 20_000)
    wanted = np.where(
        low > distribution.median(),
        distribution.sf(low) - distribution.sf(low + 0.1),
        distribution.cdf(low + 0.1) - distribution.cdf(low),
    )
    np.testing.assert_allclose(between_tails(table(low), table(low + 0.1)), wanted, rtol=1e-9)
