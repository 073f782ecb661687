"""The simulators draw from the distributions they claim."""

import math
import pickle

import numpy as np
import pytest
from scipy import stats

from recsurv import (
    AcceleratedFailureTime,
    KaplanMeier,
    LyndenBellKDE,
    ParametricSurvival,
    as_cohort,
    datasets,
)
from recsurv.datasets import (
    make_dementia_study,
    make_prevalent_cohort,
    make_recurrence_times,
    make_staggered_study,
)

N = 20_000


def follows(values, distribution):
    return stats.kstest(values, distribution.cdf).pvalue > 0.001


@pytest.mark.parametrize(
    "make", [make_recurrence_times, make_prevalent_cohort, make_dementia_study]
)
def test_a_seed_fixes_the_sample(make):
    assert make(50, random_state=1).cohort.equals(make(50, random_state=1).cohort)
    assert not make(50, random_state=1).cohort.equals(make(50, random_state=2).cohort)
    assert len(make(1, random_state=np.random.RandomState(0)).cohort) == 1


@pytest.mark.parametrize(
    ("lifetime", "column", "distribution"),
    [
        (stats.gamma(3), "time", stats.gamma(4)),
        (stats.lognorm(1.5), "time", stats.lognorm(1.5, scale=np.exp(2.25))),
        (stats.expon(scale=2), "forward", stats.expon(scale=2)),
        (stats.lomax(2.5), "entry", stats.lomax(1.5)),
        (stats.uniform(), "forward", stats.beta(1, 2)),
    ],
)
def test_recurrence_times(lifetime, column, distribution):
    cohort, truth = make_recurrence_times(N, lifetime, random_state=0)
    assert truth is lifetime and follows(cohort[column], distribution)


def test_censored_recurrence_times():
    cohort = make_recurrence_times(
        N, stats.expon(), censoring=stats.expon(), follow_up=1, random_state=0
    ).cohort
    assert cohort["forward"].max() == 1
    assert cohort["event"].mean() == pytest.approx((1 - np.exp(-2)) / 2, abs=0.01)


@pytest.mark.parametrize(
    ("onsets", "distribution"),
    [("uniform", stats.truncexpon(5)), ("exponential", stats.expon(scale=1 / 1.2))],
)
def test_the_prevalent_cohort(onsets, distribution):
    error = stats.expon(scale=0.5)
    cohort = make_prevalent_cohort(
        N, stats.expon(), onsets=onsets, error=error, missing_onsets=0.2, random_state=0
    ).cohort
    assert follows(cohort["true_entry"], distribution)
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


@pytest.mark.parametrize(
    ("hazard", "distribution"),
    [
        (lambda t: 0.7, stats.expon(scale=1 / 0.7)),
        (lambda t: 0.3 * t**-0.7, stats.weibull_min(0.3)),
        (lambda t: 0.5 * math.exp(t), stats.gompertz(0.5)),
        (lambda t: 0 if t < 0.4 else 2, stats.expon(0.4, 0.5)),
        (lambda t: 1e5, stats.expon(scale=1e-5)),
    ],
    ids=["constant", "singular", "scalar only", "jump", "tiny scale"],
)
def test_any_hazard_gives_its_distribution(hazard, distribution):
    cohort, truth = make_staggered_study(40_000, hazard, accrual=0, study_end=2, random_state=0)
    times = distribution.ppf([0.1, 0.4, 0.7])
    assert np.allclose(truth.sf(times), distribution.sf(times), atol=3e-4)
    assert np.allclose(truth.pdf(times), distribution.pdf(times), rtol=1e-3)
    assert np.allclose(truth.ppf([0.1, 0.4, 0.7]), times, rtol=1e-3)
    seen = cohort["time"][cohort["event"] == 1]
    assert stats.kstest(distribution.cdf(seen) / distribution.cdf(2), "uniform").pvalue > 0.01
    assert cohort["event"].mean() == pytest.approx(distribution.cdf(2), abs=0.008)


def test_staggered_entry_sets_the_censoring_times():
    cohort, truth = make_staggered_study(2000, lambda t: 0, accrual=3, study_end=5, random_state=0)
    assert not cohort["event"].any() and np.allclose(cohort["time"] + cohort["recruited"], 5)
    assert stats.kstest(cohort["time"], stats.uniform(2, 3).cdf).pvalue > 0.01
    assert truth.median() == np.inf
    late = make_staggered_study(500, accrual=stats.uniform(1.5, 0.5), random_state=0).cohort
    assert late["time"].max() <= 0.5


def test_staggered_and_delayed_entry_together():
    design = {"hazard": np.sqrt, "entry": stats.uniform(0, 2), "random_state": 0}
    cohort, truth = make_staggered_study(20_000, **design)
    distribution = stats.weibull_min(1.5, scale=1.5 ** (2 / 3))
    assert np.allclose(
        KaplanMeier().fit(cohort).predict([1, 2, 3]), distribution.sf([1, 2, 3]), atol=0.015
    )
    assert pickle.loads(pickle.dumps(truth)).mean() == pytest.approx(distribution.mean())
    assert cohort.equals(make_staggered_study(20_000, **design).cohort)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"hazard": 0.5}, "function of time"),
        ({"hazard": lambda t: 1 - t}, "0 or above, but is -"),
        ({"accrual": 3}, "`accrual` must be.*at most 2"),
        ({"accrual": stats.expon()}, "no dates after"),
    ],
)
def test_bad_staggered_designs(arguments, message):
    with pytest.raises(ValueError, match=message):
        make_staggered_study(**arguments)


@pytest.mark.filterwarnings("ignore::recsurv.ReliabilityWarning")
@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("name", datasets.__all__[1:])
def test_no_simulator_is_taken_for_a_slip(name, seed):
    """Any other warning would be an error here."""
    table = getattr(datasets, name)(100 + 150 * seed, random_state=seed).cohort
    columns = {}
    if "status" in table:
        columns = {role: f"{role}_date" for role in ("onset", "recruitment", "exit")}
        columns |= {"event": "status", "event_values": "dead"}
    cohort = as_cohort(table, **columns)
    cohort = cohort[cohort["time"] > cohort.get("entry", 0)]
    times = np.linspace(0, cohort["time"].median(), 1000)
    for model in (KaplanMeier(), ParametricSurvival()):
        assert model.fit(cohort).predict(times)[0] == 1
    if "x0" in cohort:
        X = cohort[["x0", "x1"]]
        assert AcceleratedFailureTime().fit(X, cohort).predict_survival(X[:1], times)[0, 0] == 1
