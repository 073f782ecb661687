"""The part of the contract that holds with covariates and with competing causes too."""

import copy
import pickle
import pickletools
from dataclasses import dataclass
from functools import cache

import numpy as np
import pandas as pd
import polars as pl
import pytest
import sklearn
from cases import CASES, TIMES, extrapolating, guessing, rounded, scaled, unreliable
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone, is_regressor
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import KFold, cross_val_score
from sklearn.pipeline import Pipeline

import recsurv as rs

pytestmark = [unreliable, extrapolating, guessing]
N = 120
RNG = np.random.default_rng(0)
COVARIATES = pd.DataFrame({"x": RNG.normal(size=N), "z": RNG.integers(0, 2, N)})
COUNTS = RNG.integers(1, 4, N)
SEEDED = {"n_resamples": 3, "random_state": 0}


@dataclass(frozen=True)
class Model:
    """An estimator, with one way to fit and question it whatever its `X` and `y` are."""

    name: str
    estimator: object
    rows: object = CASES[2]

    def new(self):
        return clone(self.estimator)

    def table(self):
        table = self.rows.cohort(N)
        if isinstance(self.estimator, rs.AalenJohansen):
            return table.assign(cause=(1 + COVARIATES["z"]) * table["event"])
        return table.join(COVARIATES) if is_regressor(self.estimator) else table

    def arguments(self, table):
        if not is_regressor(self.estimator):
            return [table]
        return [table[["x", "z"]], table.drop(columns=["x", "z"])]

    def fit(self, table, **weights):
        return self.new().fit(*self.arguments(table), **weights)

    def band(self, model, times=TIMES):
        subjects = [COVARIATES[:2]] * is_regressor(self.estimator)
        own = {"cause": 1} if isinstance(model, rs.AalenJohansen) else {"curve": "survival"}
        band = model.confidence_band(*subjects, times, **own, **SEEDED)
        return np.array([band.estimate, band.lower, band.upper])


OTHERS = [
    Model("aalen-johansen", rs.AalenJohansen()),
    Model("accelerated", rs.AcceleratedFailureTime("lognormal")),
    Model("proportional", rs.ProportionalHazards("spline", smoothing=1)),
    Model("cox", rs.CoxRegression()),
    Model("boosted", rs.BoostedSurvival(n_estimators=5, early_stopping=False, n_jobs=1)),
]
MODELS = [Model(case.name, case.model(), case) for case in CASES] + OTHERS


@pytest.fixture(params=MODELS, ids=lambda model: model.name)
def kind(request):
    return request.param


@cache
def reference(kind):
    """The fit to the plain table, and its band."""
    model = kind.fit(kind.table())
    return model, kind.band(model)


def test_an_unfitted_model_says_so(kind):
    model, data = kind.new(), kind.arguments(kind.table())
    subjects = data[:1] * is_regressor(model)
    for ask in (
        lambda: model.predict(data[0]),
        lambda: model.score(*data),
        lambda: model.predict_survival(*subjects, TIMES),
        lambda: model.quantile(*subjects, 0.5),
        lambda: model.confidence_band(*subjects),
        lambda: model.confidence_interval(*subjects, "mean"),
        getattr(model, "summary", None) or model.fit_summary,
        model.plot_fit,
    ):
        with pytest.raises(NotFittedError):
            ask()


def test_containers_agree(kind):
    data, wanted = kind.arguments(kind.table()), reference(kind)[1]
    for convert in (lambda t: pl.DataFrame(t.to_dict("list")), lambda t: t.to_records(index=False)):
        assert_array_equal(kind.band(kind.new().fit(*map(convert, data))), wanted)


def test_flags_may_come_as_y(case):
    cohort = case.cohort().drop(columns="forward", errors="ignore")
    model = case.model().fit(cohort.drop(columns="event").to_numpy(), cohort["event"] == 1)
    assert_allclose(model.predict(TIMES), case.fitted().predict(TIMES), atol=1e-7)


def test_equal_sampling_weights_change_nothing_and_the_callers_data_is_left_alone(kind):
    data = kind.arguments(kind.table().assign(sampling_weight=10.0))
    weights, before = np.ones(N), copy.deepcopy(data)
    weights.flags.writeable = False
    model = kind.new().fit(*data, sample_weight=weights)
    model.score(*data, sample_weight=weights)
    assert all(map(pd.DataFrame.equals, data, before))
    for table in data:
        table.iloc[:, :] = 1
    assert_array_equal(kind.band(model), reference(kind)[1])


def test_new_params_wait_for_the_next_fit(kind):
    model, wanted = copy.deepcopy(reference(kind))
    model.set_params(**dict.fromkeys(model.get_params(), "changed"))
    assert_array_equal(kind.band(model), wanted)


def test_neither_the_order_of_the_rows_nor_writing_repeats_as_counts_matters(kind):
    table = rounded(kind.table(), 0.25).assign(sampling_weight=np.arange(N) % 3 + 1)
    repeated = table.loc[table.index.repeat(COUNTS)].sample(frac=1, random_state=0)
    wanted = kind.band(kind.fit(table, sample_weight=COUNTS))
    assert_array_equal(kind.band(kind.fit(repeated.reset_index(drop=True))), wanted)


@pytest.mark.parametrize("kind", OTHERS, ids=lambda model: model.name)
def test_the_unit_does_not_matter(kind):
    model = kind.fit(scaled(kind.table(), 365))
    assert_allclose(kind.band(model, 365 * TIMES), reference(kind)[1], rtol=1e-4, atol=1e-5)


def test_weights_reach_a_fit_and_its_held_out_score_with_routing_off_and_on(kind):
    data, counted = kind.arguments(kind.table()), kind.table().assign(frequency=COUNTS)
    scores = []
    for train, test in KFold(2).split(counted):
        model = kind.fit(counted.iloc[train])
        by_row = getattr(model, "score_samples", None) or model.log_likelihoods
        scores.append(np.average(by_row(*kind.arguments(counted.iloc[test])), weights=COUNTS[test]))
    pipeline = Pipeline([("model", kind.new())])
    pipeline.fit(*(part.iloc[train] for part in data), model__sample_weight=COUNTS[train])
    assert_array_equal(pipeline.predict(data[0][:5]), model.predict(data[0][:5]))
    with sklearn.config_context(enable_metadata_routing=True):
        model = kind.new().set_fit_request(sample_weight=True).set_score_request(sample_weight=True)
        routed = cross_val_score(model, *data, cv=2, params={"sample_weight": COUNTS})
    assert_allclose(routed, scores)


def test_a_pickle_holds_no_private_name_and_no_other_column(kind):
    model = kind.fit(kind.table().assign(patient="confidential"))
    stored = pickle.dumps(model, protocol=2)
    modules = {arg.split()[0] for op, arg, _ in pickletools.genops(stored) if op.name == "GLOBAL"}
    assert {name for name in modules if name.startswith(("recsurv", "pandas"))} == {
        "recsurv._compat"
    }
    assert b"confidential" not in stored
    assert_array_equal(kind.band(pickle.loads(stored)), reference(kind)[1])
