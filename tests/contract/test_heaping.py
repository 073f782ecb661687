"""Heaped answers, for every estimator that takes `heaping`."""

import pickle

import numpy as np
import pandas as pd
import pytest
from cases import extrapolating, guessing
from heaps import heaped
from numpy.testing import assert_allclose
from scipy import optimize, special, stats
from sklearn.base import clone

import recsurv as rs
from recsurv import DataWarning, as_cohort
from recsurv._observation.heaping import find_heaps
from recsurv._sample.rows import Rows
from recsurv.datasets import make_recurrence_times

TRUTH, STEPS, TIMES = stats.weibull_min(1.5, scale=16), (6, 12), np.array([5.0, 12, 24])
STATIONARY = {"sampling": "stationary"}
MODELS = [
    rs.BackwardRecurrenceSurvival(),
    rs.SplineSurvival(**STATIONARY),
    rs.ParametricSurvival(**STATIONARY),
]
each_model = pytest.mark.parametrize("model", MODELS, ids=lambda model: type(model).__name__)
TRUE = make_recurrence_times(2000, TRUTH, random_state=0).cohort
ANSWERS, TRUE_STEPS = heaped(TRUE["entry"].to_numpy(), np.random.default_rng(1))
COHORT = as_cohort({"backward": ANSWERS}, resolution=1)


def fitted(model, *data, heaping=STEPS):
    return clone(model).set_params(heaping=heaping).fit(*data)


@each_model
@pytest.mark.parametrize("way", ["down", "nearest", "up", "exact"])
def test_the_curve_and_the_proportions_are_those_of_the_true_values(model, way):
    rounder = {"down": np.floor, "nearest": np.round, "up": np.ceil, "exact": np.positive}[way]
    answers, steps = heaped(TRUE["entry"].to_numpy(), np.random.default_rng(1), otherwise=rounder)
    declared = {} if way == "exact" else {"resolution": 1, "rounding": way}
    model = fitted(model, as_cohort({"backward": answers}, **declared))
    wanted = fitted(model, TRUE[["entry"]], heaping=None)
    assert wanted.heaping_ is None
    assert_allclose(model.predict(TIMES), wanted.predict(TIMES), atol=0.025)
    assert model.heaping_ == pytest.approx({s: np.mean(steps == s) for s in STEPS}, abs=0.025)


def log_posterior(p, answers, count):
    """A Weibull and the ordered logit, on a fine grid of true durations."""
    y = (np.arange(24_000) + 0.5) / 200
    density = np.exp(-((y / np.exp(p[1])) ** np.exp(p[0])) - p[1]) / special.gamma(
        1 + np.exp(-p[0])
    )
    six, twelve = (
        special.expit(p[2] * np.log(y / 6) - cut) * (y > step / 2)
        for cut, step in ((p[3], 6), (p[3] + np.exp(p[4]), 12))
    )
    ways = (
        (np.floor(y), 1 - six),
        (6 * np.round(y / 6), six - twelve),
        (12 * np.round(y / 12), twelve),
    )
    chance = sum(np.bincount(to.astype(int), density * own / 200, 121) for to, own in ways)
    prior = stats.norm([1.5, 1, 0.3], [1.5, 4, 1.5]).logpdf(p[2:]).sum()
    return count @ np.log(chance[answers]) + prior


def test_the_maximum_and_its_errors_are_those_of_a_direct_search():
    data = np.unique(ANSWERS.astype(int), return_counts=True)
    best = optimize.minimize(
        lambda p: -log_posterior(p, *data), [0.4, 2.8, 2, 0.3, 0.3], tol=1e-3
    ).x
    moves = 1e-3 * np.eye(5)
    hessian = [
        [
            sum(
                s * t * log_posterior(best + s * a + t * b, *data) for s in (1, -1) for t in (1, -1)
            )
            for b in moves
        ]
        for a in moves
    ]
    errors = np.sqrt(np.diag(np.linalg.inv(-np.array(hessian) / 4e-6)))[:2] * np.exp(best[:2])
    model = fitted(MODELS[2], COHORT)
    assert_allclose([model.params_["shape"], model.params_["scale"]], np.exp(best[:2]), rtol=2e-3)
    assert_allclose([model.std_errors_["shape"], model.std_errors_["scale"]], errors, rtol=5e-3)
    assert model.aic_ == pytest.approx(2 * (5 - model.log_likelihood_))
    assert model.score(COHORT) * 2000 == pytest.approx(model.log_likelihood_)


@pytest.mark.parametrize("model", MODELS[::2], ids=["kernel", "weibull"])
def test_the_bootstrap_follows_refits_of_the_heaping(model):
    model, options = fitted(model, COHORT[:600]), {"method": "percentile", "n_resamples": 12}
    if hasattr(model, "bandwidth_"):
        model.set_params(bandwidth=model.bandwidth_)
    stored = pickle.loads(pickle.dumps(model))
    own, again = (
        each.confidence_band(TIMES, **options, random_state=0) for each in (model, stored)
    )
    assert_allclose(own.replicates, again.replicates)
    refits = rs.bootstrap(model, COHORT[:600], times=TIMES, **options, random_state=0)
    assert_allclose(own.std_error, refits.std_error, rtol=0.5)
    assert model.summary(n_resamples=5).loc["heaped to 12", "estimate"] == model.heaping_[12]


@each_model
def test_units_counts_and_weights(model):
    wanted = fitted(model, COHORT)
    years = as_cohort({"backward": ANSWERS / 12}, resolution=1 / 12)
    assert_allclose(
        fitted(model, years, heaping=(0.5, 1)).predict(TIMES / 12), wanted.predict(TIMES), 1e-4
    )
    counted = COHORT.value_counts().rename("frequency").reset_index().assign(sampling_weight=3)
    assert fitted(model, counted).heaping_ == pytest.approx(wanted.heaping_, rel=1e-6)


@each_model
def test_answers_with_no_heaps_lose_nothing(model):
    cohort = as_cohort(np.floor(TRUE[["entry"]]), resolution=1)
    model = fitted(model, cohort)
    assert max(model.heaping_.values()) < 0.03
    assert_allclose(
        model.predict(TIMES), fitted(model, cohort, heaping=None).predict(TIMES), atol=0.01
    )


@extrapolating
@pytest.mark.parametrize(
    "model", [rs.ForwardRecurrenceSurvival(), MODELS[2]], ids=["kernel", "weibull"]
)
def test_forward_times_with_censoring(model):
    seen = TRUE["entry"] < 30
    cohort = as_cohort({"forward": np.where(seen, ANSWERS, 30), "event": seen}, resolution=1)
    wanted = fitted(model, {"forward": np.minimum(TRUE["entry"], 30), "event": seen}, heaping=None)
    assert_allclose(fitted(model, cohort).predict(TIMES[:2]), wanted.predict(TIMES[:2]), atol=0.02)


@pytest.mark.parametrize("sampling", ["conditional", "stationary"])
def test_heaped_onsets_with_follow_up(sampling):
    """Heaps blur the lifetimes, which lowers the shape unless they are allowed for."""
    true = make_recurrence_times(1500, stats.weibull_min(4, scale=20), random_state=0).cohort
    entry = heaped(true["entry"].to_numpy(), np.random.default_rng(1), otherwise=np.positive)[0]
    model, table = rs.ParametricSurvival(sampling=sampling), true[["forward"]].assign(entry=entry)
    with pytest.warns(DataWarning, match=r"heaping=\(6,\)"):
        ignored = model.fit(table).params_["shape"]
    wanted = model.fit(true).params_["shape"]
    assert abs(fitted(model, table).params_["shape"] - wanted) < min(0.1, (wanted - ignored) / 2)


def test_heaped_lifetimes():
    time = TRUTH.rvs(1500, random_state=0)
    answers, steps = heaped(time, np.random.default_rng(1))
    model = rs.ParametricSurvival(heaping=STEPS).fit(as_cohort({"time": answers}, resolution=1))
    assert model.params_ == pytest.approx(rs.ParametricSurvival().fit(time).params_, rel=0.02)
    assert model.heaping_[12] == pytest.approx(np.mean(steps == 12), abs=0.03)


@pytest.mark.parametrize(
    "model",
    [
        rs.AcceleratedFailureTime(**STATIONARY),
        rs.ProportionalHazards(**STATIONARY),
        rs.AcceleratedFailureTime("spline", smoothing=10, **STATIONARY),
    ],
    ids=["time", "hazard", "spline"],
)
def test_regressions(model):
    X = pd.DataFrame({"x": np.arange(800) % 2})
    true = TRUE["entry"][:800].to_numpy() * np.exp(0.5 * X["x"].to_numpy())
    answers, steps = heaped(true, np.random.default_rng(1))
    model = fitted(model, X, as_cohort({"backward": answers}, resolution=1))
    wanted = fitted(model, X, {"backward": true}, heaping=None)
    assert model.coef_ == pytest.approx(wanted.coef_, abs=wanted.std_errors_.item() / 2)
    assert model.std_errors_ == pytest.approx(wanted.std_errors_, rel=0.1)
    assert model.heaping_[12] == pytest.approx(np.mean(steps == 12), abs=0.04)


@each_model
def test_steps_must_suit_the_resolution(model):
    for steps in ((0.5, 1), 2.5):
        with pytest.raises(ValueError, match="come in steps of 1, so each step of `heaping`"):
            fitted(model, COHORT, heaping=steps)


@guessing
@each_model
def test_plain_heaps_are_told_of_by_their_steps(model):
    with pytest.warns(DataWarning, match=r"multiples of 6 and 12.*`heaping=\(6, 12\)`"):
        clone(model).fit(COHORT)


@each_model
def test_a_step_that_was_left_out_is_told_of(model):
    with pytest.warns(DataWarning, match=r"multiples of 6, .*`heaping=\(6, 12\)`"):
        fitted(model, COHORT, heaping=12)


@each_model
def test_heaps_alone_are_a_resolution(model):
    with pytest.raises(ValueError, match=r"resolution=6"):
        fitted(model, as_cohort({"backward": 6 * np.round(ANSWERS / 6)}, resolution=1))


def test_heaps_do_not_mislead_the_guess_of_the_rounding():
    with pytest.warns(DataWarning, match="rounded down to a step of 1. That is a guess"):
        assert fitted(MODELS[0], ANSWERS).rounding_ == "down"


def heaps_in(values):
    ones = np.ones(values.size)
    rows = Rows(
        time=values, event=ones > 0, entry=0 * ones, incident=ones < 0, weight=ones, count=ones
    )
    return find_heaps(values, values, rows, rows.event)


@pytest.mark.parametrize("steps", [[5], [5, 10], [7], [7, 30], [12]], ids=str)
def test_other_steps_are_named(steps):
    rng = np.random.default_rng(0)
    true, step = rng.exponential(3 * steps[-1], 3000), rng.choice([1, *steps], 3000)
    assert heaps_in(step * np.round(true / step)) == steps


@pytest.mark.parametrize("scale", [0.7, 3, 12, 200])
def test_smooth_counts_show_no_heaps(scale):
    rng = np.random.default_rng(0)
    for n in (30, 300, 30_000):
        for shape in (0.5, 1, 8):
            assert heaps_in(np.floor(scale * rng.weibull(shape, n))) == []
