"""Each kind of trouble has a class, and is told of once."""

import ast
import inspect
import warnings
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.pipeline import make_pipeline

import recsurv as rs
from recsurv import exceptions

GENERAL = rs.DataWarning, rs.ReliabilityWarning, rs.ExtrapolationWarning
KINDS = {name: kind for name, kind in vars(exceptions).items() if inspect.isclass(kind)}
PACKAGE = Path(rs.__file__).parent


def coded(n=200):
    times = np.random.default_rng(0).gamma(3, size=n)
    return pd.DataFrame(
        {"time": np.where(np.arange(n) % 20, times, 999.0), "arm": np.arange(n) // 100}
    )


def told(call):
    with warnings.catch_warnings(record=True, action="always") as caught:
        call()
    return [each.category for each in caught]


def test_every_kind_is_raised_somewhere_and_is_in_the_manual():
    sources = [
        path for path in PACKAGE.rglob("*.py") if path.stem not in ("exceptions", "__init__")
    ]
    calls = [
        n
        for path in sources
        for n in ast.walk(ast.parse(path.read_text()))
        if isinstance(n, ast.Call)
    ]
    used = {getattr(part, "id", "") for call in calls for part in (call.func, *call.args)}
    assert used & KINDS.keys() == KINDS.keys() - {kind.__name__ for kind in GENERAL}
    manual = (PACKAGE.parent / "docs" / "warnings.md").read_text()
    assert [name for name in KINDS if f"`{name}`" not in manual] == []


@pytest.mark.parametrize(
    ("model", "argument", "times"),
    [
        (rs.LyndenBellKDE(), "bandwidth", 1),
        (make_pipeline(rs.CohortTransformer(), rs.LyndenBellKDE()), "lyndenbellkde__bandwidth", 2),
        (rs.Stratified(rs.LyndenBellKDE(), "arm"), "estimator__bandwidth", 1),
    ],
)
def test_a_search_says_a_thing_once_for_each_step(model, argument, times):
    search = GridSearchCV(model, {argument: [0.5, 1, 2]}, cv=KFold(3, shuffle=True, random_state=0))
    for _ in range(2):  # the next search starts afresh
        assert told(lambda: search.fit(coded())) == [exceptions.MissingCodeWarning] * times


def test_other_fits_are_all_told():
    model = rs.KaplanMeier()
    twin = clone(clone(model))
    for each in (model, model, clone(model), twin, twin):
        assert told(partial(each.fit, coded())) == [exceptions.MissingCodeWarning]
        assert told(partial(clone(each).fit, coded())) == [exceptions.MissingCodeWarning]


def test_a_bootstrap_says_a_thing_once():
    run = partial(rs.bootstrap, rs.KaplanMeier(), coded(), times=[2], n_resamples=20)
    assert told(run) == [exceptions.MissingCodeWarning]


def test_threads_that_hold_warnings_back_hide_none_afterwards():
    model = rs.Stratified(rs.KaplanMeier(), "arm").fit(coded().query("time < 999"))

    def race_then_fit():
        with ThreadPoolExecutor(4) as pool:
            list(pool.map(model.predict_survival, [[1]] * 200))
        rs.KaplanMeier().fit(coded())

    assert told(race_then_fit) == [exceptions.MissingCodeWarning]


@pytest.mark.parametrize("model", [rs.KaplanMeier(), rs.SplineSurvival()])
def test_a_brief_wait_for_the_first_entry_is_not_told_of(model):
    rng = np.random.default_rng(0)
    entry = rng.uniform(7, 14, 300)
    rows = pd.DataFrame({"entry": entry, "time": entry + rng.exponential(4000, 300)})
    assert told(lambda: model.fit(rows).predict([3, 100])) == []
    assert exceptions.DelayedEntryWarning in told(lambda: model.fit(rows + 400).predict([3, 100]))


@pytest.mark.parametrize("top", [24, 30, 36])
def test_a_pile_at_the_largest_value_is_no_heap(top):
    months = np.floor(stats.expon(scale=12).ppf((np.arange(2000) + 0.5) / 2000))
    model = rs.BackwardRecurrenceSurvival(rounding="down")
    assert exceptions.HeapingWarning not in told(lambda: model.fit(np.minimum(months, top)))
    heaped = np.where(np.arange(2000) % 3, months, np.maximum(6 * np.round(months / 6), 6))
    assert exceptions.HeapingWarning in told(lambda: model.fit(np.minimum(heaped, top)))


def test_a_gap_in_the_far_tail_is_not_told_of():
    early = pd.DataFrame({"entry": 0.0, "time": np.arange(1.0, 201), "event": np.arange(200) < 199})
    late = pd.DataFrame({"entry": 300.0, "time": np.arange(301.0, 351), "event": True})
    fit = rs.KaplanMeier().fit
    assert told(lambda: fit(pd.concat([early, late[:5]]))) == []
    assert told(lambda: fit(pd.concat([early, late]))) == [exceptions.RiskSetWarning]
    assert told(lambda: fit(pd.concat([early[150:], late[:2]]))) == [exceptions.RiskSetWarning]
