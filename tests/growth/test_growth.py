"""An onset rate that follows exp(r x calendar time)."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from cases import extrapolating, unreliable
from direct import first_resample
from numpy.testing import assert_allclose
from schemes import integral
from scipy import optimize, stats
from sklearn.base import clone

from recsurv import (
    AcceleratedFailureTime,
    BackwardRecurrenceSurvival,
    ForwardRecurrenceSurvival,
    LengthBiasedNPMLE,
    ParametricSurvival,
    ProportionalHazards,
    ReliabilityWarning,
    SplineSurvival,
)
from recsurv._base.estimator import fit_result, score_rows
from recsurv._report.histogram import observed_and_implied
from recsurv.datasets import make_recurrence_times

pytestmark = extrapolating
TRUTH = stats.weibull_min(1.5, scale=4)
TIMES = TRUTH.ppf([0.15, 0.35, 0.5, 0.7, 0.85])
STATIONARY, ESTIMATE = {"sampling": "stationary"}, {"onset_growth": "estimate"}
BACKWARD, FORWARD, TOTAL = ["entry"], ["forward", "event"], ["time", "event"]
BOTH = ["entry", "time", "event"]


@cache
def population(growth, n=1000, coef=0.0):
    """From first principles: onsets over the last 30 units, and those who are still alive."""
    rng = np.random.default_rng(0)
    size = 400 * n if growth < 0 else 12 * n
    entry = -np.log1p(rng.random(size) * np.expm1(-30 * growth)) / growth
    x = rng.uniform(-1, 1, size)
    time = 4 * rng.weibull(1.5, size) * np.exp(coef * x)
    entry, time, x = (values[time > entry][:n] for values in (entry, time, x))
    forward = np.minimum(time - entry, 8)
    columns = {"entry": entry, "forward": forward, "time": entry + forward, "event": forward < 8}
    return pd.DataFrame(columns | {"x": x})


MODELS = {
    "backward": (BackwardRecurrenceSurvival(), BACKWARD),
    "backward, log-linear": (BackwardRecurrenceSurvival(boundary="log-linear"), BACKWARD),
    "forward": (ForwardRecurrenceSurvival(), FORWARD),
    "forward, linear": (ForwardRecurrenceSurvival(boundary="linear"), FORWARD),
    "Vardi": (LengthBiasedNPMLE(), TOTAL),
    "spline": (SplineSurvival(**STATIONARY), BOTH),
    "Weibull, forward": (ParametricSurvival(**STATIONARY), FORWARD),
}


@unreliable
@pytest.mark.parametrize("growth", [0.2, -0.12])
@pytest.mark.parametrize(("model", "columns"), MODELS.values(), ids=MODELS)
def test_a_known_growth_removes_the_bias(model, columns, growth):
    cohort = population(growth, 20_000)[columns]
    known, ignored = (clone(model).set_params(onset_growth=r).fit(cohort) for r in (growth, 0))
    error, bias = (np.abs(m.predict(TIMES) - TRUTH.sf(TIMES)).max() for m in (known, ignored))
    assert error < min(0.04, bias / 2 if columns != FORWARD else bias)
    assert known.onset_growth_ == growth
    drawn = observed_and_implied(fit_result(known), None)  # the line of `plot_fit` follows its bars
    bars = drawn.observed + drawn.shared
    assert np.abs(bars - drawn.expected).sum() < 0.06 * bars.sum()


@pytest.mark.parametrize("growth", [0.2, -0.12])
def test_the_simulator_draws_that_population(growth):
    drawn = make_recurrence_times(3000, TRUTH, onset_growth=growth, follow_up=8, random_state=0)
    for name in ("entry", "forward", "time"):
        assert stats.ks_2samp(drawn.cohort[name], population(growth, 20_000)[name]).pvalue > 0.001


ROWS = pd.DataFrame(
    [
        {"entry": 1.0, "time": 3.0, "event": 1},
        {"entry": 2.0, "time": 5.0, "event": 0},
        {"entry": 2.5},
        {"forward": 1.5, "event": 1},
        {"forward": 2.5, "event": 0},
        {"time": 3.5, "event": 1},
        {"backward_lower": 1.0, "backward_upper": 4.0, "forward": 1.0, "event": 1},
        {"forward_lower": 1.0, "forward_upper": 2.0, "event": 1},
        {"onset_lower": 0.0, "onset_upper": 3.0, "exit": 5.0, "event": 1, "prevalent": False},
    ]
).fillna({"prevalent": True})


def direct_likelihoods(f, survival, r):
    def over_onsets(function, low=0, high=np.inf):
        return integral(lambda a: np.exp(-r * a) * function(a), low, high, 2, 10, 25)

    prevalent = [
        np.exp(-r) * f(3),
        np.exp(-2 * r) * survival(5),
        np.exp(-2.5 * r) * survival(2.5),
        over_onsets(lambda a: f(a + 1.5)),
        over_onsets(lambda a: survival(a + 2.5)),
        over_onsets(lambda _: 1, 0, 3.5) * f(3.5),
        over_onsets(lambda a: f(a + 1), 1, 4),
        over_onsets(lambda a: survival(a + 1) - survival(a + 2)),
    ]
    incident = over_onsets(lambda a: f(a + 2), 0, 3) / over_onsets(lambda _: 1, 0, 3)
    return np.log([*(np.array(prevalent) / over_onsets(survival)), incident])


def weibull(shape, scale):
    def survival(t):
        return np.exp(-((t / scale) ** shape))

    return lambda t: shape / t * (t / scale) ** shape * survival(t), survival


@pytest.mark.parametrize("growth", [0.2, -0.12])
def test_each_kind_of_row_has_the_direct_likelihood(growth):
    cohort = population(growth, coef=0.6)
    model = ParametricSurvival(onset_growth=growth, **STATIONARY).fit(cohort)
    wanted = direct_likelihoods(*weibull(*model.params_.values()), growth)
    assert_allclose(model.score_samples(ROWS), wanted, atol=2e-5)
    for kind in (AcceleratedFailureTime, ProportionalHazards):
        model = kind(onset_growth=growth, **STATIONARY).fit(cohort[["x"]], cohort)
        shape, scale = model.params_.values()
        coef = model.coef_[0] / (1 if kind is AcceleratedFailureTime else -shape)
        assert coef == pytest.approx(0.6, abs=0.1)
        # Among so many subjects, the size of each one's population is interpolated.
        x = np.linspace(-1, 0.93, 300).repeat(len(ROWS))
        scores = score_rows(model, pd.DataFrame({"x": x}), pd.concat([ROWS] * 300), None)[0]
        own = scale * np.exp(coef * x[250 * len(ROWS)])
        wanted = direct_likelihoods(*weibull(shape, own), growth)
        assert_allclose(scores.reshape(300, -1)[250], wanted, atol=2e-5)


def test_with_onset_error_growth_is_an_exponential_entry_distribution():
    cohort = population(0.2)[:80].assign(entry=lambda rows: rows.entry + 0.3).drop(columns="time")
    error = {"error": stats.gamma(4, scale=0.075)} | STATIONARY
    first = ParametricSurvival(onset_growth=0.2, **error).fit(cohort)
    second = ParametricSurvival(entry_distribution=stats.expon(scale=5), **error).fit(cohort)
    assert first.params_ == pytest.approx(second.params_, rel=1e-4)


def test_vardis_estimator_by_hand():
    """With no censoring, each lifetime's mass is inverse to the onsets that it could have had."""
    wanted = 1 / -np.expm1(-0.5 * np.array([1, 2, 4])) * [1, 1, 2]
    model = LengthBiasedNPMLE(onset_growth=0.5).fit([1, 2, 4, 4])
    assert_allclose(model.masses_, wanted / wanted.sum(), rtol=1e-6)
    assert model.log_likelihood_ == pytest.approx(np.log([0.25, 0.25, 0.5, 0.5]).sum())


@pytest.mark.parametrize("growth", [0.2, -0.12])
def test_an_estimate_is_the_direct_maximum(growth):
    cohort, grid = population(growth), np.linspace(0, 60, 6001)

    def loss(p):
        f, survival = weibull(*p[:2])
        seen = np.where(cohort.event, f(cohort.time), survival(cohort.time))
        heights = survival(grid) * np.exp(-p[2] * grid)
        area = 0.01 * (heights.sum() - 0.5)
        return len(cohort) * np.log(area) + p[2] * cohort.entry.sum() - np.log(seen).sum()

    best = optimize.minimize(loss, [1.5, 4, growth], method="Nelder-Mead", tol=1e-8).x
    steps = 1e-3 * np.eye(3)
    hessian = [
        [sum(s * t * loss(best + s * a + t * b) for s in (1, -1) for t in (1, -1)) for a in steps]
        for b in steps
    ]
    errors = np.sqrt(np.diag(np.linalg.inv(np.array(hessian) / 4e-6)))
    model = ParametricSurvival(onset_growth="estimate", **STATIONARY).fit(cohort)
    assert_allclose([*model.params_.values(), model.onset_growth_], best, atol=2e-4)
    lower, upper = model.summary().loc["onset_growth", ["lower", "upper"]]
    assert_allclose([*model.std_errors_.values(), (upper - lower) / 3.92], errors, rtol=5e-3)
    assert model.aic_ == pytest.approx(2 * (3 + loss(best)), abs=0.02)


@pytest.mark.parametrize("model", [LengthBiasedNPMLE(), ParametricSurvival(**STATIONARY)], ids=repr)
def test_each_resample_estimates_it_again(model):
    cohort, model = population(0.2)[:200].sort_values("time"), clone(model).set_params(**ESTIMATE)
    band = model.fit(cohort).confidence_band(TIMES, method="normal", n_resamples=2, random_state=0)
    model.fit(cohort, sample_weight=first_resample(np.ones(200)))
    assert_allclose(band.replicates[0], model.predict(TIMES), atol=1e-5)


def test_an_estimates_uncertainty_reaches_the_formulas():
    cohort, model = population(0.2)[:400], SplineSurvival(smoothing=1, **STATIONARY)
    free = clone(model).set_params(onset_growth="estimate").fit(cohort)
    held = clone(model).set_params(onset_growth=free.onset_growth_).fit(cohort)
    assert_allclose(free.predict(TIMES), held.predict(TIMES), atol=2e-3)
    wide, narrow = (m.confidence_band([6]).std_error for m in (free, held))
    assert wide > 1.1 * narrow
    lower, upper = free.summary().loc["onset_growth", ["lower", "upper"]]
    assert lower < 0.2 < upper and upper - lower == pytest.approx(0.135, rel=0.1)


@pytest.mark.parametrize("model", [LengthBiasedNPMLE(), ParametricSurvival(**STATIONARY)], ids=repr)
def test_an_estimate_follows_the_unit_and_the_design(model):
    def row(cohort):
        table = model.set_params(onset_growth="estimate").fit(cohort).summary(n_resamples=2)
        return table.loc["onset_growth", ["estimate", "lower", "upper"]].to_numpy(dtype=float)

    cohort = population(0.2)[BOTH][:300]
    wanted = row(cohort)
    assert_allclose(row(cohort * [365, 365, 1]) * 365, wanted, rtol=1e-4)
    copies = row(cohort.assign(frequency=9, sampling_cluster=range(300)))
    assert_allclose(copies, wanted, atol=0.15 * np.ptp(wanted) / 2)


def test_a_regression_estimates_it_too():
    cohort = population(0.2, coef=0.6)
    model = ProportionalHazards("spline", smoothing=3, onset_growth="estimate", **STATIONARY)
    row = model.fit(cohort[["x"]], cohort).fit_summary().loc["onset_growth"]
    assert row["lower"] < 0.2 < row["upper"] < row["lower"] + 0.1
    assert model.coef_ == pytest.approx(-0.9, abs=3 * model.std_errors_[0])


def test_the_forward_score_prefers_no_rate_to_another():
    """Recurrence times cannot tell rates apart, so each fit implies about the same density."""
    cohort = population(0.2)[FORWARD]
    scores = [ForwardRecurrenceSurvival(onset_growth=r).fit(cohort).score(cohort) for r in (0, 0.3)]
    assert scores[0] == pytest.approx(scores[1], abs=0.003)


HEAVY = make_recurrence_times(400, stats.weibull_min(0.7, scale=4), random_state=0).cohort


@pytest.mark.parametrize(
    ("model", "columns", "message"),
    [
        (BackwardRecurrenceSurvival(**ESTIMATE), BACKWARD, "cannot identify.*sensitivity"),
        (SplineSurvival(**ESTIMATE, **STATIONARY), BACKWARD, "cannot identify"),
        (ParametricSurvival(**ESTIMATE, **STATIONARY), FORWARD, "cannot identify"),
        (ParametricSurvival(**ESTIMATE, **STATIONARY), TOTAL, "cannot identify"),
        (LengthBiasedNPMLE(**ESTIMATE), TOTAL, "cannot identify"),
        (ParametricSurvival(**ESTIMATE), BOTH, "needs `sampling='stationary'`"),
        (ParametricSurvival("lognormal", onset_growth=-0.01, **STATIONARY), BOTH, "too fast"),
        (ForwardRecurrenceSurvival(onset_growth=-0.4), FORWARD, "decline too fast"),
        (BackwardRecurrenceSurvival(onset_growth=15), BACKWARD, "per unit of the data's time"),
        (LengthBiasedNPMLE(onset_growth=np.nan), TOTAL, "finite number"),
        (SplineSurvival(onset_growth="fast"), BOTH, "or 'estimate'"),
        (SplineSurvival(onset_growth=1, entry_distribution=stats.expon()), BOTH, "Give one"),
        (
            SplineSurvival(onset_growth=1, error=stats.norm(), error_model="berkson"),
            BOTH,
            "Berkson",
        ),
        (BackwardRecurrenceSurvival(onset_growth=0.1, slope=0), BACKWARD, "`slope`"),
    ],
    ids=lambda value: type(value).__name__ if hasattr(value, "fit") else "",
)
def test_what_is_refused(model, columns, message):
    with pytest.raises(ValueError, match=message):
        model.fit(HEAVY[columns])


def test_a_fit_that_only_the_end_of_the_integral_holds_back_is_refused():
    """Many incident cases insist on a falling hazard, which no decline allows."""
    incident = stats.weibull_min(0.5, scale=4).ppf((np.arange(300) + 0.5) / 300)
    cohort = pd.DataFrame({"time": incident, "prevalent": False, "frequency": 10})
    cohort = pd.concat([cohort, HEAVY[["entry", "time"]][:20].assign(prevalent=True, frequency=1)])
    with pytest.raises(ValueError, match="decline too fast for the fitted tail"):
        ParametricSurvival(onset_growth=-0.1, **STATIONARY).fit(cohort)


def test_a_heavy_tail_allows_a_slight_growth_but_no_decline():
    model, heavy = ParametricSurvival("lognormal", **ESTIMATE, **STATIONARY), stats.lognorm(0.7)
    slight = make_recurrence_times(3000, heavy, onset_growth=0.06, random_state=0).cohort
    assert model.fit(slight).onset_growth_ == pytest.approx(0.06, abs=0.05)
    with pytest.raises(ValueError, match="heads for a decline too fast"):
        model.fit(population(-0.12)[:200])


def test_what_is_warned_of():
    with pytest.warns(ReliabilityWarning, match="too long for `onset_growth=0.5`"):
        BackwardRecurrenceSurvival(onset_growth=0.5).fit(HEAVY[BACKWARD])
    with pytest.warns(UserWarning, match="`onset_growth` changes nothing"):
        ParametricSurvival(onset_growth=0.1).fit(HEAVY)
    with pytest.warns(ReliabilityWarning, match="onset_growth='estimate'"):
        ParametricSurvival(**STATIONARY).fit(population(0.2))
