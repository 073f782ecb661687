"""Each subject's curve, and its intervals."""

import numpy as np
import pandas as pd
import pytest
from cases import extrapolating
from matplotlib import pyplot
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, special, stats

from recsurv import AcceleratedFailureTime, ExtrapolationWarning, ProportionalHazards
from recsurv.datasets import make_regression_cohort

COHORT = make_regression_cohort(300, stats.gamma(3), random_state=0).cohort
X = COHORT[["x0", "x1"]]
NEW = pd.DataFrame({"x0": [-4.0, 0, 0.3, 3], "x1": [1, 0, 1, 0]}, index=list("abcd"))
TIMES = np.array([0.3, 1, 2.5, 4])
both = pytest.mark.parametrize("kind", [AcceleratedFailureTime, ProportionalHazards])


@pytest.fixture(
    scope="module",
    params=[
        (kind, family)
        for kind in (AcceleratedFailureTime, ProportionalHazards)
        for family in ("weibull", "gamma", "lognormal", "spline")
    ],
    ids=lambda pair: f"{pair[0].__name__}-{pair[1]}",
)
def model(request):
    kind, family = request.param
    return kind(family).fit(X, COHORT)


@both
@pytest.mark.parametrize(
    ("family", "freeze"),
    [("gamma", stats.gamma), ("loglogistic", stats.fisk), ("weibull", stats.weibull_min)],
)
def test_curves_are_those_of_scipy(kind, family, freeze):
    model = kind(family).fit(X, COHORT)
    distribution = freeze(model.params_["shape"], scale=model.params_["scale"])
    ratio = np.exp((NEW.to_numpy() - model.reference_) @ model.coef_)[:, np.newaxis]
    pace, power = (1, ratio) if kind is ProportionalHazards else (1 / ratio, 1)
    survival, at = distribution.sf(pace * TIMES) ** power, pace * TIMES
    hazard = pace * power * distribution.pdf(at) / distribution.sf(at)
    assert_allclose(model.predict_survival(NEW, TIMES), survival, rtol=1e-5)
    assert_allclose(model.predict_cumulative_hazard(NEW, TIMES), -np.log(survival), rtol=1e-5)
    assert_allclose(model.predict_hazard(NEW, TIMES), hazard, rtol=1e-5)
    assert_allclose(model.predict_density(NEW, TIMES), hazard * survival, rtol=1e-5)


def test_quantiles_invert_the_survival(model):
    p = np.array([1e-6, 0.1, 0.5, 0.999])
    survival = model.predict_survival(NEW, model.quantile(NEW, p))
    assert_allclose(survival, np.tile(1 - p, (4, 1)), rtol=1e-8)
    assert_array_equal(model.predict(NEW), model.quantile(NEW, 0.5))
    assert_array_equal(model.quantile(NEW, [0, 1]), [[0, np.inf]] * 4)


def test_areas_are_those_of_the_survival(model):
    ends = np.log(model.quantile(NEW, [1e-12, 1 - 1e-15]))
    for k, (first, last) in enumerate(ends):

        def area(low, high, k=k):
            x = np.linspace(low, high, 2001)
            return integrate.simpson(
                np.exp(x) * model.predict_survival(NEW[k : k + 1], np.exp(x))[0], x=x
            )

        alive = model.predict_survival(NEW, 1)[k, 0]
        wanted = [np.exp(first) + area(first, last), area(0, last) / alive]
        assert_allclose(model.remaining_life(NEW, [0, 1])[k], wanted, rtol=1e-5)
        wanted = [0, np.exp(first) + area(first, np.log(2))]
        assert_allclose(model.restricted_mean(NEW, [0, 2])[k], wanted, rtol=1e-5)


def test_a_mean_is_infinite_only_for_those_whose_tail_is_heavy_enough():
    model = ProportionalHazards("loglogistic").fit(X, COHORT)
    shape, scale = model.params_.values()
    ratio = np.array([0.7, 0.95, 1.2, 1.5, 8]) / shape
    subjects = model.reference_ + np.outer(np.log(ratio), [1 / model.coef_[0], 0])
    means = model.remaining_life(pd.DataFrame(subjects, columns=X.columns), 0)
    assert np.isinf(means[:2]).all()
    wanted = scale / shape * special.beta(1 / shape, ratio[2:] - 1 / shape)
    assert_allclose(means[2:], wanted, rtol=1e-6)


def test_conditional_survival_and_times_of_each_subject(model):
    given = np.array([0, 0.5, 2, 3])
    survived = model.predict_survival(NEW, given[:, np.newaxis])
    wanted = np.minimum(model.predict_survival(NEW, TIMES) / survived, 1)
    assert_allclose(model.predict_survival(NEW, TIMES, given=given), wanted, rtol=1e-9)
    assert_allclose(model.predict_survival(NEW, TIMES, given=2)[2], wanted[2], rtol=1e-9)
    own = model.remaining_life(NEW, given[:, np.newaxis])[:, 0]
    assert_allclose(own, np.diag(model.remaining_life(NEW, given)), rtol=1e-7)


def test_shapes_and_the_ends_of_time(model):
    assert model.predict_survival(NEW, 2).shape == (4, 1)
    assert model.predict_survival(NEW, []).shape == (4, 0)
    assert model.remaining_life(NEW, 2).shape == model.restricted_mean(NEW, 2).shape == (4,)
    assert_array_equal(model.predict_survival(NEW, [-1, 0, np.inf]), [[1, 1, 0]] * 4)
    far = model.predict_survival(NEW * 1e3, TIMES)
    assert np.all((far >= 0) & (far <= 1))


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda model: model.predict_survival(NEW, TIMES, given=[1, 2]), "each of the 4 subjects"),
        (lambda model: model.predict_survival(NEW, np.ones((3, 1))), "each of the 4 subjects"),
        (lambda model: model.predict_survival(NEW, [np.nan]), "missing"),
        (lambda model: model.quantile(NEW, 50), "between 0 and 1"),
        (lambda model: model.remaining_life(NEW, -1), "not negative"),
        (lambda model: model.predict(NEW[["x1", "x0"]]), "same order"),
        (lambda model: model.confidence_band(NEW, curve="hazard", given=1), "`given` goes with"),
        (lambda model: model.confidence_band(NEW, []), "empty"),
        (lambda model: model.confidence_interval(NEW, "quantile"), "`p` goes with"),
    ],
)
def test_bad_requests(ask, message):
    with pytest.raises(ValueError, match=message):
        ask(ProportionalHazards("exponential").fit(X, COHORT))


def test_extrapolation_is_judged_subject_by_subject():
    cohort = make_regression_cohort(300, coef=[1.0], follow_up=2, random_state=0).cohort
    cohort = cohort[cohort.entry < 4]
    model = AcceleratedFailureTime().fit(cohort[["x0"]].to_numpy(), cohort)
    short, long = [[-2.0]], [[2.0]]
    for ask in (
        model.predict,
        lambda X: model.predict_survival(X, 20),
        lambda X: model.remaining_life(X, 0),
    ):
        ask(short)
        with pytest.warns(ExtrapolationWarning):
            ask(long)
    with pytest.warns(ExtrapolationWarning):
        model.predict_survival(short, 20, given=10)


@both
@extrapolating
def test_intervals_worked_by_hand(kind):
    """Each group's log rate has variance 1 / events, and every quantity follows from the rate."""
    y = {"time": [3, 4, 3, 1, 3, 2], "event": [1, 1, 0, 1, 1, 1]}
    model, groups = kind("exponential").fit([[0]] * 3 + [[1]] * 3, y), [[0], [1]]
    rate, factor = np.array([[0.2], [0.5]]), np.exp(1.959964 / np.sqrt([[2], [3]]))
    band = model.confidence_band(groups, [1, 3], given=[0, 2])
    assert_allclose(band.lower, np.exp(-rate * factor * [[1, 3], [0, 1]]), rtol=1e-6)
    assert_allclose(band.upper, np.exp(-rate / factor * [[1, 3], [0, 1]]), rtol=1e-6)
    assert_allclose(
        model.confidence_band(groups, 1, curve="hazard").upper, rate * factor, rtol=1e-6
    )
    left = model.confidence_band(groups, 2, curve="remaining_life")
    assert_allclose(left.lower, 1 / (rate * factor), rtol=1e-6)
    for statistic, multiple in (("median", np.log(2)), ("mean", 1)):
        interval = model.confidence_interval(groups, statistic)
        assert_allclose(interval.upper, (multiple * factor / rate)[:, 0], rtol=1e-6)


def test_a_simultaneous_band_is_each_subjects_own(model):
    whole, pointwise = (
        model.confidence_band(NEW, TIMES, kind=k) for k in ("simultaneous", "pointwise")
    )
    assert np.all((whole.lower < pointwise.lower) & (pointwise.lower < pointwise.estimate))
    alone = model.confidence_band(NEW[2:3], TIMES, kind="simultaneous")
    assert_allclose(alone.lower[0], whole.lower[2], rtol=1e-6)


@both
def test_the_bootstrap_agrees_with_the_formula(kind):
    model, options = (
        kind().fit(X, COHORT),
        {"method": "normal", "n_resamples": 120, "random_state": 0},
    )
    band = model.confidence_band(NEW[1:3], TIMES, **options)
    assert band.replicates.shape == (120, 2, 4)
    assert_allclose(
        band.std_error, model.confidence_band(NEW[1:3], TIMES).std_error, rtol=0.2
    )  # three Monte Carlo errors


def test_a_band_as_a_table_and_a_plot():
    band = ProportionalHazards().fit(X, COHORT).confidence_band(NEW)
    frame = band.to_frame()
    assert_array_equal(frame[frame.subject == "c"].upper, band.upper[2])
    assert_array_equal(frame[frame.subject == "c"].time, band.times)
    ax = band.plot()
    assert [text.get_text() for text in ax.get_legend().get_texts()] == list("abcd")
    assert_array_equal(ax.lines[3].get_ydata(), band.estimate[3])
    pyplot.close("all")
