"""Weights and groups in searches and in `bootstrap`, with metadata routing on and off."""

import pickle
import warnings
from functools import partial

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import sklearn
from cases import CASES
from numpy.testing import assert_allclose
from sklearn import config_context
from sklearn.feature_selection import SelectFromModel
from sklearn.frozen import FrozenEstimator
from sklearn.model_selection import GridSearchCV, GroupKFold, KFold, cross_val_score, cross_validate
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler

from recsurv import (
    AcceleratedFailureTime,
    CohortTransformer,
    CoxRegression,
    DataWarning,
    ForwardRecurrenceSurvival,
    KaplanMeier,
    LyndenBellKDE,
    ParametricSurvival,
    ReliabilityWarning,
    Stratified,
    bootstrap,
    metrics,
)
from recsurv.datasets import make_regression_cohort
from recsurv.metrics import EventStratifiedKFold

TABLE = make_regression_cohort(90, follow_up=6, random_state=0).cohort
X, COHORT = TABLE[["x0", "x1"]], TABLE[["entry", "time", "event"]]
COUNTS = 1 + 4 * (X["x0"] > 0).to_numpy()
SCORERS = metrics.SCORERS | {"at times": metrics.make_brier_scorer([1, 2])}
AS_COLUMN = cross_validate(
    AcceleratedFailureTime(), X, COHORT.assign(frequency=COUNTS), cv=2, scoring=SCORERS
)
MEDIAN = {"statistic": "median", "n_resamples": 3, "random_state": 0}


def search_scores(model, scoring):
    search = GridSearchCV(model, {}, cv=2, scoring=scoring, refit=False, error_score="raise")
    return pickle.loads(pickle.dumps(search)).fit(X, COHORT, sample_weight=COUNTS).cv_results_


def test_scorers_get_weights_under_routing():
    with sklearn.config_context(enable_metadata_routing=True):
        model = AcceleratedFailureTime().set_fit_request(sample_weight=True)
        together = search_scores(model, SCORERS)
        for name, scorer in SCORERS.items():
            wanted = pytest.approx(AS_COLUMN[f"test_{name}"].mean())
            assert together[f"mean_test_{name}"] == wanted
            assert search_scores(model, scorer)["mean_test_score"] == wanted
        alias = metrics.log_likelihood_scorer.set_score_request(sample_weight="w")
        params = {"sample_weight": COUNTS, "w": COUNTS}
        found = cross_val_score(model, X, COHORT, cv=2, scoring=alias, params=params)
        assert_allclose(found, AS_COLUMN["test_log_likelihood"])
        with pytest.warns(DataWarning, match="scored without"):
            search_scores(model, partial(metrics.integrated_brier_scorer, times=[1, 2]))


def test_scorers_get_weights_without_routing_or_say_that_they_did_not():
    if sklearn.__version__.startswith("1.6"):  # which gives them to no scorer
        with pytest.warns(DataWarning, match="scored without"):
            search_scores(AcceleratedFailureTime(), SCORERS)
    else:
        together = search_scores(AcceleratedFailureTime(), SCORERS)
        for name in SCORERS:
            assert together[f"mean_test_{name}"] == pytest.approx(AS_COLUMN[f"test_{name}"].mean())
    for model, data in ((AcceleratedFailureTime(), (X, COHORT)), (KaplanMeier(), (COHORT,))):
        with pytest.warns(DataWarning, match=r"scored without.*`frequency` column"):
            cross_val_score(model, *data, cv=2, params={"sample_weight": COUNTS})
        assert model.fit(*data, sample_weight=COUNTS).score(*data) < 0


def test_a_frozen_model_cannot_be_refitted():
    frozen = FrozenEstimator(KaplanMeier().fit(COHORT))
    for model in (frozen, make_pipeline(CohortTransformer(), frozen), GridSearchCV(frozen, {})):
        with pytest.raises(ValueError, match="frozen"):
            bootstrap(model, COHORT)
    with pytest.raises(ValueError, match="frozen"):
        Stratified(frozen, "x1").fit(TABLE)
    steps = make_pipeline(FrozenEstimator(StandardScaler().fit(X)), AcceleratedFailureTime())
    assert bootstrap(steps, X, COHORT, subjects=X[:1], **MEDIAN).std_error > 0


@pytest.mark.filterwarnings("ignore:.* is a lazy table")
@pytest.mark.parametrize("convert", [pa.table, lambda table: pl.DataFrame(table).lazy()])
def test_bootstrap_takes_the_tables_that_fit_takes(convert):
    for cohort in (COHORT, COHORT.assign(frequency=COUNTS)):
        wanted = bootstrap(ParametricSurvival(), cohort, **MEDIAN).replicates
        assert_allclose(
            bootstrap(ParametricSurvival(), convert(cohort), **MEDIAN).replicates, wanted
        )
    wanted = bootstrap(AcceleratedFailureTime(), X, COHORT, subjects=X[:1], **MEDIAN).replicates
    found = bootstrap(
        AcceleratedFailureTime(), convert(X), convert(COHORT), subjects=convert(X[:1]), **MEDIAN
    )
    assert_allclose(found.replicates, wanted)


def test_whole_groups_are_resampled():
    copies = pd.concat([COHORT.assign(home=np.arange(90))] * 3, ignore_index=True)
    wanted = bootstrap(ParametricSurvival(), COHORT, **MEDIAN).replicates
    for groups in ("home", copies["home"]):
        assert_allclose(
            bootstrap(ParametricSurvival(), copies, groups=groups, **MEDIAN).replicates, wanted
        )
    with pytest.warns(ReliabilityWarning, match="only 4"):
        bootstrap(ParametricSurvival(), COHORT, groups=np.arange(90) % 4, **MEDIAN)


class CheckedFolds(ParametricSurvival):
    def fit(self, X, y=None):
        self.homes = set(X["home"])
        return super().fit(X, y)

    def score(self, X, y=None):
        assert self.homes.isdisjoint(X["home"])
        return super().score(X, y)


@pytest.mark.parametrize("routing", [False, True])
def test_a_search_by_groups_keeps_them_apart_in_every_resample(routing):
    cohort = COHORT.assign(home=np.arange(90) % 15)
    search = GridSearchCV(
        CheckedFolds(),
        {"family": ["weibull", "exponential"]},
        cv=GroupKFold(3),
        error_score="raise",
    )
    with sklearn.config_context(enable_metadata_routing=routing):
        found = bootstrap(
            make_pipeline(CohortTransformer(), search), cohort, groups="home", **MEDIAN
        )
        assert found.estimate == search.fit(cohort, groups=cohort["home"]).best_estimator_.median_
        with pytest.raises(ValueError, match="needs `groups`"):
            bootstrap(search, cohort, **MEDIAN)


def test_a_search_of_a_sorted_table_is_told_to_shuffle(read_data):
    homes = read_data("channing").query("age > ageentry and age > 816")
    cohort = {"entry": homes["ageentry"] / 12, "time": homes["age"] / 12, "event": homes["death"]}
    cohort, model = pd.DataFrame(cohort), LyndenBellKDE(start=68)
    with pytest.warns(DataWarning, match=r"fold differs plainly.*shuffle=True"):
        plain = GridSearchCV(model, {"bandwidth": [2, 32]}).fit(cohort)
    folds = KFold(shuffle=True, random_state=0)
    shuffled = GridSearchCV(model, {"bandwidth": [2, 32]}, cv=folds).fit(cohort)
    assert shuffled.best_params_["bandwidth"] == 2 and np.isfinite(plain.best_score_)


@pytest.mark.parametrize("column", ["forward", "event"])
def test_any_sorted_column_shows_but_only_in_a_search(column):
    cohort = CASES[0].cohort(600).sort_values(column)
    model = ForwardRecurrenceSurvival(boundary="log-linear")
    assert np.isfinite(model.fit(cohort).score(cohort[:100]))
    with warnings.catch_warnings(record=True, action="always") as caught:
        cross_val_score(model, cohort, cv=3)
    assert any("fold differs plainly" in str(each.message) for each in caught)


@pytest.mark.parametrize(("name", "named"), [("status", None), ("how", "how")])
def test_events_are_stratified_ahead_of_a_transformer(name, named):
    cohort = CASES[0].cohort(300)
    table = pd.DataFrame({"years": cohort["forward"], name: np.where(cohort["event"], "d", "a")})
    folds = EventStratifiedKFold(3, shuffle=True, random_state=0, event=named)
    alive = [np.sum(table[name][test] == "a") for _, test in folds.split(table)]
    assert max(alive) - min(alive) <= 1
    reader = CohortTransformer(forward="years", event=name, event_values="d")
    pipeline = make_pipeline(reader, ForwardRecurrenceSurvival(boundary="log-linear"))
    assert np.isfinite(cross_val_score(pipeline, table, cv=folds)).all()
    with pytest.raises(ValueError, match=r"EventStratifiedKFold\(event=\)"):
        next(EventStratifiedKFold().split(table.set_axis(["years", "how"], axis=1)))


def test_an_error_about_covariates_points_to_the_regressions(smoother):
    cohort = smoother.cohort(50)
    X = pd.DataFrame(np.random.default_rng(0).normal(size=(50, 4)), columns=list("abcd"))
    for arguments in ((X, cohort), (X.to_numpy(),), (X.to_numpy()[:, :2], cohort["time"])):
        with pytest.raises(ValueError, match="use a regression: AcceleratedFailureTime"):
            smoother.model().fit(*arguments)
    with pytest.raises(ValueError, match="negative") as error:
        smoother.model().fit(-cohort[[smoother.duration]])
    assert "regression" not in str(error.value)


def test_bootstrap_leaves_the_folds_of_other_steps_alone():
    class Step(StandardScaler):
        def __init__(self, cv=3):
            super().__init__()
            self.cv = cv

        def fit(self, X, y=None):
            assert self.cv == 3
            return super().fit(X)

    model = make_pipeline(Step(), AcceleratedFailureTime())
    assert bootstrap(model, X, COHORT, subjects=X[:1], **MEDIAN).n_failed == 0


def test_bootstrap_under_metadata_routing():
    model = make_pipeline(StandardScaler(), AcceleratedFailureTime())
    clusters = np.arange(len(COHORT)) % 25
    cohort = COHORT.assign(sampling_cluster=clusters, sampling_stratum=clusters % 2)
    wanted = bootstrap(model, X, cohort, subjects=X[:1], **MEDIAN).replicates
    with config_context(enable_metadata_routing=True):
        assert_allclose(bootstrap(model, X, cohort, subjects=X[:1], **MEDIAN).replicates, wanted)


def test_when_every_resample_fails_the_first_error_is_shown():
    def distinct(rows):
        if rows.duplicated().any():
            raise ValueError("A row is repeated.")
        return rows

    with pytest.raises(ValueError, match="The first error was: A row is repeated"):
        bootstrap(
            make_pipeline(FunctionTransformer(distinct), ParametricSurvival()), COHORT, **MEDIAN
        )


def test_one_importance_for_each_column():
    rng = np.random.default_rng(0)
    table = X.assign(site=rng.integers(2, size=len(X)), kind=rng.choice(list("abc"), len(X)))
    model = CoxRegression(strata="site").fit(table := table[["site", "kind", *X]], COHORT)
    wanted = [0, np.ptp([0, *model.coef_[:2]]), *np.abs(model.coef_[2:])]
    assert_allclose(model.feature_importances_, wanted)
    selector = SelectFromModel(model, max_features=1, importance_getter="feature_importances_")
    assert selector.fit(table, COHORT).get_support().argmax() == np.argmax(wanted)
