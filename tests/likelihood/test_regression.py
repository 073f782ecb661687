"""The two regressions: their coefficients, and what they make of awkward columns."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from cases import extrapolating, scaled
from matplotlib import pyplot
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, sparse, stats
from sklearn.exceptions import ConvergenceWarning, NotFittedError

from recsurv import (
    AcceleratedFailureTime,
    DataWarning,
    ParametricSurvival,
    ProportionalHazards,
    ReliabilityWarning,
    SplineSurvival,
)
from recsurv.datasets import make_regression_cohort

pytestmark = extrapolating
EFFECTS = {AcceleratedFailureTime: "time", ProportionalHazards: "hazard"}
DESIGNS = {
    "backward": (["entry"], "stationary"),
    "forward": (["forward", "event"], "stationary"),
    "delayed entry": (["entry", "time", "event"], "conditional"),
}
TIMES = [0.5, 2, 4]


@pytest.fixture(params=EFFECTS, ids=EFFECTS.values())
def kind(request):
    return request.param


def sample(kind, n=300, seed=0, lifetime=None, coef=(0.5, -0.3)):
    cohort, _ = make_regression_cohort(
        n,
        lifetime,
        coef=coef,
        effect=EFFECTS[kind],
        censoring=stats.expon(scale=9),
        random_state=seed,
    )
    return cohort.filter(regex="^x"), cohort[["entry", "forward", "time", "event"]]


@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.parametrize(
    ("family", "distribution"),
    [("weibull", stats.weibull_min(1.5, scale=3)), ("spline", stats.gamma(3))],
)
def test_coefficients_and_baseline_are_recovered(kind, design, family, distribution):
    columns, sampling = DESIGNS[design]
    X, y = sample(kind, 1500, 1, distribution)
    model = kind(family, sampling=sampling).fit(X, y[columns])
    assert np.all(np.abs(model.coef_ - [0.5, -0.3]) < 3 * model.std_errors_)
    assert model.std_errors_.max() < 0.12
    band = model.confidence_band(0 * X.head(1), distribution.isf([0.75, 0.5, 0.25]))
    assert np.all(np.abs(band.estimate - [0.75, 0.5, 0.25]) < 3 * band.std_error)
    assert band.std_error.max() < 0.07


def test_exponential_groups_worked_by_hand(kind):
    """Rates of 2 / 10 and 3 / 6. A log rate has variance 1 / events."""
    y = {"entry": [0, 1, 2, 0, 1, 0], "time": [3, 5, 5, 1, 4, 2], "event": [1, 1, 0, 1, 1, 1]}
    model = kind("exponential").fit(pd.DataFrame({"treated": [0, 0, 0, 1, 1, 1]}), y)
    row, sign = model.summary().loc["treated"], 1 if kind is ProportionalHazards else -1
    error = np.sqrt(1 / 2 + 1 / 3)
    assert_allclose([row.coef, row.std_error], [sign * np.log(2.5), error], rtol=1e-7)
    assert row[f"{EFFECTS[kind]}_ratio"] == pytest.approx(2.5**sign)
    intervals = sign * np.log(2.5) + np.array([-1.959964, 1.959964]) * error
    assert_allclose([row.lower, row.upper], intervals, atol=1e-6)
    assert_allclose([row.ratio_lower, row.ratio_upper], np.exp(intervals), rtol=1e-6)
    assert row.p_value == pytest.approx(2 * stats.norm.sf(np.log(2.5) / error))
    assert model.params_["scale"] == pytest.approx(5)
    assert model.aic_ == pytest.approx(4 - 2 * (2 * np.log(0.2) + 3 * np.log(0.5) - 5))
    table = model.fit_summary()
    assert table.estimate[["subjects", "events", "censored"]].tolist() == [6, 5, 1]
    assert table.upper["scale"] == pytest.approx(5 * np.exp(1.959964 / np.sqrt(2)))


def test_a_lognormal_fit_to_plain_times_is_least_squares():
    rng = np.random.default_rng(0)
    X = rng.normal(3, 2, (60, 3))
    logs = 1 + X @ [0.3, 0, -0.2] + rng.normal(0, 0.5, 60)
    model, design = AcceleratedFailureTime("lognormal").fit(X, np.exp(logs)), np.c_[np.ones(60), X]
    wanted, (squares,), *_ = np.linalg.lstsq(design, logs, rcond=None)
    covariance = squares / 60 * np.linalg.inv(design.T @ design)
    assert_allclose([model.params_["mu"], *model.coef_], wanted, rtol=1e-7)
    assert_allclose(model.covariance_, covariance[1:, 1:], rtol=1e-5)
    mu = model.fit_summary().loc["mu"]
    assert mu.upper - mu.estimate == pytest.approx(1.959964 * np.sqrt(covariance[0, 0]), rel=1e-5)
    assert_allclose(model.predict(X), np.exp(design @ wanted), rtol=1e-7)


@pytest.mark.parametrize("design", DESIGNS)
def test_a_weibull_baseline_makes_the_two_models_one(design):
    columns, sampling = DESIGNS[design]
    X, y = sample(AcceleratedFailureTime)
    X = X + 3
    first, second = (kind(sampling=sampling).fit(X, y[columns]) for kind in EFFECTS)
    assert_allclose(second.coef_, -first.params_["shape"] * first.coef_, rtol=1e-6)
    assert second.log_likelihood_ == pytest.approx(first.log_likelihood_, abs=1e-6)
    intervals = [model.fit_summary().loc[["shape", "scale"], :"upper"] for model in (first, second)]
    assert_allclose(*intervals, rtol=1e-5)


@pytest.mark.parametrize("family", ["weibull", "spline"])
def test_hazard_ratios_that_span_thirty_orders_of_magnitude(family):
    X, y = sample(AcceleratedFailureTime, lifetime=stats.weibull_min(4), coef=[2.5, -3])
    model = ProportionalHazards(family, smoothing=100).fit(X, y)
    assert model.converged_
    assert model.coef_[1] / model.coef_[0] == pytest.approx(-1.2, abs=0.05)


@pytest.mark.parametrize("alpha", [3, 300])
def test_the_ridge_maximises_the_penalised_likelihood(kind, alpha):
    X, y = sample(kind, 150)
    X = X * [1, 10]

    def loss(p):
        shape, eta = np.exp(p[0]), X.to_numpy() @ p[2:]
        scale = np.exp(p[1] + (eta if kind is AcceleratedFailureTime else -eta / shape))
        distribution = stats.weibull_min(shape, scale=scale)
        seen = np.where(
            y.event, distribution.logpdf(y.time), distribution.logsf(y.time)
        ) - distribution.logsf(y.entry)
        return alpha / 2 * p[2:] @ p[2:] - seen.sum()

    model = kind(alpha=alpha).fit(X, y)
    assert_allclose(model.coef_, optimize.minimize(loss, [0, 1, 0, 0]).x[2:], atol=1e-5)
    assert set(model.summary().note) == {"penalised"}
    assert 4 < model.aic_ + 2 * model.log_likelihood_ < 8


@pytest.mark.parametrize("family", ["weibull", "generalized_gamma", "spline"])
def test_a_heavy_ridge_leaves_the_curve_without_covariates(kind, family):
    X, y = sample(kind, 200)
    model = kind(family, alpha=1e9).fit(X, y)
    plain = SplineSurvival() if family == "spline" else ParametricSurvival(family)
    assert_allclose(
        model.predict_survival(X.head(1), TIMES)[0], plain.fit(y).predict(TIMES), atol=1e-4
    )


def test_survey_weights_get_the_sandwich():
    rng = np.random.default_rng(0)
    X, weight = rng.normal(size=(80, 2)), rng.uniform(1, 9, 80)
    logs, design = X @ [0.5, -0.3] + rng.normal(size=80), np.c_[np.ones(80), X]
    y = {"time": np.exp(logs), "sampling_weight": weight}
    model = AcceleratedFailureTime("lognormal").fit(X, y)
    bread = np.linalg.inv(design.T * weight @ design)
    wanted = bread @ design.T @ (weight * logs)
    scores = design * (weight * (logs - design @ wanted))[:, np.newaxis]
    assert_allclose(model.coef_, wanted[1:], rtol=1e-7)
    assert_allclose(model.covariance_, (bread @ scores.T @ scores @ bread)[1:, 1:], rtol=1e-5)


@pytest.mark.parametrize("family", ["lognormal", "gompertz", "spline"])
def test_no_recoding_of_columns_or_of_time_changes_the_fit(kind, family):
    X, y = sample(kind, 150)
    model = kind(family, sampling="stationary").fit(X, y)
    recoded = X * [1e9, -1e-7] + [5e12, 2e-7]
    other = kind(family, sampling="stationary").fit(recoded, scaled(y, 1e6))
    assert_allclose(other.coef_ * [1e9, -1e-7], model.coef_, rtol=1e-4)
    assert_allclose(other.summary().p_value, model.summary().p_value, atol=1e-4)
    assert_allclose(other.predict(recoded), 1e6 * model.predict(X), rtol=1e-4)


def test_row_order_and_frequencies(kind):
    X, y = sample(kind, 60)
    count = np.arange(60) % 4
    repeated = np.random.default_rng(0).permutation(np.repeat(np.arange(60), count))
    wanted = kind().fit(X.iloc[repeated], y.iloc[repeated]).summary()
    pd.testing.assert_frame_equal(kind().fit(X, y, sample_weight=count).summary(), wanted)
    pd.testing.assert_frame_equal(kind().fit(X, y.assign(frequency=count)).summary(), wanted)


@pytest.mark.parametrize("family", ["weibull", "spline"])
def test_constant_and_collinear_columns_are_named_and_left_out(kind, family):
    X, y = sample(kind, 150)
    wide = X.assign(one=0.1 * 3, other=1 - X.x1, total=X.x0 + X.x1)
    with (
        pytest.warns(DataWarning, match="'one' is constant"),
        pytest.warns(DataWarning, match="'other', 'total' is collinear"),
    ):
        model = kind(family).fit(wide, y)
    plain, table = kind(family).fit(X, y), model.summary()
    assert table.note.tolist() == ["", "", "constant", "collinear", "collinear"]
    assert_allclose(model.coef_, [*plain.coef_, 0, 0, 0], rtol=1e-6)
    assert_allclose(table.std_error, [*plain.std_errors_, *[np.nan] * 3], rtol=1e-5)
    assert_allclose(model.predict(wide), plain.predict(X), rtol=1e-6)


def test_a_ridge_shares_an_effect_between_twins(kind):
    X, y = sample(kind)
    model = kind(alpha=2).fit(X[["x0"]].assign(twin=X.x0, one=1), y)
    (whole,) = kind(alpha=1).fit(X[["x0"]], y).coef_
    assert_allclose(model.coef_, [whole / 2, whole / 2, 0], rtol=1e-6)


@pytest.mark.parametrize("family", ["weibull", "spline"])
def test_with_only_a_constant_it_is_the_plain_fit(kind, family):
    _, y = sample(kind, 100)
    with pytest.warns(DataWarning, match="constant"):
        model = kind(family).fit(np.ones((100, 1)), y)
    plain = SplineSurvival() if family == "spline" else ParametricSurvival()
    assert model.predict([[1]]).item() == pytest.approx(plain.fit(y).median_, rel=1e-6)


@pytest.mark.parametrize("family", ["weibull", "spline"])
def test_a_group_with_no_events_is_named(kind, family):
    X, y = sample(kind, 100)
    X = X.assign(spared=(y.event == 0) & (np.arange(100) % 2 == 0))
    with pytest.warns(ConvergenceWarning, match="coefficient of 'spared' may be infinite"):
        model = kind(family, smoothing=1).fit(X, y)
    with pytest.warns(ReliabilityWarning, match="did not converge"):
        table = model.summary()
    assert np.isinf(table.upper).all() and table.p_value.isna().all()
    assert kind(family, smoothing=1, alpha=1).fit(X, y).converged_


def test_more_columns_than_events(kind):
    X, y = sample(kind, 12, coef=np.zeros(20))
    with pytest.warns(DataWarning), pytest.warns(ConvergenceWarning, match="too few events"):
        kind().fit(X, y)
    assert kind("exponential", alpha=5).fit(X, y).converged_


def test_every_container_gives_one_fit(kind):
    X, y = sample(kind, 80)
    y = y[["time", "event"]]
    wanted = kind().fit(X, y).coef_
    fields = list(zip(y.event, y.time, strict=True))
    outcomes = [
        np.array(fields, dtype=[("Status", "?"), ("Survival_in_days", "f8")]),
        np.array(fields, dtype=[("cens", "?"), ("time", "f8")]),
        y.to_records(index=False),
        pl.DataFrame(y.to_dict("list")),
        np.c_[0 * y.time, y],
    ]
    for outcome in outcomes:
        assert_array_equal(kind().fit(X, outcome).coef_, wanted)
    mixed = X.astype({"x0": "Float64", "x1": bool})
    for covariates in (
        pl.DataFrame(X.to_dict("list")),
        X.to_dict("list"),
        sparse.csr_matrix(X),
        mixed,
    ):
        assert_array_equal(kind().fit(covariates, y).coef_, wanted)


def test_a_series_is_read_by_its_name():
    X, y = sample(AcceleratedFailureTime)
    model = AcceleratedFailureTime(sampling="stationary")
    assert model.fit(X, y["entry"]).params_ == model.fit(X, y[["entry"]]).params_
    plain = ParametricSurvival(sampling="stationary")
    assert plain.fit(y["entry"]).params_ == plain.fit(y[["entry"]]).params_


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda X, y: (X.assign(born=pd.Timestamp("1950")), y), "'born' cannot be read"),
        (lambda X, y: (X.assign(x0=X.x0.where(X.index != 7)), y), "'x0'.*NaN.*row 7"),
        (lambda X, y: (X, y.head(10)), "inconsistent numbers"),
        (lambda X, y: (X, None), "cohort as `y`"),
        (lambda X, y: (X, y[["time", "event"]].to_numpy()), "Name the columns"),
        (lambda X, y: (X, y[["event", "time"]].to_numpy()), "Name the columns"),
        (lambda X, y: (X, y[["entry"]]), "sampling='stationary'"),
        (lambda X, y: (X, y.assign(event=0)), "no events"),
    ],
)
def test_bad_data_is_refused(change, message):
    model = ProportionalHazards()
    X, y = change(*sample(ProportionalHazards, 30))
    with pytest.raises(ValueError, match=message):
        model.fit(X, y)
    with pytest.raises(NotFittedError):
        model.predict(X)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"family": "cox"}, "'spline'"),
        ({"alpha": -1}, "alpha"),
        ({"smoothing": 0}, "smoothing"),
        ({"family": "spline", "error": stats.norm(), "estimate_error_scale": True}, "parametric"),
    ],
)
def test_bad_arguments_are_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        ProportionalHazards(**arguments).fit(*sample(ProportionalHazards, 30))


def test_slips_that_would_fit_get_a_warning():
    X, y = sample(ProportionalHazards, 50)
    with pytest.warns(DataWarning, match="different orders"):
        ProportionalHazards().fit(X, y.sort_values("time"))
    with pytest.warns(DataWarning, match="`X` holds 'forward'"):
        ProportionalHazards().fit(X.join(y.forward), y)


def test_bootstrap_intervals_agree_with_wald(kind):
    model = kind().fit(*sample(kind))
    wald, resampled = model.summary(), model.summary(method="percentile", n_resamples=150)
    assert_allclose(resampled.std_error, wald.std_error, rtol=0.18)  # three Monte Carlo errors
    assert_allclose(resampled[["lower", "upper"]], wald[["lower", "upper"]], atol=0.08)


def test_the_coefficient_plot(kind):
    model = kind().fit(*sample(kind))
    ax, table = model.plot(color="red"), model.summary()
    assert [label.get_text() for label in ax.get_yticklabels()] == ["x0", "x1"]
    assert ax.get_xscale() == "log" and EFFECTS[kind] in ax.get_xlabel().lower()
    assert_allclose(ax.lines[-1].get_xdata(), np.exp(model.coef_))
    drawn = np.array(ax.collections[0].get_segments())[:, :, 0]
    assert_allclose(drawn, table[["ratio_lower", "ratio_upper"]])
    pyplot.close("all")
