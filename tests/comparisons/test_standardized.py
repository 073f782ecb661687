"""A regression's curves for the population."""

import pickle

import numpy as np
import pandas as pd
import pytest
from cases import unreliable
from matplotlib import pyplot
from numpy.testing import assert_allclose
from scipy import integrate, stats
from sklearn.compose import make_column_transformer
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler

import recsurv as rs
from recsurv.exceptions import CoverageWarning, TableLayoutWarning

TIMES = np.array([0.4, 1, 2])
LIFETIME = stats.lognorm(np.hypot(0.5, 0.7))


def lognormal(**arguments):
    return rs.AcceleratedFailureTime("lognormal", **{"sampling": "stationary"} | arguments)


def cross_section(n, seed=0, slope=0.5):
    """log T = slope x + 0.7 Z in the population. Length bias shifts both normal variables."""
    rng = np.random.default_rng(seed)
    x = rng.normal(slope, 1, n)
    time = np.exp(slope * x + 0.7 * rng.normal(0.7, 1, n))
    X = pd.DataFrame({"x": x, "arm": rng.choice(["a", "b"], n)})
    return X, pd.DataFrame({"entry": time * rng.random(n), "time": time})


def recent_onsets(n, span=1.0, seed=0):
    rng = np.random.default_rng(seed)
    x, entry = rng.normal(size=n), rng.uniform(0, span, n)
    time = np.exp(0.5 * x + 0.7 * rng.normal(size=n))
    seen = entry < time
    return pd.DataFrame({"x": x})[seen], pd.DataFrame({"entry": entry, "time": time})[seen]


def survival(model, times=TIMES):
    return model.predict_survival(times).iloc[:, 0]


def test_the_exact_case():
    X, y = cross_section(30_000)
    model = rs.Standardized(lognormal()).fit(X, y)
    assert model.estimator_.predict_survival(X, [1]).mean() == pytest.approx(0.614, abs=0.01)
    assert_allclose(survival(model), LIFETIME.sf(TIMES), atol=0.01)
    assert_allclose(model.predict_density(TIMES)["population"], LIFETIME.pdf(TIMES), rtol=0.03)
    assert_allclose([model.mean_.item(), model.median_.item()], [LIFETIME.mean(), 1], rtol=0.02)


@pytest.mark.parametrize("n", [300, 3000])
def test_each_level_is_the_mean_under_inverse_means(n):
    X, y = cross_section(n)
    model = rs.Standardized(lognormal(), by="arm").fit(X, y)
    regression, close = model.estimator_, {"rtol": 1e-9 if n < 1000 else 1e-4}
    weights = 1 / regression.remaining_life(X, 0)
    assert model.effective_size_ == pytest.approx(weights.sum() ** 2 / (weights @ weights))
    for arm in "ab":

        def mean(method, at, arm=arm):
            return weights @ getattr(regression, method)(X.assign(arm=arm), at) / weights.sum()

        for method in "predict_survival", "predict_density", "restricted_mean":
            assert_allclose(getattr(model, method)(TIMES)[arm], mean(method, TIMES), **close)
        quantile = model.quantile(0.3, given=1)[arm].item()
        assert_allclose(np.divide(*mean("predict_survival", [quantile, 1])), 0.7, **close)
        later = mean("remaining_life", 0) - mean("restricted_mean", 1)
        assert_allclose(
            model.remaining_life(1)[arm], later / mean("predict_survival", [1]), **close
        )


@pytest.mark.parametrize(
    "regression",
    [lognormal(sampling="conditional", start=0.3), rs.CoxRegression(), rs.CoxRegression(start=0.3)],
    ids=repr,
)
def test_given_the_entries_the_weights_are_inverse_survivals(regression):
    X, y = recent_onsets(600)
    model, start = rs.Standardized(regression).fit(X, y), regression.start or 0
    whole = model.estimator_.__class__(**regression.get_params() | {"start": None}).fit(X, y)
    weights = 1 / whole.predict_survival(X, y[["entry"]].to_numpy())[:, 0]
    wanted = weights @ whole.predict_survival(X, [start, *TIMES])
    assert_allclose(survival(model), wanted[1:] / wanted[0], rtol=1e-9)
    median = model.median_.item()
    assert (
        survival(model, [median * (1 + 1e-6)]).item()
        <= 0.5
        <= survival(model, [0.999999 * median]).item()
    )


@pytest.mark.parametrize("design", ["growth", "known onsets", "windows"])
@unreliable
def test_the_weights_integrate_survival_over_the_onsets(design):
    X, y = cross_section(200)
    limit = np.maximum(y["entry"], 1) * np.linspace(1.1, 3, 200)
    arguments, density, ends = {
        "growth": ({"onset_growth": 0.3}, lambda a: np.exp(-0.3 * a), 0 * limit + 100),
        "known onsets": (
            {"entry_distribution": stats.expon(0, 4)},
            stats.expon(0, 4).pdf,
            0 * limit + 100,
        ),
        "windows": ({}, np.ones_like, limit),
    }[design]
    y = y.assign(max_entry=limit) if design == "windows" else y
    model = rs.Standardized(lognormal(**arguments)).fit(X, y)
    grid = np.outer(ends, np.linspace(0, 1, 2001) ** 2)
    weights = 1 / integrate.simpson(
        model.estimator_.predict_survival(X, grid) * density(grid), x=grid
    )
    wanted = weights @ model.estimator_.predict_survival(X, TIMES) / weights.sum()
    assert_allclose(survival(model), wanted, atol=1e-4)


def test_incident_and_prevalent_rows_each_show_the_population():
    (X, y), (new_X, new_y) = cross_section(3000), recent_onsets(2000, span=1e-9)
    y = pd.concat([y.assign(prevalent=True), new_y.assign(entry=0.0, prevalent=False)])
    model = rs.Standardized(lognormal()).fit(pd.concat([X[["x"]], new_X]), y)
    assert_allclose(survival(model), LIFETIME.sf(TIMES), atol=0.015)


def test_right_truncation_hides_the_long_lived():
    X, y = recent_onsets(20_000, span=1e-9)
    limit = np.random.default_rng(1).uniform(0.5, 6, len(y))
    seen = y["time"] < limit
    y = y[["time"]].assign(max_time=limit)[seen]
    model = rs.Standardized(lognormal(sampling="conditional")).fit(X[seen], y)
    assert_allclose(survival(model), LIFETIME.sf(TIMES), atol=0.015)


@unreliable
def test_the_errors_are_those_of_a_jackknife():
    """It refits everything, so it holds the errors of the weights and of the covariates too."""
    (X, y), cluster = cross_section(2400), np.arange(2400) % 60
    model = rs.Standardized(lognormal(), by="arm")

    def measured(rows):
        model.fit(X[rows], y[rows])
        at_one = model.predict_survival(1).iloc[0]
        return [at_one["a"], model.median_["a"], at_one["b"] - at_one["a"]]

    wanted = np.sqrt(59 * np.var([measured(cluster != k) for k in range(60)], axis=0))
    model.fit(X, y.assign(sampling_cluster=cluster))
    difference = model.contrast(1).iloc[0]
    found = [
        model.confidence_band([1])["a"].std_error.item(),
        model.confidence_interval("median")["a"].std_error,
        (difference.upper - difference.estimate) / stats.t(59).isf(0.025),
    ]
    assert_allclose(found, wanted, rtol=0.12)


def test_a_large_sample_s_errors_shrink_as_they_should():
    errors = [
        rs.Standardized(lognormal())
        .fit(*cross_section(n))
        .confidence_band(TIMES)["population"]
        .std_error
        for n in (3000, 27_000)
    ]
    assert_allclose(errors[0] / errors[1], 3, rtol=0.08)


def test_a_few_heavy_rows_are_warned_of():
    with pytest.warns(CoverageWarning, match="A few rows carry most of the weight"):
        rs.Standardized(lognormal()).fit(*cross_section(1000, slope=2))
    with pytest.warns(CoverageWarning, match="recent onsets are made to count for more"):
        model = rs.Standardized(lognormal(sampling="conditional")).fit(*cross_section(5000))
    assert_allclose(survival(model), LIFETIME.sf(TIMES), atol=0.025)


@unreliable
def test_split_follow_up_is_warned_of():
    X, y = recent_onsets(200, span=1e-9)
    first = y.assign(entry=0.0, time=y["time"] / 2, event=False)
    second = first.assign(entry=first["time"], time=y["time"], event=True)
    with pytest.warns(TableLayoutWarning, match="follow-up were split"):
        rs.Standardized(rs.CoxRegression()).fit(pd.concat([X, X]), pd.concat([first, second]))


@unreliable
@pytest.mark.parametrize(
    "regression",
    [
        rs.CoxRegression(strata="arm"),
        rs.ProportionalHazards("spline", sampling="stationary"),
        rs.BoostedSurvival(sampling="stationary", learning_rate=0.5),
        rs.AcceleratedFailureTime(cure=True),
        rs.AcceleratedFailureTime(cure="logistic", alpha=1),
    ],
    ids=repr,
)
def test_every_regression_answers_and_is_pickled(regression):
    X, y = recent_onsets(400)
    cured = np.random.default_rng(0).random(len(y)) < 0.3 * bool(getattr(regression, "cure", 0))
    X, y = (
        X.assign(arm=np.resize(["a", "b"], len(y))),
        y.assign(time=y["time"].mask(cured, 30), event=~cured),
    )
    model = rs.Standardized(regression, by="arm").fit(X, y)
    stored = pickle.dumps(model)
    assert b"recsurv._meta" not in stored
    table = pickle.loads(stored).contrast(TIMES, n_resamples=4)
    assert_allclose(table["estimate"], np.diff(model.predict_survival(TIMES))[:, 0])
    assert np.all((table["lower"] <= table["estimate"]) & (table["estimate"] <= table["upper"]))
    summary = model.summary([1], n_resamples=4).loc["a"]
    assert (
        summary.loc["S(1)", "lower"]
        < summary.loc["S(1)", "estimate"]
        < summary.loc["S(1)", "upper"]
    )
    assert len(model.plot(n_resamples=4).lines) == 2
    assert model.plot_fit().patches
    pyplot.close("all")


def test_a_pipeline_a_search_an_array_and_frequencies():
    X, y = cross_section(300)
    wanted = rs.Standardized(lognormal(), "arm").fit(X, y).predict_survival(TIMES)
    columns = make_column_transformer(
        (StandardScaler(), ["x"]), (OneHotEncoder(drop="first"), ["arm"])
    )
    search = GridSearchCV(rs.Standardized(make_pipeline(columns, lognormal()), "arm"), {}, cv=2)
    assert_allclose(search.fit(X, y).best_estimator_.predict_survival(TIMES), wanted, rtol=1e-6)
    array = np.column_stack([X["x"], X["arm"] == "b"])
    assert_allclose(rs.Standardized(lognormal(), 1).fit(array, y).predict_survival(TIMES), wanted)
    rows = np.repeat(np.arange(300), counts := np.arange(300) % 3)
    bands = [
        rs.Standardized(lognormal(), "arm").fit(*data).confidence_band(TIMES)["b"].to_frame()
        for data in ((X, y, counts), (X.iloc[rows], y.iloc[rows]))
    ]
    assert_allclose(*bands, rtol=1e-6)


def test_it_is_measured_as_its_regression_is():
    X, y = cross_section(200)
    model = rs.Standardized(lognormal(), "arm").fit(X, y)
    for name in "log_likelihood", "concordance_index", "integrated_brier_score":
        measure = getattr(rs.metrics, name)
        assert measure(model, X, y) == pytest.approx(measure(model.estimator_, X, y))


def test_the_bootstrap_and_sensitivity_take_it():
    (X, y), model = cross_section(300), rs.Standardized(lognormal(), "arm")
    bands = rs.bootstrap(model, X, y, times=[1], n_resamples=40, random_state=0)
    formulas = model.fit(X, y).confidence_band([1])
    assert_allclose(bands["b"].std_error, formulas["b"].std_error, rtol=0.35)
    table = rs.sensitivity(
        model, X, y, vary={"estimator__onset_growth": [0, 0.2]}, times=[1]
    ).to_frame()
    assert_allclose(table["upper"][:2], [formulas[arm].upper.item() for arm in "ab"])
    assert_allclose(
        rs.predict_survival(model, X, TIMES), model.estimator_.predict_survival(X, TIMES)
    )


@pytest.mark.parametrize(
    ("estimator", "by", "message"),
    [
        (rs.KaplanMeier(), None, "use `Stratified`"),
        (lognormal(), "x", "Cut a measurement"),
        (lognormal(), "sex", "sex"),
        (
            make_pipeline(make_column_transformer(("passthrough", ["x"])), lognormal()),
            "arm",
            "leaves it out",
        ),
    ],
)
def test_bad_arguments(estimator, by, message):
    with pytest.raises(ValueError, match=message):
        rs.Standardized(estimator, by).fit(*cross_section(100))
