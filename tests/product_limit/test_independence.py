"""The conditional Kendall's tau of entry and lifetime."""

import numpy as np
import pytest
from cases import mixed_cohort, unreliable
from numpy.testing import assert_allclose
from scipy import stats
from surveys import design_covariance, survey

from recsurv import DataWarning, ReliabilityWarning, as_cohort, independence_test
from recsurv.datasets import make_recurrence_times


def every_pair(cohort):
    """Each pair's sign, and whether it can be compared."""
    entry, time, event = (
        cohort[[name]].to_numpy(dtype=float) for name in ("entry", "time", "event")
    )
    first = (event == 1) & ((time < time.T) | ((time == time.T) & (event.T == 0)))
    together = np.maximum(entry, entry.T) < np.minimum(time, time.T)
    tied = (time == time.T) & (event * event.T == 1) & ~np.eye(len(cohort), dtype=bool)
    return together * np.sign(entry.T - entry) * (1.0 * first - first.T), together & (
        first | first.T | tied
    )


def test_by_hand():
    """The second outlives the first and entered later; the third outlives both, and entered
    between them; the fourth enters too late for the first, and is censored before the others end.
    """
    cohort = {"entry": [0, 2, 1, 3], "time": [3, 5, 6, 4], "event": [1, 1, 0, 0]}
    with pytest.warns(ReliabilityWarning, match="2 events"):
        assert independence_test(cohort).tau == pytest.approx((1 + 1 - 1) / 3)


@pytest.mark.parametrize("step", [0.25, 2**-20])
@pytest.mark.parametrize("weighted", [False, True])
def test_against_every_pair(step, weighted):
    cohort = mixed_cohort(90, step=step).assign(frequency=[1, 2, 1] * 30)
    cohort["sampling_weight"] = np.random.default_rng(1).integers(1, 2 + 2 * weighted, 90)
    listed = cohort.loc[cohort.index.repeat(cohort.frequency)].drop(columns="frequency")
    w = listed.sampling_weight.to_numpy()
    sign, comparable = (np.outer(w, w) * each for each in every_pair(listed))
    own = sign.sum(axis=1)
    variance = np.sum((own - w * own.sum() / w.sum()) ** 2)
    z = sign.sum() / 2 / np.sqrt(variance)
    for rows in (cohort, listed[::-1]):
        result = independence_test(rows)
        wanted = [sign.sum() / comparable.sum(), z, 2 * stats.norm.sf(abs(z)), 120]
        assert_allclose([result.tau, result.statistic, result.pvalue, result.subjects], wanted)


def test_under_a_design():
    cohort = survey(20, 5)
    w = cohort.sampling_weight.to_numpy()
    own = (np.outer(w, w) * every_pair(cohort)[0]).sum(axis=1)
    z = own.sum() / 2 / np.sqrt(design_covariance(cohort, own - w * own.sum() / w.sum()).item())
    result = independence_test(cohort)
    assert_allclose([result.statistic, result.pvalue], [z, 2 * stats.t.sf(abs(z), 17)])


@unreliable
def test_with_no_truncation_it_is_kendalls_tau():
    entry, time = np.random.default_rng(0).random((2, 25)) + np.array([[0], [1]])
    wanted = stats.kendalltau(entry, time).statistic
    assert independence_test({"entry": entry, "time": time}).tau == pytest.approx(wanted)


@pytest.mark.parametrize("slope", [-0.3, 0, 0.3])
def test_it_finds_a_dependence_but_not_that_of_the_truncation(slope):
    rng = np.random.default_rng(0)
    entry = rng.uniform(0, 4, 4000)
    time = rng.gamma(3, size=4000) * np.exp(slope * (entry - 2))
    result = independence_test({"entry": entry[time > entry], "time": time[time > entry]})
    assert np.sign(result.tau) * (result.pvalue < 0.001) == np.sign(slope)


def test_rounding_under_a_fixed_follow_up():
    """Those censored in an event's interval are then the earliest entries in its risk set."""
    cohort = make_recurrence_times(2000, follow_up=1, random_state=0).cohort
    quarters = np.floor(4 * cohort[["entry", "time"]]).assign(event=cohort.event)
    quarters = quarters.query("entry < time")
    with pytest.warns(DataWarning, match="ties='rounded'"):
        guessed = independence_test(quarters)
    assert guessed == independence_test(quarters, ties="discrete") and guessed.pvalue < 0.01
    declared = independence_test(as_cohort(quarters, resolution=1))
    assert declared == independence_test(quarters, ties="rounded") and declared.pvalue > 0.05


@pytest.mark.parametrize(
    ("cohort", "message"),
    [
        ({"time": [1, 2, 3]}, "enters at the same time"),
        ({"entry": [0, 2, 4], "time": [1, 3, 5]}, "nothing to compare"),
        ({"entry": [0, 1], "time": [2, 3], "event": [0, 0]}, "no events"),
        ({"entry": [0, None], "time": [2, 3]}, "is missing in row 1"),
    ],
)
def test_what_is_refused(cohort, message):
    with pytest.raises(ValueError, match=message):
        independence_test(cohort)
