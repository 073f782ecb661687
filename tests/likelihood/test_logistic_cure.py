"""A cure fraction that depends on the covariates."""

import pickle

import numpy as np
import pandas as pd
import pytest
from cases import unreliable
from numpy.testing import assert_allclose
from scipy import optimize, special, stats
from sklearn.exceptions import ConvergenceWarning

import recsurv as rs
from recsurv.exceptions import CovariateWarning


def simulate(n, logit=(-1.3, 2.0, 0.5), prevalent=False):
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"arm": rng.integers(2, size=n), "z": rng.normal(1, 1, n)})
    cured = rng.random(n) < special.expit(logit[0] + X @ logit[1:])
    time = np.where(cured, np.inf, 2 * rng.weibull(1.5, n) * np.exp(0.3 * X["z"]))
    entry = prevalent * rng.exponential(2, n)
    end = entry + rng.uniform(8, 25, n)
    y = pd.DataFrame({"entry": entry, "time": np.minimum(time, end), "event": time < end})
    return X[time > entry], y[time > entry]


def test_against_a_likelihood_written_out():
    X, y = simulate(600, prevalent=True)
    design = np.c_[np.ones(len(X)), X]

    def loss(p):
        uncured = stats.weibull_min(np.exp(p[0]), scale=np.exp(design @ p[1:4]))
        cured = special.expit(design @ p[4:])
        entered, left = (cured + (1 - cured) * uncured.sf(y[name]) for name in ("entry", "time"))
        return -np.log(
            np.where(y["event"], (1 - cured) * uncured.pdf(y["time"]), left) / entered
        ).sum()

    model = rs.AcceleratedFailureTime(cure="logistic").fit(X, y)
    table = pickle.loads(pickle.dumps(model)).summary()
    assert list(table.index) == ["arm", "z", "cure: intercept", "cure: arm", "cure: z"]
    point = np.r_[np.log([model.params_["shape"], model.params_["scale"]]), table["coef"]]
    assert model.log_likelihood_ == pytest.approx(-loss(point))
    assert_allclose(optimize.approx_fprime(point, loss, 1e-7), 0, atol=1e-3)
    steps = 1e-3 * np.eye(7)
    hessian = [
        [
            loss(point + a + b) - loss(point + a - b) - loss(point - a + b) + loss(point - a - b)
            for a in steps
        ]
        for b in steps
    ]
    errors = np.sqrt(np.diag(np.linalg.inv(np.array(hessian) / 4e-6)))
    assert_allclose(table["std_error"], errors[2:], rtol=1e-3)
    assert_allclose(table["odds_ratio"][3:], np.exp(model.cure_coef_))
    cured = special.expit(design @ point[4:])
    assert_allclose(model.predict_cure_fraction(X), cured)
    assert_allclose(model.predict_survival(X, [1e4])[:, 0], cured)
    assert_allclose(np.isinf(model.predict(X)), cured >= 0.5)


@pytest.mark.parametrize("kind", [rs.AcceleratedFailureTime, rs.ProportionalHazards])
def test_two_arms_level_off_apart(kind):
    X, y = simulate(3000, (-1.325, 1.988, 0))
    model = kind(cure="logistic").fit(X, y)
    arms = pd.DataFrame({"arm": [0, 1], "z": 1})
    found = model.confidence_interval(arms, "cure_fraction")
    assert_allclose(found.estimate, [0.21, 0.66], atol=0.03)
    assert_allclose(found.std_error, np.sqrt([0.21 * 0.79, 0.66 * 0.34]) / 1500**0.5, rtol=0.1)
    with pytest.warns(CovariateWarning, match="depend on 'arm', but"):
        single = kind(cure=True).fit(X, y)
    concordance = [rs.metrics.concordance_index(each, X, y) for each in (model, single)]
    assert concordance[0] > concordance[1] + 0.03


@unreliable
@pytest.mark.parametrize("intercept", [-0.5, -40])
def test_one_fraction_that_fits_draws_no_warning(intercept):
    model = rs.AcceleratedFailureTime(cure=True).fit(*simulate(1000, (intercept, 0, 0)))
    assert model.cure_fraction_ == pytest.approx(special.expit(intercept), abs=0.04)


def test_a_known_growth_is_an_exponential_distribution_of_entry():
    X, y = (part[:80] for part in simulate(200, prevalent=True))
    model = rs.AcceleratedFailureTime(cure="logistic", sampling="stationary", onset_growth=0.5)
    model.fit(X, y)

    def survival(times):
        return model.predict_survival(X, times)

    nodes, weights = np.polynomial.legendre.leggauss(400)
    sampled = survival(30 * (nodes + 1)) @ (30 * weights * np.exp(-15 * (nodes + 1)))
    exits = y[["time"]].to_numpy()
    seen = np.where(y[["event"]], model.predict_density(X, exits), survival(exits))[:, 0]
    assert_allclose(model.log_likelihoods(X, y), np.log(seen / sampled) - y["entry"] / 2, atol=1e-5)


def test_the_bootstrap_and_the_plot_have_its_rows():
    model = rs.AcceleratedFailureTime(cure="logistic").fit(*simulate(400))
    errors = [
        model.summary(method=each, n_resamples=30)["std_error"] for each in ("auto", "normal")
    ]
    assert_allclose(*errors, rtol=0.4)
    labels = [label.get_text() for label in model.plot().get_yticklabels()]
    assert labels == ["arm", "z", "cure: arm", "cure: z"]


def test_an_arm_with_nobody_cured_needs_the_ridge():
    X, y = simulate(300, (-40, 40, 0))
    with pytest.warns(ConvergenceWarning, match="`alpha` above 0"):
        rs.AcceleratedFailureTime(cure="logistic").fit(X, y)
    model = rs.AcceleratedFailureTime(cure="logistic", alpha=0.1).fit(X, y)
    assert model.predict_cure_fraction(X[X["arm"] == 0]).max() < 0.02


@pytest.mark.parametrize("kind", [rs.ParametricSurvival, rs.BoostedSurvival])
def test_it_needs_coefficients(kind):
    with pytest.raises(ValueError, match="needs coefficients"):
        kind(cure="logistic").fit(*simulate(50))
