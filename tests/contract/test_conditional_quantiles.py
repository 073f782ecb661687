"""The quantiles of those who have already lasted a while, on every estimator."""

import numpy as np
import pytest
from cases import CASES, PAPER, extrapolating, mixed_cohort, unreliable
from numpy.testing import assert_allclose, assert_array_equal

from recsurv import (
    AcceleratedFailureTime,
    ExtrapolationWarning,
    ForwardRecurrenceSurvival,
    KaplanMeier,
    NelsonAalen,
    ParametricSurvival,
    ProportionalHazards,
    SplineSurvival,
    Stratified,
    bootstrap,
    sensitivity,
)
from recsurv.datasets import make_regression_cohort

P, GIVEN = np.array([0.1, 0.5, 0.7]), np.array([2.5, 1.0, 0.3])


def test_it_is_where_the_conditional_survival_crosses(case):
    model = case.fitted()
    found = model.quantile(P, given=GIVEN)
    assert np.all(model.predict_survival(found + 1e-6, given=GIVEN) <= 1 - P + 1e-9)
    assert np.all(model.predict_survival(found - 1e-6, given=GIVEN) > 1 - P)
    median = model.quantile(0.5, given=1)
    assert_allclose([median, model.quantile(0.5, given=[3, 1])[1]], found[1], rtol=1e-10)
    assert model.quantile(0.5, given=0) == model.median_
    assert model.quantile(0, given=2) == 2

    interval = model.confidence_interval("median", given=1, n_resamples=8, random_state=0)
    assert 1 <= interval.lower <= interval.estimate == median <= interval.upper < np.inf


def test_a_step_at_the_time_given_is_past():
    model = KaplanMeier().fit([1, 2, 3, 4, 5, 6])
    assert_array_equal(model.quantile(0.5, given=[1.5, 2, 3, 5]), [4, 4, 5, 6])
    with pytest.raises(ValueError, match="Nobody survives to `given=6`"):
        model.quantile(0.5, given=6)


@pytest.mark.parametrize(("tail", "wanted"), [("gill", np.inf), ("exponential", 1e4 + 2)])
def test_past_the_end_of_the_data(tail, wanted):
    """The curve falls to a half by time 2, so its exponential tail halves every 2."""
    model = KaplanMeier(tail=tail).fit([1, 2], [1, 0])
    with pytest.warns(ExtrapolationWarning):
        assert model.quantile(0.5, given=1e4) == pytest.approx(wanted)
    with pytest.warns(ExtrapolationWarning):  # though the plain median is inside the data
        assert model.quantile(0.5, given=1) == pytest.approx(wanted - 9998)


@unreliable
@extrapolating
def test_a_curve_that_rises_is_followed_from_the_time_given():
    model = ForwardRecurrenceSurvival(**PAPER | {"bandwidth": 0.1}).fit(CASES[0].cohort())
    times = np.linspace(0, 8, 16001)
    survival = model.predict(times)
    given = np.argmax((survival - np.minimum.accumulate(survival)) / np.maximum(survival, 0.3))
    assert survival[:given].min() < 0.9 * survival[given]
    wanted = times[given + np.argmax(survival[given:] <= 0.9 * survival[given])]
    assert model.quantile(0.1, given=times[given]) == pytest.approx(wanted, abs=1e-3)


@pytest.mark.parametrize("kind", [KaplanMeier, NelsonAalen, ParametricSurvival])
@pytest.mark.parametrize("design", [{}, {"sampling_cluster": np.arange(200) // 4}], ids=len)
def test_the_interval_is_that_of_a_curve_with_that_start(kind, design):
    cohort = mixed_cohort(200).assign(**design)
    options = {"method": "linear", "p": 0.4}
    found = kind().fit(cohort).confidence_interval("quantile", given=1.5, **options)
    wanted = kind(start=1.5).fit(cohort).confidence_interval("quantile", **options)
    assert_allclose(
        [found.estimate, found.lower, found.upper], [wanted.estimate, wanted.lower, wanted.upper]
    )


def test_the_spline_inverts_the_interval_of_conditional_survival():
    cohort = CASES[0].cohort()
    found = SplineSurvival().fit(cohort).confidence_interval("median", given=3)
    band = SplineSurvival(start=3).fit(cohort).confidence_band([found.lower, found.upper])
    assert_allclose([band.lower[0], band.upper[1]], 0.5, atol=0.005)


@extrapolating
def test_an_exponential_has_no_memory():
    """The mean is 3, and its logarithm has the variance 1 / 4."""
    model = ParametricSurvival("exponential").fit([1, 2, 4, 5])
    for given in (1, 900, 1e12):
        assert model.quantile(0.5, given=given) - given == pytest.approx(3 * np.log(2), rel=1e-3)
    interval = model.confidence_interval("median", given=10)
    wanted = 10 + 3 * np.log(2) * np.exp([-1.959964 / 2, 1.959964 / 2])
    assert_allclose([interval.lower, interval.upper], wanted, rtol=1e-6)


@pytest.mark.parametrize("kind", [AcceleratedFailureTime, ProportionalHazards])
def test_each_subject_has_its_own(kind):
    cohort = make_regression_cohort(200, random_state=0).cohort
    X = cohort[["x0", "x1"]]
    model, new = kind("lognormal").fit(X, cohort), X.head(3)
    found = model.quantile(new, P, given=GIVEN)
    assert_allclose(model.predict_survival(new, found, given=GIVEN), np.tile(1 - P, (3, 1)))
    interval = model.confidence_interval(new, given=GIVEN)
    assert_allclose(interval.estimate, found[:, 1])
    assert np.all((interval.lower > GIVEN) & (interval.lower < found[:, 1]))


def test_through_the_wrappers():
    cohort = mixed_cohort(120).assign(arm=np.arange(120) // 60)
    wanted = KaplanMeier(start=1).fit(cohort).median_
    request = {"statistic": "median", "given": 1, "n_resamples": 5}
    assert bootstrap(KaplanMeier(), cohort, **request).estimate == wanted
    table = sensitivity(KaplanMeier(), cohort, vary={"start": [0, 0.5]}, **request).to_frame()
    assert_array_equal(table["estimate"], wanted)
    groups = Stratified(KaplanMeier(), "arm").fit(cohort).quantile(0.5, given=1)
    assert_array_equal(groups.iloc[0], Stratified(KaplanMeier(start=1), "arm").fit(cohort).median_)


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda model: model.quantile([0.1, 0.5], given=[1, 2, 3]), "each of the 2 `p`"),
        (lambda model: model.quantile(0.5, given=np.nan), "`given` is missing"),
        (lambda model: model.confidence_interval("mean", given=1), "`given` goes with"),
        (lambda model: model.confidence_interval("median", given=[1, 2]), "one time"),
    ],
)
def test_bad_requests(ask, message):
    with pytest.raises(ValueError, match=message):
        ask(KaplanMeier().fit([1, 2, 3, 4]))
