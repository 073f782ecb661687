"""Vardi's estimator against cases by hand, his own EM algorithm and a known truth."""

from dataclasses import replace

import numpy as np
import pandas as pd
import plain_em
import pytest
from cases import extrapolating, mixed_cohort, rounded, unreliable
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from recsurv import (
    DataWarning,
    ExtrapolationWarning,
    KaplanMeier,
    LengthBiasedNPMLE,
    ReliabilityWarning,
    as_cohort,
)
from recsurv.datasets import make_prevalent_cohort, make_recurrence_times

TIMES = np.array([1.0, 2, 3, 4, 6])


def test_a_plain_sample_is_weighted_by_one_over_its_times():
    times = np.random.default_rng(0).gamma(4, size=500)
    model = LengthBiasedNPMLE().fit(times)
    assert_allclose(model.masses_, stats.hmean(times) / np.sort(times) / 500)
    assert model.mean_ == pytest.approx(stats.hmean(times))
    assert model.log_likelihood_ == pytest.approx(-500 * np.log(500))


def test_a_censoring_time_can_hold_mass():
    """With length-biased masses p at 1 and 1 - p at 4, L = (p + (1 - p) / 4) (1 - p): p = 1/3."""
    model = LengthBiasedNPMLE().fit([1, 4], [0, 1])
    assert model.support_.tolist() == [1, 4]
    assert_allclose(model.masses_, [2 / 3, 1 / 3])
    assert model.log_likelihood_ == pytest.approx(np.log(1 / 2 * 2 / 3))


@unreliable
@extrapolating
@pytest.mark.parametrize("step", [None, 0.5], ids=["exact", "tied"])
@pytest.mark.parametrize(("n", "follow_up"), [(12, 2), (80, 0.5), (80, 3), (400, 2)])
def test_against_vardis_em(n, follow_up, step):
    cohort = make_recurrence_times(n, follow_up=follow_up, random_state=1).cohort
    cohort = rounded(cohort, step) if step else cohort
    times, masses = plain_em.vardi(cohort["time"].to_numpy(), cohort["event"].to_numpy() == 1)
    model = LengthBiasedNPMLE().fit(cohort)
    assert_allclose(model.predict(times), 1 - np.cumsum(masses), atol=2e-3)
    ours = np.bincount(np.searchsorted(times, model.support_), model.masses_, times.size)
    time, event = cohort[["time"]].to_numpy(), cohort[["event"]].to_numpy()
    a, b = np.where(event, time * (times == time), times >= time), np.tile(times, (n, 1))
    assert plain_em.log_likelihood(a, b, ours) == pytest.approx(model.log_likelihood_)
    assert plain_em.steepest(a, b, ours) < 1e-7


@extrapolating
@pytest.mark.parametrize("distribution", [stats.gamma(3), stats.lognorm(0.5, scale=3)])
def test_a_known_truth(distribution):
    cohort = make_recurrence_times(20_000, distribution, follow_up=2, random_state=0).cohort
    model = LengthBiasedNPMLE().fit(cohort)
    assert_allclose(model.predict(TIMES), distribution.sf(TIMES), atol=0.02)
    assert model.mean_ == pytest.approx(distribution.mean(), rel=0.03)


@extrapolating
@pytest.mark.parametrize("last_event", [0, 1])
def test_incident_cases_alone_give_kaplan_meier(last_event):
    cohort = mixed_cohort(80).assign(entry=0, prevalent=False)
    cohort.loc[:1, ["time", "event"]] = [[12, 0], [12, last_event]]
    cohort.loc[2:3, ["time", "event"]] = [[0, 0], [0, 1]]
    times = np.arange(0, 14, 0.125)
    wanted = KaplanMeier().fit(cohort).predict(times)
    assert_allclose(LengthBiasedNPMLE(tail="gill").fit(cohort).predict(times), wanted, atol=1e-9)


def test_incident_and_prevalent_cases_together():
    cohort, distribution = make_recurrence_times(4000, random_state=0)
    incident = pd.DataFrame(
        {"entry": 0.0, "time": distribution.rvs(4000, random_state=1), "event": 1}
    )
    both = pd.concat([cohort.drop(columns="forward"), incident], ignore_index=True)
    model = LengthBiasedNPMLE().fit(both.assign(prevalent=both["entry"] > 0))
    assert_allclose(model.predict(TIMES), distribution.sf(TIMES), atol=0.015)
    with pytest.warns(DataWarning, match="taken to be incident"):
        assert_array_equal(LengthBiasedNPMLE().fit(both).masses_, model.masses_)


def test_the_entries_are_not_needed():
    cohort = make_recurrence_times(200, follow_up=9, random_state=0).cohort
    wanted = LengthBiasedNPMLE().fit(cohort)
    partly = cohort[["entry", "time", "event"]].assign(
        entry=cohort["entry"].mask(cohort.index < 50)
    )
    for X in (cohort[["time", "event"]], partly):
        model = LengthBiasedNPMLE().fit(X)
        assert_allclose(model.predict(TIMES), wanted.predict(TIMES), atol=1e-9)
        with pytest.raises(ValueError, match="need an `entry`"):
            model.at_risk([1])
    assert_array_equal(wanted.at_risk(TIMES), KaplanMeier().fit(cohort).at_risk(TIMES))


def test_rounded_times_are_read_at_their_middles():
    floored = pd.DataFrame({"time": [0, 1, 1, 3]})
    assert LengthBiasedNPMLE().fit(as_cohort(floored, resolution=1)).mean_ == pytest.approx(
        stats.hmean([0.5, 1.5, 1.5, 3.5])
    )


def test_a_censored_last_time_keeps_its_mass_or_follows_the_tail():
    fits = {tail: LengthBiasedNPMLE(tail=tail).fit([1, 2], [1, 0]) for tail in ("efron", "gill")}
    assert fits["efron"].predict(2) == 0 and fits["gill"].predict(2) == pytest.approx(1 / 3)
    for model in fits.values():
        with pytest.warns(ExtrapolationWarning, match="data end at 2"):
            assert model.mean_ == pytest.approx(4 / 3)


def test_a_censoring_at_zero_puts_no_mass_there():
    assert LengthBiasedNPMLE().fit([0, 2, 2, 3], [0, 1, 1, 1]).support_.tolist() == [2, 3]


def test_one_tiny_time_warns():
    with pytest.warns(ReliabilityWarning, match="at time 0.01 on the strength of 1 "):
        LengthBiasedNPMLE().fit([0.01, *np.linspace(1, 5, 50)])


def test_unsteady_onsets_warn():
    cohort = make_prevalent_cohort(1000, onsets=stats.expon(), random_state=0).cohort
    with pytest.warns(ReliabilityWarning, match="too short.*stationarity_test"):
        LengthBiasedNPMLE().fit(cohort)


def test_rounding_alone_is_not_taken_for_unsteady_onsets():
    cohort = make_recurrence_times(5000, random_state=0).cohort
    cohort = pd.DataFrame(
        {"entry": np.floor(cohort["entry"]), "forward": np.ceil(cohort["forward"])}
    )
    assert LengthBiasedNPMLE().fit(cohort).converged_


def test_the_score_is_the_length_biased_likelihood():
    train, distribution = make_recurrence_times(50_000, random_state=0)
    model = LengthBiasedNPMLE().fit(train)
    assert_allclose(
        np.exp(model.score_samples(TIMES)), TIMES * distribution.pdf(TIMES) / 3, rtol=0.12
    )
    censored = model.score_samples(TIMES, np.zeros(5))
    assert_allclose(np.exp(censored), TIMES * distribution.sf(TIMES) / 3, rtol=0.04)


@pytest.mark.parametrize(
    ("cohort", "message"),
    [
        ([0, 1, 2], "is 0 in row 0.*`resolution`"),
        ({"time": [1, 2], "event": [0, 0]}, "no events"),
        ({"forward": [1, 2]}, "needs `time`"),
        ({"entry": [1, None], "forward": [1, 2]}, "missing in row 1.*SplineSurvival"),
        ({"entry": [1, 1], "time": [2, 3], "prevalent": [1, 0]}, "false.*row 1"),
        ({"time": [1, 2], "max_time": [3, 3]}, "right truncation"),
        ({"time_lower": [1, 2], "time_upper": [2, 9]}, "general intervals"),
    ],
)
def test_refusals(cohort, message):
    with pytest.raises(ValueError, match=message):
        LengthBiasedNPMLE().fit(cohort)


def test_flags_as_y_beside_rounded_times():
    cohort = as_cohort({"time": [1, 1, 2, 3]}, resolution=1)
    wanted = LengthBiasedNPMLE().fit([1.5, 1.5, 2.5, 3.5], [1, 0, 0, 1]).masses_
    assert_array_equal(LengthBiasedNPMLE().fit(cohort, [1, 0, 0, 1]).masses_, wanted)


@pytest.mark.filterwarnings("ignore::recsurv.ReliabilityWarning")
@pytest.mark.parametrize("growth", [0, 0.3, -0.1])
@pytest.mark.parametrize(
    ("n", "follow_up", "step"), [(8, 3, 0), (300, 0.3, 0), (3000, 5, 0), (300, 2, 0.5)]
)
def test_a_resample_has_the_curve_of_the_general_solver(n, follow_up, step, growth):
    cohort = make_recurrence_times(n, censoring=stats.expon(scale=follow_up), random_state=0).cohort
    time = np.ceil(cohort["time"] / step) * step if step else cohort["time"]
    fitter = (
        LengthBiasedNPMLE(onset_growth=growth)
        .fit({"time": time, "event": cohort["event"]})
        ._result.fitter
    )
    counts = (
        np.random.default_rng(0).poisson(fitter.sample.count, (4, fitter.sample.count.size)) + 0.0
    )
    general = fitter.curves_from(
        [fitter.solver()(replace(fitter.sample, count=k), True) for k in counts]
    )
    assert_allclose(
        fitter.curves(counts).survival(time.values), general.survival(time.values), atol=1e-6
    )
