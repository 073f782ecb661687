"""DeconvolvedKDE against closed forms, quadrature, a slow solver and known truths."""

import direct
import numpy as np
import pandas as pd
import pytest
from cases import extrapolating, unreliable
from numpy.testing import assert_allclose
from scipy import integrate, stats
from sklearn.exceptions import ConvergenceWarning

from recsurv import DeconvolvedKDE, LyndenBellKDE, ReliabilityWarning
from recsurv._kernel.deconvolution.grid_integrator import ErrorQuantiles, GridIntegrator, Tabulated
from recsurv._npmle.mixture.solver import maximize_mixture
from recsurv._observation.model import EntryDistribution, ObservationModel
from recsurv._sample.rows import Rows
from recsurv.datasets import make_prevalent_cohort, make_recurrence_times

GRID = np.linspace(0.05, 4, 40)
REPORTED = np.random.default_rng(0).gamma(6, 0.5, size=200)
H = 0.5


def fourier(error, **params):
    return DeconvolvedKDE(error, **{"method": "fourier", "bandwidth": H} | params)


@pytest.mark.parametrize(
    ("error", "kernel"),
    [
        (stats.laplace(0, 0.3), lambda u: stats.norm.pdf(u) * (1 - (0.3 / H) ** 2 * (u**2 - 1))),
        (stats.expon(0, 0.4), lambda u: stats.norm.pdf(u) * (1 - 0.4 / H * u)),
        (stats.norm(0.2, 0.3), lambda u: stats.norm.pdf(u, -0.2 / H, np.sqrt(1 - (0.3 / H) ** 2))),
        (stats.gamma(2, 0, 0.2), lambda u: stats.norm.pdf(u) * (1 - 0.8 * u + 0.16 * (u**2 - 1))),
    ],
    ids=["laplace", "exponential", "shifted normal", "gamma"],
)
def test_fourier_matches_the_closed_forms(error, kernel):
    event = np.arange(200) % 4 > 0
    atoms, jumps = direct.product_limit_jumps(REPORTED, event)
    wanted = kernel((GRID[:, None] - atoms) / H) @ jumps / H
    assert_allclose(fourier(error).fit(REPORTED, event).predict(GRID), wanted.clip(0), atol=1e-7)


def test_fourier_with_a_distribution_that_has_no_closed_form_here():
    def kernel(u):  # the logistic distribution of scale s has transform pi s t / sinh(pi s t)
        def integrand(t):
            return np.cos(t * u) * np.exp(-t * t / 2) * np.sinh(0.2 * np.pi * t) / (0.2 * np.pi * t)

        return integrate.quad_vec(integrand, 0, 15)[0] / np.pi

    wanted = kernel((GRID[:, None] - REPORTED) / H).mean(axis=1) / H
    assert_allclose(
        fourier(stats.logistic(0, 0.1)).fit(REPORTED).predict(GRID), wanted.clip(0), atol=1e-4
    )


def test_fourier_with_a_compact_kernel():
    u = (GRID[:, None] - REPORTED) / 1.5
    slope = -15 / 4 * u * (1 - u**2) * (np.abs(u) < 1)
    wanted = (direct.KERNELS["biweight"](u) + 0.4 / 1.5 * slope).mean(axis=1) / 1.5
    model = fourier(stats.expon(0, 0.4), kernel="biweight", bandwidth=1.5).fit(REPORTED)
    assert_allclose(model.predict(GRID), wanted.clip(0), atol=1e-4)


def test_fourier_has_no_skew():
    model = fourier(stats.laplace(0, 0.3)).fit([9, 10, 11])
    assert_allclose(model.predict(10 + GRID), model.predict(10 - GRID), atol=1e-12)


@pytest.mark.parametrize(
    ("error", "kernel"),
    [
        (stats.norm(0, 0.6), "gaussian"),
        (stats.norm(0, 0.2), "box"),
        (stats.uniform(-1, 2), "gaussian"),
    ],
)
def test_fourier_warns_where_no_kernel_exists(error, kernel):
    with pytest.warns(ReliabilityWarning, match="No deconvolution kernel exists"):
        model = fourier(error, kernel=kernel).fit(REPORTED)
    assert model.median_ == pytest.approx(np.median(REPORTED), abs=0.3)


def test_fourier_chooses_a_bandwidth_that_exists():
    assert fourier(stats.norm(0, 0.6), bandwidth="auto").fit(REPORTED).bandwidth_ > 0.6


def test_under_delayed_entry_only_the_likelihood_is_consistent():
    error = stats.expon(scale=0.5)
    cohort, truth = make_prevalent_cohort(40_000, stats.expon(), error=error, random_state=0)
    with pytest.warns(ReliabilityWarning, match="inconsistent under delayed entry"):
        assert abs(fourier(error, bandwidth="auto").fit(cohort).median_ - truth.median()) > 0.2
    model = DeconvolvedKDE(error).fit(cohort)
    assert model.converged_ and model.n_iter_ < 30
    assert model.onset_window_ == pytest.approx(5, abs=0.3)
    assert_allclose(model.predict_survival(GRID), truth.sf(GRID), atol=0.02)


def test_pooling_a_large_sample_matches_fitting_every_row(monkeypatch):
    error = stats.expon(scale=0.5)
    cohort = make_prevalent_cohort(10_000, stats.expon(), error=error, random_state=0).cohort
    model = DeconvolvedKDE(error, bandwidth=0.45, entry_distribution=stats.uniform(0, 5))
    pooled = model.fit(cohort).predict_survival(GRID)
    monkeypatch.setattr("recsurv._kernel.deconvolution.mixture._ROWS_KEPT_APART_UPTO", np.inf)
    assert_allclose(pooled, model.fit(cohort).predict_survival(GRID), atol=1e-3)


@pytest.mark.parametrize("conditional", [False, True])
@pytest.mark.parametrize("truncated", [False, True])
@pytest.mark.parametrize(
    "error", [stats.norm(0.1, 0.5), stats.laplace(0, 0.02), stats.expon(0, 0.7), stats.t(3)]
)
@pytest.mark.parametrize("entry", [stats.uniform(0, 5), stats.truncexpon(2, scale=3)])
def test_the_likelihood_is_the_integral(error, entry, conditional, truncated):
    rows = [(0.3, 1.0, True), (2.0, 0.5, False), (4.9, 0.1, True)]
    if error.cdf(0) > 0 and not truncated:
        rows.append((0.0, 1.5, True))
    reported, forward, event = map(np.array, zip(*rows, strict=True))
    ones, distribution, nodes = np.ones(len(rows)), stats.gamma(3), np.linspace(0, 25, 1500)
    observation = ObservationModel(
        conditional=conditional,
        entry=EntryDistribution.of(entry),
        error_quantiles=ErrorQuantiles.of(error),
        late_onset="truncate" if truncated else "clip",
    )
    sample = Rows(
        time=reported + forward,
        event=event,
        entry=reported,
        incident=ones == 0,
        weight=ones,
        count=ones,
    )
    grid = Tabulated(nodes, distribution.pdf(nodes)[:, None], distribution.sf(nodes)[:, None])
    numerator, denominator = GridIntegrator(observation).integrate(sample, grid)
    wanted = [
        direct.misreported_likelihood(row, distribution, error, entry, conditional, truncated)
        for row in rows
    ]
    assert_allclose((numerator / denominator).ravel(), wanted, rtol=3e-3)


@extrapolating
def test_the_reported_likelihoods_are_those_of_the_fitted_curve():
    error, entry = stats.norm(0, 0.4), stats.uniform(0, 5)
    cohort = make_prevalent_cohort(60, error=error, censored=0, random_state=0).cohort
    model = DeconvolvedKDE(error, entry_distribution=entry).fit(cohort)

    class Fitted:
        pdf, sf = model.predict_density, model.predict_survival

    rows = list(cohort[["entry", "forward", "event"]].itertuples(index=False))
    joint, conditional = (
        np.log(
            [direct.misreported_likelihood(row, Fitted, error, entry, given, False) for row in rows]
        )
        for given in (False, True)
    )
    assert model.log_likelihood_ == pytest.approx(joint.sum(), abs=0.1)
    assert_allclose(model.score_samples(cohort), conditional, atol=5e-3)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("components", [12, 150])
def test_the_solver_beats_many_steps_of_em(seed, components):
    rng, centres = np.random.default_rng(seed), np.linspace(0, 8, components)
    entry, counts = rng.uniform(0, 2, (200, 1)) * (seed % 2), rng.integers(0, 3, 200).astype(float)
    a = stats.norm.pdf(entry + rng.gamma(2, size=(200, 1)), centres, 0.7)
    b = stats.norm.sf(entry, centres, 0.7)
    fit = maximize_mixture(a, b, counts, np.ones(components))
    slow = direct.mixture_by_em(a, b, counts, 5000)
    assert fit.converged and fit.weights.min() >= 0 and fit.weights.sum() == pytest.approx(1)
    assert slow - 1e-6 <= fit.log_likelihood < slow + 0.05


@pytest.mark.parametrize(
    ("design", "params"),
    [
        ({"error": stats.norm(0, 1)}, {}),
        ({"error": stats.norm(0, 1), "late_onset": "truncate"}, {"late_onset": "truncate"}),
        (
            {"error": stats.laplace(0, 0.5), "onsets": stats.expon()},
            {"entry_distribution": stats.expon()},
        ),
        ({"error": stats.laplace(0, 0.2), "onsets": "exponential"}, {"sampling": "conditional"}),
        ({"error": stats.uniform(-1, 1.5)}, {"kernel": "biweight"}),
        ({"error": stats.cauchy(0, 0.02)}, {}),
    ],
    ids=["clip", "truncate", "known entries", "conditional", "bounded error", "heavy tails"],
)
@pytest.mark.filterwarnings("ignore:The value")
def test_each_scheme_recovers_the_truth(design, params):
    cohort, truth = make_prevalent_cohort(8000, **design, random_state=1)
    model = DeconvolvedKDE(design["error"], **params).fit(cohort)
    assert_allclose(model.predict_survival(GRID), truth.sf(GRID), atol=0.035)


@pytest.mark.parametrize("censored", [False, True])
def test_an_incident_cohort(censored):
    rng, truth, error = np.random.default_rng(0), stats.gamma(6, scale=0.5), stats.expon(0, 1)
    time, limit = truth.rvs(10_000, rng), rng.exponential(3 if censored else 1e9, 10_000)
    reported = np.minimum(time, limit) + error.rvs(10_000, rng)
    model = DeconvolvedKDE(error).fit(reported, time <= limit)
    assert model.onset_window_ is None
    assert_allclose(model.predict_survival(GRID), truth.sf(GRID), atol=0.025)


def test_a_mixed_cohort():
    error = stats.norm(0, 0.5)
    prevalent, truth = make_prevalent_cohort(3000, error=error, random_state=0)
    rng = np.random.default_rng(1)
    incident = pd.DataFrame(
        {"time": (truth.rvs(3000, rng) + error.rvs(3000, rng)).clip(0), "event": 1}
    )
    cohort = pd.concat([prevalent.assign(prevalent=True), incident.assign(prevalent=False)])
    assert_allclose(
        DeconvolvedKDE(error).fit(cohort).predict_survival(GRID), truth.sf(GRID), atol=0.025
    )


def test_the_bandwidth_narrows_to_find_two_modes():
    rng, error = np.random.default_rng(0), stats.laplace(0, 0.3)
    true = np.concatenate([rng.normal(5, 0.5, 1000), rng.normal(12, 0.5, 1000)])
    model = DeconvolvedKDE(error).fit(true + error.rvs(2000, rng))
    assert_allclose(model.predict([5, 8.5, 12]), [0.4, 0, 0.4], atol=0.08)


def test_with_a_tiny_error_it_agrees_with_lynden_bell():
    cohort = make_prevalent_cohort(3000, onsets="exponential", random_state=0).cohort
    model = DeconvolvedKDE(stats.norm(0, 1e-6), sampling="conditional").fit(cohort)
    assert_allclose(
        model.predict_survival(GRID), LyndenBellKDE().fit(cohort).predict_survival(GRID), atol=0.02
    )


def test_a_trend_in_onsets_warns_and_by_default_is_allowed_for():
    error = stats.expon(0, 0.5)
    cohort, truth = make_prevalent_cohort(
        10_000, onsets=stats.expon(0, 2), error=error, random_state=0
    )
    with pytest.warns(ReliabilityWarning, match="constant onset rate, so this fit is biased"):
        forced = DeconvolvedKDE(error, sampling="stationary").fit(cohort)
    with pytest.warns(ReliabilityWarning, match="conditions on entry instead"):
        model = DeconvolvedKDE(error).fit(cohort)
    assert model.onset_window_ is None
    assert abs(forced.median_ - truth.median()) > 2 * abs(model.median_ - truth.median())
    assert_allclose(model.predict_survival(GRID), truth.sf(GRID), atol=0.03)


def test_unmarked_incident_cases_warn():
    error = stats.norm(0, 0.3)
    cohort = make_prevalent_cohort(500, error=error, random_state=0).cohort
    incident = pd.DataFrame({"entry": 0, "time": REPORTED, "event": 1})
    with pytest.warns(ReliabilityWarning, match="incident cases with `prevalent`"):
        DeconvolvedKDE(error).fit(pd.concat([cohort, incident]))


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_a_conditional_fit_warns_of_a_gap_in_the_risk_set():
    cohort = {"entry": [0.1, 2, 2, 2], "time": [1, 3, 4, 5]}
    with pytest.warns(ReliabilityWarning, match="conditional fit can do the same"):
        DeconvolvedKDE(stats.norm(0, 0.1), sampling="conditional").fit(cohort)


def test_stopping_early_warns():
    with pytest.warns(ConvergenceWarning, match="max_iter"):
        model = DeconvolvedKDE(stats.norm(0, 0.3), max_iter=1).fit(REPORTED)
    assert not model.converged_ and model.n_iter_ == 1
    assert np.isfinite(model.predict(GRID)).all()


@unreliable
@pytest.mark.parametrize(
    ("params", "message"),
    [
        ({"error": None}, "`error` is required"),
        ({"error": 0.5}, "frozen continuous"),
        ({"error": stats.norm}, "frozen continuous"),
        ({"error": stats.poisson(1)}, "frozen continuous"),
        ({"error": stats.norm(0, -1)}, "valid parameters"),
        ({"error": stats.norm(0, [1, 2])}, "single distribution"),
        ({"error": stats.expon(1.5)}, "No true duration.*row 0"),
        ({"method": "fft"}, "'likelihood', 'fourier'"),
        ({"sampling": "random"}, "'stationary', 'conditional'"),
        ({"late_onset": "drop"}, "'clip', 'truncate'"),
        ({"entry_distribution": "uniform"}, "frozen continuous"),
        ({"entry_distribution": stats.uniform(-2, 1)}, "above 0"),
        ({"entry_distribution": stats.uniform(0, 1)}, r"No true duration.*2 rows \(1, 2\)"),
        ({"max_iter": 0}, "at least 1"),
        ({"tol": 0}, "above 0"),
    ],
)
def test_bad_arguments(params, message):
    model = DeconvolvedKDE(stats.norm(0, 0.1)).set_params(**params)
    with pytest.raises(ValueError, match=message):
        model.fit({"entry": [1, 2, 3], "time": [2, 4, 7]})


def misreported_cross_section(lifetime, n, error):
    cohort = make_recurrence_times(n, lifetime, random_state=0).cohort
    entry = np.maximum(cohort["entry"] + error.rvs(n, random_state=1), 0)
    return {"entry": entry, "forward": cohort["forward"]}


def test_a_small_error_beside_a_long_tail_takes_few_kernels():
    truth, error = stats.lognorm(1), stats.norm(scale=0.05)
    model = DeconvolvedKDE(error).fit(misreported_cross_section(truth, 3000, error))
    assert model._result.fitter.weights.size < 300
    assert_allclose(model.predict_survival(truth.isf([0.7, 0.5, 0.1])), [0.7, 0.5, 0.1], atol=0.06)


def test_a_pole_at_zero_gets_narrow_kernels_of_its_own():
    truth, error, levels = stats.weibull_min(0.5), stats.norm(scale=0.25), np.array([0.5, 0.3, 0.1])
    model = DeconvolvedKDE(error).fit(misreported_cross_section(truth, 2000, error))
    assert model._result.fitter.basis.narrowest < model.bandwidth_ / 2
    band = model.confidence_band(truth.isf(levels), curve="survival", n_resamples=5, random_state=0)
    assert_allclose(band.estimate, levels, atol=0.05)
    assert np.all((band.lower < levels) & (levels < band.upper))
