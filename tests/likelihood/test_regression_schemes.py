"""Every observation scheme under covariates: the likelihood, its derivatives, and the truth."""

from dataclasses import replace
from functools import cache
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from cases import extrapolating
from numpy.testing import assert_allclose
from schemes import (
    LOG_TIME_RATIO,
    NORMAL,
    SCHEMES,
    SHAPE,
    doubly_censored,
    everything,
    inspected,
    misreported,
    two_groups,
)
from scipy import special, stats
from scipy.interpolate import CubicSpline

from recsurv import AcceleratedFailureTime, ProportionalHazards
from recsurv._likelihood.models.families import FAMILIES, Family
from recsurv._likelihood.rows.objective import likelihood_of

pytestmark = extrapolating
every_scheme = pytest.mark.parametrize("k", range(len(SCHEMES)), ids=lambda k: SCHEMES[k].name)
both = pytest.mark.parametrize("kind", [AcceleratedFailureTime, ProportionalHazards])
STEP = 1e-5


@cache
def fitted(k, kind, family, n):
    X, cohort = two_groups(SCHEMES[k].simulate, n, [2, k])
    return kind(family, **SCHEMES[k].arguments).fit(X, cohort), X, cohort


def assert_direct(k, model, X, rows, distribution_of):
    wanted = [
        np.log(SCHEMES[k].formula(row, distribution_of((x - model.reference_) @ model.coef_)))
        for row, x in zip(rows.itertuples(), X.to_numpy(), strict=True)
    ]
    assert_allclose(model.log_likelihoods(X, rows), wanted, atol=2e-5, rtol=0)


def unlike_subjects(X, cohort):
    """Four rows, with covariates that lie too far apart to share their integrals."""
    return X.head(4).assign(group=[-2.5, 0, 1, 1.5]), cohort.head(4)


@every_scheme
def test_the_accelerated_likelihood_is_the_direct_integral(k):
    model, X, cohort = fitted(k, AcceleratedFailureTime, "weibull", 800)
    shape = model.params_["shape"]

    def distribution_of(eta):
        scale = model.params_["scale"] * np.exp(eta)
        return SimpleNamespace(
            sf=lambda t: np.exp(-((t / scale) ** shape)),
            pdf=lambda t: (
                shape / scale * np.exp(special.xlogy(shape - 1, t / scale) - (t / scale) ** shape)
            ),
        )

    assert_direct(k, model, *unlike_subjects(X, cohort), distribution_of)
    assert model.log_likelihoods(X, cohort).sum() == pytest.approx(model.log_likelihood_, abs=1e-3)


@every_scheme
def test_the_proportional_likelihood_is_the_direct_integral(k):
    """On a gamma baseline, for which a hazard ratio is no time ratio."""
    model, X, cohort = fitted(k, ProportionalHazards, "gamma", 300)
    shape, scale = model.params_.values()

    def distribution_of(eta):
        def sf(t):
            return special.gammaincc(shape, t / scale) ** np.exp(eta)

        def pdf(t):
            density = np.exp(
                special.xlogy(shape - 1, t / scale) - t / scale - special.gammaln(shape)
            )
            return np.exp(eta) * density / scale * sf(t) / special.gammaincc(shape, t / scale)

        return SimpleNamespace(sf=sf, pdf=pdf)

    assert model.converged_
    assert_direct(k, model, *unlike_subjects(X, cohort), distribution_of)


@every_scheme
def test_the_coefficients_and_baseline_are_recovered(k):
    model, _, _ = fitted(k, AcceleratedFailureTime, "weibull", 800)
    assert model.converged_
    assert np.all(np.abs(model.coef_ - [LOG_TIME_RATIO, 0]) < 3.5 * model.std_errors_)
    assert model.std_errors_[0] < 0.15
    table = model.fit_summary(confidence_level=0.9995)
    for name, true in {"shape": SHAPE, "scale": 2}.items():
        assert table.lower[name] < true < table.upper[name]


@both
@pytest.mark.parametrize(
    "name", ["every kind at once", "the same, prevalent", "classical error, clipped"]
)
def test_the_spline_likelihood_is_the_direct_integral(kind, name):
    k = [scheme.name for scheme in SCHEMES].index(name)
    X, cohort = two_groups(SCHEMES[k].simulate, 150, 0)
    model = kind("spline", smoothing=0.1, **SCHEMES[k].arguments).fit(X, cohort)
    times = np.linspace(0, 15, 6001) ** 2
    average = pd.DataFrame([model.reference_], columns=X.columns)
    hazard = CubicSpline(times, model.predict_hazard(average, times)[0])
    cumulative = hazard.antiderivative()

    def distribution_of(eta):
        pace, ratio = (1, np.exp(eta)) if kind is ProportionalHazards else (np.exp(-eta), 1)

        def sf(t):
            return np.exp(-ratio * cumulative(np.minimum(pace * t, 225)))

        return SimpleNamespace(sf=sf, pdf=lambda t: pace * ratio * hazard(pace * t) * sf(t))

    assert_direct(k, model, *unlike_subjects(X, cohort), distribution_of)


@cache
def fitter_for(kind, design):
    simulate, arguments = {
        "mixed": (everything, {"sampling": "stationary"}),
        "inspected": (inspected, {}),
        "doubly censored": (doubly_censored, {}),
        "misreported": (misreported(NORMAL), {"error": NORMAL}),
    }[design]
    return kind("spline", smoothing=1, **arguments).fit(*two_groups(simulate, 30, 0))._result.fitter


@both
@pytest.mark.parametrize(
    ("family", "design"),
    [
        *(
            (family, design)
            for family in [*FAMILIES, "spline"]
            for design in ("mixed", "inspected")
        ),
        *(
            (f, design)
            for f in ("gamma", "spline")
            for design in ("doubly censored", "misreported")
        ),
    ],
)
def test_derivatives_match_differences(kind, family, design):
    rng, fitter = np.random.default_rng(0), fitter_for(kind, design)
    model, point = fitter.model, fitter.parameters
    if family != "spline":
        model = replace(model, baseline=Family(family))
        own = [1.6, 1.5] if family == "lomax" else [0.6, -1.2, 0.7]  # its mean must be finite
        point = np.append(own[: model.baseline.size], 0.3 * point[-2:])
    point = point + rng.normal(0, 0.05, point.size)
    likelihood = likelihood_of(model, fitter.observation, fitter.sample, point)
    weights, direction = rng.uniform(0.5, 2, fitter.sample.count.size), rng.normal(size=point.size)
    down, here, up = (
        likelihood.derivatives(point + k * STEP * direction, weights) for k in (-1, 0, 1)
    )
    slope, bend = (up.value - down.value) / (2 * STEP), (down.gradient - up.gradient) / (2 * STEP)
    assert here.gradient @ direction == pytest.approx(slope, rel=1e-6, abs=1e-4)
    assert_allclose(here.information @ direction, bend, atol=1e-3, rtol=1e-5)
    assert_allclose(weights @ likelihood.scores(point), here.gradient, atol=1e-9)


@both
def test_the_scale_of_the_error_is_recovered(kind):
    X, cohort = two_groups(misreported(stats.norm(scale=0.6)), 400, 1)
    model = kind(sampling="stationary", error=stats.norm(scale=1), estimate_error_scale=True)
    model.fit(X[["group"]], cohort)
    table = model.fit_summary(confidence_level=0.999)
    lower, upper = table.loc["error_scale", ["lower", "upper"]]
    assert lower < 0.6 < upper < 4 * lower
    true = LOG_TIME_RATIO * (-SHAPE if kind is ProportionalHazards else 1)
    assert abs(model.coef_[0] - true) < 3 * model.std_errors_[0]
