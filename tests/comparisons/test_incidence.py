"""The rate of onsets from the number of prevalent cases."""

import numpy as np
import pandas as pd
import pytest
from cases import unreliable
from numpy.testing import assert_allclose
from scipy import stats

import recsurv as rs
from recsurv.exceptions import CoverageWarning

LIFETIME, RATE = stats.weibull_min(1.5, scale=2), 3000


def register(growth=0.0, span=25, seed=0):
    """Every prevalent case, where onsets now come at `RATE`. Follow-up lasts three years."""
    rng = np.random.default_rng(seed)
    highest = max(1, np.exp(-growth * span))
    entry = rng.uniform(0, span, round(RATE * span * highest))
    entry = entry[rng.random(entry.size) < np.exp(-growth * entry) / highest]
    time = LIFETIME.rvs(entry.size, random_state=rng)
    cohort = pd.DataFrame(
        {"entry": entry, "time": np.minimum(time, entry + 3), "event": time < entry + 3}
    )
    return cohort[entry < time]


def stationary(**arguments):
    return rs.ParametricSurvival(sampling="stationary", **arguments)


def test_the_exponential_by_hand():
    """The log of the mean of n backward times has the variance 1 / n."""
    model = stationary(family="exponential").fit({"backward": [1, 2, 3, 6]})
    for arguments, rate, variance in [
        ({}, 200, 1 / 600),
        ({"prevalent_std_error": 60}, 200, 0.01),
        ({"prevalent_std_error": 0}, 200, 0),
        ({"population": 1000}, 0.5, 1 / 600 + 1 / 400),
    ]:
        found, error = rs.incidence(model, 600, **arguments), np.sqrt(0.25 + variance)
        wanted = rate * np.exp(1.959964 * error * np.array([0, -1, 1]))
        assert_allclose([found.estimate, found.lower, found.upper], wanted, rtol=1e-5)
        assert found.std_error == pytest.approx(rate * error, rel=1e-5)


@unreliable
@pytest.mark.parametrize("start", [None, 1])
@pytest.mark.parametrize("growth", [0, 0.3, -0.1])
@pytest.mark.parametrize(
    "model",
    [
        stationary(),
        rs.BackwardRecurrenceSurvival(),
        rs.ForwardRecurrenceSurvival(),
        rs.LyndenBellKDE(),
        rs.KaplanMeier(),
    ],
    ids=lambda model: type(model).__name__,
)
def test_the_true_rate_is_found(model, growth, start):
    cohort, assumes = register(growth), "onset_growth" in model.get_params()
    model.set_params(start=start, **{"onset_growth": growth} if assumes else {})
    found = rs.incidence(model.fit(cohort), len(cohort), onset_growth=growth, n_resamples=20)
    assert abs(found.estimate - RATE * LIFETIME.sf(start or 0)) < 3 * found.std_error < RATE / 4
    assert found.lower < found.estimate < found.upper


@unreliable
@pytest.mark.parametrize("model", [stationary(), rs.LengthBiasedNPMLE()], ids=repr)
def test_an_estimated_growth_adds_its_error(model):
    cohort = register(0.3).iloc[:300]
    model.set_params(onset_growth="estimate").fit(cohort)
    found = rs.incidence(model, 1000, prevalent_std_error=0, method="percentile", n_resamples=3)
    assert np.ptp(found.replicates) > 0
    model.set_params(onset_growth=model.onset_growth_).fit(cohort)
    known = rs.incidence(model, 1000, prevalent_std_error=0, method="percentile", n_resamples=3)
    assert found.estimate == pytest.approx(known.estimate, rel=1e-4)
    assert not np.allclose(found.replicates, known.replicates, rtol=1e-3)


@unreliable
def test_known_onsets_and_rounded_times():
    cohort = register(span=2)
    model = stationary(entry_distribution=stats.uniform(0, 2)).fit(cohort)
    assert rs.incidence(model, len(cohort)).estimate == pytest.approx(RATE, rel=0.03)
    years = rs.as_cohort(
        {"entry": (2 * register()["entry"]).round() / 2}, resolution=0.5, rounding="nearest"
    )
    model = rs.BackwardRecurrenceSurvival(start=1).fit(years)
    found = rs.incidence(model, len(years), n_resamples=5)
    assert found.estimate == pytest.approx(RATE * LIFETIME.sf(1), rel=0.06)


def test_a_regression_gives_the_mean_of_inverse_means():
    cohort = register().iloc[:400]
    X = np.random.default_rng(0).normal(np.log(cohort[["time"]]), 2)
    model = rs.Standardized(rs.AcceleratedFailureTime(sampling="stationary")).fit(X, cohort)
    wanted = 500 * np.mean(1 / model.estimator_.remaining_life(X, 0))
    assert_allclose([rs.incidence(own, 500).estimate for own in (model, model.estimator_)], wanted)


@unreliable
def test_what_is_refused():
    cohort = register().iloc[:200]
    model, grouped = stationary().fit(cohort), cohort.assign(arm=["a", "b"] * 100)
    cured = pd.DataFrame({"time": [*cohort["time"], *[50] * 100], "event": [1] * 200 + [0] * 100})
    for fit, arguments, message in [
        (model, {"prevalent": 0}, "`prevalent`"),
        (model, {"population": 10}, "`population`"),
        (model, {"prevalent_std_error": -1}, "`prevalent_std_error`"),
        (model, {"onset_growth": 0.1}, "Fit it again"),
        (rs.Stratified(model, "arm").fit(grouped), {}, "each group"),
        (rs.KaplanMeier(start=1).fit(cohort["time"]), {}, "how many of the prevalent"),
        (rs.ParametricSurvival(cure=True).fit(cured), {}, "infinite"),
        (rs.ParametricSurvival("lognormal").fit(cohort), {"onset_growth": -0.2}, "too fast"),
    ]:
        with pytest.raises(ValueError, match=message):
            rs.incidence(fit, **{"prevalent": 100} | arguments)
    with pytest.warns(CoverageWarning, match="is no count"):
        rs.incidence(model, 0.02, population=1)
