"""The short cuts that only a large sample takes, each against the slow way."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from recsurv import DataWarning, KaplanMeier, ParametricSurvival, SplineSurvival
from recsurv._sample.rows import Rows
from recsurv._sample.sample import sort_and_merge
from recsurv._utils.arrays import order_of, ranked, search_in_order
from recsurv.datasets import make_recurrence_times

N = 40_000


def many_values(kind, rng):
    return {
        "continuous": rng.gamma(2, size=N),
        "tied": np.floor(rng.gamma(2, 5, size=N)),
        "every magnitude": 10.0 ** rng.uniform(-300, 300, N),
        "last bits": 1 + rng.integers(0, 50, N) * np.finfo(float).eps,
        "signed": np.append(rng.normal(size=N), [0.0, -0.0, np.inf, -np.inf]),
        "zeros": np.zeros(N) * rng.choice([-1, 1], N),
        "unbounded": np.append(np.inf, rng.gamma(2, size=N)),
    }[kind]


@pytest.mark.parametrize(
    "kind", ["continuous", "tied", "every magnitude", "last bits", "signed", "zeros", "unbounded"]
)
def test_sorting_is_numpys(kind):
    values = many_values(kind, np.random.default_rng(0))
    assert_array_equal(order_of(values), np.argsort(values, kind="stable"))
    for ours, wanted in zip(ranked(values), np.unique(values, return_inverse=True), strict=True):
        assert_array_equal(ours, wanted)


def test_missing_values_of_either_sign_sort_last():
    values = np.append([np.nan, -np.nan], many_values("continuous", np.random.default_rng(0)))
    assert order_of(values)[-2:].tolist() == [0, 1]


@pytest.mark.parametrize("kind", ["continuous", "tied", "every magnitude"])
def test_searching_by_blocks_is_numpys(kind):
    targets, values = (np.sort(many_values(kind, np.random.default_rng(k))) for k in (0, 1))
    assert_array_equal(search_in_order(targets, values), np.searchsorted(targets, values))


@pytest.mark.parametrize("error", [0, 1e-14, -1e-14])
def test_one_who_enters_at_anothers_event_is_not_at_risk_at_it(error):
    rng = np.random.default_rng(0)
    time = rng.permutation(np.arange(2.0, 6002))
    entry = np.floor(time * rng.random(time.size)) + rng.choice([0, 0.5], time.size)
    model = KaplanMeier().fit({"entry": entry * (1 + error), "time": time})
    times = np.sort(time)
    at_risk = np.array([np.sum((entry < t) & (t <= time)) for t in times])
    assert_allclose(model.predict(times), np.cumprod(1 - 1 / at_risk), rtol=1e-10)


@pytest.mark.parametrize("entry_digits", [0, 12])
@pytest.mark.parametrize("time_digits", [0, 3, 12])
def test_equal_rows_are_merged_as_pandas_would(time_digits, entry_digits):
    rng = np.random.default_rng(0)
    rows = pd.DataFrame(
        {
            "time": 10 + rng.gamma(2, 5, size=6000).round(time_digits),
            "event": rng.random(6000) < 0.7,
            "entry": rng.uniform(0, 5, 6000).round(entry_digits),
            "incident": False,
            "weight": rng.choice([0.5, 1.0], 6000),
            "count": rng.integers(1, 4, 6000).astype(float),
        }
    )
    sample = sort_and_merge(Rows(**{name: rows[name].to_numpy() for name in rows}))
    wanted = rows.groupby(list(rows)[:-1], as_index=False).sum()
    wanted = wanted.sort_values(["time", "event", "entry", "weight"], ascending=[1, 0, 1, 1])
    for name in rows:
        assert_array_equal(getattr(sample, name), wanted[name])
    assert_array_equal(
        sample.entry[sample.entry_order.late], np.sort(sample.entry[sample.entry > 0])
    )


@pytest.mark.parametrize(
    "distribution",
    [stats.gamma(3), stats.weibull_min(40), stats.lognorm(2)],
    ids=["usual", "tight", "wide"],
)
@pytest.mark.parametrize(
    ("model", "columns"),
    [
        (ParametricSurvival(), ["entry", "time", "event"]),
        (ParametricSurvival("lognormal", sampling="stationary"), ["forward", "event"]),
        (SplineSurvival(smoothing=1), ["entry", "time", "event"]),
    ],
    ids=["weibull", "forward", "spline"],
)
def test_the_lattice_gives_the_sum_over_rows(model, columns, distribution):
    censoring = stats.expon(scale=3 * distribution.mean())
    cohort = make_recurrence_times(N, distribution, censoring=censoring, random_state=0).cohort
    fitter = model.fit(cohort[columns])._result.fitter
    likelihood, weights = fitter.likelihood(fitter.sample), fitter.sample.count
    surface = likelihood.derivatives(fitter.parameters, weights)
    assert surface.value == pytest.approx(weights @ likelihood.by_row(fitter.parameters), abs=1e-3)
    # The step that the lattice's error would cause, in standard errors.
    error = surface.gradient - weights @ likelihood.scores(fitter.parameters)
    assert_allclose(np.sqrt(error @ fitter.covariance @ error), 0, atol=1e-3)
    # The scores come from the lattice too, but those of a few rows do not.
    few = slice(None, None, 200)
    direct = fitter.likelihood(fitter.sample.take(few)).scores(fitter.parameters)
    error = likelihood.scores(fitter.parameters)[few] - direct
    assert np.linalg.norm(error) < 1e-3 * np.linalg.norm(direct)  # as is then a sandwich's error


@pytest.mark.parametrize("unit", [1e-9, 1, 1.9, 1e9])
def test_a_sentinel_is_found_among_many_times(unit):
    times = np.random.default_rng(0).uniform(1, 2, N) * unit
    KaplanMeier().fit(times)
    with pytest.warns(DataWarning, match="far beyond|times the"):
        KaplanMeier().fit(np.append(times, 9999 * unit))
