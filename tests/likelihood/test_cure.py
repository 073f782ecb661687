"""A proportion who never have the event."""

import pickle
from dataclasses import replace
from functools import cache
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from cases import FAMILIES_THAT_CAN_RISE
from matplotlib import pyplot
from numpy.testing import assert_allclose, assert_array_equal
from schemes import NORMAL, RISING, SCHEMES, STATIONARY, at_exit, integral, prevalent
from scipy import optimize, special, stats

from recsurv import (
    AcceleratedFailureTime,
    ParametricSurvival,
    ProportionalHazards,
    ReliabilityWarning,
    bootstrap,
)

KINDS = [ParametricSurvival, AcceleratedFailureTime, ProportionalHazards]
short_follow_up = pytest.mark.filterwarnings("ignore:The follow-up is too short")


def cohort_of(n=500, cured=0.3, follow_up=12, coef=0.0, seed=0):
    """Weibull(1.5, 2) lifetimes for the uncured, times exp(coef x); half of all enter late."""
    rng = np.random.default_rng(seed)
    x, entry = rng.normal(size=n), rng.uniform(0, 2, n) * (np.arange(n) % 2)
    time = np.where(rng.random(n) < cured, np.inf, 2 * rng.weibull(1.5, n) * np.exp(coef * x))
    limit = entry + follow_up * rng.uniform(0.5, 1, n)
    rows = {"x": x, "entry": entry, "time": np.minimum(time, limit), "event": time <= limit}
    return pd.DataFrame(rows)[time > entry]


def fit(model, cohort):
    return model.fit(cohort) if type(model) is KINDS[0] else model.fit(cohort[["x"]], cohort)


@cache
def fitted():
    return ParametricSurvival(cure=True).fit(cohort_of())


def test_worked_by_hand():
    """The censored outlast any uncured, so the fraction is binomial and the rest exponential."""
    cohort = {"time": [1, 2, 3, 59], "event": [1, 1, 1, 0], "frequency": [20, 20, 20, 40]}
    model = ParametricSurvival("exponential", cure=True).fit(cohort)
    assert_allclose(list(model.params_.values()), [2, 0.4], rtol=1e-7)
    assert model.std_errors_["cure_fraction"] == pytest.approx(np.sqrt(0.4 * 0.6 / 100))
    wanted = np.sin(np.arcsin(0.4**0.5) + np.array([-1, 1]) * 1.959964 / 20) ** 2
    interval = model.confidence_interval("cure_fraction")
    assert_allclose([interval.lower, interval.upper], wanted, rtol=1e-6)
    assert_allclose(model.summary().loc["cure_fraction", ["lower", "upper"]].tolist(), wanted)
    assert model.aic_ == pytest.approx(4 - 2 * model.log_likelihood_)


@pytest.mark.parametrize("kind", KINDS)
def test_against_a_direct_search(kind):
    rows = cohort_of(coef=0.4, follow_up=25)
    model, x = fit(kind("loglogistic", cure=True), rows), rows.x - rows.x.mean()

    def loss(p):
        cured, eta = special.expit(p[2]), p[3] * x * (kind is not ParametricSurvival)
        pace, power = (1, np.exp(eta)) if kind is ProportionalHazards else (np.exp(-eta), 1)
        odds = lambda t: (pace * t / np.exp(p[1])) ** np.exp(p[0])  # noqa: E731
        at_entry, at_exit = ((1 + odds(t)) ** -power for t in (rows.entry, rows.time))
        density = at_exit * power * np.exp(p[0]) / rows.time / (1 + 1 / odds(rows.time))
        seen = (1 - cured) * np.where(rows.event, density, at_exit) + cured * ~rows.event
        return -np.log(seen / (cured + (1 - cured) * at_entry)).sum()

    wanted = optimize.minimize(loss, [0.5, 0.5, -1, 0])
    assert model.cure_fraction_ == pytest.approx(special.expit(wanted.x[2]), abs=1e-5)
    assert model.log_likelihood_ == pytest.approx(-wanted.fun)
    assert getattr(model, "coef_", [0])[0] == pytest.approx(wanted.x[3], abs=1e-4)


def test_under_a_weibull_the_two_regressions_are_one_model():
    rows = cohort_of(coef=0.4).eval("x = x + 3")
    times, hazards = (fit(kind(cure=True), rows) for kind in KINDS[1:])
    assert_allclose(list(times.params_.values()), list(hazards.params_.values()), rtol=1e-6)
    assert_allclose(times.fit_summary()["upper"], hazards.fit_summary()["upper"], rtol=1e-4)
    assert times.coef_ == pytest.approx(0.4, abs=3 * times.std_errors_[0])


def half_cured(model):
    """A model's fitter, with the parameters and the distribution of a Weibull that cures half."""
    fitter = model._result.fitter
    parameters = np.r_[0.7, -0.4, np.pi / 4, [0.0] * (fitter.parameters.size - 3)]
    shape, scale = np.exp([0.4, 0.7])
    mixture = SimpleNamespace(
        sf=lambda t: 0.5 + 0.5 * np.exp(-((t / scale) ** shape)),
        pdf=lambda t: (
            0.5 * shape / scale * (t / scale) ** (shape - 1) * np.exp(-((t / scale) ** shape))
        ),
    )
    return fitter, parameters, mixture


BOUNDED = [
    scheme
    for scheme in SCHEMES
    if ("sampling" not in scheme.arguments or "entry_distribution" in scheme.arguments)
    and not any(word in scheme.name for word in ("cutoff", "right ", "Berkson error,"))
]


@short_follow_up
@pytest.mark.parametrize("scheme", BOUNDED, ids=lambda scheme: scheme.name)
def test_the_likelihood_is_the_direct_integral(scheme):
    cohort = scheme.simulate(np.random.default_rng(0), 60)
    model = ParametricSurvival(cure=True, **scheme.arguments).fit(cohort)
    fitter, parameters, mixture = half_cured(model)
    rows = model._read(cohort.head(4), None, None, model._result.cohort_format, fitting=False)
    found = replace(fitter, parameters=parameters).log_likelihoods(None, rows)
    wanted = [scheme.formula(row, mixture) for row in cohort.head(4).itertuples()]
    assert_allclose(found[0], np.log(wanted), atol=2e-5)


@short_follow_up
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("growth", [0.02, 0.4])
def test_growing_onsets_leave_a_finite_population(kind, growth):
    cohort = prevalent(np.random.default_rng(0), 80, RISING).assign(x=[0, 1] * 40)
    cohort.loc[::2, "entry"] = np.nan
    model = fit(kind(cure=True, onset_growth=growth, **STATIONARY), cohort)
    fitter, parameters, mixture = half_cured(model)
    found = fitter.likelihood(fitter.sample).by_row(parameters)

    def onward(function, forward):
        rest = function(60) * np.exp(-60 * growth) / growth
        return rest + integral(lambda a: function(a + forward) * np.exp(-growth * a), 0, 60, 1, 5)

    wanted = [
        onward(at_exit(row, mixture), row.forward)
        if np.isnan(row.entry)
        else at_exit(row, mixture)(row.entry + row.forward) * np.exp(-growth * row.entry)
        for row in cohort.itertuples()
    ]
    assert_allclose(
        np.sort(found), np.sort(np.log(wanted) - np.log(onward(mixture.sf, 0))), atol=2e-5
    )


@short_follow_up
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    ("family", "error"), [*((f, None) for f in FAMILIES_THAT_CAN_RISE), ("weibull", NORMAL)]
)
def test_derivatives_match_differences(kind, family, error):
    rng = np.random.default_rng(0)
    model = fit(kind(family, cure=True, error=error), cohort_of(90, coef=0.3))
    fitter = model._result.fitter
    likelihood, weights = fitter.likelihood(fitter.sample), fitter.sample.count
    point, direction = fitter.parameters + 0.03, rng.normal(size=fitter.parameters.size)
    down, here, up = (
        likelihood.derivatives(point + k * 1e-5 * direction, weights) for k in (-1, 0, 1)
    )
    assert here.gradient @ direction == pytest.approx((up.value - down.value) / 2e-5, abs=1e-4)
    bend = (down.gradient - up.gradient) / 2e-5
    assert_allclose(here.information @ direction, bend, atol=1e-3, rtol=1e-5)
    assert_allclose(weights @ likelihood.scores(point), here.gradient, atol=1e-9)


def test_the_curves_level_off():
    model, times = fitted(), np.array([0, 0.5, 3, 50, np.inf])
    cured, uncured = model.cure_fraction_, model.distribution_
    survival = cured + (1 - cured) * uncured.sf(times)
    assert_allclose(model.predict(times), survival)
    assert_allclose(
        model.predict_hazard(times[:4]), (1 - cured) * uncured.pdf(times[:4]) / survival[:4]
    )
    assert model.restricted_mean(100) == pytest.approx(100 * cured + (1 - cured) * uncured.mean())
    assert model.median_ == pytest.approx(uncured.ppf(0.5 / (1 - cured)))
    infinite = (
        model.mean_,
        model.remaining_life(1),
        model.quantile(0.8),
        model.quantile(0.5, given=3),
    )
    assert_array_equal(infinite, np.inf)
    assert model.summary().loc["mean", ["estimate", "lower"]].tolist() == [np.inf] * 2
    assert 10 < model.plot().lines[0].get_xdata()[-1] < 14
    model.plot_fit()
    pyplot.close("all")
    assert_array_equal(pickle.loads(pickle.dumps(model)).predict(times), model.predict(times))


def test_a_quantiles_interval_is_open_where_the_plateau_may_lie_above_it():
    model = fitted()
    plateau = model.confidence_band([np.inf])
    found = [
        model.confidence_interval("quantile", p=1 - level.item())
        for level in (
            plateau.upper + 0.1,
            plateau.upper - 0.01,
            plateau.lower + 0.01,
            plateau.lower - 0.01,
        )
    ]
    finite = np.isfinite([[each.lower, each.estimate, each.upper] for each in found])
    assert_array_equal(finite.sum(axis=1), [3, 2, 1, 0])
    band = model.confidence_band([found[0].lower, found[0].upper])
    assert_allclose([band.lower[0], band.upper[1]], plateau.upper.item() + 0.1, rtol=1e-6)


def test_each_subject_levels_off_at_the_same_fraction():
    rows = cohort_of(coef=0.4, follow_up=25)
    model, new = fit(ProportionalHazards(cure=True), rows), pd.DataFrame({"x": [-1, 0.5]})
    assert_allclose(model.predict_survival(new, np.inf), model.cure_fraction_)
    assert_array_equal([model.quantile(new, 0.9), model.remaining_life(new, 0)], np.inf)
    median = model.confidence_interval(new)
    assert_allclose(model.confidence_band(new, median.upper[:, np.newaxis]).upper, 0.5, rtol=1e-6)
    assert abs(model.residuals(rows[["x"]], rows).mean()) < 0.02


@pytest.mark.parametrize("design", [{}, {"sampling_weight": np.resize([1, 2], 300)}], ids=len)
def test_where_nobody_is_cured(design):
    """With no censoring, the log-likelihood falls by n for each unit of the fraction."""
    cohort = pd.DataFrame({"time": stats.gamma(2).ppf(np.arange(0.5, 300) / 300)}).assign(**design)
    model, plain = (ParametricSurvival(cure=cure).fit(cohort) for cure in (True, False))
    assert model.converged_
    assert model.cure_fraction_ == plain.cure_fraction_ == 0
    assert model.mean_ == pytest.approx(plain.mean_)
    interval = model.confidence_interval("cure_fraction")
    assert interval.lower == 0
    assert interval.upper == pytest.approx(
        1.92 / model.summary().loc["effective size" if design else "subjects", "estimate"], rel=0.01
    )


def test_the_bootstrap_agrees_with_the_formula():
    options = {"n_resamples": 100, "random_state": 0}
    found = fitted().confidence_interval("cure_fraction", method="normal", **options)
    assert found.std_error == pytest.approx(fitted().std_errors_["cure_fraction"], rel=0.22)
    refitted = bootstrap(fitted(), cohort_of(), statistic="cure_fraction", n_resamples=3)
    assert refitted.estimate == fitted().cure_fraction_


@pytest.mark.parametrize("kind", KINDS)
def test_short_follow_up_is_told_of(kind):
    with pytest.warns(ReliabilityWarning, match="too short to identify the cure fraction"):
        fit(kind(cure=True), cohort_of(follow_up=1.5))


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    ("arguments", "columns", "message"),
    [
        (STATIONARY, {}, "needs a finite mean"),
        (STATIONARY | {"onset_growth": -0.1}, {}, "needs a finite mean"),
        (STATIONARY | {"onset_growth": "estimate"}, {}, "needs a finite mean"),
        ({}, {"max_time": 20, "event": 1}, "right truncation"),
        ({"cure": "yes"}, {}, "True or False"),
        ({"family": "spline"}, {}, "parametric family|must be one of"),
    ],
)
def test_refusals(kind, arguments, columns, message):
    with pytest.raises(ValueError, match=message):
        fit(kind(**{"cure": True} | arguments), cohort_of(50).assign(**columns))
