"""The recurrence estimators' `start`, and Grenander's estimate, which needs it."""

import numpy as np
import pytest
from cases import even_recurrence_times, extrapolating, unreliable
from heaps import heaped
from matplotlib import pyplot
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from recsurv import (
    BackwardRecurrenceSurvival,
    ForwardRecurrenceSurvival,
    ReliabilityWarning,
    as_cohort,
)
from recsurv.datasets import make_recurrence_times

TRUTH = stats.weibull_min(0.8, scale=10)
TIMES = np.array([4.0, 8, 15, 30])
BACKWARD = even_recurrence_times(TRUTH, 20_000)
WANTED = TRUTH.sf(TIMES) / TRUTH.sf(3)


@pytest.mark.parametrize("boundary", ["auto", "log-linear", "linear", "grenander"])
def test_the_curve_is_that_of_those_who_outlast_it(boundary):
    model = BackwardRecurrenceSurvival(start=3, boundary=boundary).fit(BACKWARD)
    assert_allclose(model.predict(TIMES), WANTED, atol=0.025)
    assert model.predict([0, 2, 3]).tolist() == [1, 1, 1]
    assert model.mean_ == pytest.approx(TRUTH.expect(lb=3, conditional=True), rel=0.03)
    assert model.median_ == pytest.approx(TRUTH.isf(TRUTH.sf(3) / 2), rel=0.04)


@pytest.mark.parametrize("boundary", ["log-linear", "transform", "reflect"])
def test_without_a_spline_it_is_the_fit_to_the_times_since_then(boundary):
    later = BackwardRecurrenceSurvival(boundary=boundary).fit(BACKWARD[BACKWARD > 3] - 3)
    model = BackwardRecurrenceSurvival(boundary=boundary, start=3).fit(BACKWARD)
    assert_allclose(model.predict(TIMES), later.predict(TIMES - 3), atol=1e-6)


def test_shorter_durations_play_no_part():
    whole, later = (
        BackwardRecurrenceSurvival(start=3).fit(x) for x in (BACKWARD, BACKWARD[BACKWARD > 2.9])
    )
    assert_array_equal(whole.predict(TIMES), later.predict(TIMES))
    table = whole.summary(n_resamples=5)["estimate"]
    assert table["left earlier"] == np.sum(BACKWARD < 3) and table["start"] == 3
    density = whole.predict(8).item() / (whole.mean_ - 3)
    assert_allclose(whole.score_samples([1, 8]), [0, np.log(density)], atol=1e-3)


@pytest.mark.parametrize(
    ("way", "rounder"), [("down", np.floor), ("nearest", np.round), ("up", np.ceil)]
)
@pytest.mark.parametrize("boundary", ["auto", "log-linear"])
def test_a_rounding_interval_that_spans_it(way, rounder, boundary):
    cohort = as_cohort({"backward": 2 * rounder(BACKWARD / 2)}, resolution=2, rounding=way)
    model = BackwardRecurrenceSurvival(start=3, boundary=boundary).fit(cohort)
    assert_allclose(model.predict(TIMES), WANTED, atol=0.02)


def test_heaps_that_span_it():
    answers = as_cohort({"backward": heaped(BACKWARD, np.random.default_rng(0))[0]}, resolution=1)
    model = BackwardRecurrenceSurvival(start=4, heaping=(6, 12)).fit(answers)
    assert_allclose(model.predict(TIMES), TRUTH.sf(TIMES) / TRUTH.sf(4), atol=0.03)


@extrapolating
@pytest.mark.parametrize("kind", [BackwardRecurrenceSurvival, ForwardRecurrenceSurvival])
@pytest.mark.parametrize("boundary", ["auto", "grenander"])
def test_with_growth_and_censoring(kind, boundary):
    trend = {"onset_growth": 0.05}
    cohort = make_recurrence_times(100_000, TRUTH, follow_up=35, random_state=0, **trend).cohort
    model = kind(start=3, boundary=boundary, **trend).fit(cohort)
    assert_allclose(model.predict(TIMES), WANTED, atol=0.05)
    assert np.isfinite(model.score(cohort[:100]))


def test_the_plot_of_the_fit_expects_the_rows_that_were_fitted():
    ax = BackwardRecurrenceSurvival(start=3).fit(BACKWARD).plot_fit()
    bars = ax.containers[0]
    assert bars[0].get_x() == pytest.approx(3)
    assert_allclose(
        ax.lines[0].get_ydata()[:10], [bar.get_height() for bar in bars[:10]], rtol=0.03
    )
    pyplot.close("all")


@pytest.mark.parametrize(("start", "message"), [(1e4, "no events after `start"), (-1, "`start`")])
def test_a_bad_start(start, message):
    with pytest.raises(ValueError, match=message):
        BackwardRecurrenceSurvival(start=start).fit(BACKWARD)


def test_grenanders_estimate_by_hand():
    # The majorant of 1/4, 2/4, 3/4, 1 at 1, 3, 4, 8 has slopes 1/4, 1/6, 1/6 and 1/16.
    with pytest.warns(ReliabilityWarning, match="inconsistent.*`start`"):
        model = BackwardRecurrenceSurvival(boundary="grenander").fit([1, 3, 4, 8])
    assert_allclose(model.predict([0.5, 1, 2, 4, 5, 8, 9]), [1, 1, 2 / 3, 2 / 3, 1 / 4, 1 / 4, 0])
    assert (model.mean_, model.median_) == pytest.approx((4, 4))
    assert_allclose(model.score_samples([1, 3, 8]), np.log([1 / 4, 1 / 6, 1 / 16]))
    assert not hasattr(model, "predict_density") and model.bandwidth_ == 0
    with pytest.warns(ReliabilityWarning, match="bootstrap is inconsistent"):
        model.confidence_band([2], n_resamples=5)
    assert model.set_params(start=2).fit([1, 3, 4, 8]).predict(5) == pytest.approx(3 / 8)


def test_grenanders_estimate_of_rounded_times_pools_the_counts_that_rise():
    cohort = as_cohort({"backward": range(4), "frequency": [40, 20, 30, 10]}, resolution=1)
    model = BackwardRecurrenceSurvival(boundary="grenander").fit(cohort)
    assert_allclose(model.predict([0.5, 1.5, 2.5, 3.5, 4.5]), [1, 25 / 40, 25 / 40, 10 / 40, 0])
    assert model.summary(n_resamples=20).loc["mean", "estimate"] == pytest.approx(2.5)


@unreliable
@extrapolating
def test_grenanders_estimate_under_censoring():
    # Kaplan-Meier's jumps are 1/4 at 1 and 3/8 at 4, which leaves 3/8.
    model = ForwardRecurrenceSurvival(boundary="grenander").fit([1, 2, 4, 5], [1, 0, 1, 0])
    assert_allclose(model.predict([1, 3]), [1, 1 / 2])
    assert (model.mean_, model.restricted_mean(1e3)) == pytest.approx((4, 4))
    assert model.plot(n_resamples=5).lines[0].get_drawstyle() == "steps-post"
    pyplot.close("all")
