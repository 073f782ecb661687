"""The weighted log-rank test."""

import direct
import numpy as np
import pandas as pd
import polars as pl
import pytest
from cases import mixed_cohort, small_groups
from numpy.testing import assert_allclose
from scipy import stats

from recsurv import DataWarning, ReliabilityWarning, logrank_test

pytestmark = small_groups
WEIGHTS = {
    "logrank": lambda **_: 1,
    "gehan-wilcoxon": lambda n, **_: n,
    "tarone-ware": lambda n, **_: np.sqrt(n),
    "peto-peto": lambda peto, **_: peto,
    "fleming-harrington": lambda before, **_: before**0.5 * (1 - before) ** 2,
}
BY_HAND = {"entry": [0, 0, 0, 2, 2, 4], "time": [1, 3, 5, 4, 6, 7], "arm": list("AAABBB")}


@pytest.fixture(scope="module")
def cohort():
    rng = np.random.default_rng(0)
    return mixed_cohort(120).assign(group=rng.integers(0, 3, 120), site=rng.choice(["x", "y"], 120))


def test_by_hand():
    result = logrank_test(BY_HAND, "arm")
    assert (result.df, result.groups) == (1, ["A", "B"])
    assert_allclose([result.statistic, result.pvalue], [1, 2 * stats.norm.sf(1)])
    # A has 3 of 3 at risk, then 2 of 4, 1 of 3 and 1 of 3.
    assert_allclose(result.to_frame().loc["A"], [3, 3, 13 / 6, 5 / 6])


@pytest.mark.parametrize("weights", WEIGHTS)
@pytest.mark.parametrize("strata", [None, "site"])
def test_the_statistic_is_its_formula(cohort, weights, strata):
    powers = {"p": 0.5, "q": 2} if weights == "fleming-harrington" else {}
    parts = [rows for _, rows in cohort.groupby("site")] if strata else [cohort]
    result = logrank_test(cohort, "group", weights, strata, **powers)
    assert result.statistic == pytest.approx(direct.logrank(parts, WEIGHTS[weights], 3))
    assert result.pvalue == pytest.approx(stats.chi2.sf(result.statistic, 2))


def test_scipy_agrees_without_entry(cohort):
    rows = cohort.query("group < 2")[["time", "event", "group"]]
    arms = [
        stats.CensoredData.right_censored(arm.time, arm.event == 0)
        for _, arm in rows.groupby("group")
    ]
    assert logrank_test(rows, "group").pvalue == pytest.approx(stats.logrank(*arms).pvalue)


def test_every_way_to_give_the_same_data(cohort):
    wanted = logrank_test(cohort, "group", strata="site").statistic
    labels, plain = cohort["group"].tolist(), cohort[["entry", "time"]].to_numpy()
    fuzzed = cohort.assign(time=cohort["time"] * (1 + 1e-15 * cohort["group"]))
    for result in (
        logrank_test(pl.DataFrame(cohort.to_dict("list")), " GROUP", strata=["site"]),
        logrank_test(plain, labels, strata=cohort["site"].to_numpy(), y=cohort["event"]),
        logrank_test(cohort.sample(frac=1, random_state=0), "group", "Log_Rank", "site"),
        logrank_test(fuzzed, pd.Categorical(labels, [2, 5, 1, 0]), strata="site"),
        logrank_test(cohort.assign(sampling_weight=37.0), "group", strata="site"),
    ):
        assert result.statistic == pytest.approx(wanted)
    assert logrank_test(cohort, ["site", "group"]).groups[:2] == [("x", 0), ("x", 1)]


@pytest.mark.parametrize("weights", WEIGHTS)
def test_frequencies_are_repeats_and_survey_weights_have_no_scale(cohort, weights):
    counts = np.arange(120) % 4
    for rows in (cohort, cohort.assign(sampling_weight=np.arange(120) % 7 + 1)):
        wanted = logrank_test(rows.loc[rows.index.repeat(counts)], "group", weights)
        rows = rows.assign(sampling_weight=1e4 * rows.get("sampling_weight", 1))
        result = logrank_test(rows, "group", weights, sample_weight=counts)
        assert result.statistic == pytest.approx(wanted.statistic)
        assert_allclose(result.to_frame(), wanted.to_frame())


def test_the_robust_variance_is_the_infinitesimal_jackknife():
    rng = np.random.default_rng(0)
    rows = mixed_cohort(30).assign(
        group=np.arange(30) % 3,
        frequency=rng.integers(1, 3, 30),
        sampling_weight=rng.lognormal(size=30),
    )
    unit = np.average(rows["sampling_weight"], weights=rows["frequency"])

    def scores(rows):
        _, d, y = direct.risk_table(rows)
        parts = (
            rows.assign(sampling_weight=rows["sampling_weight"] * (rows["group"] == k))
            for k in range(3)
        )
        return (
            np.array([np.sum(d_k - y_k * d / y) for _, d_k, y_k in map(direct.risk_table, parts)])
            / unit
        )

    result, n = logrank_test(rows, "group"), rows["frequency"].sum()
    assert_allclose(result.score, scores(rows))
    wanted = direct.jackknife_variance(scores, rows) * n / (n - 1)
    assert_allclose(np.diag(result.covariance), wanted, rtol=1e-6)


def test_start(cohort):
    later = cohort.query("time > 1").assign(entry=lambda rows: rows["entry"].clip(lower=1))
    result = logrank_test(cohort, "group", "peto", start=1)
    assert result.statistic == pytest.approx(direct.logrank([later], WEIGHTS["peto-peto"], 3))


def test_warnings():
    late = pd.concat(
        [pd.DataFrame(BY_HAND), pd.DataFrame({"entry": [20], "time": [21], "arm": ["C"]})]
    )
    with pytest.warns(ReliabilityWarning, match="1 degrees of freedom instead of 2"):
        assert logrank_test(late, "arm").statistic == pytest.approx(1)
    with pytest.warns(DataWarning, match="row 6"):
        logrank_test(late.assign(time=[1, 3, 5, 4, 6, 7, 20], arm=list("AAABBBB")), "arm")
    early = {"entry": [0] + [2] * 6, "time": range(2, 9), "arm": list("AABABAB")}
    with pytest.warns(ReliabilityWarning, match="collapses.*weights rest on it"):
        logrank_test(early, "arm", "peto-peto")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"groups": "sex"}, "not a column"),
        ({"groups": list("AAAAAA")}, "two or more"),
        ({"groups": list("AAB")}, "each of the 6 rows"),
        ({"groups": ["A", "A", np.nan, "B", None, "B"]}, r"missing in 2 rows \(2, 4\)"),
        ({"strata": "arm"}, "nothing to compare"),
        ({"weights": "cox"}, "'tarone-ware'"),
        ({"weights": [1, 2, 1, 1, 2, 1]}, "`sampling_weight` column"),
        ({"p": 1}, "go with"),
        ({"weights": "fleming-harrington", "q": -1}, "`q` must be"),
        ({"y": [0] * 6}, "no events"),
        ({"cohort": np.arange(2000.0), "groups": np.arange(2000)}, "over the limit"),
        (
            {
                "cohort": {
                    "time": [1] * 6,
                    "arm": list("AAABBB"),
                    "sampling_weight": np.arange(1, 7) / 7,
                }
            },
            "nothing to compare",
        ),
    ],
)
def test_refusals(arguments, message):
    with pytest.raises(ValueError, match=message):
        logrank_test(**{"cohort": BY_HAND, "groups": "arm"} | arguments)
