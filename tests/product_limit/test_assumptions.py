"""The tests of stationarity and of missing onsets."""

import pickle

import numpy as np
import pandas as pd
import pytest
from cases import small_groups, steady, unreliable
from matplotlib import pyplot
from numpy.testing import assert_allclose
from scipy import stats

from recsurv import (
    DataWarning,
    LengthBiasedNPMLE,
    ParametricSurvival,
    ReliabilityWarning,
    SplineSurvival,
    as_cohort,
    logrank_test,
    missing_onset_test,
    stationarity_test,
)
from recsurv.datasets import make_prevalent_cohort, make_recurrence_times


@pytest.mark.parametrize("ties", ["published", "rounded", "discrete"])
@pytest.mark.parametrize("step", [0, 0.5])
def test_against_the_sum_over_pairs(step, ties):
    cohort = steady(step=step)
    cohort.loc[cohort["forward"] == cohort["forward"].max(), "event"] = 1
    a, v, d = cohort[["entry"]].to_numpy(), cohort["forward"].to_numpy(), cohort["event"].to_numpy()
    halfway = np.sum(a > v, axis=0) + np.sum(a >= v, axis=0)
    share = {"published": 0, "rounded": np.sum(a > v, axis=0) / halfway.clip(1), "discrete": 1}[
        ties
    ]
    pairs = d * (a > v) - (a < v) - share * (1 - d) * (a == v)
    error = np.std(pairs.mean(axis=0) + pairs.mean(axis=1)) / np.sqrt(200)
    result = stationarity_test(cohort, ties=ties)
    assert_allclose([result.w, result.std_error], [pairs.mean(), error])
    assert result.pvalue == pytest.approx(2 * stats.norm.sf(abs(pairs.mean() / error)))


def test_any_two_durations_in_any_unit():
    cohort = steady(step=0.1)
    wanted, time = stationarity_test(cohort).statistic, cohort["entry"] + cohort["forward"]
    for name in ("entry", "forward"):
        other = pd.DataFrame({name: cohort[name], "time": time}) / 365.25
        assert stationarity_test(other, y=cohort["event"]).statistic == pytest.approx(wanted)


def test_both_kinds_of_weight():
    cohort, counts = steady(), np.random.default_rng(0).integers(0, 4, 200)
    wanted = stationarity_test(cohort.loc[cohort.index.repeat(counts)])
    counted = stationarity_test(cohort, sample_weight=counts)
    assert_allclose([counted.w, counted.std_error], [wanted.w, wanted.std_error])
    surveyed = stationarity_test(cohort.assign(sampling_weight=100 * counts))
    assert surveyed.w == pytest.approx(wanted.w) and surveyed.std_error > 1.3 * wanted.std_error


def test_the_published_statistic_is_biased_by_heavy_ties():
    cohort = np.ceil(steady(5000, follow_up=1.5))
    assert stationarity_test(cohort, ties="published").statistic > 4
    result = stationarity_test(cohort)
    assert result.ties == "rounded" and abs(result.statistic) < 2.5


@pytest.mark.parametrize(
    ("onsets", "sign"), [(stats.expon(scale=2), -1), (stats.powerlaw(2, 0, 6), 1)]
)
def test_rising_and_falling_incidence(onsets, sign):
    result = stationarity_test(make_prevalent_cohort(800, onsets=onsets, random_state=0).cohort)
    assert sign * result.statistic > 3 and result.pvalue < 0.01


def test_rows_that_cannot_be_used_are_named():
    cohort = steady().assign(prevalent=True)
    wanted = stationarity_test(cohort[3:]).statistic
    cohort.loc[0, "entry"] = cohort.loc[1, ["forward", "event"]] = np.nan
    cohort.loc[2, ["entry", "prevalent"]] = 0, False
    with pytest.warns(DataWarning) as caught:
        assert stationarity_test(cohort).statistic == wanted
    incident, lacking = (str(warning.message) for warning in caught)
    assert "incident: row 2" in incident and "no follow-up: 2 rows (0, 1)" in lacking


def test_times_rounded_in_different_directions_warn():
    cohort = steady().assign(entry=lambda c: c.entry // 1, forward=lambda c: c.forward // 1 + 1)
    with pytest.warns(ReliabilityWarning, match="backward times are 0, and no forward"):
        stationarity_test(cohort)


def test_a_small_sample_warns():
    with pytest.warns(ReliabilityWarning, match="With 10 subjects"):
        stationarity_test(steady(10))


@unreliable
def test_the_plots():
    cohort = {"entry": [1, 2, 3, 8], "forward": [2, 4, 5, 6], "event": [1, 0, 1, 0]}
    result = pickle.loads(pickle.dumps(stationarity_test(cohort)))
    backward, forward = result.plot().lines
    assert (backward.get_label(), forward.get_label()) == ("Backward", "Forward")
    assert_allclose(backward.get_xydata()[:5].T, [[0, 1, 2, 3, 8], [1, 0.75, 0.5, 0.25, 0]])
    assert_allclose(forward.get_xydata().T, [[0, 2, 5, 6], [1, 0.75, 0.375, 0.375]])
    points = result.plot(kind="quantiles", color="red").lines[0].get_xydata()
    assert np.unique(points, axis=0).tolist() == [[2, 1], [5, 2], [5, 3]]
    with pytest.raises(ValueError, match="`kind`"):
        result.plot(kind="hazard")
    pyplot.close("all")


@pytest.mark.filterwarnings("ignore::recsurv.DataWarning")
@pytest.mark.parametrize(
    ("test", "cohort", "message"),
    [
        (stationarity_test, {"time": [1, 2]}, "both a backward and a forward"),
        (stationarity_test, {"forward": [1, 2]}, "both a backward and a forward"),
        (stationarity_test, {"entry": [5, 5], "forward": [5, 5]}, "no variance"),
        (stationarity_test, {"entry": [1, 2], "time": [2, 3], "max_time": [4, 4]}, "truncation"),
        (missing_onset_test, {"forward": [1, 2]}, "missing for every"),
        (missing_onset_test, {"entry": [1, 2], "forward": [1, 2]}, "recorded for every"),
    ],
)
def test_refusals(test, cohort, message):
    with pytest.raises(ValueError, match=message):
        test(cohort)


@pytest.mark.parametrize("options", [{}, {"weights": "fleming-harrington", "p": 0, "q": 1}])
def test_missing_onsets_are_a_log_rank_test_of_forward_times(options):
    cohort = steady(step=0.5).assign(sampling_weight=np.arange(200) % 3 + 1)
    missing = np.arange(200) < 60
    forward = cohort.drop(columns="entry").rename(columns={"forward": "time"})
    wanted = logrank_test(forward, ~missing, **options)
    result = missing_onset_test(cohort.assign(entry=cohort["entry"].mask(missing)), **options)
    assert result.groups == ["onset missing", "onset recorded"]
    assert result.subjects.tolist() == [60, 140]
    assert_allclose([result.statistic, *result.score], [wanted.statistic, *wanted.score])


def test_forgotten_onsets_of_long_durations_are_detected():
    cohort = make_recurrence_times(600, random_state=0).cohort
    forgotten = np.random.default_rng(1).random(600) < cohort["time"] / 12
    result = missing_onset_test(cohort[["forward"]].assign(entry=cohort["entry"].mask(forgotten)))
    assert result.pvalue < 0.001 and result.score[0] < 0


@small_groups
def test_missing_onsets_beside_rows_with_no_forward_time():
    cohort = {
        "entry": [1, 2, None, None, 3, 0],
        "forward": [1, 2, 3, 4, None, 9],
        "prevalent": [1, 1, 1, 1, 1, 0],
    }
    with pytest.warns(DataWarning, match="leaves out"):
        assert missing_onset_test(cohort).subjects.tolist() == [2, 2]


@pytest.mark.parametrize("estimator", [SplineSurvival, ParametricSurvival])
def test_a_stationary_fit_warns_of_unsteady_onsets(estimator):
    cohort = make_prevalent_cohort(600, onsets=stats.expon(), random_state=0).cohort
    assert estimator().fit(cohort).converged_
    with pytest.warns(ReliabilityWarning, match="too short.*sampling='conditional'"):
        estimator(sampling="stationary").fit(cohort)


@pytest.mark.parametrize("model", [LengthBiasedNPMLE(), ParametricSurvival(sampling="stationary")])
@pytest.mark.parametrize("form", ["exact", "rounded", "some onsets missing", "reversed"])
def test_times_that_do_not_overlap_breach_stationarity(model, form):
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"entry": rng.uniform(20, 2000, 500), "forward": rng.uniform(1, 6, 500)})
    assert stationarity_test(table).statistic == pytest.approx(500**0.5)  # the sign test
    if form == "rounded":
        table = as_cohort(table // 1, resolution=1)
    elif form == "some onsets missing":
        table = table.assign(time=table.sum(axis=1)).mask(
            np.arange(500)[:, np.newaxis] < [50, 0, 0]
        )
        table = table.mask(np.arange(500)[:, np.newaxis] < [0, 50, 0])
    elif form == "reversed":
        table = table.set_axis(["forward", "entry"], axis=1)
    with pytest.warns(UserWarning) as caught:
        model.fit(table)
    word = "short" if form == "reversed" else "long"
    assert any(f"Backward times are too {word}" in str(each.message) for each in caught)
