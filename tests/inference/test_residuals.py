"""The residuals of every regression, their plots, and the test of proportional hazards."""

import numpy as np
import pandas as pd
import pytest
from cox import log_partial_likelihood, split_at, tied_cohort
from matplotlib import pyplot
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, stats
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from recsurv import (
    AcceleratedFailureTime,
    CoxRegression,
    DataWarning,
    ProportionalHazards,
    as_cohort,
    proportional_hazards_test,
)
from recsurv.datasets import make_regression_cohort

X, Y = tied_cohort()
AB = X[["a", "b"]]
KINDS = [CoxRegression, AcceleratedFailureTime, ProportionalHazards]


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


def test_worked_by_hand():
    """The rates are 2 / 8 and 1 / 4, over the time since entry."""
    x, y = (
        [[0], [0], [0], [1]],
        {"entry": [0, 1, 5, 2], "time": [2, 5, 7, 6], "event": [1, 1, 0, 1]},
    )
    model = ProportionalHazards("exponential").fit(x, y)
    assert_allclose(model.residuals(x, y, "cox-snell"), [0.5, 1, 0.5, 1], rtol=1e-6)
    assert_allclose(model.residuals(x, y), [0.5, 0, -0.5, 0], atol=1e-6)
    assert_allclose(
        model.residuals(x, y, "deviance"), [np.sqrt(np.log(4) - 1), 0, -1, 0], atol=1e-6
    )


@pytest.mark.parametrize("kind", KINDS)
def test_under_delayed_entry_they_are_unit_exponentials(kind):
    train, test = (make_regression_cohort(2000, random_state=seed).cohort for seed in (0, 1))
    model = kind().fit(train[["x0", "x1"]], train)
    assert (
        stats.kstest(model.residuals(test[["x0", "x1"]], test, "cox-snell"), "expon").statistic
        < 0.05
    )
    x, y = model.plot_residuals(test[["x0", "x1"]], test, "cox-snell").lines[0].get_data()
    assert_allclose(y[x < 2], x[x < 2], atol=0.2)


@pytest.mark.parametrize("kind", KINDS)
def test_they_solve_the_score_equations_and_add_up_over_split_rows(kind):
    weights = np.resize([1, 2, 5], len(Y))
    model = kind(start=1).fit(AB, Y.assign(sampling_weight=weights))
    martingale = model.residuals(AB, Y)
    assert_allclose(weights * martingale @ AB.assign(one=1), 0, atol=1e-5)
    parts, rows = split_at(AB, Y, 4)
    assert_allclose(np.bincount(rows.id, model.residuals(parts, rows)), martingale, atol=1e-12)


def test_an_exit_in_an_interval_gets_its_expected_value():
    y = pd.DataFrame(
        {"entry": Y.entry, "time_lower": Y.time, "time_upper": (Y.time + 3).where(Y.event == 1)}
    )
    model = AcceleratedFailureTime("lognormal").fit(AB, y)
    with pytest.warns(DataWarning, match="intervals in 8. rows.*expected values"):
        found = model.residuals(AB, y, "cox-snell")
    entry, low, high = model.predict_cumulative_hazard(AB, y.fillna(0).to_numpy()).T
    wanted = [
        stats.truncexpon(b - a, loc=a).mean() if event else a
        for a, b, event in zip(low, high, Y.event, strict=True)
    ]
    assert_allclose(found, wanted - entry)


def test_rounded_entries_and_exits_keep_a_mean_of_zero():
    cohort = make_regression_cohort(1500, follow_up=3, random_state=0).cohort
    rows = as_cohort(np.floor(4 * cohort[["entry", "time"]]).join(cohort.event), resolution=1)
    model = ProportionalHazards().fit(cohort[["x0", "x1"]], rows)
    with pytest.warns(DataWarning, match="middle of its interval"):
        assert abs(model.residuals(cohort[["x0", "x1"]], rows).mean()) < 0.02


@pytest.mark.filterwarnings("ignore::recsurv.ReliabilityWarning")
@pytest.mark.parametrize("kind", ["martingale", "deviance", "cox-snell"])
def test_rows_with_no_residual_are_told_of(kind):
    cohort = make_regression_cohort(100, random_state=0).cohort
    x, y = cohort[["x0"]], cohort[["entry", "forward"]].assign(max_time=np.nan)
    y.loc[0, "entry"], y.loc[1, "forward"], y.loc[2, "max_time"] = np.nan, np.nan, 99
    model = ProportionalHazards(sampling="stationary").fit(x, y)
    with pytest.warns(DataWarning, match=r"NaN in 3 rows \(0, 1, 2\)"):
        assert_array_equal(np.isnan(model.residuals(x, y, kind)), y.index < 3)
    with pytest.raises(ValueError, match=r"No row has a residual.*`plot_fit`"):
        model.residuals(x, y[["entry"]].dropna().reindex(y.index, fill_value=1), kind)
    with pytest.raises(ValueError, match="not known under `error`"):
        model.set_params(error=stats.norm(0, 0.1)).fit(x[3:], y[3:]).residuals(x, y, kind)


@pytest.mark.parametrize(
    ("row", "kind", "message"),
    [
        ({"entry": 3, "time": 3}, "martingale", "no time at risk"),
        ({"time": 0.5}, "deviance", "no hazard between"),
        ({"time": np.nan, "sampling_weight": 0}, "cox-snell", "`sampling_weight` is 0"),
    ],
)
def test_the_same_for_cox(row, kind, message):
    y = pd.DataFrame([row, {"time": 4}]).assign(event=1).fillna({"entry": 0, "sampling_weight": 1})
    with pytest.warns(DataWarning, match=message):
        assert np.isnan(CoxRegression().fit(AB, Y).residuals(AB.head(2), y, kind)).tolist() == [
            1,
            0,
        ]


def test_schoenfeld_residuals():
    model = CoxRegression("breslow", strata="s").fit(x := X[["a", "s", "b"]], Y)
    wanted = []
    for k in Y.index[Y.event == 1]:
        at_risk = AB[(Y.entry < Y.time[k]) & (Y.time >= Y.time[k]) & (X.s == X.s[k])]
        wanted.append(AB.loc[k] - np.average(at_risk, 0, np.exp(at_risk @ model.coef_)))
    assert_allclose(model.residuals(x, Y, "schoenfeld"), wanted, atol=1e-12)
    scaled = model.coef_ + len(wanted) * np.array(wanted) @ model.covariance_
    assert_allclose(model.residuals(x, Y, "scaled-schoenfeld"), scaled, atol=1e-9)
    panels = model.plot_schoenfeld(x, Y)
    assert [ax.get_ylabel() for ax in panels] == ["Coefficient of a", "Coefficient of b"]
    assert_allclose(
        panels[1].lines[0].get_xydata(), np.c_[Y.time[Y.event == 1], scaled[:, 1]], atol=1e-9
    )
    with pytest.raises(ValueError, match="`kind` must be one of"):
        ProportionalHazards().fit(AB, Y).residuals(AB, Y, "schoenfeld")


def test_the_plot_shows_a_missing_square():
    rng = np.random.default_rng(0)
    x = pd.DataFrame({"dose": rng.uniform(-2, 2, 600)})
    time = np.log1p(rng.exponential(np.exp(-(x.dose**2) / 2)))
    model = CoxRegression().fit(x, time)
    ax = model.plot_residuals(x, time, against="dose")
    means = ax.containers[0].lines[0].get_ydata()
    assert min(means[[0, -1]]) > 0.3 > -0.3 > max(means[5:7])
    assert ax.get_xlabel() == "dose"
    assert not model.plot_residuals(x, time, "deviance", against=x.dose**2).containers
    with pytest.raises(ValueError, match="`against` must be one of 'dose'"):
        model.plot_residuals(x, time, against="age")


@pytest.mark.parametrize(("transform", "of_time"), [("identity", np.array), ("log", np.log)])
def test_the_test_is_the_score_test_of_a_coefficient_that_changes(transform, of_time):
    x, y = AB.head(40), Y.head(40)
    model, cuts = CoxRegression().fit(x, y), (y.time - y.entry).astype(int)
    rows = y.loc[y.index.repeat(cuts)]
    time = rows.entry + rows.groupby(level=0).cumcount() + 1
    rows = rows.assign(entry=time - 1, event=rows.event * (time == rows.time), time=time)
    columns = np.hstack([x.loc[rows.index], x.loc[rows.index] * of_time(rows[["time"]].to_numpy())])

    def gradient(coef):
        likelihood = lambda at: log_partial_likelihood(at, columns, rows)  # noqa: E731
        return (
            np.array([likelihood(coef + e) - likelihood(coef - e) for e in 1e-4 * np.eye(4)]) / 2e-4
        )

    point = np.append(model.coef_, [0, 0])
    score, information = gradient(point), -optimize.approx_fprime(point, gradient, 1e-5)
    wanted = [
        score[own] @ np.linalg.solve(information[np.ix_(own, own)], score[own])
        for own in ([0, 1, 2], [0, 1, 3], [0, 1, 2, 3])
    ]
    table = proportional_hazards_test(model, x, y, transform=transform)
    assert_allclose(table["statistic"], wanted, rtol=2e-3)
    assert_allclose(table["p_value"], stats.chi2.sf(wanted, [1, 1, 2]), rtol=2e-3)


@pytest.mark.parametrize("transform", ["identity", "log", "km"])
def test_it_finds_the_covariate_whose_hazards_cross(transform):
    rng = np.random.default_rng(0)
    x = pd.DataFrame({"shape": rng.integers(1, 3, 400), "noise": rng.normal(size=400)})
    time = rng.weibull(x["shape"])
    pipeline = make_pipeline(StandardScaler().set_output(transform="pandas"), CoxRegression())
    table = proportional_hazards_test(pipeline.fit(x, time), x, time, transform=transform)
    assert table["p_value"].lt(1e-4).to_dict() == {"shape": True, "noise": False, "global": True}


def test_copies_in_a_cluster_add_no_evidence():
    model = CoxRegression("breslow", strata="s")
    y, rows = Y.assign(sampling_cluster=Y.index), Y.index.repeat(4)
    once = proportional_hazards_test(model.fit(X, y), X, y)
    assert once["df"].to_dict() == {"a": 1, "b": 1, "c": 2, "global": 4}
    copies = X.loc[rows], y.loc[rows]
    assert_allclose(proportional_hazards_test(model.fit(*copies), *copies), once, rtol=1e-7)


def test_what_cannot_be_tested_is_told_of():
    with pytest.warns(DataWarning):
        model = CoxRegression().fit(AB.assign(d=AB.a), Y)
    with pytest.warns(DataWarning, match="test of 'd' is NaN"):
        table = proportional_hazards_test(model, AB.assign(d=AB.a), Y)
    assert_allclose(table.drop("d"), proportional_hazards_test(CoxRegression().fit(AB, Y), AB, Y))
    with pytest.raises(ValueError, match="must end in a CoxRegression"):
        proportional_hazards_test(ProportionalHazards().fit(AB, Y), AB, Y)
