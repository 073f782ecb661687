"""Censoring times that were rounded like the events."""

import pickle

import numpy as np
import pandas as pd
import pytest
from cases import extrapolating
from numpy.testing import assert_allclose
from scipy import integrate, stats

import recsurv as rs

ROUND = {"down": np.floor, "nearest": np.round, "up": np.ceil}


def whole_years(shape, censoring, rounding, prevalent=False, n=100_000):
    """Weibull lifetimes with a median of 2, as a frequency table."""
    rng, scale = np.random.default_rng(0), 2 / np.log(2) ** (1 / shape)
    time = stats.gengamma(1 + prevalent / shape, shape, scale=scale).rvs(n, random_state=rng)
    entry, limit = prevalent * time * rng.random(n), censoring(rng, n)
    forward = ROUND[rounding](np.minimum(time - entry, limit))
    columns = (
        {"entry": ROUND[rounding](entry), "forward": forward} if prevalent else {"time": forward}
    )
    table = pd.DataFrame(columns | {"event": time - entry < limit}).value_counts()
    return rs.as_cohort(table.rename("frequency").reset_index(), resolution=1, rounding=rounding)


@pytest.mark.parametrize("rounding", ROUND)
@pytest.mark.parametrize("prevalent", [False, True])
@pytest.mark.parametrize("shape", [0.8, 2])
@pytest.mark.parametrize(
    "censoring", [lambda rng, n: rng.uniform(0, 4, n), lambda rng, n: rng.exponential(2.8, n)]
)
def test_half_censored_in_whole_years(censoring, shape, prevalent, rounding):
    model = rs.ParametricSurvival().fit(whole_years(shape, censoring, rounding, prevalent))
    assert model.predict(2) == pytest.approx(0.5, abs=0.01)


@extrapolating
@pytest.mark.parametrize(
    ("rounding", "end"), [("down", 3), ("down", 2.9), ("nearest", 2), ("nearest", 2.4), ("up", 3)]
)
def test_a_study_that_ends_for_everyone_at_once(rounding, end):
    cohort = whole_years(2, lambda _, n: np.full(n, end), rounding)
    model = rs.ParametricSurvival().fit(cohort)
    assert model.predict(2) == pytest.approx(0.5, abs=0.01)
    if rounding != "nearest" and end == 3:  # that time is known, so nothing moves
        by_hand = rs.ParametricSurvival().fit(cohort.drop(columns="rounding_step"))
        assert model.log_likelihood_ == pytest.approx(by_hand.log_likelihood_, rel=1e-12)


def test_the_spline_and_the_regressions():
    cohort = whole_years(1.5, lambda rng, n: rng.uniform(0, 4.4, n), "down")
    assert rs.SplineSurvival().fit(cohort).predict(2) == pytest.approx(0.5, abs=0.01)
    twice, arm = pd.concat([cohort] * 2, ignore_index=True), np.repeat([[0], [1]], len(cohort), 0)
    for model in (rs.AcceleratedFailureTime(), rs.ProportionalHazards()):
        assert_allclose(model.fit(arm, twice).predict_survival([[0], [1]], [2]), 0.5, atol=0.01)


def test_the_likelihood_against_its_integrals():
    """The first year has 100 at risk, 20 events and 30 censorings; the second ends the study."""
    table = {"time": [0, 0, 1, 1], "event": [1, 0, 1, 0], "frequency": [20, 30, 25, 25]}
    cohort = rs.as_cohort(table, resolution=1)
    model = pickle.loads(pickle.dumps(rs.ParametricSurvival("exponential").fit(cohort)))
    lifetime, chance = model.distribution_, 1 - 0.5 ** (30 / 50)
    seen = integrate.quad(lambda t: lifetime.pdf(t) * (1 - chance * t), 0, 1)[0]
    lost = integrate.quad(lifetime.sf, 0, 1)[0]
    assert_allclose(model.score_samples(cohort[:2]), np.log([seen, lost]), atol=1e-4)
    assert model.score(cohort) * 100 == pytest.approx(model.log_likelihood_)


def test_incident_times_beside_prevalent_forward_times():
    parts = [
        whole_years(1.5, lambda rng, n: rng.uniform(0, 4, n), "down", kind)
        for kind in (False, True)
    ]
    cohort = pd.concat(
        [part.assign(prevalent=bool(k)) for k, part in enumerate(parts)], ignore_index=True
    )
    assert rs.ParametricSurvival().fit(cohort).predict(2) == pytest.approx(0.5, abs=0.01)


def test_length_biased_totals_and_a_third_duration():
    rng, scale = np.random.default_rng(0), 2 / np.log(2) ** (1 / 1.5)
    time = stats.gengamma(1 + 1 / 1.5, 1.5, scale=scale).rvs(50_000, random_state=rng)
    entry, limit = time * rng.random(time.size), rng.uniform(0, 3, time.size)
    table = pd.DataFrame({"entry": entry, "time": np.minimum(time, entry + limit)}) // 1
    table["event"] = time < entry + limit
    model = rs.ParametricSurvival(sampling="stationary")
    totals = rs.as_cohort(table.drop(columns="entry"), resolution=1)
    assert model.fit(totals).predict(2) == pytest.approx(0.5, abs=0.01)
    with pytest.warns(rs.DataWarning, match="only the two that were recorded"):
        model.fit(rs.as_cohort(table.eval("forward = time - entry"), resolution=1))
