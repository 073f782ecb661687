"""Rounding is declared once, and every estimator reads it alike."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from cases import even_recurrence_times, extrapolating, unreliable
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, stats
from sklearn.base import clone
from sklearn.pipeline import make_pipeline

import recsurv as rs
from recsurv import CohortTransformer, DataWarning, as_cohort

WAYS = {"down": np.floor, "nearest": np.round, "up": np.ceil}
TRUTH = stats.gamma(4, scale=3)
LIFETIMES = TRUTH.ppf((np.arange(600) + 0.5) / 600)
BACKWARD = even_recurrence_times(TRUTH, 3000)
STATIONARY = {"sampling": "stationary"}


@pytest.mark.parametrize(
    ("way", "lower", "upper"),
    [
        ("down", [2, 12, 24], [3, 24, np.inf]),
        ("nearest", [1.5, 6, 24], [2.5, 18, np.inf]),
        ("up", [1, 0, 24], [2, 12, np.inf]),
    ],
)
def test_the_intervals_by_hand(way, lower, upper):
    table = pd.DataFrame({"time": [2, 12, 24], "event": [1, 1, 0], "unit": [1, 12, 12]})
    cohort = as_cohort(table, resolution="unit", rounding=way)
    assert_array_equal(cohort[["time_lower", "time_upper"]].T, [lower, upper])
    pd.testing.assert_frame_equal(as_cohort(cohort), cohort)


def test_zero_to_the_nearest_step_is_half_an_interval_and_a_step_of_zero_is_exact():
    table = {"backward": [0, 3, 2.7], "step": [1, 1, 0]}
    cohort = as_cohort(table, resolution="step", rounding="nearest")
    assert_array_equal(cohort.iloc[:, :2].T, [[0, 2.5, 2.7], [0.5, 3.5, 2.7]])


@pytest.mark.parametrize(
    ("table", "arguments", "message"),
    [
        ({"time": [1, 2]}, {"rounding": "up"}, "needs its step"),
        ({"time": [1, 2]}, {"resolution": 1, "rounding": "floor"}, "'down', 'nearest', 'up'"),
        ({"time": [1, 2]}, {"resolution": "unit"}, "is not a column"),
        ({"time": [1, 2]}, {"resolution": 0}, "above 0"),
        ({"time": [0, 2]}, {"resolution": 1, "rounding": "up"}, "`time` is 0 in row 0"),
        ({"time": [1, 14], "s": [1, 12]}, {"resolution": "s"}, "not a multiple.* row 1"),
        ({"time": [1, 12], "s": [None, 12]}, {"resolution": "s"}, "is missing in row 0"),
        ({"time": [1, 12], "s": [-1, 12]}, {"resolution": "s"}, "is negative"),
        ({"onset": [1, 2], "exit": [3.5, 4]}, {"resolution": 1}, "precision of them all"),
    ],
)
def test_what_is_refused(table, arguments, message):
    with pytest.raises(ValueError, match=message):
        as_cohort(table, **arguments)


@unreliable
@extrapolating
@pytest.mark.parametrize("way", WAYS)
def test_every_estimator_undoes_each_direction(case, way):
    """A step curve of intervals drops at their ends, so it is right only there."""
    recurrence = case.duration != "time"
    values, times = BACKWARD if recurrence else LIFETIMES, np.array([6, 10, 16.0])
    table = pd.DataFrame({case.duration: 2 * WAYS[way](values / 2)})
    if case.name == "length-biased":
        table["prevalent"] = False
    model = case.model(family="gamma") if case.name == "parametric" else case.model()
    model.fit(as_cohort(table, resolution=2, rounding=way))
    times += way == "nearest"
    tolerance = 0.06 if case.name == "nelson-aalen" else 0.025  # which ties raise
    assert_allclose(model.predict_survival(times), TRUTH.sf(times), atol=tolerance)


@unreliable
@extrapolating
def test_a_column_of_one_step_is_that_step(case):
    table = case.cohort(120).drop(
        columns="forward" if case.duration == "time" else "time", errors="ignore"
    )
    table = table.drop(columns="entry") if case.name == "turnbull" else table
    table = np.floor(table * [1 if name == "event" else 8 for name in table]).assign(step=1)
    table = table[table["time"] > table["entry"]] if {"time", "entry"} <= {*table} else table
    scalar, column = (case.model().fit(as_cohort(table, resolution=r)) for r in (1, "step"))
    assert_array_equal(column.predict_survival([8, 20]), scalar.predict_survival([8, 20]))


def test_intervals_to_the_nearest_step_need_no_declaration():
    k, event = np.round(LIFETIMES), LIFETIMES < 20.2
    by_hand = {"time_lower": np.maximum(k - 0.5, 0), "time_upper": np.where(event, k + 0.5, np.inf)}
    declared = as_cohort({"time": k, "event": event}, resolution=1, rounding="nearest")
    first, second = (rs.KaplanMeier().fit(cohort) for cohort in (by_hand, declared))
    assert_allclose(first.predict(np.arange(25)), second.predict(np.arange(25)))


@pytest.fixture(scope="module")
def months_and_years():
    step = np.where(np.arange(BACKWARD.size) % 3, 1, 12)
    return pd.DataFrame({"answer": step * np.round(BACKWARD / step), "step": step})


@pytest.mark.parametrize(
    "model",
    [
        rs.BackwardRecurrenceSurvival(),
        rs.SplineSurvival(**STATIONARY),
        rs.ParametricSurvival("gamma", **STATIONARY),
    ],
    ids=str,
)
def test_answers_in_months_and_in_years(months_and_years, model):
    reader = CohortTransformer(backward="answer", resolution="step", rounding="nearest")
    reader.set_output(transform="polars")
    pipeline = make_pipeline(reader, model).fit(pl.from_pandas(months_and_years))
    pipeline = pickle.loads(pickle.dumps(pipeline))
    wanted = clone(model).fit({"backward": BACKWARD}).predict([6, 12, 18])
    assert_allclose(pipeline.predict([6, 12, 18]), wanted, atol=0.015)
    assert np.isfinite(pipeline.score(months_and_years))


@unreliable
def test_midpoints_of_several_steps_are_told_of(months_and_years):
    arguments = {"resolution": "step", "rounding": "nearest"}
    with pytest.warns(DataWarning, match="steps of up to 12.*Turnbull"):
        rs.KaplanMeier().fit(as_cohort(months_and_years, time="answer", **arguments))
    cohort = as_cohort(months_and_years, backward="answer", **arguments)
    with pytest.warns(DataWarning, match="steps of up to 12.*default `boundary`"):
        rs.BackwardRecurrenceSurvival(boundary="log-linear").fit(cohort)


@pytest.fixture(scope="module")
def days():
    rng = np.random.default_rng(0)
    onset, time = rng.uniform(0, 300, 1500), rng.gamma(4, size=1500)
    return pd.DataFrame({"onset": np.floor(onset), "exit": np.floor(onset + time)}), time


@pytest.mark.parametrize("dated", [True, False], ids=["dates", "numbers"])
@pytest.mark.parametrize(
    "model",
    [rs.KaplanMeier(), rs.LyndenBellKDE(), rs.DoublyCensoredNPMLE(), rs.SplineSurvival()],
    ids=str,
)
def test_two_dates_known_to_the_day_add_nothing(days, model, dated):
    table, time = days
    table = table.apply(pd.to_datetime, unit="D") if dated else table
    assert model.fit(as_cohort(table, resolution=1)).mean_ == pytest.approx(time.mean(), abs=0.04)


def test_both_dates_are_uncertain_in_a_likelihood(days):
    """Their difference k has a triangular likelihood on (k - 1, k + 1)."""
    k, count = np.unique(days[0]["exit"] - days[0]["onset"], return_counts=True)
    onsets = (np.arange(400) + 0.5)[:, None] / 400

    def loss(p):
        cdf = stats.gamma(p[0], scale=p[1]).cdf
        return -count @ np.log(np.mean(cdf(k + 1 - onsets) - cdf(k - onsets), axis=0))

    model = rs.ParametricSurvival("gamma").fit(as_cohort(days[0], resolution=1))
    wanted = optimize.minimize(loss, [4, 1], method="Nelder-Mead", tol=1e-7).x
    assert_allclose(list(model.params_.values()), wanted, rtol=1e-4)


def test_months_of_uneven_length_and_a_cutoff():
    table = {"onset": ["2019-12-01", "2020-02-01"], "exit": ["2020-03-01", "2020-03-01"]}
    cohort = as_cohort(table, cutoff="2020-03-01", unit="months", resolution=1)
    assert_allclose(cohort[["time_lower", "time_upper"]], [[2.5, 3.5], [0.5, 1.5]])
    assert_allclose(cohort["cutoff"], cohort["exit_upper"])


def test_a_guess_that_moves_the_answer_is_told_of():
    steep = np.floor(even_recurrence_times(stats.expon(scale=4), 1000))
    for boundary in ("auto", "log-linear"):
        with pytest.warns(DataWarning, match="rounded down to a step of 1.*`rounding=`"):
            rs.BackwardRecurrenceSurvival(boundary=boundary).fit(steep)
    with pytest.warns(DataWarning, match="rounded down to a step of 1.*rounding="):
        rs.SplineSurvival(**STATIONARY).fit({"backward": steep})


@pytest.mark.parametrize(
    ("scale", "way"), [(400, "down"), (4, "nearest"), (4, "up")], ids=["fine", "nearest", "up"]
)
def test_a_guess_that_is_harmless_or_plain_is_not(scale, way):
    times = WAYS[way](even_recurrence_times(stats.expon(scale=scale), 5000))
    assert rs.BackwardRecurrenceSurvival().fit(times).rounding_ == way
