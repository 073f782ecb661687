"""Bands and intervals, from one fit and from refitting a whole model."""

from dataclasses import replace

import numpy as np
import pandas as pd
import polars as pl
import pytest
from cases import CASES, PAPER, TIMES, extrapolating, unreliable
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler

from recsurv import (
    Band,
    CohortTransformer,
    ForwardRecurrenceSurvival,
    Interval,
    KaplanMeier,
    LyndenBellKDE,
    ReliabilityWarning,
    bootstrap,
)
from recsurv.datasets import make_recurrence_times

METHODS = ["auto", "normal", "percentile", "basic", "studentized"]
LIFETIMES = np.random.default_rng(0).gamma(9, size=200)


@pytest.fixture(scope="module")
def kde():
    return LyndenBellKDE(bandwidth=1, boundary="none").fit(LIFETIMES)


@extrapolating
def test_a_batch_of_counts_is_the_same_as_refitting(case):
    cohort = case.cohort(150)
    model = case.held(0.7).fit(cohort)
    sample = model._result.fitter.sample
    counts = np.random.default_rng(0).integers(1, 3, (3, sample.time.size)).astype(float)
    counts[1] = 1
    batch = model._result.fitter.curves(counts).survival(TIMES)
    assert_allclose(batch[1], model.predict_survival(TIMES), atol=1e-6)
    for row, wanted in zip(counts, batch, strict=True):
        assert_allclose(
            model._result.fitter.curves(row[None]).survival(TIMES)[0], wanted, atol=1e-9
        )


@pytest.mark.parametrize(
    "model",
    [
        ForwardRecurrenceSurvival(**PAPER | {"bandwidth": 0.6, "boundary": "transform"}),
        LyndenBellKDE(bandwidth=0.6, boundary="reflect"),
    ],
    ids=["paper", "lynden-bell"],
)
def test_batched_replicates_are_those_of_whole_refits(model):
    cohort = make_recurrence_times(200, censoring=stats.expon(scale=12), random_state=0).cohort
    cohort = cohort.sort_values(model._duration)  # the order in which a fit holds its rows
    arguments = {"times": TIMES, "n_resamples": 4, "random_state": 0}
    fast, slow = (
        model.fit(cohort).confidence_band(**arguments),
        bootstrap(model, cohort, **arguments),
    )
    assert_allclose(fast.replicates, slow.replicates, atol=1e-9)


@pytest.mark.parametrize("kind", ["pointwise", "simultaneous"])
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("smoother", CASES[0:6:2], ids=lambda case: case.name)
def test_every_method_gives_a_sound_band(smoother, method, kind):
    model = smoother.fitted(150)
    band = model.confidence_band(
        TIMES, curve="survival", method=method, kind=kind, n_resamples=20, random_state=0
    )
    assert isinstance(band, Band) and band.n_failed == 0 and band.replicates.shape == (20, 6)
    assert_array_equal(band.estimate, model.predict_survival(TIMES))
    assert np.all((band.lower >= 0) & (band.lower <= band.upper) & (band.upper <= 1))
    assert band.lower[0] == band.upper[0] == 1 and band.lower[3] < band.estimate[3] < band.upper[3]
    assert band.to_frame().columns.tolist() == ["time", "estimate", "lower", "upper", "std_error"]


@extrapolating
@pytest.mark.parametrize(
    ("statistic", "arguments"),
    [("mean", {}), ("median", {}), ("quantile", {"p": 0.3}), ("restricted_mean", {"tau": 3})],
)
def test_intervals(case, statistic, arguments):
    model = case.fitted()
    interval = model.confidence_interval(statistic, **arguments, n_resamples=20, random_state=0)
    wanted = (
        getattr(model, statistic)(**arguments) if arguments else getattr(model, f"{statistic}_")
    )
    assert isinstance(interval, Interval) and interval.estimate == wanted
    assert interval.lower < wanted < interval.upper and 0 < interval.std_error < 1


def test_the_methods_are_their_formulas(kde):
    normal, percentile, basic = (
        kde.confidence_band([7, 9], method=method, confidence_level=0.9, random_state=0)
        for method in METHODS[1:4]
    )
    quantiles = np.quantile(percentile.replicates, [0.05, 0.95], axis=0)
    assert_allclose([percentile.lower, percentile.upper], quantiles)
    assert_allclose([basic.upper, basic.lower], 2 * basic.estimate - quantiles)
    assert_allclose(
        normal.upper - normal.estimate, 1.644854 * normal.replicates.std(axis=0, ddof=1), rtol=1e-6
    )
    kernels = stats.norm.pdf([[7], [9]], LIFETIMES)
    assert_allclose(normal.std_error, kernels.std(axis=1) / np.sqrt(200), rtol=0.07)


def test_the_studentized_interval_of_a_skewed_mean_leans_right():
    times = stats.lognorm(0.9).ppf((np.arange(40) + 0.5) / 40) + 1
    interval = (
        LyndenBellKDE(bandwidth=0.1)
        .fit(times)
        .confidence_interval("mean", method="studentized", random_state=0)
    )
    resamples = np.random.default_rng(0).choice(times, (20_000, 40))
    t = (resamples.mean(axis=1) - times.mean()) / resamples.std(axis=1)
    wanted = times.mean() - np.quantile(t, [0.975, 0.025]) * times.std()
    assert_allclose([interval.lower, interval.upper], wanted, atol=0.1)
    assert interval.upper - times.mean() > 1.3 * (times.mean() - interval.lower)


@pytest.mark.parametrize("method", ["normal", "percentile"])
def test_a_simultaneous_band_holds_whole_curves(kde, method):
    times = np.linspace(5, 14, 40)
    fresh = kde.confidence_band(times, n_resamples=4000, random_state=1).replicates
    held = {}
    for kind in ("pointwise", "simultaneous"):
        band = kde.confidence_band(
            times, kind=kind, method=method, n_resamples=4000, random_state=0
        )
        held[kind] = ((fresh >= band.lower) & (fresh <= band.upper)).all(axis=1).mean()
    assert held["pointwise"] < 0.75 and 0.935 < held["simultaneous"] < 0.965


@pytest.mark.parametrize("make", [np.random.default_rng, np.random.RandomState])
def test_generators_as_seeds(kde, make):
    first, second = (
        kde.confidence_interval("mean", n_resamples=20, random_state=make(1)) for _ in "ab"
    )
    assert first.lower == second.lower


@pytest.mark.filterwarnings("ignore:Too few observations")
@pytest.mark.parametrize("refit", [False, True])
def test_failed_resamples_are_counted_and_reported(refit):
    """A resample without the first time has g(0) = 0, which has probability 0.8^5."""
    times = [0.13, 5.1, 6.3, 7.7, 9.2]
    model = ForwardRecurrenceSurvival(
        bandwidth=1, kernel="epanechnikov", boundary="log-linear", monotone=False
    ).fit(times)
    with pytest.warns(ReliabilityWarning, match=r"\d+ of 300 resamples failed"):
        if refit:
            interval = bootstrap(model, times, statistic="mean", n_resamples=300, random_state=0)
        else:
            interval = model.confidence_interval("mean", n_resamples=300, random_state=0)
    assert interval.n_failed == pytest.approx(300 * 0.8**5, abs=25)
    assert interval.replicates.size == 300 - interval.n_failed and np.isfinite(interval.upper)


@pytest.mark.parametrize("method", METHODS)
def test_a_median_that_resamples_may_not_reach_has_no_nan(method):
    model = LyndenBellKDE().fit(np.minimum(np.arange(1, 41), 22.5), np.arange(1, 41) < 22.5)
    interval = model.confidence_interval("median", method=method, n_resamples=100, random_state=0)
    assert interval.n_failed == 0 and interval.std_error == np.inf
    assert interval.lower < interval.estimate and interval.upper == np.inf


def test_progress(kde, capsys):
    kde.confidence_band(n_resamples=20)
    assert capsys.readouterr().err == ""
    kde.confidence_band(n_resamples=20, progress=True)
    assert "20/20" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"confidence_level": 95}, "above 0 and below 1"),
        ({"kind": "both"}, "'pointwise', 'simultaneous'"),
        ({"method": "bca"}, "'normal', 'percentile', 'basic', 'studentized'"),
        ({"curve": "cdf"}, "'survival', 'density'"),
        ({"n_resamples": 1}, "at least 2"),
        ({"n_resamples": 10**7}, "over the limit"),
        ({"n_jobs": 0}, "n_jobs"),
        ({"random_state": "a"}, "random_state"),
        ({"progress": "yes"}, "progress"),
        ({"times": []}, "empty"),
    ],
)
def test_bad_band_arguments(kde, arguments, message):
    with pytest.raises(ValueError, match=message):
        kde.confidence_band(**arguments)


@pytest.mark.parametrize(
    ("statistic", "arguments"),
    [
        ("mode", {}),
        ("quantile", {}),
        ("quantile", {"p": 2}),
        ("median", {"p": 0.9}),
        ("restricted_mean", {}),
    ],
)
def test_bad_interval_arguments(kde, statistic, arguments):
    with pytest.raises(ValueError, match=r"`(statistic|p|tau)`"):
        kde.confidence_interval(statistic, **arguments)


def test_a_whole_pipeline_is_refitted_at_any_n_jobs():
    table = pd.DataFrame(
        {"months": 12 * LIFETIMES, "state": np.where(np.arange(200) % 5, "dead", "alive")}
    )
    model = make_pipeline(
        FunctionTransformer(lambda X: X.assign(months=X["months"] / 12)),
        CohortTransformer(time="months", event="state", event_values="dead"),
        LyndenBellKDE(),
    )
    one, two = (
        bootstrap(model, table, statistic="median", n_resamples=24, n_jobs=k, random_state=0)
        for k in (1, 2)
    )
    assert not hasattr(model[-1], "bandwidth_")
    assert one.estimate == model.fit(table)[-1].median_ and one.lower < one.estimate < one.upper
    assert_array_equal(one.replicates, two.replicates)


class Spy(LyndenBellKDE):
    """Its median is its bandwidth."""

    def fit(self, X, y=None, sample_weight=None):
        super().fit(X, y, sample_weight)
        if len(X) == 200:
            spike = LyndenBellKDE(bandwidth=1e-3).fit([self.bandwidth])._result.curves
            self._result = replace(self._result, curves=spike)
        return self


def test_a_search_never_scores_a_row_on_its_own_copy():
    search = GridSearchCV(Spy(), {"bandwidth": [0.01, 1.0]}, cv=3)
    chosen = bootstrap(search, LIFETIMES, statistic="median", n_resamples=12, random_state=0)
    assert_allclose(chosen.replicates, 1)


@unreliable
def test_refits_resample_subjects_not_rows():
    times, counts = np.array([1.0, 2, 3, 4]), np.full(4, 100)
    model = KaplanMeier()
    mapped = make_pipeline(CohortTransformer(time="t", frequency="n"), model)
    options = {"statistic": "mean", "n_resamples": 20, "random_state": 0}
    intervals = [
        bootstrap(model, {"time": times, "frequency": counts}, **options),
        bootstrap(
            model, pd.DataFrame({"time": times, "Frequency": counts}).to_records(), **options
        ),
        bootstrap(mapped, pl.DataFrame({"t": times, "n": counts}), **options),
        bootstrap(
            make_pipeline(CohortTransformer(), model), list(times), sample_weight=counts, **options
        ),
    ]
    longer = bootstrap(model, times, sample_weight=counts, **options | {"n_resamples": 500})
    assert longer.std_error == pytest.approx(0.0559, rel=0.1)  # three Monte Carlo errors
    assert_array_equal(intervals[0].replicates, longer.replicates[:20])
    assert len({interval.lower for interval in intervals}) == 1


@pytest.mark.parametrize(
    ("model", "arguments", "message"),
    [
        (StandardScaler(), {}, "must end in a recsurv estimator"),
        (
            make_pipeline(
                FunctionTransformer(lambda X: {"time": X, "frequency": 9}), LyndenBellKDE()
            ),
            {},
            "more subjects",
        ),
        (LyndenBellKDE(), {"statistic": "mean", "times": [1]}, "not for both"),
        (LyndenBellKDE(), {"p": 0.5}, "go with a `statistic`"),
        (GridSearchCV(LyndenBellKDE(), {}, refit=False), {}, "refit=True"),
    ],
)
def test_bad_refits(model, arguments, message):
    with pytest.raises(ValueError, match=message):
        bootstrap(model, LIFETIMES, **arguments)
