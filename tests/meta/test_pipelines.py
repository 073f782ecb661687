"""Regressions and `SurvivalFeatures` inside scikit-learn's tools."""

import pickle

import numpy as np
import pandas as pd
import pytest
from cases import CASES, extrapolating
from direct import first_resample
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from sklearn import config_context
from sklearn.base import clone
from sklearn.compose import make_column_transformer
from sklearn.exceptions import NotFittedError
from sklearn.frozen import FrozenEstimator
from sklearn.inspection import partial_dependence, permutation_importance
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import GridSearchCV, cross_val_predict, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler

from recsurv import (
    AcceleratedFailureTime,
    CohortTransformer,
    DataWarning,
    KaplanMeier,
    ParametricSurvival,
    ProportionalHazards,
    Stratified,
    SurvivalFeatures,
    bootstrap,
    predict_survival,
)
from recsurv.datasets import make_regression_cohort

pytestmark = extrapolating
COHORT = make_regression_cohort(300, coef=[0.5, -0.6, 0], follow_up=5, random_state=0).cohort
PEOPLE = pd.DataFrame(
    {"age": 70 + 8 * COHORT.x0, "sex": np.where(COHORT.x1, "male", "female"), "noise": COHORT.x2}
)
TIMES = [1, 2, 4]
both = pytest.mark.parametrize("kind", [AcceleratedFailureTime, ProportionalHazards])


def pipeline(model, **options):
    encoder = OneHotEncoder(drop="first", sparse_output=False)
    steps = (StandardScaler(), ["age", "noise"]), (encoder, ["sex"])
    return make_pipeline(make_column_transformer(*steps, **options), model)


@both
def test_predict_survival_reaches_through_every_wrapper(kind):
    numbers = COHORT[["x0", "x1", "x2"]]
    wanted = kind().fit(numbers, COHORT).predict_survival(numbers, TIMES, given=COHORT.entry)
    inside = pipeline(GridSearchCV(kind(), {"alpha": [0, 1e5]}, cv=2))
    around = GridSearchCV(pipeline(kind()), {f"{kind.__name__.lower()}__alpha": [0, 1e5]}, cv=2)
    nested = make_pipeline("passthrough", pipeline(kind()))
    frozen = FrozenEstimator(pipeline(kind()).fit(PEOPLE, COHORT))
    for model in (inside, around, nested, frozen):
        loaded = pickle.loads(pickle.dumps(model.fit(PEOPLE, COHORT)))
        assert_allclose(predict_survival(loaded, PEOPLE, TIMES, COHORT.entry), wanted, rtol=1e-6)


def test_predict_survival_says_what_it_needs():
    with pytest.raises(NotFittedError):
        predict_survival(pipeline(ProportionalHazards()), PEOPLE, TIMES)
    with pytest.raises(ValueError, match="must end in a recsurv estimator"):
        predict_survival(LinearRegression().fit([[0], [1]], [1, 2]), [[0]], TIMES)


def test_names_reach_the_summary():
    model = pipeline(ProportionalHazards(), verbose_feature_names_out=False)
    model.set_output(transform="pandas").fit(PEOPLE, COHORT)
    assert model[-1].summary().index.tolist() == ["age", "noise", "sex_male"]


def test_a_sparse_full_encoding_fits():
    with pytest.warns(DataWarning, match="collinear"):
        full = make_pipeline(OneHotEncoder(), ProportionalHazards()).fit(PEOPLE[["sex"]], COHORT)
    wanted = ProportionalHazards().fit(COHORT[["x1"]], COHORT).predict(COHORT[["x1"]])
    assert_allclose(full.predict(PEOPLE[["sex"]]), wanted, rtol=1e-7)


@both
def test_inspection(kind):
    model = pipeline(kind()).fit(PEOPLE, COHORT)
    found = permutation_importance(model, PEOPLE, COHORT, n_repeats=3, random_state=0)
    age, sex, noise = found.importances_mean
    assert age > sex > 5 * abs(noise)
    medians = partial_dependence(model, PEOPLE, ["age"], grid_resolution=4)["average"][0]
    assert np.all(np.diff(medians) > 0)
    held_out = cross_val_predict(model, PEOPLE, COHORT, cv=3)
    assert np.corrcoef(held_out, model.predict(PEOPLE))[0, 1] > 0.9


def test_weights_are_routed():
    X, weight = COHORT[["x0", "x1"]], 1 + np.arange(300) % 3
    wanted = cross_val_score(ProportionalHazards(), X, COHORT.assign(frequency=weight), cv=2)
    with config_context(enable_metadata_routing=True):
        model = ProportionalHazards().set_fit_request(sample_weight=True)
        model.set_score_request(sample_weight=True)
        found = cross_val_score(model, X, COHORT, cv=2, params={"sample_weight": weight})
    assert_allclose(found, wanted)


def test_the_bootstrap_of_a_pipeline():
    model, new = pipeline(AcceleratedFailureTime()), PEOPLE.loc[[5, 9]]
    options = {"subjects": new, "n_resamples": 4, "random_state": 0}
    band = bootstrap(model, PEOPLE, COHORT, times=TIMES, **options)
    model.fit(PEOPLE, COHORT)
    formula = model[-1].confidence_band(model[0].transform(new), TIMES)
    assert band.subjects.tolist() == [5, 9]
    assert_allclose(band.estimate, formula.estimate)
    # The same seed draws the same counts, so each replicate can be refitted by hand.
    counts = first_resample(np.ones(len(PEOPLE)))
    by_hand = clone(model).fit(PEOPLE, COHORT.assign(frequency=counts))
    assert_allclose(band.replicates[0], predict_survival(by_hand, new, TIMES), atol=1e-7)
    assert_allclose(band.std_error, band.replicates.std(axis=0, ddof=1))
    heavy = bootstrap(model, PEOPLE, COHORT.assign(frequency=100), statistic="median", **options)
    counts = first_resample(np.full(len(PEOPLE), 100))
    by_hand = clone(model).fit(PEOPLE, COHORT.assign(frequency=counts))
    assert_allclose(heavy.replicates[0], by_hand.predict(new), rtol=1e-7)
    with pytest.raises(ValueError, match="`subjects` goes with a regression"):
        bootstrap(model, PEOPLE, COHORT)


def test_features_are_the_curve_at_each_duration():
    step = SurvivalFeatures(ParametricSurvival()).set_output(transform="pandas")
    rows = COHORT.iloc[::-3]
    table = step.fit(COHORT, COHORT.x0).transform(rows)
    distribution = step.estimator_.distribution_
    assert table.columns.tolist() == ["survival", "hazard", "remaining_life"]
    assert table.index.equals(rows.index)
    assert_allclose(table.survival, distribution.sf(rows.time))
    assert_allclose(table.hazard, distribution.pdf(rows.time) / distribution.sf(rows.time))
    first = rows.time.iloc[0]
    left = distribution.expect(lambda t: t - first, lb=first, conditional=True)
    assert table.remaining_life.iloc[0] == pytest.approx(left, rel=1e-6)
    step.set_params(at="entry", features=["density"]).fit(COHORT)
    assert_allclose(step.transform(rows[["entry"]]).density, distribution.pdf(rows.entry))
    assert_allclose(step.transform(rows).density, distribution.pdf(rows.entry))


@pytest.mark.parametrize("case", CASES, ids=lambda case: case.name)
def test_features_are_finite_for_every_estimator(case):
    cohort = case.cohort()
    step = SurvivalFeatures(case.model()).fit(cohort)
    values = pickle.loads(pickle.dumps(step)).transform([0, 1, 1e3])
    assert values.shape == (3, 3) and np.isfinite(values).all()
    assert values[1, 0] == pytest.approx(step.estimator_.predict_survival(1).item())


def test_features_of_groups_feed_another_model():
    curves = make_pipeline(CohortTransformer(), Stratified(ParametricSurvival(), "x1"))
    step = SurvivalFeatures(curves, features=["survival"])
    own = Stratified(ParametricSurvival(), "x1").fit(COHORT).predict(COHORT)
    assert_array_equal(step.fit_transform(COHORT)[:, 0], own)
    noisy = 3 * own + stats.norm(scale=0.05).rvs(300, random_state=0)
    assert cross_val_score(make_pipeline(step, LinearRegression()), COHORT, noisy, cv=2).min() > 0.9


@pytest.mark.parametrize(
    ("step", "message"),
    [
        (SurvivalFeatures(ProportionalHazards()), "without covariates"),
        (SurvivalFeatures(KaplanMeier(), features=["hazard"]), "step curve"),
        (SurvivalFeatures(KaplanMeier(), features=["odds"]), "must list some of"),
        (SurvivalFeatures(KaplanMeier(), at="exit"), "`at` must be"),
    ],
)
def test_bad_features_are_refused(step, message):
    with pytest.raises(ValueError, match=message):
        step.fit(COHORT)
