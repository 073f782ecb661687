"""The curves before the first entry, far out in the tail, and for very many subjects."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from cases import extrapolating, unreliable
from numpy.testing import assert_allclose
from scipy import integrate, stats

from recsurv import (
    AcceleratedFailureTime,
    ExtrapolationWarning,
    KaplanMeier,
    LengthBiasedNPMLE,
    LyndenBellKDE,
    ParametricSurvival,
    ProportionalHazards,
    SplineSurvival,
    Stratified,
    predict_survival,
)


def quantiles(distribution, n=60):
    return distribution.ppf((np.arange(n) + 0.5) / n)


LATE = pd.DataFrame({"entry": 60, "time": quantiles(stats.truncweibull_min(6, 0.75, 9, scale=80))})
X = pd.DataFrame({"x": np.arange(60) % 2})


@pytest.mark.parametrize("start", [60, 75, 103])
def test_start_gives_the_conditional_distribution(start):
    model = ParametricSurvival(start=start).fit(LATE)
    whole, times = model.distribution_, start + np.array([-5.0, 1, 5, 20])
    left = whole.sf(start)
    assert model.params_ == ParametricSurvival().fit(LATE).params_
    assert_allclose(model.predict(times), np.minimum(whole.sf(times) / left, 1))
    assert_allclose(model.predict_density(times), whole.pdf(times) / left * (times > start))
    assert_allclose(model.quantile([0.1, 0.5]), whole.isf(left * np.array([0.9, 0.5])))
    areas = [
        start + integrate.quad(whole.sf, start, end, epsabs=0)[0] / left for end in (start + 5, 300)
    ]
    assert_allclose([model.restricted_mean(start + 5), model.mean_], areas, rtol=1e-7)
    assert model.remaining_life(30) == pytest.approx(model.mean_ - 30)
    band = model.confidence_band()
    assert (band.times[0], band.lower[0], band.upper[0]) == (start, 1, 1)
    assert model.summary().loc["start", "estimate"] == start


@unreliable
@extrapolating
@pytest.mark.parametrize("tail", ["model", "exponential"])
def test_start_on_a_spline(tail):
    cohort = LATE.assign(time=LATE["time"].clip(upper=90), event=LATE["time"] < 90)
    wanted = SplineSurvival(smoothing=1).fit(cohort).predict_survival([70, 85], given=65)
    model = SplineSurvival(smoothing=1, start=65, tail=tail).fit(cohort)
    assert_allclose(model.predict([30, 70, 85]), [1, *wanted], atol=1e-6)
    with pytest.raises(ValueError, match="outlast `start=90`"):
        model.set_params(start=90).fit(cohort)


@pytest.mark.parametrize("kind", [AcceleratedFailureTime, ProportionalHazards])
def test_a_regression_before_the_first_entry(kind):
    whole, model, new = kind("gamma").fit(X, LATE), kind("gamma", start=60).fit(X, LATE), X[:2]
    for ask in (
        whole.predict_survival,
        whole.predict_hazard,
        whole.remaining_life,
        whole.confidence_band,
    ):
        with pytest.warns(ExtrapolationWarning, match="Nobody enters before time 60") as caught:
            ask(new, [30, 70])
        assert len(caught) == 1
    with pytest.warns(ExtrapolationWarning, match="this quantile"):
        whole.quantile(new, 0.001)
    wanted, band = (
        whole.confidence_band(new, [70, 80], given=60),
        model.confidence_band(new, [70, 80]),
    )
    assert_allclose([band.estimate, band.lower], [wanted.estimate, wanted.lower])
    assert_allclose(whole.predict_survival(new, model.predict(new)[:, np.newaxis], given=60), 0.5)
    assert whole.confidence_band(new).times[0] == 60


def test_a_mean_that_may_be_infinite():
    times = quantiles(stats.fisk(1.15))
    model = ParametricSurvival("loglogistic").fit(times)
    assert model.summary().loc["mean", "upper"] == np.inf
    # The mean's interval is open exactly where that of the shape holds 1.
    level = (
        2
        * stats.norm.cdf(
            np.log(model.params_["shape"]) * model.params_["shape"] / model.std_errors_["shape"]
        )
        - 1
    )
    uppers = [
        model.confidence_interval("mean", confidence_level=level + e).upper for e in (-1e-3, 1e-3)
    ]
    assert np.isinf(uppers).tolist() == [False, True]
    assert (
        ParametricSurvival("generalized_gamma")
        .fit(quantiles(stats.invweibull(1.3)))
        .confidence_interval("mean")
        .upper
        == np.inf
    )
    assert (
        ParametricSurvival("generalized_gamma")
        .fit(quantiles(stats.lognorm(1)))
        .confidence_interval("mean")
        .upper
        < 4
    )
    for kind in (AcceleratedFailureTime, ProportionalHazards):
        fitted = kind("loglogistic").fit(X, times)
        assert np.isinf(fitted.confidence_interval(X[:2], "mean").upper).all()
        assert np.isinf(fitted.confidence_band(X[:2], [1], curve="remaining_life").upper).all()


@pytest.mark.parametrize("at", [22.0, 25.0, 60.0, 200.0])
def test_remaining_life_where_survival_underflows(at):
    times = quantiles(stats.weibull_min(8, scale=10))
    model = ParametricSurvival().fit(times)
    shape, scale = model.params_.values()
    hazard, width = (at / scale) ** shape, scale / shape * (at / scale) ** (1 - shape)

    def survival(s):
        return np.exp(-hazard * np.expm1(shape * np.log1p(s / at)))

    wanted = integrate.quad(survival, 0, 50 * width, epsabs=0)[0]
    assert model.remaining_life(at) == pytest.approx(wanted, rel=1e-6)
    assert model.predict_survival(at + width, given=at) == pytest.approx(survival(width), rel=1e-3)
    assert predict_survival(model, [0], [at + width], given=at) == pytest.approx(
        survival(width), rel=1e-3
    )
    twice = ProportionalHazards().fit({"x": [0] * 60 + [1] * 60}, np.tile(times, 2))
    assert twice.remaining_life({"x": [1]}, at) == pytest.approx(wanted, rel=1e-5)


@extrapolating
@pytest.mark.parametrize("kind", [KaplanMeier, LyndenBellKDE, LengthBiasedNPMLE])
def test_an_exponential_tail_never_runs_out(kind):
    model = kind(tail="exponential").fit([1, 2, 3, 4, 5, 6], [1, 1, 1, 0, 1, 0])
    life = model.remaining_life(20)
    assert model.remaining_life(1e5) == pytest.approx(life)
    assert model.predict_survival(1e5 + life, given=1e5) == pytest.approx(np.exp(-1))


@extrapolating
@pytest.mark.parametrize("name", ["regression", "one curve", "groups"])
def test_many_subjects_take_little_more_memory_than_the_answer(name):
    rows = pd.DataFrame({"x": np.arange(12_000) % 2, "time": 1 + np.arange(12_000) % 7})
    model, new = {
        "regression": (AcceleratedFailureTime().fit(rows[["x"]], rows["time"]), rows[["x"]]),
        "one curve": (KaplanMeier().fit(rows), rows),
        "groups": (Stratified(KaplanMeier(), "x").fit(rows), rows),
    }[name]
    times, given = np.linspace(0, 6, 500), np.arange(12_000) / 4000
    tracemalloc.start()
    survival = predict_survival(model, new, times, given)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1.5 * survival.nbytes
    assert_allclose(survival[-2:], predict_survival(model, new[-2:], times, given[-2:]))
    with pytest.raises(ValueError, match="limit of 500,000,000"):
        predict_survival(model, new, np.ones(50_000))


def test_left_censoring_written_as_minus_infinity():
    """R's survreg gives 1.392567 and 0.770309."""
    rows = {
        "time_lower": [-np.inf, -np.inf, 2, 3, 5, 6, 8],
        "time_upper": [2, 4, 5, 3, 9, np.inf, 12],
    }
    found = ParametricSurvival("lognormal").fit(rows).params_
    assert_allclose(list(found.values()), [1.392567, 0.770309], atol=1e-6)


def test_messages_name_what_is_wrong():
    with pytest.raises(ValueError, match="`forward` is missing in row 1"):
        LengthBiasedNPMLE().fit({"entry": [1, 2], "forward": [1, None]})
    for times in ([1], np.arange(1000)):
        for n_resamples in (10**9, 10**6)[: len(times)]:
            with pytest.raises(ValueError, match="n_resamples"):
                KaplanMeier().fit([1, 2]).confidence_band(
                    times, method="percentile", n_resamples=n_resamples
                )
