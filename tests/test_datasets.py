"""The simulators draw from the laws they claim."""

import numpy as np
import pytest
from scipy import stats

from recsurv import LyndenBellKDE, as_cohort
from recsurv.datasets import make_dementia_study, make_prevalent_cohort, make_recurrence_times

N = 20_000


def follows(values, law):
    return stats.kstest(values, law.cdf).pvalue > 0.001


@pytest.mark.parametrize(
    "make", [make_recurrence_times, make_prevalent_cohort, make_dementia_study]
)
def test_a_seed_fixes_the_sample(make):
    assert make(50, random_state=1).cohort.equals(make(50, random_state=1).cohort)
    assert not make(50, random_state=1).cohort.equals(make(50, random_state=2).cohort)
    assert len(make(1, random_state=np.random.RandomState(0)).cohort) == 1


@pytest.mark.parametrize(
    ("lifetime", "column", "law"),
    [
        (stats.gamma(3), "time", stats.gamma(4)),
        (stats.lognorm(1.5), "time", stats.lognorm(1.5, scale=np.exp(2.25))),
        (stats.expon(scale=2), "forward", stats.expon(scale=2)),
        (stats.lomax(2.5), "entry", stats.lomax(1.5)),
        (stats.uniform(), "forward", stats.beta(1, 2)),
    ],
)
def test_recurrence_times(lifetime, column, law):
    cohort, truth = make_recurrence_times(N, lifetime, random_state=0)
    assert truth is lifetime and follows(cohort[column], law)


def test_censored_recurrence_times():
    cohort = make_recurrence_times(
        N, stats.expon(), censoring=stats.expon(), follow_up=1, random_state=0
    ).cohort
    assert cohort["forward"].max() == 1
    assert cohort["event"].mean() == pytest.approx((1 - np.exp(-2)) / 2, abs=0.01)


@pytest.mark.parametrize(
    ("onsets", "law"),
    [("uniform", stats.truncexpon(5)), ("exponential", stats.expon(scale=1 / 1.2))],
)
def test_the_prevalent_cohort(onsets, law):
    error = stats.expon(scale=0.5)
    cohort = make_prevalent_cohort(
        N, stats.expon(), onsets=onsets, error=error, missing_onsets=0.2, random_state=0
    ).cohort
    assert follows(cohort["true_entry"], law)
    assert follows((cohort["entry"] - cohort["true_entry"]).dropna(), error)
    assert cohort["event"].mean() == pytest.approx(0.7, abs=1e-3)
    assert cohort.loc[cohort["event"] == 0, "forward"].nunique() == 1
    assert cohort["time"].isna().mean() == pytest.approx(0.2, abs=0.01)


def test_late_onsets():
    clipped, redrawn = (
        make_prevalent_cohort(N, error=stats.norm(), late_onset=how, random_state=0).cohort
        for how in ("clip", "truncate")
    )
    assert (clipped["entry"] == 0).mean() == pytest.approx(
        stats.norm.cdf(-clipped["true_entry"]).mean(), abs=0.01
    )
    level = stats.norm.sf(redrawn["entry"] - redrawn["true_entry"]) / stats.norm.sf(
        -redrawn["true_entry"]
    )
    assert follows(level, stats.uniform())


def test_the_dementia_study():
    assert make_dementia_study(random_state=0).cohort["onset_date"].isna().sum() == 81
    study, truth = make_dementia_study(30_000, missing_onsets=0, random_state=0)
    dates = {role: f"{role}_date" for role in ("onset", "recruitment", "exit")}
    cohort = as_cohort(study, **dates, event="status", event_values="dead", unit="years")
    assert len(truth) == 3
    for diagnosis, patients in cohort.groupby("diagnosis"):
        assert LyndenBellKDE().fit(patients).median_ == pytest.approx(
            truth[diagnosis].median(), abs=0.15
        )


@pytest.mark.parametrize(
    ("make", "arguments", "message"),
    [
        (make_recurrence_times, {"lifetime": stats.lomax(0.8)}, "finite mean"),
        (make_recurrence_times, {"lifetime": stats.norm()}, "negative"),
        (make_recurrence_times, {"n": 0}, "at least 1"),
        (make_prevalent_cohort, {"onsets": "poisson"}, "'uniform', 'exponential'"),
        (make_prevalent_cohort, {"n": 5, "onsets": stats.uniform(90, 1)}, "Almost nobody"),
        (make_dementia_study, {"missing_onsets": 2}, "at most 1"),
    ],
)
def test_bad_arguments(make, arguments, message):
    with pytest.raises(ValueError, match=message):
        make(**arguments)
