"""The Kaplan-Meier and Nelson-Aalen curves, their tables and their score."""

import direct
import numpy as np
import pandas as pd
import pytest
from cases import extrapolating, mixed_cohort, unreliable
from direct import first_resample
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from sklearn.model_selection import GridSearchCV

from recsurv import (
    DataWarning,
    ExtrapolationWarning,
    ForwardRecurrenceSurvival,
    KaplanMeier,
    KernelHazard,
    NelsonAalen,
    ReliabilityWarning,
    as_cohort,
    bootstrap,
)
from recsurv.datasets import make_prevalent_cohort, make_recurrence_times

both = pytest.mark.parametrize("estimator", [KaplanMeier, NelsonAalen])
CENSORED_LAST = {"time": [1, 2, 3, 4], "event": [1, 1, 0, 0]}


@pytest.mark.parametrize("weights", [None, "frequency", "sampling_weight"])
def test_the_curves_are_their_formulas(weights):
    cohort = mixed_cohort().assign(**{weights: np.arange(60) % 4 + 1} if weights else {})
    times, d, y = direct.risk_table(cohort)
    kaplan, nelson = KaplanMeier().fit(cohort), NelsonAalen().fit(cohort)
    assert_allclose(kaplan.predict(times), np.cumprod(1 - d / y), atol=1e-14)
    assert_allclose(kaplan.predict(times[1:] - 0.01), kaplan.predict(times[:-1]))
    assert_allclose(np.exp(-kaplan.predict_cumulative_hazard(times)), kaplan.predict(times))
    assert_allclose(nelson.predict(times), np.cumsum(d / y))
    assert_allclose(nelson.predict_survival(times), np.exp(-np.cumsum(d / y)))


@pytest.mark.parametrize(
    ("cohort", "time", "survival"),
    [
        ({"entry": [0, 0, 3], "time": [3, 5, 6]}, 3, 1 / 2),
        ({"entry": [0, 0, 0.7 - 0.4], "time": [0.3, 5, 6]}, 0.3, 1 / 2),
        ({"time": [0.1 + 0.2, 0.3, 1], "event": [1, 0, 1]}, 0.3, 2 / 3),
        ([0.1 + 0.2, 1], 0.3, 1 / 2),
        ([0, 2, 3, 4], 0, 3 / 4),
        ([0, 2, 3, 4], -1, 1),
        (as_cohort({"time": [2, 4, 6, 8], "event": [2, 1, 2, 1]}, event_values=2), 6, 3 / 8),
        ({" Time": [" 2.5", "3"], "EVENT": ["1", "0"]}, 2.5, 1 / 2),
        (pd.to_timedelta([2, 4, 9], unit="D"), pd.Timedelta(hours=96), 1 / 3),
    ],
)
def test_cases_worked_by_hand(cohort, time, survival):
    assert KaplanMeier().fit(cohort).predict(time) == pytest.approx(survival)


def test_intervals_are_read_only_where_their_order_is_known():
    grouped = {"time_lower": [0, 1, 2, 3], "time_upper": [1, 2, 3, 4], "frequency": [25] * 4}
    band = KaplanMeier().fit(grouped).confidence_band([2])
    assert_allclose([band.estimate, band.std_error], [[0.5], [0.05]])
    late = {"entry": [0, 0, 2.5], "time_lower": [1, 3, 5], "time_upper": [2, 4, 6]}
    assert_allclose(KaplanMeier().fit(late).predict([2, 4, 6]), [1 / 2, 1 / 4, 0])
    with pytest.raises(ValueError, match="inside another row's interval in row 0"):
        KaplanMeier().fit({"time_lower": [1, 4, 4, 0], "time_upper": [1, 4, 4, 4]})


def test_no_time_at_risk():
    with pytest.warns(DataWarning, match="row 2"):
        model = KaplanMeier().fit({"entry": [0, 0, 4], "time": [6, 7, 4], "event": [1, 0, 1]})
    assert model.predict(6) == 1 / 2


@pytest.mark.parametrize("estimator", [KaplanMeier, NelsonAalen, KernelHazard])
def test_an_early_risk_set_of_one(estimator):
    cohort = {"entry": [0, 2, 2, 2], "time": [1, 3, 4, 5], "event": [1, 1, 1, 0]}
    with pytest.warns(ReliabilityWarning, match="`start`.*`min_at_risk`"):
        estimator().fit(cohort)
    for guard, line in (({"start": 2}, "left earlier"), ({"min_at_risk": 2}, "events ignored")):
        model = estimator(**guard).fit(cohort)
        assert model.summary(n_resamples=5).loc[line, "estimate"] == 1
        if estimator is KaplanMeier:
            assert_allclose(model.predict([1, 3, 4]), [1, 2 / 3, 1 / 3])
            assert_allclose(model.confidence_band([3]).std_error, 2 / 3 * np.sqrt(1 / 6))


def test_a_gap_in_the_risk_set_warns():
    cohort = {"entry": [0, 0, 5, 5], "time": [1, 2, 6, 7], "event": [1, 0, 1, 1]}
    with pytest.warns(ReliabilityWarning, match="Nobody is at risk from time 2 to 5"):
        KaplanMeier().fit(cohort)
    assert KaplanMeier(min_at_risk=1).fit(cohort).predict(6) == 1 / 4


@both
def test_start_is_conditioning(estimator):
    cohort, times = mixed_cohort(), [0.5, 1, 1.25, 2, 3]
    assert_allclose(
        estimator(start=1).fit(cohort).predict_survival(times),
        estimator().fit(cohort).predict_survival(times, given=1),
    )


@both
def test_splitting_follow_up_changes_nothing(estimator):
    cohort = mixed_cohort()
    middle = (cohort["entry"] + cohort["time"]) / 2
    split = pd.concat([cohort.assign(time=middle, event=0), cohort.assign(entry=middle)])
    whole, halves = (estimator().fit(rows).confidence_band([1, 2, 3]) for rows in (cohort, split))
    assert_allclose(halves.to_frame(), whole.to_frame())


@both
def test_counts_against_repeats(estimator):
    times, counts = [1, 2, 4, 7, 11], [5, 1, 1, 1, 1]
    counted = estimator().fit(times, sample_weight=counts)
    repeated = estimator().fit(np.repeat(times, counts))
    assert counted.summary().equals(repeated.summary())
    assert counted.event_table().equals(repeated.event_table())


def test_quantiles_are_the_first_time_that_the_level_is_reached():
    assert KaplanMeier().fit([2, 4, 10, 12]).median_ == 4
    for n in (6, 10, 98, 100_000):
        assert KaplanMeier().fit(np.arange(1, n + 1)).median_ == n / 2
    assert KaplanMeier().fit([2, 4, 10, 12]).quantile([0, 0.01, 0.76, 1]).tolist() == [0, 2, 12, 12]
    # An event at the last time places the median within the data, so nothing warns.
    assert KaplanMeier().fit([1, 2, 2], [1, 1, 0]).median_ == 2


def test_means_of_complete_data():
    times = np.random.default_rng(0).gamma(2, size=50)
    model = KaplanMeier().fit(times)
    assert model.mean_ == pytest.approx(times.mean())
    assert model.restricted_mean(1.5) == pytest.approx(np.minimum(times, 1.5).mean())
    assert_allclose(model.remaining_life([2, 99]), [times[times > 2].mean() - 2, 0])
    assert KaplanMeier(start=2).fit(times).mean_ == pytest.approx(times[times > 2].mean())
    assert KaplanMeier().fit([0, 0, 3]).mean_ == pytest.approx(1)


@pytest.mark.parametrize(
    ("tail", "at_eight", "quartile", "mean"),
    [
        ("gill", 0.5, np.inf, 2.75),
        ("efron", 0, 4, 2.75),
        ("exponential", 0.25, 8, 2.75 + 2 / np.log(2)),
    ],
)
def test_tails(tail, at_eight, quartile, mean):
    model = KaplanMeier(tail=tail).fit(CENSORED_LAST)
    assert (model.predict(4), model.restricted_mean(4), model.median_) == (0.5, 2.75, 2)
    for ask, wanted in (
        (lambda: model.predict(8), at_eight),
        (lambda: np.exp(-model.predict_cumulative_hazard(8)), at_eight),
        (lambda: model.quantile(0.75), quartile),
        (lambda: model.mean_, mean),
    ):
        with pytest.warns(ExtrapolationWarning, match=tail):
            assert ask() == pytest.approx(wanted)


@extrapolating
def test_an_exponential_tail_averages_the_hazard_since_the_first_entry():
    late = {"entry": [10] * 4, "time": [11, 12, 13, 14], "event": [1, 1, 0, 0]}
    assert KaplanMeier(tail="exponential").fit(late).predict(18) == pytest.approx(0.25)


@both
@extrapolating
@pytest.mark.parametrize("tail", ["gill", "efron", "exponential"])
@pytest.mark.parametrize(
    ("times", "flags"),
    [([1, 2], [0, 0]), ([3, 3], [1, 1]), ([5], [1]), ([0, 0], [1, 0]), ([0], [0])],
)
def test_next_to_nothing_gives_a_curve_and_no_nan(estimator, tail, times, flags):
    model = estimator(tail=tail).fit(times, flags)
    lost = np.mean(flags)
    wanted = 1 - lost if estimator is KaplanMeier else np.exp(-lost)
    assert model.predict_survival(max(times)) == pytest.approx(wanted)
    assert model.summary([1]).loc["mean":"S(1)"].notna().all(axis=None)
    for kind in ("pointwise", "simultaneous", "hall-wellner"):
        assert model.confidence_band([0, 3, 9], kind=kind).to_frame().notna().all(axis=None)
    assert np.isfinite(model.score([0, 1, 9], [1, 0, 1]))


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (KaplanMeier(start=9), "after `start=9`.*last exit is at 4"),
        (KaplanMeier(start=-1), "`start` must be"),
        (KaplanMeier(min_at_risk=9), "min_at_risk=9"),
        (KaplanMeier(tail="flat"), "'gill', 'efron', 'exponential'"),
        (NelsonAalen(variance="greenwood"), "'poisson', 'binomial'"),
    ],
)
def test_bad_arguments(model, message):
    with pytest.raises(ValueError, match=message):
        model.fit(CENSORED_LAST)


def test_steps_have_no_density():
    model = KaplanMeier().fit([1, 2, 3])
    assert not hasattr(model, "predict_density") and not hasattr(model, "predict_hazard")
    with pytest.raises(ValueError, match="KernelHazard"):
        model.confidence_band(curve="hazard")


def test_numbers_at_risk():
    model = KaplanMeier().fit({"entry": [1, 3, 3, 5], "time": [9] * 4})
    assert model.at_risk([0, 2, 4, 6, 3, 9, 10]).tolist() == [0, 1, 3, 4, 1, 4, 0]
    assert KaplanMeier().fit([0.3, 1]).at_risk([-1, 0, 0.1 + 0.2]).tolist() == [0, 2, 2]
    late = KaplanMeier(start=3).fit({"entry": [1, 3, 3, 5], "time": [9] * 4})
    assert late.at_risk([2, 3, 6]).tolist() == [0, 3, 4]
    assert not hasattr(ForwardRecurrenceSurvival(), "at_risk")


def test_the_event_table():
    cohort = {
        "entry": [0, 0, 1, 2],
        "time": [2, 2, 3, 5],
        "event": [1, 0, 1, 0],
        "frequency": [1, 2, 1, 1],
    }
    model = KaplanMeier().fit(cohort)
    assert model.event_table().iloc[:, :6].to_dict("list") == {
        "time": [0, 1, 2, 3, 5],
        "at_risk": [3, 3, 4, 2, 1],
        "events": [0, 0, 1, 1, 0],
        "censored": [0, 0, 2, 0, 1],
        "entered": [3, 1, 1, 0, 0],
        "survival": [1, 1, 3 / 4, 3 / 8, 3 / 8],
    }
    table, band = (
        model.event_table([4, 1.5], method="log"),
        model.confidence_band([1.5, 4], method="log"),
    )
    assert table.iloc[:, :5].to_numpy().tolist() == [[1.5, 4, 0, 0, 4], [4, 1, 2, 2, 1]]
    assert_array_equal(
        table[["std_error", "lower", "upper"]].T, [band.std_error, band.lower, band.upper]
    )


def test_the_event_table_gives_survey_weights_on_their_own_scale():
    cohort = mixed_cohort().assign(sampling_weight=np.linspace(50, 900, 60))
    table = NelsonAalen().fit(cohort).event_table().query("events > 0")
    assert_allclose(
        table[["time", "weighted_events", "weighted_at_risk"]].T, direct.risk_table(cohort)
    )
    assert_allclose(table[["time", "events", "at_risk"]].T, direct.risk_table(mixed_cohort()))
    assert "cumulative_hazard" in table


@both
@unreliable
@pytest.mark.parametrize(
    "distribution",
    [stats.expon(), stats.gamma(3), stats.lognorm(0.75)],
    ids=lambda distribution: distribution.dist.name,
)
def test_the_score_prefers_the_truth_to_the_length_biased_curve(estimator, distribution):
    train, test = (
        make_recurrence_times(
            n, distribution, follow_up=2 * distribution.mean(), random_state=n
        ).cohort
        for n in (1000, 20_000)
    )
    right = estimator(min_at_risk=10).fit(train).score(test)
    assert right > estimator().fit(train[["time", "event"]]).score(test) + 0.01
    outcome = np.where(
        test["event"], distribution.logpdf(test["time"]), distribution.logsf(test["time"])
    )
    assert 0 < np.mean(outcome - distribution.logsf(test["entry"])) - right < 0.03


@unreliable
def test_a_search_finds_the_guard_that_a_collapse_needs():
    cohort = make_prevalent_cohort(300, random_state=0).cohort
    first = cohort["entry"].min()
    cohort.loc[300, ["entry", "forward", "time", "event"]] = [0, first / 2, first / 2, 1]
    search = GridSearchCV(KaplanMeier(), {"min_at_risk": [None, 3, 80]}).fit(cohort)
    assert search.best_params_ == {"min_at_risk": 3}


@both
def test_the_bootstrap_agrees_with_the_formulas(estimator):
    cohort = mixed_cohort(400).assign(sampling_weight=np.arange(400) % 5 + 1)
    model = estimator().fit(cohort)
    drawn = model.confidence_band([1, 2, 3], method="normal", n_resamples=2000, random_state=0)
    assert_allclose(drawn.std_error, model.confidence_band([1, 2, 3]).std_error, rtol=0.06)
    refitted = bootstrap(estimator(), cohort, times=[2], n_resamples=20, random_state=0)
    by_hand = estimator().fit(cohort, sample_weight=first_resample(np.ones(400)))
    assert refitted.steps and refitted.replicates[0] == pytest.approx(by_hand.predict(2))
