"""Where the data cannot answer, the estimators say so; and their intervals stay usable."""

import numpy as np
import pandas as pd
import pytest
from cases import even_recurrence_times, extrapolating, unreliable
from numpy.testing import assert_allclose
from scipy import stats

import recsurv as rs
from recsurv import ReliabilityWarning, as_cohort
from recsurv.datasets import make_prevalent_cohort, make_recurrence_times, make_regression_cohort

STATIONARY = {"sampling": "stationary"}
RECURRENCE = [
    rs.BackwardRecurrenceSurvival(),
    rs.SplineSurvival(**STATIONARY),
    rs.ParametricSurvival(**STATIONARY),
]
each_model = pytest.mark.parametrize("model", RECURRENCE, ids=lambda model: type(model).__name__)
STEEP = stats.weibull_min(0.5)  # its median is 0.48, and its 90th percentile 5.3
INSIDE = "inside the first rounding interval, from 0 to 1"


@each_model
@pytest.mark.filterwarnings("ignore:The data near zero leave the curve open")
def test_a_median_inside_the_first_rounding_interval(model):
    backward = np.floor(make_recurrence_times(1000, STEEP, random_state=0).cohort[["entry"]])
    model.fit(as_cohort(backward, resolution=1))
    for ask in (lambda: model.median_, lambda: model.confidence_interval("median", n_resamples=20)):
        with pytest.warns(ReliabilityWarning, match=INSIDE):
            ask()
    assert model.quantile(0.9) > 1
    notes = model.summary(n_resamples=20)["note"]
    assert notes["median"] == "inside the first rounding interval" and not notes["upper quartile"]


@pytest.mark.parametrize("kind", [rs.KaplanMeier, rs.LyndenBellKDE, rs.Turnbull])
def test_the_same_for_lifetimes(kind):
    time = np.floor(STEEP.rvs(300, random_state=0))
    model = kind().fit(as_cohort({"time": time}, resolution=1))
    with pytest.warns(ReliabilityWarning, match=INSIDE):
        model.quantile(0.25)
    assert model.quantile(0.9) > 1


def test_the_same_for_a_subject():
    time, X = np.floor(STEEP.rvs(300, random_state=0)), np.arange(300)[:, None] % 2
    model = rs.AcceleratedFailureTime().fit(X, as_cohort({"time": time}, resolution=1))
    with pytest.warns(ReliabilityWarning, match=INSIDE):
        model.predict([[0]])


def test_an_interval_that_reaches_into_it():
    backward = make_recurrence_times(300, stats.weibull_min(0.5, scale=4), random_state=0).cohort
    model = RECURRENCE[2].fit(as_cohort(np.floor(backward[["entry"]]), resolution=1))
    p = 1 - model.predict(1.1).item()
    with pytest.warns(ReliabilityWarning, match=f"may lie {INSIDE}"):
        model.confidence_interval("quantile", p=p)


@pytest.mark.filterwarnings("ignore:Too few observations")
@each_model
@pytest.mark.parametrize("resolution", [None, 1])
def test_counts_that_rise_from_zero(model, resolution):
    """Half of those under two months are missed, which is 4% of the sample."""
    backward = even_recurrence_times(stats.expon(scale=24), 3000)
    backward = backward[(backward > 2) | (np.arange(3000) % 2 == 0)]
    table = {"backward": np.floor(backward) if resolution else backward}
    with pytest.warns(ReliabilityWarning, match="counts rise from zero.*constant onset rate"):
        model.fit(as_cohort(table, resolution=resolution))


@pytest.mark.parametrize("rounder", [np.positive, np.round], ids=["exact", "nearest"])
def test_level_counts_do_not(rounder):
    """A level density is the least favourable case."""
    rng, declared = np.random.default_rng(0), {"resolution": 1, "rounding": "nearest"}
    for n in (200, 1000, 20_000) * 3:
        table = {"backward": rounder(rng.uniform(0, 40, n))}
        cohort = as_cohort(table, **declared) if rounder is np.round else table
        assert rs.BackwardRecurrenceSurvival().fit(cohort).predict(20) > 0.7


@unreliable
@extrapolating
def test_no_band_for_a_survival_curve_rises(case):
    model, times = (
        case.fitted(150),
        np.random.default_rng(0).permutation(np.geomspace(0.01, 14, 40)),
    )
    classical = case.name in ("kaplan-meier", "nelson-aalen")
    for kind in ("simultaneous", "pointwise")[: 2 - classical]:
        band = model.confidence_band(
            times, curve="survival", kind=kind, n_resamples=20, random_state=0
        )
        table = band.to_frame().sort_values("time")
        assert (table[["lower", "upper"]].diff()[1:] <= 0).all(axis=None)
        assert table["estimate"].between(table["lower"] - 1e-9, table["upper"] + 1e-9).all()


@extrapolating
def test_nor_does_a_subjects():
    cohort = make_regression_cohort(80, follow_up=3, random_state=0).cohort
    model = rs.ProportionalHazards("spline").fit(cohort[["x0"]], cohort)
    band = model.confidence_band(pd.DataFrame({"x0": [-1, 1]}), np.geomspace(0.001, 50, 40))
    assert np.all(np.diff([band.lower, band.upper]) <= 0) and np.all(band.lower[:, 0] > 0.95)


@extrapolating
def test_a_splines_interval_at_one_time_does_not_depend_on_the_others():
    model = rs.SplineSurvival().fit(stats.gamma(8).rvs(60, random_state=0))
    times = np.array([0.1, 1, 3, 8, 20, 40])
    together, apart = model.confidence_band(times), [model.confidence_band([t]) for t in times]
    assert_allclose(together.lower, [each.lower.item() for each in apart], atol=1e-6)
    assert_allclose(together.upper, [each.upper.item() for each in apart], atol=1e-6)
    # With no event among 60 subjects, the exact binomial bound is 0.94.
    assert 0.9 < together.lower[1] < 1


@pytest.mark.parametrize("name", ["forward", "lynden-bell"])
def test_a_kernels_quantile_interval_is_where_its_band_crosses(name):
    kind = rs.ForwardRecurrenceSurvival if name == "forward" else rs.LyndenBellKDE
    model = kind().fit(make_recurrence_times(400, random_state=0).cohort)
    options = {"n_resamples": 200, "random_state": 0}
    interval = model.confidence_interval("median", **options)
    band = model.confidence_band([interval.lower, interval.upper], curve="survival", **options)
    assert_allclose([band.lower[0], band.upper[1]], 0.5, atol=3e-3)


def test_the_band_of_a_deconvolved_density_reaches_zero_between_two_modes():
    truth, error = stats.dweibull(2.5, 3.5, 1), stats.laplace(scale=0.2)
    cohort = make_prevalent_cohort(500, truth, error=error, random_state=0).cohort
    band = (
        rs.DeconvolvedKDE(error).fit(cohort).confidence_band([3.5], n_resamples=30, random_state=0)
    )
    assert band.lower == 0 < band.estimate
