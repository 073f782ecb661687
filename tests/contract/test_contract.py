"""The surface that every estimator shares, and its place in scikit-learn."""

import inspect
import pickle
import re
import subprocess
import sys

import joblib
import numpy as np
import pandas as pd
import polars as pl
import pytest
import sklearn
from cases import CASES, TIMES, extrapolating, guessing, rounded, unreliable
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline

import recsurv
from recsurv import CohortTransformer


def test_clone_and_set_params(smoother):
    model = smoother.model(bandwidth=0.4).fit(smoother.cohort())
    twin = clone(model)
    assert twin.get_params().keys() == model.get_params().keys()
    assert not hasattr(twin, "bandwidth_")
    assert twin.set_params(bandwidth=0.7).fit(smoother.cohort()).bandwidth_ == 0.7
    assert model.bandwidth_ == 0.4


@pytest.mark.parametrize(
    ("params", "message"),
    [
        ({"bandwidth": "best"}, "'auto', 'cv', 'devroye'"),
        *[({"bandwidth": h}, "positive number") for h in (0, -1, np.nan, np.inf, True, None, [1])],
        pytest.param({"bandwidth": 1e-13}, "too small", marks=unreliable),
        ({"kernel": "normal"}, "'gaussian', 'epanechnikov', 'biweight', 'box'"),
        ({"tail": None}, "'gill', 'efron', 'exponential'"),
    ],
)
def test_bad_arguments_fail_in_fit(smoother, params, message):
    model = smoother.fitted().set_params(**params)
    with pytest.raises(ValueError, match=message):
        model.fit(smoother.cohort())
    with pytest.raises(NotFittedError):
        model.predict(TIMES)


def test_predict_takes_times_or_rows(case):
    cohort = case.cohort()
    model = case.fitted()
    times = cohort[case.duration].to_numpy()
    wanted = getattr(model, f"predict_{case.predicts}")(times)
    assert wanted.shape == times.shape
    for X in (
        cohort,
        times,
        list(times),
        times[:, None],
        cohort[[case.duration]],
        pl.Series(times),
    ):
        assert_array_equal(model.predict(X), wanted)
    assert_allclose(model.predict(times[0]), wanted[:1])
    assert model.predict([]).shape == (0,)
    with pytest.raises(ValueError, match="missing in row 1"):
        model.predict([1, np.nan])


def test_behind_a_cohort_transformer(case):
    cohort = case.cohort()
    names = {role: f"my_{role}" for role in cohort.columns.drop("forward", errors="ignore")}
    table = cohort[list(names)].rename(columns=names)
    pipeline = make_pipeline(CohortTransformer(**names), case.model()).fit(table)
    direct = case.fitted()
    assert_allclose(pipeline.predict(table), direct.predict(cohort), atol=1e-7)
    assert_allclose(pipeline.predict(TIMES), direct.predict(TIMES), atol=1e-7)
    assert pipeline.score(table) == pytest.approx(direct.score(cohort))


def test_plain_durations_pass_through_a_cohort_transformer(case):
    times = case.cohort()[case.duration].to_numpy()
    pipeline = make_pipeline(CohortTransformer(), case.model()).fit(times)
    assert_array_equal(pipeline.predict(TIMES), case.model().fit(times).predict(TIMES))


@pytest.mark.parametrize("case", CASES[2::4], ids=lambda case: case.name)
@pytest.mark.parametrize("container", ["pandas", "polars"])
def test_set_output_leaves_plain_times_usable(case, container):
    pipeline = make_pipeline(CohortTransformer(), case.model())
    wanted = case.fitted().predict(TIMES)
    with sklearn.config_context(transform_output=container):
        assert_array_equal(pipeline.fit(case.cohort()).predict(TIMES), wanted)
    twin = clone(pipeline.set_output(transform=container)).fit(case.cohort())
    assert type(twin[0].transform(case.cohort())).__module__.startswith(container)
    assert_array_equal(twin.predict(TIMES), wanted)
    assert_allclose(twin.predict(1.0), wanted[2])


def test_rounding_in_a_pipeline_does_not_move_the_times_asked_for(case):
    rows = np.floor(4 * case.cohort()[[case.duration]])
    pipeline = make_pipeline(CohortTransformer(resolution=1), case.model()).fit(rows)
    assert_array_equal(pipeline.predict(rows), pipeline[-1].predict(rows.to_numpy()))


def test_a_row_of_times_is_not_taken_for_a_cohort(case):
    with pytest.raises(ValueError, match="neither 0 nor 1"):
        case.fitted().predict([[1, 2, 3]])


@unreliable
@guessing
def test_grid_search_picks_an_interior_bandwidth_despite_ties(smoother):
    cohort = rounded(smoother.cohort(600), 0.5)
    grid = [0.02, 0.06, 0.3, 1.2, 2.5, 6.0]
    if smoother.name == "deconvolved":  # a mixture of very narrow kernels is slow
        grid = grid[2:]
    search = GridSearchCV(
        smoother.model(), {"bandwidth": grid}, cv=2, error_score="raise", refit=False
    )
    search.fit(cohort)
    assert np.isfinite(search.cv_results_["mean_test_score"]).all()
    assert 0.15 <= search.best_params_["bandwidth"] <= 2.5


LOAD = """
import pickle, sys, joblib, numpy as np
for path in sys.argv[1:]:
    for model in pickle.load(open(path + ".a", "rb")), joblib.load(path + ".b", mmap_mode="r"):
        band = model[-1].confidence_band([1.0, 2.0], n_resamples=10, random_state=0)
        print(*np.concatenate([model.predict([1.0, 2.0]), band.lower, [model[-1].mean_]]).tolist())
assert not {"matplotlib", "lightgbm"} & sys.modules.keys()
"""


@extrapolating
def test_round_trip_into_a_new_process(tmp_path):
    """One process loads every estimator, since starting it takes longer than the rest."""
    wanted = {}
    for case in CASES:
        path = tmp_path / case.name
        model = make_pipeline(CohortTransformer(), case.model()).fit(case.cohort())
        path.with_suffix(".a").write_bytes(pickle.dumps(model))
        joblib.dump(model, path.with_suffix(".b"))
        band = model[-1].confidence_band([1.0, 2.0], n_resamples=10, random_state=0)
        wanted[path] = [*model.predict([1.0, 2.0]), *band.lower, model[-1].mean_]
    run = subprocess.run(
        [sys.executable, "-c", LOAD, *wanted], capture_output=True, text=True, check=True
    )
    pairs = np.loadtxt(run.stdout.splitlines()).reshape(len(CASES), 2, -1)
    for (path, values), pair in zip(wanted.items(), pairs, strict=True):
        assert_allclose(pair, [values, values], rtol=1e-9, err_msg=path.name)


def test_a_state_from_the_future_is_refused(case):
    state = case.model().__getstate__() | {"_recsurv_state_version": 99}
    with pytest.raises(ValueError, match="Upgrade recsurv"):
        case.model().__setstate__(state)


def test_scores_are_finite_for_any_row(case):
    model = case.held(0.3).fit(case.cohort())
    strays = pd.DataFrame(
        {"entry": [0, 0, 500, 1e6], "time": [0, 1e3, 501, 1e9], "event": [1, 0, 1, 0]}
    )
    assert np.isfinite(model.score_samples(strays)).all()


def test_score_weights_its_rows(case):
    cohort = case.cohort()
    model, weights = case.model().fit(cohort), np.arange(len(cohort))
    wanted = np.average(model.score_samples(cohort), weights=weights)
    assert model.score(cohort, sample_weight=weights) == pytest.approx(wanted)
    assert model.score(cohort.assign(sampling_weight=weights / 7)) == pytest.approx(wanted)


@extrapolating
def test_summary(case):
    cohort = case.cohort()
    model = case.model().fit(cohort)
    table = model.summary([2], n_resamples=10)
    assert table.loc["subjects", "estimate"] == len(cohort)
    assert (
        table.loc["censored", "estimate"] == (case.duration != "entry") * (cohort.event == 0).sum()
    )
    assert table.loc["S(2)", "estimate"] == model.predict_survival(2).item()
    median = model.confidence_interval("median", n_resamples=10, random_state=0)
    assert_allclose(
        table.loc["median"].iloc[:3].astype(float), [median.estimate, median.lower, median.upper]
    )
    assert table.loc["sampling", "note"]
    assert max(map(len, table.to_string().splitlines())) < 80


@pytest.mark.parametrize("module", [recsurv, recsurv.metrics, recsurv.exceptions])
def test_the_source_of_every_public_name_can_be_shown(module):
    for name, value in vars(module).items():
        if name[0] != "_" and (inspect.isclass(value) or inspect.isfunction(value)):
            assert re.search(rf"(class|def) {name}\b", inspect.getsource(value))
