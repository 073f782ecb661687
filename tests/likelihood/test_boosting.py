"""Boosting: against the linear model where the two must agree, and against a known truth."""

import pickle
import subprocess
import sys
import textwrap
from functools import cache

import numpy as np
import pandas as pd
import pytest
from cases import extrapolating
from heaps import heaped
from numpy.testing import assert_allclose, assert_array_equal
from schemes import NORMAL, SCHEMES, misreported, prevalent, two_groups
from scipy import stats
from sklearn.exceptions import ConvergenceWarning
from sklearn.inspection import partial_dependence, permutation_importance
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from yardstick import cross_section, error_of

import recsurv
from recsurv import AcceleratedFailureTime, BoostedSurvival, DataWarning, as_cohort
from recsurv._base.estimator import fit_result
from recsurv._io.covariates import MISSING
from recsurv._likelihood.boosting.gradient_boosting import (
    OffsetRegression,
    held_out_shares,
    numbered,
)
from recsurv._likelihood.boosting.trees import TreeGrower
from recsurv._likelihood.rows.objective import likelihood_of
from recsurv.datasets import make_regression_cohort

pytestmark = extrapolating
#: Run to convergence, boosting on one flag is the linear model.
SATURATED = {"early_stopping": False, "learning_rate": 0.5, "l2_regularization": 0}
GROUPS = pd.DataFrame({"group": [0, 1]})


@cache
def fitted():
    X, y = cross_section(2000, 0)
    return BoostedSurvival().fit(X, y), X, y


def assert_linear(X, cohort, **arguments):
    linear = AcceleratedFailureTime(**arguments).fit(X[["group"]], cohort)
    model = BoostedSurvival(n_estimators=240, **SATURATED, **arguments).fit(X[["group"]], cohort)
    assert model.log_likelihood_ == pytest.approx(linear.log_likelihood_, abs=1e-3)
    assert_allclose(model.predict(GROUPS), linear.predict(GROUPS), rtol=2e-3)
    scores = (own.log_likelihoods(X[["group"]], cohort) for own in (model, linear))
    assert_allclose(*scores, atol=0.02)
    return model, linear


@pytest.mark.parametrize("k", range(0, len(SCHEMES), 3), ids=lambda k: SCHEMES[k].name)
def test_on_one_flag_it_converges_to_the_linear_model(k):
    """The likelihood is that model's own, whose tests have every scheme."""
    assert_linear(*two_groups(SCHEMES[k].simulate, 160, [3, k]), **SCHEMES[k].arguments)


@pytest.mark.filterwarnings("ignore::recsurv.ReliabilityWarning")
@pytest.mark.parametrize(
    "arguments",
    [
        {"family": "lognormal"},
        {"family": "gompertz", "sampling": "stationary"},
        {"cure": True},
        {"sampling": "stationary", "onset_growth": "estimate"},
    ],
    ids=str,
)
def test_and_with_other_baselines_and_weights(arguments):
    X, cohort = two_groups(prevalent, 300, 4)
    cohort["sampling_weight"] = np.resize([1, 3], 300)
    if "cure" in arguments:
        cohort.loc[::4, ["forward", "event"]] = 15.0, False
    model, linear = assert_linear(X, cohort, **arguments)
    assert model.cure_fraction_ == pytest.approx(linear.cure_fraction_, abs=1e-3)
    assert model.onset_growth_ == pytest.approx(linear.onset_growth_, abs=1e-3)
    assert model.fit_summary()["lower"].isna().all()


@pytest.mark.filterwarnings("ignore::recsurv.ReliabilityWarning")
def test_and_with_an_estimated_error():
    arguments = {"sampling": "stationary", "error": NORMAL, "estimate_error_scale": True}
    model, linear = assert_linear(*two_groups(misreported(NORMAL), 100, 5), **arguments)
    assert model.error_.std() == pytest.approx(linear.error_.std(), rel=0.01)


def heaped_groups():
    rng, X = np.random.default_rng(6), pd.DataFrame({"group": np.resize([0, 1], 400)})
    months = heaped(rng.exponential(10 + 8 * X["group"]), rng)[0]
    return X, as_cohort({"backward": months}, resolution=1)


def test_and_with_heaping():
    model, linear = assert_linear(*heaped_groups(), sampling="stationary", heaping=(6, 12))
    assert model.heaping_ == pytest.approx(linear.heaping_, abs=1e-3)


def test_the_derivatives_of_heaped_rows_are_those_of_their_likelihood():
    model = AcceleratedFailureTime(sampling="stationary", heaping=(6, 12)).fit(*heaped_groups())
    fitter = fit_result(model).fitter
    rows, baseline = numbered(fitter.sample), fitter.parameters[:2]
    eta = np.linspace(-1, 1, rows.count.size)
    below, here, above = (
        likelihood_of(
            OffsetRegression.of(fitter.model.baseline, eta + k), fitter.observation, rows, baseline
        )
        for k in (-1e-3, 0, 1e-3)
    )
    low, middle, high = (own.by_row(baseline) for own in (below, here, above))
    wanted = [middle, (high - low) / 2e-3, (high - 2 * middle + low) / 1e-6]
    assert_allclose(here.slopes(baseline), wanted, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("columns", [["entry", "time", "event"], ["entry"]])
def test_it_finds_curved_effects_that_the_linear_model_misses(columns):
    X, y = cross_section(5000, 1)
    model = BoostedSurvival(sampling="stationary" if len(columns) == 1 else "conditional")
    assert error_of(model.fit(X, y[columns])) < 0.2  # the linear model's is over 0.3
    assert model.params_["shape"] == pytest.approx(1.4, abs=0.12)
    assert model.feature_importances_[:5].min() > model.feature_importances_[5:].max()
    assert model.feature_importances_.sum() == pytest.approx(1)


def test_early_stopping_keeps_the_best_round():
    model, X, y = fitted()
    assert model.n_estimators_ == np.argmax(model.validation_score_) == model.booster_.num_trees()
    assert model.validation_score_.size == model.n_estimators_ + model.n_iter_no_change + 1
    again = BoostedSurvival(early_stopping=False, n_estimators=model.n_estimators_).fit(X, y)
    assert_array_equal(again.predict(X), model.predict(X))
    assert again.validation_score_.size == 0
    assert model.log_likelihoods(X, y).sum() == pytest.approx(model.log_likelihood_)
    assert_allclose(np.ptp(np.log(model.predict(X)) - model.booster_.predict(X)), 0, atol=1e-12)


def test_too_few_rounds_are_told_of():
    with pytest.warns(ConvergenceWarning, match="still rising after 10 rounds"):
        BoostedSurvival(n_estimators=10).fit(*fitted()[1:])


def test_noise_does_little_harm_and_a_constant_none():
    X, y = cross_section(2000, 2, effect=(none := lambda x: 0 * x[:, 0]))
    assert error_of(BoostedSurvival().fit(X, y), none) < 0.1
    model = BoostedSurvival().fit(0 * X, y)
    assert (model.n_estimators_, model.booster_, model.feature_importances_.any()) == (0, None, 0)
    assert_allclose(model.predict(X), recsurv.ParametricSurvival().fit(y).median_, rtol=1e-6)


def test_the_result_rests_on_the_seed_and_not_on_threads_order_or_unit():
    _, X, y = fitted()

    def medians(rows, cohort, **arguments):  # few trees, as threads are slow on a busy machine
        return (
            BoostedSurvival(n_iter_no_change=3, learning_rate=1, **arguments)
            .fit(rows, cohort)
            .predict(X)
        )

    wanted = medians(X, y)
    assert_array_equal(medians(X[::-1], y[::-1], n_jobs=2), wanted)
    days = y.assign(entry=64 * y["entry"], time=64 * y["time"])
    assert_allclose(medians(X, days), 64 * wanted, rtol=1e-4)
    assert not np.allclose(medians(X, y, random_state=1), wanted)


def test_a_small_frequency_table_is_its_subjects():
    table = pd.DataFrame({"group": np.repeat([0, 1], 3), "time": [1, 2, 3, 2, 4, 6.0]})
    counts, X, y = [300, 500, 200] * 2, table[["group"]], table[["time"]]
    medians = BoostedSurvival().fit(X, y, sample_weight=counts).predict(GROUPS)
    assert medians[1] / medians[0] == pytest.approx(2, rel=0.03)
    rows = table.loc[table.index.repeat(counts)]
    assert_allclose(BoostedSurvival().fit(rows[["group"]], rows[["time"]]).predict(GROUPS), medians)


def test_clusters_are_held_out_whole():
    _, X, y = fitted()
    y = y.assign(sampling_cluster=np.arange(len(y)) % 40)
    model = BoostedSurvival(n_iter_no_change=5).fit(X, y)
    sample = fit_result(model).fitter.sample
    held = sample.cluster_counts.T @ held_out_shares(sample, 0.2, np.random.default_rng(0))
    assert sorted(held) == [0] * 32 + [50] * 8


@cache
def with_levels_and_gaps():
    rng, n = np.random.default_rng(7), 3000
    X = pd.DataFrame({"site": rng.choice(list("abcdef"), n), "dose": rng.normal(size=n)})
    X.loc[::3, "dose"], X["age"] = np.nan, rng.uniform(40, 80, n)
    eta = 0.7 * X["site"].isin(["b", "e"]) - 0.6 * X["dose"].isna() + (X["age"] - 60) / 40
    y = np.exp(eta) * rng.weibull(3, n)
    return BoostedSurvival().fit(X, y.rename("time")), X, y.rename("time")


def test_levels_and_missing_values_have_effects_of_their_own():
    model, X, _ = with_levels_and_gaps()
    asked = [X.dropna().assign(site=site) for site in "abce"]
    logs = np.log([model.predict(own) for own in (*asked, asked[0].assign(dose=np.nan))]).mean(1)
    assert_allclose(logs - logs[0], [0, 0.7, 0, 0.7, -0.6], atol=0.08)
    assert model.categories_ == {"site": list("abcdef")}


def test_what_the_trees_never_saw_is_told_of():
    model, X, _ = with_levels_and_gaps()
    typical = X.head(2).assign(age=model.fill_values_[2], site=X["site"].mode()[0])
    assert model.fill_values_[2] == pytest.approx(X["age"].median(), abs=0.1)
    with pytest.warns(DataWarning, match=r"\('age'\) is missing in 2 rows"):
        assert_array_equal(model.predict(typical.assign(age=np.nan)), model.predict(typical))
    with pytest.warns(DataWarning) as caught:
        assert_array_equal(model.predict(typical.assign(site="z")), model.predict(typical))
    assert "unseen in `fit`, 'z'" in str(caught[0].message)
    with pytest.raises(ValueError, match=r"\('dose'\) is infinite"):
        model.predict(typical.assign(dose=np.inf))


def test_monotone_constraints_hold():
    _, X, y = fitted()
    grid = np.repeat(X[:20], 30, axis=0)
    grid[:, 2] = np.tile(np.linspace(0, 1, 30), 20)
    for constraints, sign in (({"x2": 1}, 1), ([0, 0, -1, 0, 0, 0, 0, 0], -1)):
        model = BoostedSurvival(monotonic_cst=constraints).fit(X, y)
        steps = sign * np.diff(model.predict(grid).reshape(20, 30))
        assert steps.min() >= 0 < steps.max()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"family": "spline"}, "`family` must be one of"),
        ({"n_estimators": 0}, "`n_estimators` must"),
        ({"learning_rate": 0}, "`learning_rate` must"),
        ({"max_features": 2}, "`max_features` must"),
        ({"validation_fraction": 1}, "`validation_fraction` must"),
        ({"validation_fraction": 1e-9}, "too few rows"),
        ({"n_jobs": 0}, "`n_jobs` must"),
        ({"monotonic_cst": [1]}, "each of the 3 columns"),
        ({"monotonic_cst": {"weight": 1}}, "names 'weight'"),
        ({"monotonic_cst": {"site": 1}}, "the categorical 'site'"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(ValueError, match=message):
        BoostedSurvival(**arguments).fit(*with_levels_and_gaps()[1:])


def test_it_joins_searches_metrics_and_inspection():
    model, X, y = fitted()
    pipeline = make_pipeline(StandardScaler(), BoostedSurvival(n_iter_no_change=20))
    grid = {"boostedsurvival__min_samples_leaf": [5000, 20]}
    search = GridSearchCV(pipeline, grid, cv=2).fit(X, y)
    assert search.best_index_ == 1
    assert recsurv.metrics.concordance_index(search, X, y) > 0.55
    assert recsurv.predict_survival(search, X[:3], [1, 2]).shape == (3, 2)
    losses = permutation_importance(model, X, y, n_repeats=1, random_state=0).importances_mean
    assert losses[:5].min() > losses[5:].max()
    low, middle, high = partial_dependence(model, X[:200], [2], grid_resolution=3)["average"][0]
    assert min(low, high) > 1.2 * middle


def test_residuals_and_plots():
    model, X, y = with_levels_and_gaps()
    assert model.residuals(X, y).sum() == pytest.approx(0, abs=1e-3)  # the intercept's score
    for against in (None, "dose"):
        assert np.isfinite(model.plot_residuals(X, y, against=against).get_xlim()).all()
    assert model.plot_fit().patches
    assert not any(hasattr(model, name) for name in ("summary", "coef_", "coef_names_", "aic_"))


def test_both_bootstraps_vary_as_the_linear_model_does():
    X, cohort = two_groups(prevalent, 300, 8)
    X, options = X[["group"]], {"n_resamples": 40, "random_state": 0}
    model = BoostedSurvival(n_estimators=15, **SATURATED).fit(X, cohort)
    linear = AcceleratedFailureTime().fit(X, cohort)
    wanted = linear.confidence_interval(GROUPS, method="percentile", **options)
    with pytest.warns(recsurv.ReliabilityWarning, match="not the bias"):
        found = model.confidence_interval(GROUPS, **options)
    assert_allclose([found.lower, found.upper], [wanted.lower, wanted.upper], rtol=0.02)
    with pytest.warns(recsurv.ReliabilityWarning, match="not the bias"):
        whole = recsurv.bootstrap(model, X, cohort, subjects=GROUPS, statistic="median", **options)
    assert_allclose(whole.std_error, wanted.std_error, rtol=0.4)


def test_a_pickle_holds_the_trees_as_text():
    model, X, _ = with_levels_and_gaps()
    wanted, stored = model.predict(X), pickle.dumps(model)
    assert b"lightgbm" not in stored
    assert b"end of trees" in stored
    assert_array_equal(pickle.loads(stored).predict(X), wanted)


def test_without_lightgbm_fit_says_what_to_install(monkeypatch):
    """That the package imports without it is shown by the round trip into a new process."""
    monkeypatch.setitem(sys.modules, "lightgbm", None)
    with pytest.raises(ImportError, match=r"pip install 'recsurv\[boost\]'"):
        BoostedSurvival().fit([[0], [1]], [1, 2])


@pytest.mark.parametrize("codes", [(1, 2), (2019, 2020), (-2, -1), (0, 1, 2), (1, 2, 3)])
def test_the_last_threshold_of_a_column_is_drawn(codes):
    lifetimes = stats.weibull_min(2).ppf((np.arange(300) + 0.5) / 300)
    scales = np.where(np.equal(codes, max(codes)), 3.3, 10)
    model = BoostedSurvival().fit(
        np.repeat(codes, 300)[:, np.newaxis], np.outer(scales, lifetimes).ravel()
    )
    assert_allclose(model.predict(np.c_[[*codes]]), scales * np.log(2) ** 0.5, rtol=0.06)


def test_a_leaf_counts_subjects():
    arm = stats.lognorm(0.3).ppf((np.arange(100) + 0.5) / 100)
    X, y = np.repeat([[0], [1]], 100, axis=0), np.append(arm, 7.4 * arm)
    assert_allclose(BoostedSurvival().fit(X, y).predict([[0], [1]]), [1, 7.4], rtol=0.1)
    fixed = {"early_stopping": False, "n_estimators": 3}
    trees = [
        BoostedSurvival(min_samples_leaf=k, **fixed).fit(X, y).n_estimators_
        for k in (100, 101, 10**30)
    ]
    assert trees == [3, 0, 0]
    huge = BoostedSurvival(max_leaf_nodes=10**12, max_depth=10**12, **fixed).fit(X, y)
    assert_allclose(huge.predict(X), BoostedSurvival(**fixed).fit(X, y).predict(X))


def test_the_clusters_that_are_held_out_do_not_depend_on_the_rows_order():
    cohort = make_regression_cohort(300, random_state=0).cohort.assign(
        sampling_cluster=np.arange(300) // 10
    )
    scores = [
        BoostedSurvival(n_iter_no_change=5).fit(rows[["x0", "x1"]], rows).validation_score_
        for rows in (cohort, cohort[::-1], cohort.sort_values("time"))
    ]
    assert_allclose(scores[1:], [scores[0]] * 2)


def test_a_rare_missing_value_is_not_read_as_zero():
    """Were the bins made from 200,000 of the rows, most of these columns would show no NaN."""
    covariates = np.tile(np.arange(600_000.0)[:, np.newaxis] % 3, 4)
    covariates[np.arange(4), np.arange(4)] = MISSING
    grower = TreeGrower(covariates, {"categorical_feature": [], "num_leaves": 8}, None)
    grower.grow(lambda sums: (covariates[:, 0].clip(max=3) - 1, 1 + 0 * sums))
    assert (
        grower.first(1).booster.dump_model()["tree_info"][0]["tree_structure"]["missing_type"]
        == "NaN"
    )


FORKED = """
import joblib, recsurv
cohort = recsurv.datasets.make_regression_cohort(200, random_state=0).cohort
X = cohort[["x0", "x1"]]
model = recsurv.BoostedSurvival(n_jobs=2, n_estimators=5, early_stopping=False).fit(X, cohort)
with joblib.parallel_config("multiprocessing"):
    print(model.confidence_interval(X[:1], n_resamples=30, n_jobs=2).n_failed)
    print(len(joblib.Parallel(2)(joblib.delayed(model.predict)(X) for _ in range(2))))
"""


@pytest.mark.skipif(sys.platform != "linux", reason="only there does multiprocessing fork")
def test_forking_after_threads_does_not_deadlock(tmp_path):
    script = tmp_path / "forked.py"
    script.write_text(f'if __name__ == "__main__":{textwrap.indent(FORKED, "    ")}')
    run = subprocess.run([sys.executable, script], capture_output=True, text=True, timeout=120)
    assert run.stdout.split() == ["0", "2"], run.stderr
