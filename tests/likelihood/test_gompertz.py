"""The Gompertz family against SciPy's distribution and a direct likelihood."""

import numpy as np
import pytest
from cases import extrapolating
from numpy.testing import assert_allclose
from scipy import integrate, optimize, special, stats
from sklearn.exceptions import ConvergenceWarning

from recsurv import AcceleratedFailureTime, ParametricSurvival, ProportionalHazards
from recsurv.datasets import make_recurrence_times, make_regression_cohort

TRUTH = stats.gompertz(0.2, scale=3)


def direct_maximum(log_likelihood, start):
    """The maximum by a search without derivatives, and standard errors by finite differences."""
    options = {"xatol": 1e-9, "fatol": 1e-12, "maxiter": 5000}
    found = optimize.minimize(
        lambda p: -log_likelihood(p), start, method="Nelder-Mead", options=options
    )
    steps, p = 1e-4 * np.eye(len(start)), found.x
    hessian = [
        [
            sum(s * t * log_likelihood(p + s * a + t * b) for s in (-1, 1) for t in (-1, 1))
            for a in steps
        ]
        for b in steps
    ]
    return p, -found.fun, np.sqrt(np.diag(np.linalg.inv(np.divide(hessian, -4e-8))))


def given_entry(cohort, shape, scale):
    at_exit = stats.gompertz.logpdf, stats.gompertz.logsf
    seen = np.where(cohort.event, *(f(cohort.time, shape, scale=scale) for f in at_exit))
    return np.sum(seen - stats.gompertz.logsf(cohort.entry, shape, scale=scale))


def backward_only(cohort, shape, scale):
    mean = scale * np.exp(shape) * special.exp1(shape)
    return np.sum(stats.gompertz.logsf(cohort.entry, shape, scale=scale) - np.log(mean))


@pytest.mark.parametrize("truth", [TRUTH, stats.gompertz(1e-4, scale=10)], ids=["mild", "human"])
@pytest.mark.parametrize(
    ("formula", "columns", "sampling"),
    [
        (given_entry, ["entry", "time", "event"], "conditional"),
        (backward_only, ["entry"], "stationary"),
    ],
)
def test_the_fit_is_the_direct_maximum(truth, formula, columns, sampling):
    cohort = make_recurrence_times(400, truth, follow_up=truth.mean(), random_state=0).cohort
    model = ParametricSurvival("gompertz", sampling=sampling).fit(cohort[columns])
    start = np.log([truth.args[0], truth.kwds["scale"]])
    logs, highest, errors = direct_maximum(lambda p: formula(cohort, *np.exp(p)), start)
    assert list(model.params_) == ["shape", "scale"]
    assert_allclose(list(model.params_.values()), np.exp(logs), rtol=1e-5)
    assert model.log_likelihood_ == pytest.approx(highest, abs=1e-7)
    assert_allclose(list(model.std_errors_.values()), np.exp(logs) * errors, rtol=2e-3)


@pytest.mark.parametrize("shape", [2, 1e-4, 1e-30])
def test_the_curves_are_scipys(shape):
    lifetimes = stats.gompertz(shape, scale=7).ppf((np.arange(300) + 0.5) / 300)
    model = ParametricSurvival("gompertz").fit(lifetimes)
    wanted, p = (
        stats.gompertz(model.params_["shape"], scale=model.params_["scale"]),
        [1e-6, 0.5, 0.999],
    )
    times = np.append(0, wanted.ppf(p))
    assert np.log(model.params_["shape"]) == pytest.approx(np.log(shape), rel=0.02, abs=0.05)
    assert_allclose(model.distribution_.sf(times), wanted.sf(times), rtol=1e-12)
    assert_allclose(model.predict(times), wanted.sf(times), rtol=1e-10)
    assert_allclose(model.predict_hazard(times), wanted.pdf(times) / wanted.sf(times), rtol=1e-10)
    assert_allclose(model.quantile(p), times[1:], rtol=1e-10)
    area = integrate.quad(wanted.sf, 0, wanted.isf(1e-16), points=times[1:])[0]
    assert model.mean_ == pytest.approx(area, rel=1e-8)
    assert model.predict_density([1e9, 1e300, np.inf]).tolist() == [0, 0, 0]


def test_an_event_at_time_zero_has_the_density_there():
    lifetimes = np.append(0, TRUTH.rvs(99, random_state=0))
    model = ParametricSurvival("gompertz").fit(lifetimes)
    assert_allclose(
        model.score_samples(lifetimes), model.distribution_.logpdf(lifetimes), atol=1e-8
    )


def test_a_falling_hazard_has_no_maximum():
    lifetimes = stats.weibull_min(0.6).ppf((np.arange(200) + 0.5) / 200)
    with pytest.warns(ConvergenceWarning, match="no single maximum"):
        assert not ParametricSurvival("gompertz").fit(lifetimes).converged_


@extrapolating
@pytest.mark.parametrize("kind", [AcceleratedFailureTime, ProportionalHazards])
def test_a_regression_is_the_direct_maximum_and_is_reported_at_zero(kind):
    effect = "time" if kind is AcceleratedFailureTime else "hazard"
    cohort, _ = make_regression_cohort(
        300, TRUTH, coef=[0.4], effect=effect, follow_up=4, random_state=0
    )
    x = cohort["x0"] + 1

    def log_likelihood(p):
        ratio, (shape, scale) = np.exp(p[2] * x), np.exp(p[:2])
        shape, scale = (shape, scale * ratio) if effect == "time" else (shape * ratio, scale)
        return given_entry(cohort, shape, scale)

    wanted, highest, errors = direct_maximum(log_likelihood, [-1.6, 1, 0.4])
    model = kind("gompertz").fit(x.to_frame(), cohort)
    assert model.reference_.tolist() == [0]
    assert_allclose([*np.log(list(model.params_.values())), *model.coef_], wanted, atol=1e-5)
    assert model.log_likelihood_ == pytest.approx(highest, abs=1e-7)
    bounds = np.log(model.fit_summary().loc[["shape", "scale"], ["lower", "upper"]].to_numpy())
    found = [*np.diff(bounds).ravel() / (2 * stats.norm.isf(0.025)), *model.std_errors_]
    assert_allclose(found, errors, rtol=2e-3)
