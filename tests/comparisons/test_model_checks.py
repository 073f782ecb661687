"""Tests of fit, the ranking of models, Wald tests, and the log-rank test of any durations."""

import numpy as np
import pandas as pd
import pytest
from cases import unreliable
from heaps import heaped
from matplotlib import pyplot
from numpy.testing import assert_allclose
from r_results import R_RESULTS
from scipy import optimize, stats

import recsurv as rs
from recsurv._base.estimator import fit_result
from recsurv._likelihood.fitting.goodness_of_fit import Residuals
from recsurv.exceptions import UndefinedResultWarning


def weibull_cohort(n, rng, shape=1.3):
    """A cross-section in months, of which about a third is censored."""
    time = 10 * rng.gamma(1 + 1 / shape, size=n) ** (1 / shape)
    entry, end = time * rng.random(n), rng.exponential(15, n)
    return pd.DataFrame(
        {"entry": entry, "time": np.minimum(time, entry + end), "event": time < entry + end}
    )


def visits(time, rng, gap=5):
    looks = np.cumsum(rng.exponential(gap, (3, time.size)), axis=0)
    lower = looks.max(axis=0, where=looks < time, initial=0)
    return pd.DataFrame(
        {"time_lower": lower, "time_upper": looks.min(axis=0, where=looks >= time, initial=np.inf)}
    )


def designs(name, n, rng):
    """Rows of which a Weibull model is true, and its arguments."""
    cohort, stationary = weibull_cohort(n, rng), {"sampling": "stationary"}
    entry, forward, time = (
        cohort["entry"],
        cohort["time"] - cohort["entry"],
        10 * rng.weibull(1.3, n),
    )
    limit, reported = rng.uniform(5, 30, n), np.maximum(entry + rng.normal(0, 2, n), 0)
    months = {"entry": np.floor(entry), "forward": np.floor(forward), "event": cohort["event"]}
    return {
        "conditional": lambda: (cohort, {}),
        "stationary": lambda: (cohort, stationary),
        "top code": lambda: (
            rs.as_cohort({"entry": np.floor(entry).clip(0, 18)}, resolution=1, top_code=18),
            stationary,
        ),
        "rounded": lambda: (rs.as_cohort(months, resolution=1), stationary),
        "heaped": lambda: (
            rs.as_cohort({"entry": heaped(entry, rng)[0]}, resolution=1),
            stationary | {"heaping": (6, 12)},
        ),
        "window": lambda: (pd.DataFrame({"entry": entry, "max_entry": 15})[entry < 15], stationary),
        "missing onsets": lambda: (
            cohort.drop(columns="time").assign(forward=forward, entry=entry.where(limit < 20)),
            stationary,
        ),
        "totals": lambda: (cohort[["time", "event"]], stationary),
        "intervals": lambda: (visits(time, rng), {}),
        "truncated": lambda: (pd.DataFrame({"time": time, "max_time": limit})[time < limit], {}),
        "snapshot": lambda: (
            rs.as_cohort(
                {
                    "entry": entry,
                    "event": rng.random(n)
                    > np.exp((entry / 10) ** 1.3 - (entry / 10 + 0.3) ** 1.3),
                },
                follow_up=3,
            ),
            {},
        ),
        "error": lambda: (
            cohort.assign(entry=reported, time=reported + forward),
            stationary | {"error": stats.norm(0, 2)},
        ),
    }[name]()


@unreliable
@pytest.mark.parametrize(
    "name",
    [
        "conditional",
        "stationary",
        "top code",
        "rounded",
        "heaped",
        "window",
        "missing onsets",
        "totals",
        "intervals",
        "truncated",
        "snapshot",
        "error",
    ],
)
def test_the_true_family_passes_and_a_wrong_one_fails(name):
    rows, arguments = designs(name, 1000 if name == "error" else 10_000, np.random.default_rng(0))
    right, wrong = (
        rs.ParametricSurvival(f, **arguments).fit(rows) for f in ("weibull", "exponential")
    )
    assert rs.goodness_of_fit_test(right, rows).pvalue > 0.005
    assert rs.goodness_of_fit_test(wrong, rows).pvalue < 0.005


def test_the_residuals_of_exact_times_are_the_empirical_process():
    times = np.sort(np.random.default_rng(0).exponential(size=500))
    model = rs.ParametricSurvival("exponential").fit(times)
    fitter = fit_result(model).fitter
    residuals, _ = Residuals(fitter, fitter.sample).at_cuts()
    longer = (residuals > 0).sum(axis=0)
    wanted = longer - 500 * np.exp(-times[499 - longer] / times.mean())
    assert_allclose(residuals.sum(axis=0), wanted, atol=1e-4)


def test_the_level_under_weights_that_select_on_the_duration():
    rng, pvalues = np.random.default_rng(0), []
    for _ in range(60):
        time = rng.weibull(1.5, 500)
        chance = np.where(time > 1, 1, 0.4)
        rows = pd.DataFrame({"time": time, "sampling_weight": 1 / chance})[rng.random(500) < chance]
        pvalues.append(rs.goodness_of_fit_test(rs.ParametricSurvival().fit(rows), rows).pvalue)
    assert stats.kstest(pvalues, "uniform").pvalue > 0.01


def test_new_rows_are_held_against_the_fitted_parameters():
    rng = np.random.default_rng(0)
    models = [rs.ParametricSurvival().fit(rng.weibull(2, 300)) for _ in range(30)]
    pvalues = [rs.goodness_of_fit_test(own, rng.weibull(2, 1000)).pvalue for own in models]
    assert stats.kstest(pvalues, "uniform").pvalue > 0.01
    assert rs.goodness_of_fit_test(models[0], 1.3 * rng.weibull(2, 1000)).pvalue < 0.005


@unreliable
def test_what_has_no_test_says_what_has():
    cohort = weibull_cohort(100, np.random.default_rng(0))
    for model in rs.SplineSurvival(), rs.KaplanMeier(), rs.BackwardRecurrenceSurvival():
        with pytest.raises(ValueError, match="`stationarity_test` tests"):
            rs.goodness_of_fit_test(model.fit(cohort), cohort)
    classes = {"time_lower": [0, 1, 2], "time_upper": [1, 2, np.inf], "frequency": [30, 50, 20]}
    with pytest.raises(ValueError, match="match them all"):
        rs.goodness_of_fit_test(rs.ParametricSurvival().fit(classes), classes)


def test_models_are_ranked_as_scipy_would():
    times = np.random.default_rng(0).gamma(3, size=300)
    families = {"gamma": stats.gamma, "lognormal": stats.lognorm, "exponential": stats.expon}
    models = {name: rs.ParametricSurvival(name).fit(times) for name in reversed(families)}
    table = rs.compare_models(models | {"spline": rs.SplineSurvival().fit(times)})
    assert table["aic"].is_monotonic_increasing
    assert_allclose(table["aic"], 2 * (table["df"] - table["log_likelihood"]))
    for name, family in families.items():
        fit = family(*family.fit(times, floc=0))
        wanted = [fit.logpdf(times).sum(), 2 - (name == "exponential"), fit.median()]
        assert_allclose(table.loc[name, ["log_likelihood", "df", "median"]], wanted, rtol=1e-4)


def test_only_likelihoods_of_the_same_data_are_ranked():
    cohort = weibull_cohort(200, np.random.default_rng(0))
    first, x = rs.ParametricSurvival().fit(cohort), np.arange(200)[:, np.newaxis] % 2
    assert len(rs.compare_models({"a": first, "b": rs.ProportionalHazards().fit(x, cohort)})) == 2
    for other, message in [
        (rs.ParametricSurvival().fit(cohort[1:]), "same rows"),
        (rs.ParametricSurvival(sampling="stationary").fit(cohort), "differ in `sampling`"),
        (rs.KaplanMeier(start=1).fit(cohort), "held-out"),
    ]:
        with pytest.raises(ValueError, match=message):
            rs.compare_models({"a": first, "b": other})


def test_wald_tests_are_those_of_r(read_data):
    table, wanted = read_data("bmt"), R_RESULTS["bmt_contrasts"]["wald"]
    X = pd.DataFrame({"group": table.group.astype("category"), "age": table.z1, "fab": table.z8})
    model = rs.CoxRegression().fit(X, {"time": table.t2, "event": table.d3})
    found = pd.concat([model.wald_test(), model.wald_test(["group", "age", "fab"])])
    assert found.index.tolist() == ["group", "age", "fab", "group, age, fab"]
    assert_allclose(found[["statistic", "df", "pvalue"]], wanted, rtol=1e-5)
    assert model.wald_test("group=3")["pvalue"].item() == pytest.approx(
        model.summary().loc["group=3", "p_value"]
    )
    assert model.cov_params().loc["age", "fab"] == model.covariance_[2, 3]
    with pytest.raises(ValueError, match="`terms`"):
        model.wald_test("sex")


@unreliable
def test_a_wald_test_holds_the_cure_fraction_s_coefficient():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"x": rng.normal(size=400), "one": 1.0})
    cured = rng.random(400) < stats.norm.cdf(X["x"])
    y = {"time": np.where(cured, 20, rng.weibull(2, 400)), "event": ~cured}
    with pytest.warns(UserWarning, match="constant"):
        model = rs.AcceleratedFailureTime(cure="logistic").fit(X, y)
    assert_allclose(np.sqrt(np.diag(model.cov_params())), model.summary()["std_error"])
    with pytest.warns(UndefinedResultWarning, match="'one' is NaN"):
        table = model.wald_test()
    assert table["df"].tolist() == [2, 0]
    assert table.loc["x", "pvalue"] < 1e-6 < model.summary().loc["x", "p_value"]


def test_a_forest_plot_does_not_repeat_a_name():
    cohort = weibull_cohort(60, np.random.default_rng(0))
    X = pd.DataFrame({"parous": ["parous", "nulliparous"] * 30, "arm": list("abb") * 20})
    ax = rs.ProportionalHazards().fit(X, cohort).plot()
    assert [text.get_text() for text in ax.get_yticklabels()] == [
        "parous (against nulliparous)",
        "arm=b (against a)",
    ]
    pyplot.close("all")


@unreliable
def test_no_estimator_counts_a_backward_time_as_an_event():
    cohort = weibull_cohort(100, np.random.default_rng(0))[["entry"]]
    for model in rs.BackwardRecurrenceSurvival(), rs.ParametricSurvival(sampling="stationary"):
        counts = model.fit(cohort).summary(n_resamples=2)["estimate"]
        assert counts[["subjects", "events", "censored"]].tolist() == [100, 0, 0]


@pytest.mark.parametrize("weights", ["logrank", "gehan"])
def test_recurrence_times_are_compared_as_lifetimes(weights):
    cohort, arm = weibull_cohort(200, np.random.default_rng(0)), np.arange(200) % 3
    entry, forward, months = (
        cohort["entry"],
        cohort["time"] - cohort["entry"],
        np.floor(cohort["entry"]),
    )
    late = entry >= 2
    for rows, plain, groups in [
        ({"backward": entry}, {"time": entry}, arm),
        (
            {"forward": forward, "event": cohort["event"]},
            {"time": forward, "event": cohort["event"]},
            arm,
        ),
        (
            rs.as_cohort({"entry": months.clip(0, 12)}, resolution=1, top_code=12),
            {"time": months.clip(0, 12), "event": months < 12},
            arm,
        ),
        (
            {"entry": entry[late], "min_entry": 2 + 0 * entry[late]},
            {"time": entry[late]},
            arm[late],
        ),
    ]:
        found, wanted = (rs.logrank_test(own, groups, weights) for own in (rows, plain))
        assert found.statistic == pytest.approx(wanted.statistic)


def test_the_score_of_intervals_is_the_slope_of_a_proportional_hazards_likelihood(read_data):
    table = read_data("bcdeter").query("lower != upper")
    rows = pd.DataFrame({"time_lower": table.lower, "time_upper": table.upper.fillna(np.inf)})
    found, pooled = rs.logrank_test(rows, table.treat), rs.Turnbull().fit(rows)

    def log_likelihood(beta):
        """In discrete time, each step's hazard has its odds multiplied."""
        hazard = pooled.masses_ / pooled.masses_[::-1].cumsum()[::-1]
        odds = hazard * np.exp(beta[0])
        survival = np.append(1, np.cumprod(1 - odds / (1 - hazard + odds)))
        low, high = (
            survival[np.searchsorted(pooled.intervals_[:, 1], rows[name], "right")] for name in rows
        )
        return np.log(low - high)[table.treat == 2].sum()

    assert found.score[1] == pytest.approx(
        optimize.approx_fprime([0.0], log_likelihood).item(), 1e-5
    )
    permuted = rs.logrank_test(rows, table.treat, method="permutation")
    assert permuted.pvalue == pytest.approx(found.pvalue, abs=0.005)


def test_intervals_that_differ_between_the_groups_are_no_difference():
    rng, arm, pvalues = np.random.default_rng(0), np.repeat([0, 1], 100), []
    for _ in range(60):
        rows = pd.concat(
            [visits(10 * rng.weibull(2, 100), rng, gap) for gap in (3, 10)], ignore_index=True
        )
        pvalues.append(rs.logrank_test(rows, arm).pvalue)
    assert stats.kstest(pvalues, "uniform").pvalue > 0.01


def test_rows_of_several_kinds_are_refused():
    rows = {"entry": [1, 2, np.nan, np.nan], "forward": [np.nan, np.nan, 1, 2]}
    with pytest.raises(ValueError, match="rows of one kind"):
        rs.logrank_test(rows, list("abab"))
