"""What must hold for every estimator on any sample."""

import numpy as np
import pytest
from cases import KERNEL_CASES, TIMES, extrapolating, guessing, rounded, scaled, unreliable
from numpy.testing import assert_allclose, assert_array_equal
from scipy.integrate import cumulative_trapezoid

pytestmark = [unreliable, extrapolating]


def fingerprint(model, scale=1):
    band = model.confidence_band(TIMES * scale, curve="survival", n_resamples=3, random_state=0)
    parts = [np.array([model.mean_, model.median_]) / scale, band.estimate, band.lower]
    if hasattr(model, "bandwidth_"):
        parts += [[model.bandwidth_ / scale], model.predict_density(TIMES * scale) * scale]
    return np.concatenate(parts)


@pytest.mark.parametrize("step", [None, 0.5], ids=["exact", "tied"])
@guessing
def test_units(case, step):
    cohort = case.cohort(150, seed=1)
    cohort = rounded(cohort, step) if step else cohort
    model = case.model().fit(cohort)
    wanted, scores = fingerprint(model), model.score_samples(cohort)
    per_event = cohort["event"] if case.duration != "entry" else 1
    for factor in [1e-6] if step else [3e9]:
        other = case.model(factor).fit(scaled(cohort, factor))
        assert_allclose(fingerprint(other, factor), wanted, rtol=1e-4, atol=1e-5)
        shift = other.score_samples(scaled(cohort, factor)) - scores
        assert_allclose(shift, -np.log(factor) * per_event, atol=1e-3)


@pytest.mark.parametrize(
    "rule", ["cv", "devroye", "plugin", "scott"]
)  # `test_units` has the default
def test_every_rule_follows_the_unit(smoother, rule):
    cohort = smoother.cohort(100)
    small, large = (
        smoother.model(k, bandwidth=rule).fit(scaled(cohort, k)).bandwidth_ for k in (1, 365)
    )
    assert large == pytest.approx(365 * small, rel=1e-4)


@pytest.mark.parametrize("rule", ["cv", "plugin"])  # the contract has the default
def test_counts_against_repeats(smoother, rule):
    cohort, counts = smoother.cohort(40), np.random.default_rng(0).integers(0, 4, 40)
    wanted = fingerprint(
        smoother.model(bandwidth=rule).fit(cohort.loc[cohort.index.repeat(counts)])
    )
    assert_array_equal(
        fingerprint(smoother.model(bandwidth=rule).fit(cohort, sample_weight=counts)), wanted
    )


def test_sampling_weights_move_the_estimate_as_frequencies_do(case):
    cohort = case.cohort()
    plain = case.fitted()
    weights = np.where(cohort[case.duration] > 2, 3, 1)
    fixed = {"bandwidth": 0.6, "boundary": "reflect"}
    fixed = {name: fixed[name] for name in fixed.keys() & plain.get_params()}
    surveyed = case.model(**fixed).fit(cohort.assign(sampling_weight=weights))
    counted = case.model(**fixed).fit(cohort.assign(frequency=weights))
    assert_allclose(surveyed.predict_survival(TIMES), counted.predict_survival(TIMES), atol=0.01)
    assert surveyed.median_ > plain.median_


def test_frequencies_narrow_the_intervals(case):
    cohort, method = case.cohort(100), "percentile" if case in KERNEL_CASES else "auto"
    errors = [
        case.held(0.8)
        .fit(cohort.assign(**{kind: 100}))
        .confidence_band([2.5], method=method, n_resamples=30, random_state=0)
        .std_error
        for kind in ("sampling_weight", "frequency")
    ]
    assert 5 < errors[0] / errors[1] < 20


@pytest.mark.parametrize(
    ("kernel", "n", "seed"),
    [("gaussian", 8, 0), ("box", 8, 0), ("epanechnikov", 30, 1), ("biweight", 400, 2)],
)
def test_curves_are_valid(smoother, kernel, n, seed):
    model = smoother.model(kernel=kernel).fit(smoother.cohort(n, seed))
    times = np.linspace(0, 40, 2001)
    survival, density = model.predict_survival(times), model.predict_density(times)
    assert survival[0] == 1
    assert np.all(np.diff(survival) <= 1e-12) and survival[-1] >= 0
    assert np.all(density >= 0) and np.all(np.isfinite(density))
    assert np.all(model.predict_hazard(times) >= 0)
    assert_array_equal(model.predict_survival([-1, -np.inf]), 1)
    assert_array_equal(model.predict_density([-1, np.inf]), 0)
    assert np.all(np.diff(model.quantile(np.linspace(0, 0.99, 50))) >= 0)


def test_the_curves_agree_with_each_other(smoother):
    model = smoother.fitted(1000)
    times = np.linspace(1, 6, 5001)
    survival, density = model.predict_survival(times), model.predict_density(times)
    assert_allclose(cumulative_trapezoid(density, times), survival[0] - survival[1:], atol=1e-4)
    assert_allclose(model.predict_hazard(times), density / survival)
    assert_allclose(model.predict_cumulative_hazard(times), -np.log(survival))
    areas = model.restricted_mean(times[1:]) - model.restricted_mean(1)
    assert_allclose(areas, cumulative_trapezoid(survival, times), atol=1e-6)
    assert_allclose(model.predict_survival(model.quantile([0.25, 0.5, 0.9])), [0.75, 0.5, 0.1])
    assert model.median_ == model.quantile(0.5)
    assert model.remaining_life(0) == pytest.approx(model.mean_, rel=1e-4)
    assert model.remaining_life(1) == pytest.approx(
        (model.mean_ - model.restricted_mean(1)) / survival[0], rel=1e-4
    )
    assert_allclose(model.predict_survival([0, 1, 6], given=1), [1, 1, survival[-1] / survival[0]])
