"""Cox's regression: its coefficients, and what it makes of awkward rows and columns."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from cases import extrapolating, unreliable
from cox import log_partial_likelihood, split_at, tied_cohort
from matplotlib import pyplot
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, sparse, special
from sklearn.compose import make_column_transformer
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from recsurv import (
    AcceleratedFailureTime,
    CoxRegression,
    DataWarning,
    ProportionalHazards,
    ReliabilityWarning,
    as_cohort,
    bootstrap,
    metrics,
    predict_survival,
    sensitivity,
)
from recsurv._semiparametric import search
from recsurv._semiparametric.partial_likelihood import EfronTerms
from recsurv.datasets import make_regression_cohort

X, Y = tied_cohort()
AB, TIMES = X[["a", "b"]], [2, 5, 9]
both_ties = pytest.mark.parametrize("ties", ["efron", "breslow"])


@pytest.mark.parametrize(
    ("ties", "ratio", "likelihood"),
    [
        ("breslow", 2.0, lambda r: r / (r + 2) ** 2),
        ("efron", 6**0.5, lambda r: r / ((r + 2) * (r + 3) / 2)),
    ],
)
def test_a_tie_worked_by_hand(ties, ratio, likelihood):
    """Of three at risk, the one with x = 1 dies with one other. The fourth enters just then."""
    y = {"entry": [0, 0, 0, 1], "time": [1, 1, 2, 2], "event": [1, 1, 0, 0]}
    model = CoxRegression(ties).fit([[1], [0], [0], [1]], y)
    assert model.coef_ == pytest.approx(np.log(ratio))
    assert model.log_likelihood_ == pytest.approx(np.log(likelihood(ratio)))
    others = np.array([2, 2 + (ties == "efron")])
    assert model.std_errors_**-2 == pytest.approx(np.sum(ratio * others / (ratio + others) ** 2))
    second = (ratio + 3) / 2 if ties == "efron" else ratio + 2
    assert model.predict_cumulative_hazard([[0]], 1) == pytest.approx(1 / (ratio + 2) + 1 / second)


@both_ties
@pytest.mark.parametrize(("strata", "alpha"), [(None, 0), ("s", 0), ("s", 20)])
def test_against_a_direct_search(ties, strata, alpha):
    model = CoxRegression(ties, strata=strata, alpha=alpha)
    model.fit(X[["a", "s", "b"]] if strata else AB, Y)

    def likelihood(coef):
        return log_partial_likelihood(coef, AB, Y, ties, X.s if strata else 0)

    wanted = optimize.minimize(lambda coef: alpha / 2 * coef @ coef - likelihood(coef), [0, 0])
    assert_allclose(model.coef_, wanted.x, atol=1e-5)
    assert model.log_likelihood_ == pytest.approx(likelihood(model.coef_), rel=1e-12)
    assert model.coef_names_.tolist() == ["a", "b"]


@pytest.mark.parametrize("proportion", [1e-6, 0.5, 1.0])
def test_efrons_sum_for_any_number_of_ties(proportion):
    tied = np.array([1, 2, 33, 34, 35, 1000, 200_003])
    means = EfronTerms.of(tied * 1.0).means(np.full(tied.size, proportion))
    for k, d in enumerate(tied):
        f = np.arange(d) / d
        r = 1 - f * proportion
        wanted = np.mean([np.log(r), 1 / r, f / r, r**-2, f / r**2, (f / r) ** 2], axis=1)
        assert_allclose([each[k] for each in means], wanted, rtol=1e-9)


def results(model, new=X):
    new = new[model.feature_names_in_].head(3)
    band = model.confidence_band(new, TIMES)
    return np.r_[model.coef_, model.std_errors_, band.estimate.ravel(), band.std_error.ravel()]


@both_ties
@pytest.mark.parametrize("cut", [2.5, 4])
def test_splitting_follow_up_changes_nothing(ties, cut):
    parts, rows = split_at(X, Y, cut)
    model = CoxRegression(ties, strata="s")
    assert_allclose(results(model.fit(parts, rows)), results(model.fit(X, Y)), rtol=1e-9)
    by_person = results(model.fit(parts, rows.assign(sampling_cluster=rows.id)))
    assert_allclose(by_person, results(model.fit(X, Y.assign(sampling_cluster=Y.index))), rtol=1e-7)


@both_ties
def test_order_counts_units_and_recoding_change_nothing(ties):
    counts, model = np.resize([1, 3, 0, 50], len(Y)), CoxRegression(ties, strata="s")
    rows = np.random.default_rng(0).permutation(np.repeat(Y.index, counts))
    wanted = results(model.fit(X.iloc[rows], Y.iloc[rows]))
    assert_allclose(results(model.fit(X, Y.assign(frequency=counts))), wanted, rtol=1e-9)
    recoded = X.assign(a=2020 + X.a / 1e3, s=X.s.map({0: "z", 1: "y", 2: "x"}))
    model.fit(recoded, Y * [0.1, 0.1, 1], sample_weight=counts)
    assert_allclose(model.coef_ / [1e3, 1, 1, 1], wanted[:4], rtol=1e-7)
    assert_allclose(model.predict_survival(recoded.head(3), [0.2, 0.5, 0.9]).ravel(), wanted[8:17])


def test_a_trend_that_all_at_risk_share_costs_no_digits():
    """The hazard ratios of different times span sixty orders of magnitude."""
    parts, rows = split_at(AB, Y, 4)
    moved = parts.assign(a=parts.a + 300 * (rows.entry >= 4))
    found, wanted = CoxRegression().fit(moved, rows), CoxRegression().fit(AB, Y)
    assert_allclose([found.coef_, found.std_errors_], [wanted.coef_, wanted.std_errors_], rtol=1e-7)


@extrapolating
def test_matched_pairs_are_a_conditional_logistic_regression():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(2, 300))
    time = rng.exponential(np.exp(rng.normal(0, 5, 300) - x))
    gaps = (x[0] - x[1]) * np.sign(time[1] - time[0])
    wanted = optimize.brentq(lambda coef: gaps @ special.expit(-coef * gaps), 0, 5)
    pairs = np.column_stack([x.ravel(), np.tile(np.arange(300), 2)])
    model = CoxRegression(strata=1).fit(pairs, np.log1p(time.ravel()))
    assert model.coef_ == pytest.approx(wanted)
    first = np.log1p(time.min(axis=0))[:, np.newaxis]
    both = sum(model.predict_cumulative_hazard(half, first) for half in np.split(pairs, 2))
    assert_allclose(both, 1)


@pytest.mark.parametrize(
    ("change", "name"),
    [
        (lambda: X.assign(b=(1 - Y.event) * X.b), "'b'"),
        (lambda: X.assign(c=X.c.where(Y.event == 1, "z")), "'c=z'"),
        (lambda: X.assign(b=-Y.time), "'b'"),
        (lambda: X.assign(b=np.arange(len(Y)) == Y.query("event == 0").time.idxmax()), "'b'"),
    ],
    ids=["no events", "a level", "perfect order", "one row"],
)
def test_separation_is_named(change, name):
    y = Y.assign(time=Y.time + np.arange(len(Y)) / 1e3)
    with pytest.warns(ConvergenceWarning, match=f"{name}.* may be infinite. That is separation"):
        model = CoxRegression().fit(
            change().assign(b=lambda X: X.b - (X.b < -0.5) * (y.time - Y.time)), y
        )
    assert not model.converged_
    assert np.isnan(model.std_errors_).all()
    assert CoxRegression(alpha=1).fit(change(), y).converged_


def test_too_few_steps_are_not_called_separation():
    with pytest.warns(ConvergenceWarning, match="Raise `max_iter`"):
        CoxRegression(max_iter=1).fit(AB, Y)


@pytest.mark.parametrize(
    ("column", "message", "note"),
    [
        (0.1, "'d' is constant", "constant"),
        (X.a - 2 * X.b + X.s, "'d' is collinear", "collinear"),
        (X.s * 0.1, "'d' is the same for all who are at risk", "constant in each risk set"),
    ],
)
def test_a_column_that_adds_nothing_is_named_and_left_out(column, message, note):
    with pytest.warns(DataWarning, match=message):
        model = CoxRegression(strata="s").fit(X.assign(d=column), Y)
    assert_allclose(model.coef_, [*CoxRegression(strata="s").fit(X, Y).coef_, 0])
    assert model.summary().loc["d", "note"] == note


@pytest.mark.parametrize(
    "y",
    [
        Y[["entry"]],
        pd.DataFrame({"forward": Y.time, "event": Y.event}),
        Y.assign(entry=Y.entry.where(Y.index > 2)),
        Y.assign(time=Y.time.where(Y.event == 1)),
        pd.DataFrame({"time_lower": Y.time, "time_upper": Y.time + X.a**2}),
        pd.DataFrame({"onset_lower": 0, "onset_upper": 0.5, "exit": Y.time}),
        Y.assign(max_time=100),
    ],
    ids=["backward", "forward", "no onset", "no exit", "intervals", "onsets", "truncated"],
)
def test_rows_that_it_cannot_use_are_sent_to_the_regressions_that_can(y):
    with pytest.raises(ValueError, match="ProportionalHazards and AcceleratedFailureTime take"):
        CoxRegression().fit(AB, y)


@pytest.mark.parametrize(
    ("arguments", "covariates", "message"),
    [
        ({"ties": "exact"}, X, "'efron', 'breslow'"),
        ({"alpha": -1}, X, "at least 0"),
        ({"robust": "yes"}, X, "True or False"),
        ({"start": 500}, X, "no events after"),
        ({"strata": "site"}, X, "`strata='site'` is not a column"),
        ({"strata": X.s}, X, "name of a column"),
        ({"strata": "a"}, AB.to_numpy(), "set_output"),
        ({"strata": "s"}, X.assign(s=X.s.where(X.index != 4)), "`strata` is missing in row 4"),
    ],
)
def test_bad_arguments_are_refused(arguments, covariates, message):
    with pytest.raises(ValueError, match=message):
        CoxRegression(**arguments).fit(covariates, Y)


def test_rounded_times_and_rows_with_no_time_at_risk():
    wanted = CoxRegression().fit(AB, Y).coef_
    assert_allclose(CoxRegression().fit(AB, as_cohort(Y, resolution=1)).coef_, wanted)
    more = pd.concat([Y, Y.tail(1).assign(entry=3, time=3)], ignore_index=True)
    with pytest.warns(DataWarning, match="row 120.*no time at risk"):
        assert_allclose(CoxRegression().fit(AB.iloc[[*range(120), 0]], more).coef_, wanted)


def test_every_container_gives_one_fit():
    wanted = CoxRegression(strata=["b", "s"]).fit(X[["a", "b", "s"]], Y.assign(entry=0))
    assert wanted.strata_[:2] == [(0, 0), (0, 1)]
    plain = X[["a", "b", "s"]].to_numpy()
    for covariates in (
        plain,
        sparse.csr_matrix(plain),
        plain.tolist(),
        pl.DataFrame(plain, ["a", "b", "s"]),
    ):
        strata = ["b", "s"] if hasattr(covariates, "columns") else [1, 2]
        model = CoxRegression(strata=strata).fit(covariates, Y.assign(entry=0))
        assert_allclose(model.coef_, wanted.coef_)


def test_an_unseen_stratum_is_refused_unless_its_row_has_no_weight():
    outside = X.s == 2
    y = Y.assign(sampling_weight=1 - outside, time=Y.time.mask(outside))
    model = CoxRegression(strata="s").fit(X.mask(outside, axis=0), y)
    assert_allclose(model.coef_, CoxRegression(strata="s").fit(X[~outside], Y[~outside]).coef_)
    assert np.isfinite(model.score(X, y))
    with pytest.raises(ValueError, match="unseen in `fit`, 2,"):
        model.predict(X)


def test_a_thin_early_risk_set_is_told_of_by_stratum():
    late = Y.assign(entry=Y.entry + 2 * (X.s == 1), time=Y.time + 2 * (X.s == 1))
    late.loc[X.s.eq(1).idxmax()] = 0, 1, 1
    with pytest.warns(ReliabilityWarning, match="In the stratum 1: .*Set `start`"):
        whole = CoxRegression(strata="s").fit(X, late)
    model = CoxRegression(strata="s", start=2).fit(X, late)
    assert_array_equal(model.coef_, whole.coef_)
    assert_allclose(model.predict_survival(X, TIMES), whole.predict_survival(X, TIMES, given=2))


@unreliable
def test_in_pipelines_searches_and_pickles():
    columns = make_column_transformer(
        (StandardScaler(), ["a"]), remainder="passthrough", verbose_feature_names_out=False
    )
    pipeline = make_pipeline(columns.set_output(transform="pandas"), CoxRegression(strata="s"))
    grid, folds = {"coxregression__alpha": [1, 1e4]}, metrics.EventStratifiedKFold(2)
    search = GridSearchCV(pipeline, grid, cv=folds, scoring=metrics.SCORERS, refit="log_likelihood")
    search = pickle.loads(pickle.dumps(search.fit(X, Y)))
    for name in ("log_likelihood", "neg_integrated_brier"):
        assert search.cv_results_[f"rank_test_{name}"].tolist() == [1, 2]
    request = {"subjects": X.head(2), "times": TIMES, "given": 1, "n_resamples": 4}
    band = bootstrap(search.best_estimator_, X, Y, **request)
    assert_array_equal(band.estimate, predict_survival(search, X.head(2), TIMES, given=1))
    table = sensitivity(CoxRegression(), AB, Y, vary={"ties": ["efron", "breslow"]}).to_frame()
    assert_allclose(table["estimate"][2:], CoxRegression("breslow").fit(AB, Y).coef_)
    labels = search.best_estimator_[-1].plot().get_yticklabels()
    assert [label.get_text() for label in labels][:3] == ["a", "b", "c=v (against u)"]
    pyplot.close("all")


def test_held_out_measures_agree_with_the_true_familys():
    train, test = (
        make_regression_cohort(1500, follow_up=0.5, random_state=k).cohort for k in (0, 1)
    )
    train = train[train.time < 2]  # so that many medians are infinite
    test, columns = test[test.time < 2], ["x0", "x1"]
    cox, weibull = (
        kind().fit(train[columns], train) for kind in (CoxRegression, ProportionalHazards)
    )
    for scorer in metrics.SCORERS.values():
        found, wanted = (scorer(model, test[columns], test) for model in (cox, weibull))
        assert found == pytest.approx(wanted, abs=0.02)


@extrapolating
class TestCovariatesThatChange:
    """A treatment that starts at a random time, and from then on doubles a lognormal hazard."""

    @pytest.fixture(scope="class")
    @classmethod
    def rows(cls):
        rng = np.random.default_rng(0)
        begins, level = rng.uniform(0, 1.5, 4000), rng.exponential(size=4000)
        spent = -special.log_ndtr(-np.log(begins))
        treated = level > spent
        time = np.exp(-special.ndtri_exp(-np.where(treated, (spent + level) / 2, level)))
        before = {"entry": 0, "time": np.minimum(time, begins), "event": ~treated, "x": 0}
        after = {"entry": begins, "time": time, "event": True, "x": 1}
        return pd.concat([pd.DataFrame(before), pd.DataFrame(after)[treated]], ignore_index=True)

    @pytest.mark.parametrize(
        "model", [CoxRegression(), ProportionalHazards("spline", smoothing=1)], ids=repr
    )
    def test_the_hazard_ratio_is_recovered(self, rows, model):
        model.fit(rows[["x"]], rows)
        assert model.coef_ == pytest.approx(np.log(2), abs=3 * model.std_errors_[0])
        assert model.std_errors_ < 0.05

    def test_stationary_sampling_takes_each_row_for_a_person_and_says_so(self):
        cohort = make_regression_cohort(400, random_state=0).cohort
        x, y = cohort[["x0", "x1"]], cohort[["entry", "time", "event"]]
        model = ProportionalHazards(sampling="stationary")
        scale = model.fit(x, y).params_["scale"]
        with pytest.warns(DataWarning, match="several rows for one person"):
            assert abs(model.fit(*split_at(x, y, 2.5)).params_["scale"] / scale - 1) > 0.05

    @pytest.mark.parametrize(
        ("model", "same"),
        [
            (ProportionalHazards("weibull"), True),
            (ProportionalHazards("gompertz"), True),
            (AcceleratedFailureTime("lognormal"), True),
            (ProportionalHazards("lognormal"), False),  # its baseline is at the rows' means
        ],
        ids=repr,
    )
    def test_splitting_the_rows_of_a_likelihood(self, model, same):
        cohort = make_regression_cohort(200, effect="hazard", random_state=0).cohort
        x, y = cohort[["x0", "x1"]], cohort[["entry", "time", "event"]]
        whole = model.fit(x, y).coef_
        assert np.allclose(model.fit(*split_at(x, y, 2.5)).coef_, whole, rtol=1e-5) == same
        assert_allclose(model.coef_, whole, atol=0.01)


@pytest.mark.parametrize("rows", [5, 500])
@pytest.mark.parametrize("params", [{}, {"strata": "s", "alpha": 2.0}], ids=str)
def test_a_start_from_fewer_rows_reaches_the_same_maximum(rows, params, monkeypatch):
    covariates, cohort = tied_cohort(4000)
    wanted = CoxRegression(**params).fit(covariates, cohort)
    monkeypatch.setattr(search, "_ROWS_FOR_A_START", rows)
    model = CoxRegression(**params).fit(covariates, cohort)
    assert_allclose(model.coef_, wanted.coef_, atol=1e-9)
    assert_allclose(model.std_errors_, wanted.std_errors_, rtol=1e-8)
    assert model.n_iter_ < wanted.n_iter_ or rows == 5  # too few to converge, so it starts from 0


def test_strata_that_look_mistyped_are_told_of():
    site = X["s"].map({0: "north", 1: "North.", 2: "south"})
    with pytest.warns(DataWarning, match="`strata` has the labels 'North.', 'north', which"):
        model = CoxRegression(strata="s").fit(AB.assign(s=site), Y)
    assert len(model.strata_) == 3
    CoxRegression(strata="s").fit(AB.assign(s=X["s"].map({0: "A+", 1: "A-", 2: "A"})), Y)
