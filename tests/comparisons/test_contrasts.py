"""Differences and ratios between the groups of `Stratified`."""

import numpy as np
import pandas as pd
import pytest
from cases import unreliable
from matplotlib import pyplot
from numpy.testing import assert_allclose
from r_results import R_RESULTS
from scipy import stats
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline

import recsurv as rs
from recsurv.datasets import make_recurrence_times
from recsurv.exceptions import UndefinedResultWarning

COLUMNS = ["estimate", "lower", "upper", "pvalue"]


def two_arms(n=300, ratio=1.5, seed=0):
    cohort, _ = make_recurrence_times(2 * n, random_state=seed)
    arm = np.repeat(["a", "b"], n)
    durations = cohort[["entry", "time"]].mul(np.where(arm == "b", ratio, 1), axis=0)
    return durations.assign(event=cohort["event"], arm=arm)


def test_kaplan_meier_differences_are_those_of_r(read_data):
    table = read_data("bmt")
    cohort = pd.DataFrame({"time": table.t2, "event": table.d3, "group": table.group})
    model, wanted = rs.Stratified(rs.KaplanMeier(), "group").fit(cohort), R_RESULTS["bmt_contrasts"]
    found = model.contrast([100, 365])
    assert found.index.tolist() == [(2, 100), (2, 365), (3, 100), (3, 365)]
    assert_allclose(found[COLUMNS], wanted["survival"], rtol=1e-7)
    found = model.contrast(statistic="restricted_mean", tau=1000)
    assert_allclose(found[COLUMNS], wanted["restricted_mean_1000"], rtol=1e-7)


def test_the_ratio_of_two_exponential_means_by_hand():
    cohort = {"time": [1, 2, 3, 2, 6, 7, 9], "arm": list("aaabbbb")}
    model = rs.Stratified(rs.ParametricSurvival("exponential"), "arm").fit(cohort)
    error, z = np.sqrt(1 / 3 + 1 / 4), stats.norm.isf(0.05)
    wanted = [
        3,
        3 * np.exp(-z * error),
        3 * np.exp(z * error),
        2 * stats.norm.sf(np.log(3) / error),
    ]
    found = model.contrast(statistic="mean", scale="ratio", confidence_level=0.9)
    assert_allclose(found.loc["b", COLUMNS], wanted, rtol=1e-5)
    turned = model.contrast(statistic="mean", scale="ratio", confidence_level=0.9, reference="b")
    assert_allclose(turned.loc["a", ["estimate", "upper", "lower"]], 1 / np.array(wanted[:3]), 1e-5)


@unreliable
def test_every_estimator_is_compared(case):
    cohort = pd.DataFrame(case.cohort(160))
    model = rs.Stratified(case.model(), "arm").fit(cohort.assign(arm=["a", "b"] * 80))
    at = float(model.median_.mean())
    table = model.contrast(at, curve="survival", n_resamples=20).iloc[0]
    assert table["estimate"] == pytest.approx(np.diff(model.predict_survival(at)).item())
    assert table["lower"] < table["estimate"] < table["upper"]
    assert (table["pvalue"] < 0.05) == (table["lower"] * table["upper"] > 0)


@pytest.mark.parametrize("estimator", [rs.KaplanMeier(), rs.ParametricSurvival()], ids=repr)
def test_clusters_that_hold_both_groups_cancel(estimator):
    """Each cluster has its own scale, which moves both its groups alike."""
    rng, cluster = np.random.default_rng(0), np.repeat(np.arange(30), 20)
    time = rng.weibull(3, 600) * np.exp(rng.normal(0, 0.6, 30))[cluster]
    cohort = pd.DataFrame({"time": time, "sampling_cluster": cluster, "arm": ["a", "b"] * 300})
    model = rs.Stratified(estimator, "arm").fit(cohort)

    def without(k):
        fit = rs.Stratified(estimator, "arm").fit(cohort.loc[cluster != k, ["time", "arm"]])
        return np.diff(fit.predict_survival(1)).item()

    jackknife = np.sqrt(29 * np.var([without(k) for k in range(30)]))
    found = model.contrast(1).iloc[0]
    assert (found.upper - found.lower) / 2 == pytest.approx(
        stats.t(29).isf(0.025) * jackknife, rel=0.2
    )
    assert jackknife < 0.5 * np.hypot(*(b.std_error for b in model.confidence_band([1]).values()))


@pytest.mark.parametrize("estimator", [rs.KaplanMeier(), rs.SplineSurvival()], ids=repr)
def test_a_simultaneous_band_lies_between_the_pointwise_and_bonferroni_s(estimator):
    model, times = rs.Stratified(estimator, "arm").fit(two_arms()), np.linspace(1, 4, 8)
    tables = [
        model.contrast(times),
        model.contrast(times, kind="simultaneous"),
        model.contrast(times, confidence_level=1 - 0.05 / 8),
    ]
    assert np.all(np.diff([own.upper - own.lower for own in tables], axis=0) > 0)
    assert np.all(tables[1].pvalue >= tables[0].pvalue)
    assert np.all((tables[1].pvalue < 0.05) == (tables[1].lower > 0))


def test_each_cause_is_compared():
    rng = np.random.default_rng(0)
    cohort = pd.DataFrame({"time": rng.exponential(size=200), "cause": rng.choice(["x", "y"], 200)})
    model = rs.Stratified(rs.AalenJohansen(), "arm").fit(cohort.assign(arm=["a", "b"] * 100))
    table, bands = model.contrast([1]), model.confidence_band([1], cause="y")
    assert table.index.names == ["arm", "cause", "time"]
    row, error = table.loc["b", "y", 1], np.hypot(bands["a"].std_error, bands["b"].std_error)
    assert_allclose(row.estimate, bands["b"].estimate - bands["a"].estimate)
    assert_allclose(row.upper - row.estimate, 1.959964 * error, rtol=1e-6)
    lost = model.contrast(statistic="time_lost", tau=1)["estimate"]
    assert_allclose(lost, model.time_lost(1)["b"].iloc[0] - model.time_lost(1)["a"].iloc[0])


def test_several_columns_and_a_conditional_curve():
    cohort = two_arms().assign(sex=["f", "m"] * 300)
    model = rs.Stratified(rs.ParametricSurvival(), ["arm", "sex"]).fit(cohort)
    table = model.contrast(3, given=1, reference=("b", "f"), scale="ratio")
    survival = model.predict_survival(3, given=1).iloc[0]
    assert table.index.names == ["arm", "sex", "time"]
    assert_allclose(table["estimate"], survival.drop(("b", "f")) / survival["b", "f"])


def test_an_infinite_median_has_no_interval():
    cohort = {"time": [1, 2, 3, 1, 2, 3], "event": [1, 1, 1, 1, 0, 0], "arm": list("aaabbb")}
    model = rs.Stratified(rs.KaplanMeier(), "arm").fit(cohort)
    with pytest.warns(rs.ExtrapolationWarning), pytest.warns(UndefinedResultWarning):
        assert model.contrast(statistic="median")[COLUMNS[1:]].isna().all(axis=None)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"scale": "odds"}, "`scale`"),
        ({"reference": "c"}, "must be one of 'a', 'b'"),
        ({"times": [1], "statistic": "median"}, "not for both"),
        ({"statistic": "quantile"}, "`p` goes with"),
        ({"kind": "hall-wellner"}, "`kind`"),
        ({"cause": 1}, "`cause` goes with"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(ValueError, match=message):
        rs.Stratified(rs.KaplanMeier(), "arm").fit(two_arms()).contrast(**arguments)


@pytest.mark.parametrize("scale", ["difference", "ratio"])
def test_the_plot_draws_the_table(scale):
    model = rs.Stratified(rs.KaplanMeier(), "arm").fit(two_arms())
    ax = model.plot_contrast(scale=scale, color={"b": "red"})
    assert_allclose(ax.lines[-1].get_ydata(), model.contrast(scale=scale)["estimate"])
    assert ax.get_ylabel() == f"Survival: {scale} against a"
    assert (len(ax.collections), ax.lines[-1].get_color()) == (1, "red")
    pyplot.close("all")


@unreliable
def test_the_bootstrap_refits_each_group_and_keeps_the_design():
    cohort = two_arms(100).assign(village=np.arange(200) % 20)
    search = GridSearchCV(rs.ParametricSurvival(), {"family": ["weibull", "gamma"]}, cv=2)
    reader = rs.CohortTransformer(
        entry="entry", time="time", event="event", sampling_cluster="village"
    )
    for estimator in search, make_pipeline(reader, rs.KaplanMeier()):
        model = rs.Stratified(estimator, "arm")
        found = rs.bootstrap(model, cohort, statistic="median", n_resamples=8, random_state=0)
        assert_allclose([own.estimate for own in found.values()], model.fit(cohort).median_)
        assert all(own.replicates.shape == (8,) and own.std_error > 0 for own in found.values())


def test_sensitivity_gives_each_group_or_their_contrast():
    model, cohort = rs.Stratified(rs.ParametricSurvival(sampling="stationary"), "arm"), two_arms()
    arguments = {"vary": {"estimator__onset_growth": [0, 0.1]}, "statistic": "median"}
    each = rs.sensitivity(model, cohort, **arguments).to_frame()
    result = rs.sensitivity(model, cohort, **arguments, scale="ratio")
    assert each["arm"].tolist() == list("abab")
    assert_allclose(
        result.to_frame()["estimate"], each.estimate[1::2] / each.estimate[::2].to_numpy()
    )
    assert result.plot().get_ylabel() == "Ratio of median"
    pyplot.close("all")
