"""Rao and Wu's bootstrap, replicate weights, and folds that keep clusters together."""

import numpy as np
import pandas as pd
import pytest
from cases import unreliable
from numpy.testing import assert_allclose, assert_array_equal
from scipy import linalg, stats
from sklearn.model_selection import GridSearchCV, GroupKFold, cross_validate
from sklearn.pipeline import make_pipeline
from surveys import DESIGN, design_covariance, relabelled, survey

import recsurv
from recsurv import CohortTransformer, DataWarning, KaplanMeier, bootstrap
from recsurv.metrics import EventStratifiedKFold

TIMES = [2.0, 4.0]


def uncensored(clusters, size, strata):
    """Every cluster has the same weight, so that the mean lifetime is linear in them."""
    return survey(clusters, size, strata, prevalent=False, weighted=False)[["time", *DESIGN]]


def error_of_the_mean(cohort):
    return np.sqrt(design_covariance(cohort, cohort.time / len(cohort)).item())


def test_a_resample_holds_all_but_one_of_each_stratums_clusters():
    cohort = {"time": [1, 2, 4, 8, 16], "sampling_cluster": [1, 2, 1, 2, 3]}
    model = KaplanMeier().fit(cohort | {"sampling_stratum": list("aabbb")})
    with pytest.warns(recsurv.ReliabilityWarning, match="degrees of freedom"):
        found = model.confidence_interval("mean", method="percentile", random_state=0)
    pairs = [a + b for a in (4, 8, 16) for b in (4, 8, 16)]
    wanted = {(2 * first + 1.5 * pair) / 5 for first in (1, 2) for pair in pairs}
    assert_allclose(np.unique(found.replicates.round(9)), sorted(wanted))


@pytest.mark.parametrize("strata", [15, 4])
def test_both_bootstraps_have_the_designs_variance(strata):
    cohort = uncensored(30, 4, strata)
    own = KaplanMeier().fit(cohort)
    own = own.confidence_interval("mean", method="normal", n_resamples=20_000, random_state=0)
    assert own.std_error == pytest.approx(error_of_the_mean(cohort), rel=0.02)
    assert own.upper - own.estimate == pytest.approx(
        stats.t.isf(0.025, 30 - strata) * own.std_error
    )
    refit = bootstrap(KaplanMeier(), cohort, statistic="mean", n_resamples=200, random_state=0)
    assert refit.std_error == pytest.approx(error_of_the_mean(cohort), rel=0.15)


@unreliable
def test_no_estimators_bootstrap_depends_on_order_or_spelling(case):
    cohort = survey(15, 8, prevalent=not case.incident)
    options = {"n_resamples": 4, "method": "percentile", "random_state": 0}
    first, second, unclustered = (
        case.held(0.8).fit(rows).confidence_band(TIMES, **options).replicates
        for rows in (cohort, relabelled(cohort), cohort.drop(columns=DESIGN))
    )
    assert_allclose(first, second, rtol=1e-5)
    assert not np.allclose(first, unclustered, rtol=1e-3)


def test_a_pipelines_bootstrap_depends_on_neither_nor_on_the_workers():
    names = {"time": "t", "event": "d", "sampling_cluster": "psu", "sampling_stratum": "region"}
    cohort, model = (
        survey(16, 5, prevalent=False),
        make_pipeline(CohortTransformer(**names), KaplanMeier()),
    )
    options = {"times": TIMES, "n_resamples": 8, "random_state": 0}
    first = bootstrap(model, cohort.rename(columns=names), **options)
    second = bootstrap(model, relabelled(cohort).rename(columns=names), n_jobs=2, **options)
    assert_allclose(first.replicates, second.replicates)
    with pytest.raises(ValueError, match="`groups` says otherwise"):
        bootstrap(KaplanMeier(), cohort, groups="x1")


def test_the_studentized_bootstrap_needs_three_clusters():
    cohort = uncensored(30, 4, 3)
    options = {"method": "studentized", "n_resamples": 400, "random_state": 0}
    found = KaplanMeier().fit(cohort).confidence_interval("mean", **options)
    wanted = 2 * stats.t.isf(0.025, 27) * error_of_the_mean(cohort)
    assert found.upper - found.lower == pytest.approx(wanted, rel=0.2)
    with pytest.raises(ValueError, match="three or more clusters"):
        KaplanMeier().fit(uncensored(30, 4, 15)).confidence_interval("mean", **options)


def half_samples(cohort, fay=0.0):
    signs = linalg.hadamard(16)[cohort.sampling_stratum + 1]
    return 1 + (1 - fay) * signs * (2 * cohort[["sampling_cluster"]].to_numpy() - 1)


def jackknife(cohort):
    cluster = (cohort.sampling_stratum * 2 + cohort.sampling_cluster).to_numpy()[:, np.newaxis]
    return 1 - (cluster == np.arange(24)) + 1.0 * (cluster == np.arange(24) ^ 1)


@pytest.mark.parametrize(
    ("make", "scale"),
    [(half_samples, None), (lambda rows: half_samples(rows, 0.5), 1 / 4), (jackknife, [0.5] * 24)],
    ids=["balanced", "Fay", "jackknife"],
)
def test_replicate_weights_give_the_designs_variance_of_a_mean(make, scale):
    cohort = uncensored(24, 3, 12)
    weights = pd.DataFrame(700 * make(cohort)).add_prefix("w")
    table = cohort[["time"]].assign(sampling_weight=700).join(weights)
    options = {"statistic": "mean", "replicate_scale": scale}
    for data, given in ((table, list(weights)), (cohort.time.tolist(), weights.to_numpy())):
        found = bootstrap(KaplanMeier(), data, replicate_weights=given, **options)
        assert found.std_error == pytest.approx(error_of_the_mean(cohort))
        assert found.upper - found.estimate == pytest.approx(
            stats.t.isf(0.025, 12) * found.std_error
        )


def test_replicate_weights_serve_a_regression_and_a_kernel():
    cohort = survey(24, 15, 12)
    plain, X = cohort.drop(columns=DESIGN), cohort[["x0"]]
    options = {"times": TIMES, "replicate_scale": 1 / 4}
    options["replicate_weights"] = (
        half_samples(cohort, 0.5) * cohort[["sampling_weight"]].to_numpy()
    )
    model = recsurv.AcceleratedFailureTime()
    band = bootstrap(model, X, plain, subjects=X[:2], kind="simultaneous", **options)
    wanted = model.fit(X, cohort).confidence_band(X[:2], TIMES)
    assert_allclose(band.std_error, wanted.std_error, rtol=0.05)
    assert np.all(band.upper - band.estimate > stats.t.isf(0.025, 12) * band.std_error)
    widened, normal = (
        bootstrap(recsurv.KernelHazard(bandwidth=1), plain, method=method, **options)
        for method in ("auto", "normal")
    )
    assert np.all(widened.lower <= normal.lower) and np.all(widened.upper >= normal.upper)
    assert np.ptp([widened.lower, widened.upper]) > np.ptp([normal.lower, normal.upper])


def test_replicate_weights_that_cannot_be_right():
    cohort = survey(24, 5, 12, prevalent=False)
    factors, weight = jackknife(cohort), cohort[["sampling_weight"]].to_numpy()
    rows, good = cohort.drop(columns=DESIGN), factors * weight

    def run(weights, rows=rows, **options):
        return bootstrap(KaplanMeier(), rows, times=TIMES, replicate_weights=weights, **options)

    for weights, options, message in [
        (good, {}, "Give `replicate_scale`.*about 0.5"),
        (factors, {"replicate_scale": 0.5}, "seem to be factors"),
        (good, {"rows": rows.drop(columns="sampling_weight")}, "no `sampling_weight`"),
        (good[1:], {}, "120 rows"),
        (np.where(good == good[3, 2], np.nan, good), {}, "is missing in row 3"),
        (good, {"replicate_scale": [1, 2]}, "one for each of the 24"),
        (good, {"method": "percentile"}, "'auto' or 'normal'"),
        (["a", "b"], {}, "is not a column"),
        (None, {"replicate_scale": 1}, "goes with"),
    ]:
        with pytest.raises(ValueError, match=message):
            run(weights, **options)
    with pytest.warns(DataWarning, match="Check `replicate_scale`"):
        run(good, replicate_scale=0.01)


@unreliable
@pytest.mark.parametrize(
    "model",
    [
        recsurv.LyndenBellKDE(),
        recsurv.LyndenBellKDE(bandwidth="cv"),
        recsurv.KernelHazard(),
        recsurv.BackwardRecurrenceSurvival(),
        recsurv.ForwardRecurrenceSurvival(boundary="log-linear"),
        recsurv.DeconvolvedKDE(stats.norm(scale=0.2)),
        recsurv.SplineSurvival(),
    ],
    ids=lambda model: type(model).__name__,
)
def test_copies_within_a_cluster_do_not_make_a_fit_rougher(model):
    """Thirty near copies of each subject are one cluster, and should count as one subject."""
    cohort = survey(120, 1, 1, weighted=False)[["entry", "time", "event", "sampling_cluster"]]
    copies = cohort.loc[cohort.index.repeat(30)]
    blur = 1 + 1e-4 * np.random.default_rng(0).standard_normal(len(copies))
    copies = copies.assign(entry=copies.entry * blur, time=copies.time * blur)

    def smoothness(rows):
        model.fit(rows)
        return model.bandwidth_ if hasattr(model, "bandwidth_") else 1 / model.degrees_of_freedom_

    wanted = smoothness(cohort)
    assert smoothness(copies) == pytest.approx(wanted, rel=0.3 if "cv" in repr(model) else 0.15)
    assert smoothness(copies.drop(columns="sampling_cluster")) < 0.8 * wanted


@pytest.mark.parametrize("shuffle", [False, True])
def test_folds_keep_clusters_whole_and_events_even(shuffle):
    cohort = survey(40, 6, 20).assign(row=range(240))
    folds = EventStratifiedKFold(4, shuffle=shuffle, random_state=0 if shuffle else None)
    tests = [test for _, test in folds.split(cohort)]
    assert_array_equal(np.sort(np.concatenate(tests)), range(240))
    assert all(cohort.iloc[test].groupby(DESIGN).size().eq(6).all() for test in tests)
    assert np.ptp([cohort.event.iloc[test].sum() for test in tests]) <= 4
    other = relabelled(cohort)
    for test, (_, same) in zip(tests, folds.split(other[["x0"]], other), strict=True):
        assert set(other.row.iloc[same]) == set(test)


def test_a_search_warns_of_split_clusters_and_survives_a_lost_pair():
    cohort, model = survey(40, 5, 20), recsurv.ParametricSurvival()
    cohort, grid = cohort.sample(frac=1, random_state=0), {"family": ["weibull", "exponential"]}
    search = GridSearchCV(model, grid, cv=EventStratifiedKFold(2), error_score="raise")
    assert search.fit(cohort).best_params_ == {"family": "weibull"}
    groups = cohort.groupby(DESIGN).ngroup()
    cross_validate(model, cohort, groups=groups, cv=GroupKFold(2), return_train_score=True)
    with pytest.warns(DataWarning, match="share a `sampling_cluster`"):
        cross_validate(model, cohort, cv=2)


def fay_replicates(factor):
    """Fay's replicates of 15 strata with two subjects each, and the standard error of a mean."""
    time = np.random.default_rng(0).exponential(size=30)
    signs = np.repeat(linalg.hadamard(16)[1:], 2, axis=0) * np.resize([1, -1], 30)[:, np.newaxis]
    return {"time": time}, 1 + (1 - factor) * signs, np.hypot.reduce(time[::2] - time[1::2]) / 30


@pytest.mark.parametrize("factor", [0.1, 0.25])
def test_fays_method_needs_its_scale(factor):
    cohort, weights, _ = fay_replicates(factor)
    with pytest.warns(UserWarning, match=f"about {1 / 16 / (1 - factor) ** 2:.2g}"):
        bootstrap(KaplanMeier(), cohort, statistic="mean", replicate_weights=weights)


@pytest.mark.parametrize("factor", [0.7, 0, -0.5])
def test_replicates_of_any_size_and_sign(factor):
    cohort, weights, error = fay_replicates(factor)
    replicates = {"replicate_weights": weights, "replicate_scale": 1 / 16 / (1 - factor) ** 2}
    assert bootstrap(
        KaplanMeier(), cohort, statistic="mean", **replicates
    ).std_error == pytest.approx(error)
    assert bootstrap(KaplanMeier(), cohort, statistic="median", **replicates).std_error > 0
