"""Two looks and current status, against tables whose risk is known by hand."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, special, stats
from sklearn.base import clone, is_regressor
from sklearn.isotonic import isotonic_regression

import recsurv as rs
from recsurv._base.estimator import fit_result
from recsurv._likelihood.rows.objective import regression_likelihood
from recsurv._likelihood.rows.regression import RegressionLikelihood
from recsurv.exceptions import RoundingWarning

#: At each of 20 tenures, a quarter of the customers leave within a month.
TENURE, LEFT = np.repeat(np.arange(20), 200), np.tile(np.arange(200) < 50, 20)
X = np.tile([[-1.0], [1.0]], (2000, 1))
MODELS = [
    *(rs.KaplanMeier(), rs.NelsonAalen(), rs.LyndenBellKDE(), rs.KernelHazard(), rs.Turnbull()),
    *(rs.DoublyCensoredNPMLE(), rs.ParametricSurvival(), rs.SplineSurvival(), rs.CoxRegression()),
    *(rs.CoxRegression("breslow"), rs.ProportionalHazards(), rs.AcceleratedFailureTime()),
    rs.BoostedSurvival(n_estimators=5),
]


def monthly_risks(model, cohort):
    times = np.array([2, 3, 12])
    if is_regressor(model):
        survival = clone(model).fit(X, cohort).predict_survival([[0.0]], times)[0]
    else:
        survival = clone(model).fit(cohort).predict_survival(times)
    return 1 - np.array([survival[1] / survival[0], survival[2] ** (1 / 12)])


@pytest.mark.parametrize("model", MODELS, ids=lambda model: type(model).__name__)
@pytest.mark.parametrize("resolution", [None, 1])
def test_every_estimator_gives_the_risk(model, resolution):
    cohort = rs.as_cohort({"entry": TENURE, "event": LEFT}, follow_up=1, resolution=resolution)
    smoothing_bias = 0.002 * isinstance(model, rs.LyndenBellKDE)
    assert_allclose(monthly_risks(model, cohort), 0.25, atol=0.004 + smoothing_bias)


@pytest.mark.parametrize("model", [MODELS[0], MODELS[1], MODELS[8]], ids=str)
@pytest.mark.parametrize("months", [2, 3])
def test_looks_that_are_several_steps_apart(model, months):
    cohort = rs.as_cohort({"entry": TENURE, "event": LEFT}, follow_up=months)
    assert monthly_risks(model, cohort)[1] == pytest.approx(1 - 0.75 ** (1 / months), abs=0.002)


def test_each_row_may_have_its_own_look():
    table = {"entry": [3, 4, 5], "gap": [1, 2, np.nan], "status": ["gone", "here", None]}
    cohort = rs.as_cohort(
        table, entry="entry", follow_up="gap", event="status", event_values="gone"
    )
    assert_array_equal(cohort["forward_lower"], [0, 2, np.nan])
    assert_array_equal(cohort["forward_upper"], [1, np.inf, np.nan])


def test_counts_and_the_order_of_rows_change_nothing():
    rows = rs.as_cohort({"entry": TENURE, "event": LEFT}, follow_up=3)
    table = rows.value_counts().rename("frequency").reset_index()
    times = np.linspace(0, 20, 77)
    curves = [rs.KaplanMeier().fit(own).predict(times) for own in (rows, table, table[::-1])]
    assert_allclose(curves[1:], [curves[0]] * 2)


def test_causes_and_groups():
    cause = np.where(LEFT, np.arange(4000) % 5 // 4 + 1, 0)
    cohort = rs.as_cohort({"entry": TENURE, "cause": cause}, cause="cause", follow_up=1)
    assert_allclose(rs.AalenJohansen().fit(cohort).predict([1]).ravel(), [0.2, 0.05])
    assert rs.logrank_test(cohort, X[:, 0]).pvalue > 0.99


@pytest.mark.parametrize("model", [MODELS[0], MODELS[6], MODELS[8]], ids=str)
def test_codings_by_hand_are_right_or_name_follow_up(model):
    ends = {"lower": 1 - LEFT, "upper": np.where(LEFT, 1, np.inf)}
    for stem, origin in ("forward", 0), ("time", TENURE):
        cohort = {"entry": TENURE} | {f"{stem}_{end}": origin + own for end, own in ends.items()}
        assert_allclose(monthly_risks(model, cohort), 0.25, atol=0.002)
    table = pd.DataFrame({"entry": TENURE, "event": LEFT})
    wrong = [
        rs.as_cohort(table.assign(forward=1), resolution=1),
        rs.as_cohort(table.assign(time=TENURE + 1), resolution=1),
        table.assign(forward=3),
        table.assign(forward=1 - LEFT / 2),
    ]
    if isinstance(model, rs.ParametricSurvival):
        wrong.append(table.assign(time=TENURE + 1))
    else:  # in discrete time, that is exact
        assert monthly_risks(model, table.assign(forward=1))[0] == pytest.approx(0.25, abs=0.002)
    for cohort in wrong:
        with pytest.warns(RoundingWarning, match="follow_up"):
            monthly_risks(model, cohort)
    with pytest.raises(ValueError, match="follow_up"):
        monthly_risks(model, table)


def test_a_censoring_at_a_visit_stays_there():
    """Of 16, 4 leave in the first month, and 3 of the other 12 in the second."""
    visits = {"forward_lower": [0, 1, 2], "forward_upper": [1, 2, np.inf], "frequency": [4, 3, 9]}
    cohort = pd.DataFrame(visits).merge(pd.Series(range(8), name="entry"), how="cross")
    assert rs.KaplanMeier().fit(cohort).predict(6).item() == pytest.approx(0.75**6)


def test_looks_that_are_far_apart_warn():
    cohort = rs.as_cohort({"entry": TENURE, "event": ~LEFT}, follow_up=6)
    with pytest.warns(RoundingWarning, match="75% of the subjects left"):
        rs.KaplanMeier().fit(cohort)


def customers(n, resolution, tenures=8):
    rng = np.random.default_rng(0)
    x, entry = rng.normal(size=(n, 2)), rng.uniform(0, tenures, n)
    risk = -np.expm1(-np.exp(x @ [0.5, -0.3]) * ((entry + 1) ** 0.8 - entry**0.8) / 4)
    table = {"entry": np.floor(entry) if resolution else entry, "event": rng.random(n) < risk}
    return x, rs.as_cohort(table, follow_up=1, resolution=resolution)


def test_proportional_hazards_against_a_direct_search():
    x, cohort = customers(1500, None)
    entry, left = cohort["entry"].to_numpy(), cohort["event"].to_numpy() == 1

    def loss(p):
        hazard = np.exp(p[0] + x @ p[2:]) * ((entry + 1) ** np.exp(p[1]) - entry ** np.exp(p[1]))
        return -np.sum(np.where(left, np.log(-np.expm1(-hazard)), -hazard))

    found, model = optimize.minimize(loss, np.zeros(4)), rs.ProportionalHazards().fit(x, cohort)
    assert_allclose(model.coef_, found.x[2:], atol=1e-5)
    assert model.log_likelihood_ == pytest.approx(-found.fun)
    assert_allclose(rs.CoxRegression().fit(x, cohort).coef_, model.coef_, atol=0.02)


@pytest.mark.parametrize(
    ("model", "resolution", "kind"),
    [
        (rs.ProportionalHazards("spline", smoothing=1), None, "Proportional"),
        (rs.ProportionalHazards("spline", smoothing=1), 1, "Interpolated"),
        (rs.AcceleratedFailureTime("lognormal"), 1, "Interpolated"),
    ],
)
def test_the_fast_totals_are_those_of_the_rows(model, resolution, kind):
    fitter = fit_result(model.fit(*customers(6000, resolution))).fitter
    arguments = fitter.model, fitter.observation, fitter.sample, fitter.parameters
    fast, slow = regression_likelihood(*arguments), RegressionLikelihood(*arguments)
    assert type(fast).__name__.startswith(kind)
    at, weights = fitter.parameters + 0.02, np.linspace(1, 2, 6000)
    for found, wanted in zip(
        fast.derivatives(at, weights), slow.derivatives(at, weights), strict=True
    ):
        assert_allclose(found, wanted, atol=1e-6 * np.abs(wanted).max())
    assert_allclose(fast.scores(at), slow.scores(at), atol=1e-5)


def test_current_status_is_isotonic_regression():
    rng = np.random.default_rng(0)
    age = np.sort(rng.uniform(0, 30, 300))
    had = rng.exponential(12, 300) < age
    cohort = rs.as_cohort({"time": age, "event": had}, inspection="time")
    assert_allclose(
        1 - rs.Turnbull().fit(cohort).predict(age[:-30]),
        isotonic_regression(1.0 * had)[:-30],
        atol=1e-5,
    )
    fits = (rs.ParametricSurvival(sampling=s).fit(cohort) for s in ("conditional", "stationary"))
    assert next(fits).params_ == pytest.approx(next(fits).params_)
    with pytest.raises(ValueError, match="Turnbull"):
        rs.KaplanMeier().fit(cohort)


def test_current_status_is_a_binary_regression():
    """A log-logistic lifetime gives a logit in the logarithm of the age."""
    rng = np.random.default_rng(0)
    x, years = rng.normal(size=(800, 1)), rng.integers(0, 20, 800)
    had = stats.fisk(3, scale=8 * np.exp(0.4 * x[:, 0])).rvs(random_state=rng) < years + 0.5
    cohort = rs.as_cohort({"age": years, "event": had}, inspection="age", resolution=1)
    design = np.column_stack([np.ones(800), np.log(years + 0.5), x])
    logit = optimize.minimize(
        lambda b: -special.log_expit((2 * had - 1) * (design @ b)).sum(), [0, 1, 0]
    ).x
    model = rs.AcceleratedFailureTime("loglogistic").fit(x, cohort)
    assert model.coef_.item() == pytest.approx(-logit[2] / logit[1], abs=1e-5)


@pytest.mark.parametrize(
    ("table", "arguments", "message"),
    [
        ({"entry": [1]}, {"follow_up": 1}, "needs an `event` column"),
        ({"entry": [1], "time": [2], "event": [1]}, {"follow_up": 1}, "no exit time"),
        ({"age": [1], "event": [1]}, {"follow_up": 1}, "needs `entry`"),
        ({"entry": [1], "event": [1]}, {"follow_up": 0}, "above 0"),
        ({"entry": [1], "d": [None], "event": [1]}, {"follow_up": "d"}, "`follow_up` is missing"),
        ({"entry": [1], "event": [1]}, {"follow_up": 1, "inspection": 2}, "Give one of them"),
        ({"age": [0], "event": [1]}, {"inspection": "age"}, "at 0 in row 0.*`resolution`"),
        ({"age": [1, 2], "event": [1, None]}, {"inspection": "age"}, "missing in row 1"),
    ],
)
def test_bad_tables(table, arguments, message):
    with pytest.raises(ValueError, match=message):
        rs.as_cohort(table, **arguments)
