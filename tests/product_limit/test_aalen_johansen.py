"""The cumulative incidence of competing causes."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from cases import extrapolating, mixed_cohort
from cox import jackknife_influences
from matplotlib import pyplot
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from surveys import design_covariance

from recsurv import (
    AalenJohansen,
    CohortTransformer,
    DataWarning,
    ExtrapolationWarning,
    KaplanMeier,
    ReliabilityWarning,
    Stratified,
    as_cohort,
    bootstrap,
    metrics,
    sensitivity,
)

COHORT = mixed_cohort(90).eval("cause = event * (1 + index % 3)")
TIMES = np.array([0.1, 1, 2, 3.1])


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


def test_worked_by_hand():
    """Four are at risk at time 1. At time 2 one more has entered, and two of four leave."""
    cohort = {"entry": [0, 0, 0, 0, 1], "time": [1, 2, 2, 3, 4], "cause": [2, 1, 2, 0, 1]}
    model = AalenJohansen().fit(cohort)
    assert_array_equal(model.causes_, [1, 2])
    wanted = np.array([[0, 0], [0, 4], [3, 7], [3, 7], [9, 7]]) / 16
    assert_allclose(model.predict([0, 1, 2, 3, 9]), wanted)
    assert_allclose(model.time_lost(5), np.array([15, 25]) / 16)
    assert model.time_lost([5]).sum() + model.restricted_mean(5) == pytest.approx(5)
    assert model.predict([]).shape == (0, 2)


def test_with_no_censoring_or_entry_it_is_multinomial():
    cohort = COHORT.query("event == 1").drop(columns="entry")
    model, size = AalenJohansen().fit(cohort), len(cohort)
    left = cohort.time.where(cohort.cause == 2, np.inf).to_numpy()[:, np.newaxis]
    band = model.confidence_band(TIMES, cause=2)
    assert_allclose(band.estimate, np.mean(left <= TIMES, axis=0))
    assert_allclose(band.std_error, np.std(left <= TIMES, axis=0) / size**0.5)
    lost, interval = np.maximum(3 - left, 0), model.confidence_interval("time_lost", tau=3, cause=2)
    assert_allclose([interval.estimate, interval.std_error], [lost.mean(), lost.std() / size**0.5])


def test_it_recovers_the_truth_that_censoring_the_other_cause_overstates():
    rng = np.random.default_rng(0)
    entry, time = rng.uniform(-1, 2, 8000).clip(0), rng.exponential(size=8000)
    cohort = pd.DataFrame({"entry": entry, "time": time, "cause": 1 + (rng.random(8000) < 0.8)})
    cohort = cohort.query("time > entry")
    band = AalenJohansen().fit(cohort).confidence_band([2], cause=1)
    assert band.estimate == pytest.approx(0.2 * -np.expm1(-2), abs=3 * band.std_error[0])
    assert 1 - KaplanMeier().fit(cohort, cohort.cause == 1).predict(2) > 0.3


@extrapolating
@pytest.mark.parametrize("kind", ["pointwise", "simultaneous"])
@pytest.mark.parametrize(
    "columns",
    [
        {},
        {"event": 1},
        {"sampling_weight": 1 + COHORT.index % 4},
        {"sampling_cluster": COHORT.index // 3},
    ],
    ids=lambda columns: "".join(columns),
)
def test_with_one_cause_it_is_one_minus_kaplan_meier(kind, columns):
    cohort, options = COHORT.assign(cause="death", **columns), {"start": 0.25, "min_at_risk": 1}
    found = AalenJohansen(**options).fit(cohort).confidence_band(kind=kind)
    wanted = KaplanMeier(**options).fit(cohort).confidence_band(kind=kind)
    ends = 1 - np.array([wanted.estimate, wanted.upper, wanted.lower])
    assert_allclose([found.estimate, found.lower, found.upper], ends, atol=1e-10)
    assert_allclose(found.std_error, wanted.std_error, atol=1e-10)


@pytest.mark.parametrize("clustered", [False, True])
def test_robust_errors_are_the_infinitesimal_jackknifes(clustered):
    cohort, weights = COHORT.head(40), np.resize([1.0, 2, 3, 1.5, 1], 40)
    units = np.arange(40) // (1 + clustered)
    design = {"sampling_cluster": units, "sampling_stratum": units % 3} if clustered else {}

    def fit(weights):
        return AalenJohansen().fit(cohort.assign(sampling_weight=weights, **design))

    def estimate(weights):
        return np.append((model := fit(weights)).predict(TIMES)[:, 1], model.time_lost(2.9)[1])

    influences, model = jackknife_influences(estimate, weights, units), fit(weights)
    wanted = influences.T @ influences
    if clustered:
        wanted = design_covariance(pd.DataFrame(design).drop_duplicates(), influences)
    lost = model.confidence_interval("time_lost", tau=2.9, cause=2)
    found = np.append(model.confidence_band(TIMES, cause=2).std_error, lost.std_error)
    assert_allclose(found, np.sqrt(np.diag(wanted)), rtol=1e-5)


def test_the_bootstraps_agree_with_the_formula():
    model, request = AalenJohansen().fit(COHORT), {"times": TIMES[1:], "cause": 3}
    wanted = model.confidence_band(**request)
    found = model.confidence_band(**request, method="percentile", random_state=0)
    assert_allclose(found.std_error, wanted.std_error, rtol=0.1)
    rare = COHORT.assign(cause=COHORT.cause.mask(COHORT.index == COHORT.event.idxmax(), 0.5))
    band = bootstrap(model, rare, times=[3], cause=0.5, n_resamples=12, random_state=0)
    assert band.replicates.min() == 0 < band.replicates.max() < 0.1
    table = sensitivity(model, COHORT, vary={"start": [0]}, **request).to_frame()
    assert_array_equal(table["upper"], wanted.upper)


def test_order_counts_and_spelling_change_nothing():
    counts = np.resize([1, 3, 0, 2], len(COHORT))
    wanted = AalenJohansen().fit(COHORT, sample_weight=counts).confidence_band(TIMES, cause=2)
    rows = COHORT.loc[np.random.default_rng(0).permutation(COHORT.index.repeat(counts))]
    words = rows.cause.map({0: None, 1: "relapse", 2: "Death", 3: "other"})
    for table, cause, causes in (
        (rows.drop(columns="event").astype(float), 2.0, [1, 2, 3]),
        (
            rows.assign(
                cause=words.where(rows.index % 2 == 0, words.str.replace("Death", "death "))
            ),
            "DEATH",
            ["Death", "other", "relapse"],
        ),
        (
            rows.assign(cause=words.astype(object).fillna(0)).drop(columns="event"),
            "Death",
            ["Death", "other", "relapse"],
        ),
        (rows.assign(cause=pd.Categorical(5 * rows.cause, [15, 10, 7, 5, 0])), 10, [5, 10, 15]),
        (
            pl.DataFrame(rows.assign(cause=(5 * rows.cause).astype(str)).to_dict("list")),
            10,
            ["5", "10", "15"],
        ),
    ):
        model = AalenJohansen().fit(table)
        assert model.causes_.tolist() == causes
        assert_allclose(model.confidence_band(TIMES, cause=cause).lower, wanted.lower)


def test_the_column_is_mapped_on_request_and_otherwise_only_carried_along():
    wanted = AalenJohansen().fit(COHORT).predict(TIMES)
    table = COHORT.drop(columns="event").rename(columns={"cause": "status"}).assign(cause="text")
    cohort = as_cohort(table, entry="entry", time="time", cause="status")
    assert_array_equal(cohort[["event", "cause"]], COHORT[["event", "cause"]])
    for container in ("pandas", "polars"):
        step = CohortTransformer(cause="event").set_output(transform=container)
        rows = pl.DataFrame(table.rename(columns={"status": "event"}).to_dict("list"))
        assert_array_equal(make_pipeline(step, AalenJohansen()).fit(rows).predict(TIMES), wanted)
    carried = as_cohort(COHORT.drop(columns="event"))
    assert "event" not in carried
    with pytest.warns(UserWarning, match="even where 'cause' is 0"):
        assert KaplanMeier().fit(carried).summary().loc["censored", "estimate"] == 0
    ongoing = {"time": [1, np.nan, 9], "why": ["a", None, "b"], "id": [1, 2, 3]}
    model = AalenJohansen().fit(as_cohort(ongoing, cause="why", censor_at=5))
    assert_allclose(model.predict(4), [[1 / 3]])


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (COHORT.drop(columns="cause"), "no `cause` column.*as_cohort"),
        (
            COHORT.assign(cause=COHORT.cause.mask(COHORT.index == 1), event=1),
            "`cause` is missing in row 1",
        ),
        (COHORT.drop(columns="event").replace({"cause": {0: None}}), "needs the cause 0"),
        (pd.DataFrame({"time": 1, "cause": range(200)}), "over the limit of 100"),
    ],
)
def test_bad_causes_are_refused(table, message):
    with pytest.raises(ValueError, match=message):
        AalenJohansen().fit(table)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (
            {"time": [1, 2, 3], "cause": ["death", "Censored", "cure"]},
            "'Censored' counts as a cause",
        ),
        ({"time": [1, 2, 3], "cause": [0, 0, 1], "event": [0, 1, 1]}, "0 counts as a cause"),
        (COHORT.assign(event=COHORT.cause == 1), "far too high"),
        *[
            ({"time": [1, 2, 3], "cause": ["death", typed, "relapse"]}, "which differ only in")
            for typed in (
                "Death.",
                "<b>death&nbsp;",
                "**death**",
                "de\tath",
                "\x1b[31mdeath\x1b[0m",
            )
        ],
        ({"time": [1, 2, 3], "cause": [1, 2, 1], "status": [1, 0, 1]}, "'status' looks like one"),
    ],
)
def test_doubtful_censoring_is_told_of(table, message):
    with pytest.warns(DataWarning, match=message):
        AalenJohansen().fit(table)


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda model: model.confidence_band(TIMES), "one of the causes, 1, 2, 3; got None"),
        (lambda model: model.plot(cause=4), "one of the causes"),
        (lambda model: model.confidence_band(cause=1, curve="survival"), "`cause` goes with"),
        (lambda model: model.confidence_interval("time_lost", cause=1), "`tau` goes with"),
        (lambda model: model.time_lost(-1), "not negative"),
    ],
)
def test_bad_requests(ask, message):
    with pytest.raises(ValueError, match=message):
        ask(AalenJohansen().fit(COHORT))


def test_an_early_small_risk_set_and_the_end_of_the_data():
    cohort = {"entry": [0, 2, 2, 2], "time": [1, 3, 4, 5], "cause": [1, 2, 1, 0]}
    with pytest.warns(ReliabilityWarning, match="`start`.*`min_at_risk`"):
        assert_array_equal(AalenJohansen().fit(cohort).predict(4), [[1, 0]])
    for remedy in ({"start": 2}, {"min_at_risk": 2}):
        model = AalenJohansen(**remedy).fit(cohort)
        assert_allclose(model.predict([3, 4]), [[0, 1 / 3], [1 / 3, 1 / 3]])
    with pytest.warns(ExtrapolationWarning, match="held level"):
        model.time_lost(6)


@extrapolating
def test_the_time_to_any_event_is_kaplan_and_meiers():
    model, plain = (
        pickle.loads(pickle.dumps(AalenJohansen().fit(COHORT))),
        KaplanMeier().fit(COHORT),
    )
    assert_allclose(model.predict(TIMES).sum(axis=1), 1 - plain.predict(TIMES))
    assert model.quantile(0.5, given=1) == plain.quantile(0.5, given=1)
    assert model.event_table().equals(plain.event_table())
    table, band = model.summary([2]), model.confidence_band([2], cause=3)
    assert_array_equal(table.loc[["median", "S(2)"]], plain.summary([2]).loc[["median", "S(2)"]])
    assert table.loc["F(2), 3", "upper"] == band.upper
    assert table.loc["events, 2", "estimate"] == (COHORT.cause == 2).sum()


def test_held_out_rows_are_scored_with_their_cause():
    rows = COHORT.drop(columns="event")
    model, plain = AalenJohansen().fit(rows), KaplanMeier().fit(COHORT)
    assert metrics.integrated_brier_score(model, rows) == pytest.approx(
        metrics.integrated_brier_score(plain, COHORT)
    )
    each = pd.DataFrame({"time": 1.5, "cause": [1, 2, 3, 7]})
    probabilities = np.exp(model.score_samples(each) - plain.score_samples(each))
    assert probabilities.sum() == pytest.approx(1)
    assert 0 < probabilities[3] < 0.001
    search = GridSearchCV(model, {"min_at_risk": [1, 25]}, cv=2).fit(rows)
    assert search.best_params_ == {"min_at_risk": 1}


@extrapolating
def test_groups_answer_for_the_causes_of_any_group():
    cohort = COHORT.assign(arm=np.where((COHORT.cause == 1) | (COHORT.index < 45), "a", "b"))
    groups = Stratified(AalenJohansen(), "arm").fit(cohort)
    own = AalenJohansen().fit(cohort.query("arm == 'b'"))
    table = groups.predict_cumulative_incidence(TIMES)
    assert table.columns.tolist() == [(arm, cause) for arm in "ab" for cause in (1, 2, 3)]
    assert_array_equal(table["b"], np.c_[0 * TIMES, own.predict(TIMES)])
    assert_array_equal(groups.time_lost(2)["b"].iloc[0], [0, *own.time_lost(2)])
    assert_array_equal(
        groups.predict(cohort)[cohort.arm == "b", 1:], own.predict(cohort.query("arm == 'b'"))
    )
    for kind in ("pointwise", "simultaneous"):
        bands = groups.confidence_band(TIMES, cause=3, kind=kind)
        assert_array_equal(bands["b"].upper, own.confidence_band(TIMES, cause=3, kind=kind).upper)
    assert_array_equal(groups.confidence_band(TIMES, cause=1)["b"].estimate, 0)
    assert [text.get_text() for text in groups.plot().get_legend().get_texts()][2:4] == [
        "a: 3",
        "b: 1",
    ]
    assert not hasattr(Stratified(KaplanMeier(), "arm"), "time_lost")


def test_the_stacked_plot():
    model = AalenJohansen().fit(COHORT)
    ax = model.plot(at_risk=True, color={1: "red", 2: "green", 3: "blue"})
    times = ax.lines[0].get_xdata()
    assert_allclose(
        [line.get_ydata() for line in ax.lines[:3]], model.predict(times).cumsum(axis=1).T
    )
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["3", "2", "1"]
    assert_array_equal(model.plot(cause=2).lines[0].get_ydata(), model.predict(times)[:, 1])


def test_a_band_with_no_events_says_so():
    model = AalenJohansen().fit({"time": [1, 2, 3], "cause": [0, 0, 0]})
    with pytest.raises(ValueError, match="no events"):
        model.confidence_band([1], cause=1)
