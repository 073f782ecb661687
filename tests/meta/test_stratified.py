"""One estimator for each group."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from cases import CASES, TIMES, extrapolating, mixed_cohort, unreliable
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline

from recsurv import (
    BackwardRecurrenceSurvival,
    CohortTransformer,
    DataWarning,
    KaplanMeier,
    KernelHazard,
    Stratified,
)


@pytest.fixture(scope="module")
def cohort():
    return mixed_cohort(120).assign(arm=list("bab") * 40, site=[1] * 60 + [2] * 60)


@unreliable
@extrapolating
@pytest.mark.parametrize("case", CASES[2::4], ids=lambda case: case.name)
def test_each_group_is_its_own_fit(case):
    cohort, counts = case.cohort(150).assign(arm=list("bab") * 50), np.arange(150) % 2 + 1
    model = Stratified(case.model(), by="arm").fit(cohort, sample_weight=counts)
    summary, bands = model.summary([2], n_resamples=5), model.confidence_band(TIMES, n_resamples=5)
    assert model.groups_ == list(bands) == ["a", "b"]
    for label in model.groups_:
        own = (cohort["arm"] == label).to_numpy()
        alone = case.model().fit(cohort[own], sample_weight=counts[own])
        assert_array_equal(model.predict(cohort)[own], alone.predict(cohort[own]))
        assert_array_equal(model.score_samples(cohort)[own], alone.score_samples(cohort[own]))
        assert_array_equal(model.predict_survival(TIMES)[label], alone.predict_survival(TIMES))
        assert_array_equal(bands[label].estimate, alone.predict(TIMES))
        assert (model.mean_[label], model.median_[label]) == (alone.mean_, alone.median_)
        counts_and_estimates = alone.summary([2], n_resamples=5)[["estimate", "note"]]
        assert summary.loc[label][["estimate", "note"]].equals(counts_and_estimates)


@extrapolating
def test_tables_have_a_column_for_each_group(cohort):
    model = Stratified(KernelHazard(), "arm").fit(cohort)
    for method in (
        "predict_cumulative_hazard",
        "predict_density",
        "predict_hazard",
        "at_risk",
        "quantile",
        "restricted_mean",
        "remaining_life",
    ):
        table = getattr(model, method)([0.6, 0.3])
        assert table.index.tolist() == [0.6, 0.3] and table.columns.name == "arm"
        assert_array_equal(table["b"], getattr(model.estimators_["b"], method)([0.6, 0.3]))
    groups = [model.estimators_[label] for label in model.groups_]
    assert_array_equal(model.restricted_mean(2), [[own.restricted_mean(2) for own in groups]])
    wanted = [own.predict_survival(2, given=[0, 1, 2]) for own in groups]
    assert_array_equal(model.predict_survival(2, given=[0, 1, 2]), np.transpose(wanted))


def test_the_score_weighs_rows_across_groups(cohort):
    model, weights = Stratified(KaplanMeier(), "arm").fit(cohort), 1 + 9 * (cohort["arm"] == "a")
    wanted = np.average(model.score_samples(cohort), weights=weights)
    assert model.score(cohort.assign(sampling_weight=weights)) == pytest.approx(wanted)
    X, y = cohort.drop(columns="event"), cohort["event"]
    assert model.score(X, y, sample_weight=weights) == pytest.approx(wanted)


def test_kinds_of_group(cohort):
    crossed = Stratified(KaplanMeier(), ["arm", "site"]).fit(pl.DataFrame(cohort.to_dict("list")))
    assert crossed.groups_ == [("a", 1), ("a", 2), ("b", 1), ("b", 2)]
    assert crossed.summary().loc[("b", 2, "subjects"), "estimate"] == 40
    assert crossed.confidence_interval("median")["b", 2].estimate == crossed.median_["b", 2]
    ordered = cohort.assign(arm=pd.Categorical(cohort["arm"], ["b", "unused", "a"]))
    assert Stratified(KaplanMeier(), "arm").fit(ordered).groups_ == ["b", "a"]
    # With the groups set aside, one column is left: the plain durations.
    for X, by in (
        ({"days": [1, 2, 7], "outcome": [0, 0, 1]}, "outcome"),
        ([[1, 0], [2, 0], [7, 1]], 1),
    ):
        assert Stratified(KaplanMeier(), by).fit(X).mean_.tolist() == [1.5, 7]
    marked = cohort.assign(prevalent=cohort["entry"] > 0)
    assert Stratified(KaplanMeier(), "prevalent").fit(marked).groups_ == [False, True]


@extrapolating
def test_inside_and_around_pipelines_and_searches(cohort):
    table, grid = cohort.rename(columns={"time": "age"}), [0.5, 1.0]
    reader = CohortTransformer(entry="entry", time="age", event="event")
    outer = GridSearchCV(
        make_pipeline(reader, Stratified(KernelHazard(), "arm")),
        {"stratified__estimator__bandwidth": grid},
        cv=2,
        error_score="raise",
    ).fit(table)
    (best,) = outer.best_params_.values()
    search = GridSearchCV(
        make_pipeline(reader, KernelHazard()), {"kernelhazard__bandwidth": [best]}, cv=2
    )
    inner = pickle.loads(
        pickle.dumps(Stratified(search, "arm").fit(table, sample_weight=np.ones(120)))
    )
    assert_allclose(inner.predict(table), outer.predict(table))
    assert inner.score(table) == pytest.approx(outer.score(table))
    assert inner.median_.equals(outer.best_estimator_[-1].median_)


def test_messages_name_the_group_and_the_row(cohort):
    with pytest.warns(DataWarning, match=r"group with arm = 'a'.*index 7"):
        Stratified(KaplanMeier(), "arm").fit(
            cohort.assign(time=cohort["time"].where(cohort.index != 7, cohort["entry"]))
        )
    model = Stratified(KaplanMeier(), "arm").fit(cohort)
    with pytest.raises(ValueError, match=r"group with arm = 'b'.*negative.*index 5"):
        model.fit(cohort.assign(time=cohort["time"].where(cohort.index != 5, -1)))
    with pytest.raises(NotFittedError):
        model.summary()


def test_refusals(cohort):
    for model, message in (
        (Stratified(LinearRegression(), "arm"), "without covariates"),
        (Stratified(KaplanMeier(), cohort["arm"]), "name of a column"),
        (Stratified(KaplanMeier(), "sex"), "not a column"),
    ):
        with pytest.raises(ValueError, match=message):
            model.fit(cohort)
    with pytest.raises(ValueError, match="`by` is missing in row 3"):
        Stratified(KaplanMeier(), "arm").fit(
            cohort.assign(arm=cohort["arm"].where(cohort.index != 3))
        )
    model = Stratified(KaplanMeier(), "arm").fit(cohort)
    with pytest.raises(ValueError, match="use `predict_survival`"):
        model.predict([1, 2, 3])
    with pytest.raises(ValueError, match=r"another group in row 1.*'a', 'b'"):
        model.predict({"time": [1, 2], "arm": ["a", "c"]})


@pytest.mark.parametrize("seed", [0, None, np.random.default_rng(0)])
def test_groups_of_equal_size_get_independent_resamples(seed):
    times = np.random.default_rng(0).exponential(size=200)
    model = Stratified(KaplanMeier(), "arm").fit({"time": times, "arm": list("ab") * 100})
    a, b = model.confidence_band([0.7], method="percentile", random_state=seed).values()
    assert abs(np.corrcoef(a.replicates.T, b.replicates.T)[0, 1]) < 5 / np.sqrt(1000)


@pytest.mark.parametrize("n_jobs", [1, 2])
def test_a_cluster_is_drawn_once_for_all_its_groups(n_jobs):
    """One group has each cluster's time once, and the other 200 times, so their batches differ."""
    times = np.random.default_rng(0).exponential(size=30)
    cluster = np.r_[np.arange(30), np.repeat(np.arange(30), 200)]
    rows = {"time": times[cluster] + 1e-8 * np.arange(6030), "arm": np.arange(6030) >= 30}
    rows |= {"sampling_cluster": cluster, "sampling_stratum": cluster % 3}
    model = pickle.loads(pickle.dumps(Stratified(KaplanMeier(), "arm").fit(rows)))
    a, b = model.confidence_band([0.7], method="normal", n_resamples=200, n_jobs=n_jobs).values()
    assert a.std_error > 0.05
    np.testing.assert_allclose(a.replicates, b.replicates, atol=1e-9)


def test_it_has_only_the_methods_of_its_estimator():
    steps, smooth = Stratified(KaplanMeier(), "g"), Stratified(KernelHazard(), "g")
    assert not hasattr(steps, "predict_density") and not hasattr(steps, "predict_hazard")
    assert hasattr(smooth, "predict_density") and hasattr(steps, "at_risk")
    assert not hasattr(Stratified(BackwardRecurrenceSurvival(), "g"), "at_risk")
