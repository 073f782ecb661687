"""The held-out measures, their scorers and the folds."""

import pickle
from functools import partial
from itertools import permutations

import numpy as np
import pandas as pd
import pytest
from cases import extrapolating, mixed_cohort, unreliable
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import GridSearchCV, cross_validate
from sklearn.pipeline import make_pipeline

from recsurv import (
    AcceleratedFailureTime,
    CohortTransformer,
    CoxRegression,
    DataWarning,
    ForwardRecurrenceSurvival,
    KaplanMeier,
    LengthBiasedNPMLE,
    ParametricSurvival,
    ProportionalHazards,
    Stratified,
    metrics,
)
from recsurv.datasets import make_regression_cohort

pytestmark = extrapolating
#: It predicts its one column.
IDENTITY = LinearRegression().fit([[0], [1]], [0, 1])
IDENTITY.coef_, IDENTITY.intercept_ = np.ones(1), 0.0
HALVING = ParametricSurvival("exponential").fit([1 / np.log(2)])  # S(t) = 2 ** -t


def sample(n, seed, **options):
    cohort = make_regression_cohort(n, random_state=seed, **options).cohort
    return cohort[["x0", "x1"]], cohort


@pytest.mark.parametrize("seed", range(4))
def test_concordance_is_the_sum_over_pairs(seed):
    rng, y = np.random.default_rng(seed), mixed_cohort(seed=seed)
    y = y.assign(sampling_weight=rng.uniform(1, 3, 60), frequency=rng.integers(3, size=60))
    predicted = np.round(y.time + rng.normal(size=60), seed - 1 if seed else 8).to_numpy()
    right = total = 0
    for i, j in permutations(y.assign(predicted=predicted).itertuples(), 2):
        if i.event and j.entry < i.time and (j.time, -j.event) > (i.time, -1):
            weight = i.sampling_weight * i.frequency * j.sampling_weight * j.frequency
            right += weight * (1 + np.sign(j.predicted - i.predicted)) / 2
            total += weight
    found = metrics.concordance_index(IDENTITY, predicted[:, np.newaxis], y)
    assert found == pytest.approx(right / total, rel=1e-12)


def test_entering_late_earns_no_concordance():
    rng = np.random.default_rng(0)
    entry = rng.uniform(0, 5, 4000)
    y = pd.DataFrame({"entry": entry, "time": entry + rng.exponential(size=4000)})
    assert metrics.concordance_index(IDENTITY, y[["entry"]].values, y) == pytest.approx(
        0.5, abs=0.02
    )
    assert metrics.concordance_index(IDENTITY, y[["entry"]].values, y[["time"]]) > 0.8


def test_the_brier_score_worked_by_hand():
    """Follow-ups of 1 (censored), 1, 2.5 and 3: after the tie at 1, 2 / 3 are still followed."""
    cohort = {"entry": [1, 1, 0.5, 2], "time": [2, 2, 3, 5], "event": [0, 1, 1, 1]}
    at_2 = ((1 - 0.5) ** 2 + 0.5**2 + 1.5 * (1 - 2**-1.5) ** 2) / 3
    at_4 = (0 + (2**-3) ** 2 + 1.5 * (2**-3.5) ** 2 + 1.5 * (1 - 2**-2) ** 2) / 4
    assert_allclose(metrics.brier_score(HALVING, cohort, times=[0.2, 2, 4]), [np.nan, at_2, at_4])
    assert metrics.integrated_brier_score(HALVING, cohort, times=[4, 2]) == pytest.approx(
        (at_2 + at_4) / 2
    )


@pytest.mark.parametrize("limit", [lambda rng: rng.exponential(2, 20_000), lambda rng: 1.5])
def test_weights_make_up_for_censoring(limit):
    """With follow-up that ends at 1.5, only those who entered within 1.5 of a time are scored."""
    rng = np.random.default_rng(0)
    entry, forward, limit = rng.uniform(0, 3, 20_000), rng.exponential(2, 20_000), limit(rng)
    cohort = {"entry": entry, "forward": np.minimum(forward, limit), "event": forward <= limit}
    scored = entry > 3 - (limit if np.isscalar(limit) else 3)
    wanted = np.mean(((entry + forward > 3) - 2 ** (entry - 3))[scored] ** 2)
    assert metrics.brier_score(HALVING, cohort, times=3).item() == pytest.approx(wanted, abs=0.005)


@pytest.mark.parametrize("options", [{"censoring": stats.expon(scale=6)}, {"follow_up": 2}])
@pytest.mark.parametrize("kind", [AcceleratedFailureTime, ProportionalHazards])
def test_the_true_model_beats_the_length_biased_one(kind, options):
    (X, y), held_out = sample(2000, 0, **options), sample(3000, 1, **options)
    true, biased = kind().fit(X, y), kind().fit(X, y[["time", "event"]])
    assert np.median(biased.predict(X) / true.predict(X)) > 1.3
    for scorer in (metrics.log_likelihood_scorer, metrics.integrated_brier_scorer):
        assert scorer(true, *held_out) > scorer(biased, *held_out)


@unreliable
def test_so_it_does_without_covariates():
    cohort, held_out = (sample(2000, seed, coef=[0, 0], follow_up=3)[1] for seed in (0, 1))
    true, biased = KaplanMeier().fit(cohort), KaplanMeier().fit(cohort[["time", "event"]])
    scores = [metrics.integrated_brier_score(model, held_out) for model in (true, biased)]
    assert scores[0] < scores[1]


def test_the_measures_reach_through_wrappers():
    X, y = sample(200, 0, follow_up=4)
    named = y.rename(columns={"time": "age"})[["entry", "age", "event", "x1"]]
    step = CohortTransformer(entry="entry", time="age", event="event")
    plain, piped = ParametricSurvival().fit(y), make_pipeline(step, ParametricSurvival()).fit(named)
    for measure in (metrics.log_likelihood, metrics.integrated_brier_score):
        assert measure(piped, named) == pytest.approx(measure(plain, y))
    groups = Stratified(ParametricSurvival("exponential"), "x1").fit(y)
    regression = ProportionalHazards("exponential").fit(X[["x1"]], y)
    for measure in (metrics.log_likelihood, metrics.integrated_brier_score):
        assert measure(groups, y) == pytest.approx(measure(regression, X[["x1"]], y))


def test_scorers_in_cross_validation_and_a_pickled_search():
    X, y = sample(300, 0, follow_up=4)
    folds = metrics.EventStratifiedKFold(3)
    result = cross_validate(ProportionalHazards(), X, y, cv=folds, scoring=metrics.SCORERS)
    assert np.all(result["test_concordance"] > 0.55)
    assert np.all(
        (result["test_neg_integrated_brier"] > -0.25) & (result["test_neg_integrated_brier"] < 0)
    )
    own = cross_validate(ProportionalHazards(), X, y, cv=folds)["test_score"]
    assert_allclose(result["test_log_likelihood"], own)
    scoring = partial(metrics.integrated_brier_scorer, times=[1, 2, 4])
    search = GridSearchCV(ProportionalHazards(), {"alpha": [1e5, 0]}, cv=folds, scoring=scoring)
    stored = pickle.dumps(search.fit(X, y))
    assert b"metrics._" not in stored and pickle.loads(stored).best_params_ == {"alpha": 0}


def test_rows_without_both_ends_are_refused():
    X, y = sample(100, 0)
    model = AcceleratedFailureTime(sampling="stationary").fit(X, y)
    for rows in (y[["entry"]], y[["forward"]], y[["time"]], y.assign(max_time=99)):
        for measure in (metrics.concordance_index, metrics.integrated_brier_score):
            with pytest.raises(ValueError, match="`log_likelihood` takes every kind"):
                measure(model, X, rows)
        wanted = model.log_likelihoods(X, rows).mean()
        assert metrics.log_likelihood(model, X, rows) == pytest.approx(wanted)
    for curve in (ForwardRecurrenceSurvival(), LengthBiasedNPMLE()):
        with pytest.raises(ValueError, match="entry and its exit"):
            metrics.integrated_brier_score(curve.fit(y), y.forward.to_numpy())


def test_what_cannot_be_scored_is_said():
    with pytest.raises(ValueError, match="No pair"):
        metrics.concordance_index(IDENTITY, [[1], [2]], {"entry": [0, 2], "time": [1, 3]})
    with pytest.raises(ValueError, match="must be a regression"):
        metrics.concordance_index(HALVING, [1, 2], None)
    with pytest.raises(ValueError, match="each of the cohort's 3 rows"):
        metrics.concordance_index(IDENTITY, [[1], [2]], [1, 2, 3])
    with pytest.raises(ValueError, match="Nobody had entered"):
        metrics.integrated_brier_score(HALVING, {"entry": [2, 3], "time": [4, 5]}, times=[1, 2])
    with pytest.warns(DataWarning, match="no time at risk"):
        metrics.brier_score(HALVING, {"entry": [2, 3], "time": [2, 5]}, times=4)


@pytest.mark.parametrize("shuffle", [False, True])
def test_folds_share_out_the_events(shuffle):
    cohort = pd.DataFrame({"time": np.arange(1.0, 41), "event": np.arange(40) < 8})
    intervals = pd.DataFrame(
        {"time_lower": cohort.time, "time_upper": (cohort.time + 1).where(cohort.event)}
    )
    array = np.array(list(zip(cohort.event, cohort.time, strict=True)), "?,f8")
    folds = metrics.EventStratifiedKFold(4, shuffle=shuffle, random_state=0 if shuffle else None)
    X = np.zeros((40, 2))
    for data in ((X, cohort), (X, intervals), (X, array), (cohort,), (cohort.time, cohort.event)):
        tests = [test for _, test in folds.split(*data)]
        assert [cohort.event[test].sum() for test in tests] == [2] * 4
        assert sorted(np.concatenate(tests)) == list(range(40))
    assert len(list(folds.split(X, {"backward": cohort.time}))) == folds.get_n_splits() == 4


def test_the_brier_score_tells_of_follow_up_that_is_split():
    split = {
        "entry": [0] * 4 + [1.5] * 3,
        "time": [1, 1.5, 1.5, 1.5, 2, 3, 4],
        "event": [1, 0, 0, 0, 1, 1, 1],
    }
    model = KaplanMeier().fit(split)
    assert_allclose(metrics.brier_score(model, {"time": [1, 2, 3, 4]}, times=[2.5]), 0.25)
    with pytest.warns(UserWarning, match="Give each subject one row"):
        metrics.brier_score(model, split, times=[2.5])


def test_concordance_compares_within_strata():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"x": rng.normal(size=200), "site": np.arange(200) % 2})
    time = rng.exponential(30.0 ** X["site"])
    y = pd.DataFrame({"entry": time * rng.random(200) * (X.index % 4 < 2), "time": time})
    model = CoxRegression(strata="site").fit(X, y)
    risk, site, entry = (np.asarray(own) for own in (X["x"] * model.coef_, X["site"], y["entry"]))
    pairs = np.equal.outer(site, site) & np.less.outer(time, time) & np.greater.outer(time, entry)
    wanted = np.greater.outer(risk, risk)[pairs].mean()
    assert metrics.concordance_index(model, X, y) == pytest.approx(wanted)
    assert wanted == pytest.approx(0.5, abs=0.07)
