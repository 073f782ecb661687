"""Variances, transforms, bands and intervals of the step estimators."""

import direct
import numpy as np
import pytest
from cases import extrapolating, mixed_cohort
from numpy.testing import assert_allclose, assert_array_equal
from scipy import linalg, stats

from recsurv import KaplanMeier, LyndenBellKDE, NelsonAalen
from recsurv._intervals.critical_values import equal_precision_constant, hall_wellner_constant

both = pytest.mark.parametrize("estimator", [KaplanMeier, NelsonAalen])
#: Each scale of S: the function, its inverse, and its derivative.
SCALES = {
    "linear": (lambda s: s, lambda x: x, lambda s: 1),
    "log": (np.log, np.exp, lambda s: 1 / s),
    "log-log": (
        lambda s: -np.log(-np.log(s)),
        lambda x: np.exp(-np.exp(-x)),
        lambda s: -1 / (s * np.log(s)),
    ),
    "arcsine": (
        lambda s: np.arcsin(np.sqrt(s)),
        lambda x: np.sin(np.clip(x, 0, np.pi / 2)) ** 2,
        lambda s: 0.5 / np.sqrt(s * (1 - s)),
    ),
    "logit": (
        lambda s: np.log(s / (1 - s)),
        lambda x: 1 / (1 + np.exp(-x)),
        lambda s: 1 / (s * (1 - s)),
    ),
}


def bounds_on_scale(method, survival, margin):
    to, back, slope = SCALES[method]
    return np.clip([back(to(survival) + k * margin * slope(survival)) for k in (-1, 1)], 0, 1)


@pytest.fixture(scope="module")
def cohort():
    rows = mixed_cohort()
    return rows.assign(event=rows["event"] * (rows["time"] < rows["time"].max()))


def test_the_three_variances(cohort):
    times, d, y = direct.risk_table(cohort)
    for model, steps in (
        (KaplanMeier(), d / (y * (y - d))),
        (NelsonAalen(), d / y**2),
        (NelsonAalen(variance="binomial"), d * (y - d) / y**3),
    ):
        error = np.sqrt(np.cumsum(steps))
        band = model.fit(cohort).confidence_band(times, curve="survival")
        assert_allclose(band.std_error, band.estimate * error)
        assert_allclose(model.confidence_band(times, curve="cumulative_hazard").std_error, error)
        after = model.restricted_mean(3) - model.restricted_mean(np.minimum(times, 3))
        mean = model.confidence_interval("restricted_mean", tau=3)
        assert mean.std_error == pytest.approx(np.sqrt(after**2 @ steps))


@both
@extrapolating
@pytest.mark.parametrize(
    "params",
    [{}, {"start": 0.5, "tail": "exponential"}, {"min_at_risk": 6, "tail": "efron"}],
    ids=str,
)
def test_the_robust_variance_is_the_infinitesimal_jackknife(estimator, params):
    rng, times = np.random.default_rng(0), np.arange(0, 12, 0.25)
    rows = mixed_cohort(24, seed=3).assign(
        sampling_weight=rng.lognormal(size=24), frequency=rng.integers(1, 4, 24)
    )
    rows.loc[rows["time"].idxmax(), "event"] = 0

    def statistics(rows):
        model = estimator(**params).fit(rows)
        return np.r_[model.predict_survival(times), model.restricted_mean([2.1, 11]), model.mean_]

    model = estimator(**params).fit(rows)
    errors = [
        *model.confidence_band(times, curve="survival").std_error,
        *(model.confidence_interval("restricted_mean", tau=tau).std_error for tau in (2.1, 11)),
        model.confidence_interval("mean").std_error,
    ]
    assert_allclose(errors, np.sqrt(direct.jackknife_variance(statistics, rows)), atol=1e-8)
    assert model.summary().loc["variance", "note"] == "robust"


@pytest.mark.parametrize(("kind", "error"), [("frequency", 0.0791), ("sampling_weight", 0.25)])
def test_two_kinds_of_weight(kind, error):
    band = KaplanMeier().fit({"time": [1, 2, 3, 4], kind: [10] * 4}).confidence_band([2])
    assert band.std_error == pytest.approx(error, abs=5e-5)


@pytest.mark.parametrize(("repeats", "error"), [(1, 0.559017), (100, 0.0559017)])
def test_the_error_of_a_mean_by_hand(repeats, error):
    model = KaplanMeier().fit([1, 2, 3, 4] * repeats)
    for mean in (
        model.confidence_interval("restricted_mean", tau=4),
        model.confidence_interval("mean"),
    ):
        assert_allclose(
            [mean.estimate, mean.std_error, mean.upper], [2.5, error, 2.5 + 1.959964 * error], 1e-6
        )


@pytest.mark.parametrize("method", SCALES)
def test_transformed_intervals_of_a_restricted_mean(cohort, method):
    model = KaplanMeier().fit(cohort)
    mean = model.confidence_interval("restricted_mean", tau=3, method=method)
    wanted = bounds_on_scale(method, mean.estimate / 3, stats.norm.isf(0.025) * mean.std_error / 3)
    assert_allclose([mean.lower, mean.upper], 3 * wanted)
    assert model.summary(method=method).loc["mean"].equals(model.summary().loc["mean"])


@both
@pytest.mark.parametrize("method", SCALES)
@pytest.mark.parametrize("kind", ["pointwise", "equal-precision", "hall-wellner"])
def test_intervals_are_their_formulas(cohort, estimator, method, kind):
    times, model = np.linspace(0.5, 4, 15), estimator().fit(cohort)
    asked = {"kind": kind, "confidence_level": 0.9}
    band = model.confidence_band(times, curve="survival", method=method, **asked)
    error = band.std_error / band.estimate
    v = 60 * error**2
    constant, margin = {
        "pointwise": (stats.norm.isf(0.05), error),
        "equal-precision": (equal_precision_constant(v[0], v[-1], 0.9), error),
        "hall-wellner": (hall_wellner_constant(v[0], v[-1], 0.9), (1 + v) / np.sqrt(60)),
    }[kind]
    assert band.critical_value == pytest.approx(constant)
    wanted = bounds_on_scale(method, band.estimate, constant * margin * band.estimate)
    assert_allclose([band.lower, band.upper], wanted)

    hazard = model.confidence_band(times, curve="cumulative_hazard", method=method, **asked)
    moves = np.outer([-1, 1], constant * margin)
    if method == "linear":
        wanted = np.maximum(hazard.estimate + moves, 0)
    elif method in ("log", "log-log"):
        wanted = hazard.estimate * np.exp(moves / hazard.estimate)
    else:
        with np.errstate(divide="ignore"):
            wanted = -np.log(wanted[::-1])
    assert_allclose([hazard.lower, hazard.upper], wanted, atol=1e-12)


@both
def test_the_defaults(cohort, estimator):
    model = estimator().fit(cohort)
    pointwise, band = model.confidence_band(), model.confidence_band(kind="simultaneous")
    assert (pointwise.method, pointwise.n_resamples, pointwise.steps) == ("log-log", 0, True)
    assert_array_equal(band.times, [0, *direct.risk_table(cohort)[0], cohort["time"].max()])
    arcsine = model.confidence_band(kind="equal-precision", method="arcsine")
    assert_array_equal(band.lower, np.minimum(arcsine.lower, pointwise.lower))
    assert_array_equal(band.upper, np.maximum(arcsine.upper, pointwise.upper))


def test_the_tabulated_constants():
    """For a from 0.1 to 0.6, as in Pan's notes."""
    assert equal_precision_constant(1 / 9, 3 / 2, 0.95) == pytest.approx(2.8826, abs=0.01)
    assert hall_wellner_constant(1 / 9, 3 / 2, 0.95) == pytest.approx(1.3211, abs=1e-4)


@pytest.mark.parametrize("level", [0.2, 0.8, 0.95, 0.999])
def test_constants_in_their_intervals(level):
    z = stats.norm.isf((1 - level) / 2)
    assert hall_wellner_constant(0, np.inf, level) == pytest.approx(stats.kstwobign.ppf(level))
    assert hall_wellner_constant(2, 5, level) == pytest.approx(
        hall_wellner_constant(0.2, 0.5, level)
    )
    for upper in (3, 3 + 1e-9):
        assert equal_precision_constant(3, upper, level) == pytest.approx(z, abs=0.01)
        assert hall_wellner_constant(3, upper, level) == pytest.approx(z * np.sqrt(3) / 4, abs=0.01)


@pytest.mark.parametrize(
    ("lower", "upper", "level"), [(0.01, 50, 0.99), (0.3, 2, 0.6), (1, 1.03, 0.9)]
)
def test_constants_against_finite_differences(lower, upper, level):
    """Solve each diffusion's equation on a grid between absorbing walls."""

    def survives(wall, drift, diffusion, duration, start, finish):
        x, dx = np.linspace(-wall, wall, 402, retstep=True)
        x, side = x[1:-1], diffusion / dx**2
        up, down = side + drift(x) / (2 * dx), side - drift(x) / (2 * dx)
        generator = np.diag(up[:-1], 1) + np.diag(down[1:], -1) - 2 * side * np.eye(400)
        return start(x) @ linalg.expm(duration * generator) @ finish(x) * dx

    wall, duration = equal_precision_constant(lower, upper, level), np.log(upper / lower) / 2
    probability = survives(wall, np.negative, 1, duration, stats.norm.pdf, np.ones_like)
    assert probability == pytest.approx(level, abs=1e-4)
    a, b = lower / (1 + lower), upper / (1 + upper)
    ends = stats.norm(0, np.sqrt(a)).pdf, stats.norm(0, np.sqrt(1 - b)).pdf
    probability = survives(
        hall_wellner_constant(lower, upper, level), np.zeros_like, 0.5, b - a, *ends
    )
    assert probability * np.sqrt(2 * np.pi) == pytest.approx(level, abs=1e-4)


@pytest.mark.parametrize("kind", ["equal-precision", "hall-wellner"])
def test_a_band_does_not_close_where_the_curve_is_one_or_zero(kind):
    model = KaplanMeier().fit(np.arange(1, 31))
    band = model.confidence_band([0.5, 1, 29, 30], kind=kind, method="log-log")
    assert (band.lower[0], band.upper[0]) == (band.lower[1], 1)
    assert (band.lower[3], band.upper[3]) == (0, band.upper[2])
    assert model.confidence_band([0.5, 30]).to_frame().iloc[:, 1:].to_numpy().tolist() == [
        [1, 1, 1, 0],
        [0, 0, 0, 0],
    ]


def test_a_linear_hall_wellner_band_starts_at_zero():
    band = (
        KaplanMeier()
        .fit(np.arange(1, 101))
        .confidence_band([0, 60], kind="hall-wellner", method="linear")
    )
    assert band.critical_value == pytest.approx(hall_wellner_constant(0, 1.5, 0.95))
    assert_allclose(band.estimate - band.lower, band.critical_value / 10)


@extrapolating
@pytest.mark.parametrize("kind", ["pointwise", "equal-precision"])
def test_intervals_follow_an_exponential_tail(cohort, kind):
    end, model = cohort["time"].max(), KaplanMeier(tail="exponential").fit(cohort)
    band = model.confidence_band([1, end, 2 * end], kind=kind, method="log-log")
    assert_allclose([band.lower[2], band.upper[2]], [band.lower[1] ** 2, band.upper[1] ** 2])


@both
@pytest.mark.parametrize("method", SCALES)
def test_quantile_intervals_are_where_the_pointwise_intervals_cross(cohort, estimator, method):
    model = estimator().fit(cohort)
    band = model.confidence_band(curve="survival", method=method)
    quantile = model.confidence_interval("quantile", p=0.4, method=method)
    assert quantile.lower == band.times[band.lower <= 0.6][0]
    assert quantile.upper == band.times[band.upper <= 0.6][0]


@extrapolating
def test_quantile_intervals_claim_nothing_that_the_data_do_not():
    assert KaplanMeier().fit([1, 2, 3, 4]).confidence_interval("median").upper == np.inf
    alive = KaplanMeier(tail="exponential").fit([1] + [5] * 99, [1] + [0] * 99)
    median = alive.confidence_interval("median")
    assert 5 == median.lower < median.estimate < median.upper == np.inf


@pytest.mark.parametrize(
    ("model", "arguments", "message"),
    [
        (KaplanMeier(), {"method": "plain"}, "'log-log', 'linear', 'log', 'arcsine', 'logit'"),
        (KaplanMeier(), {"kind": "hall-wellner", "method": "normal"}, "`kind='simultaneous'`"),
        (KaplanMeier(), {"kind": "simultaneous", "confidence_level": 1 - 1e-12}, "too close"),
        (LyndenBellKDE(), {"method": "log-log"}, "'studentized'; got"),
        (LyndenBellKDE(), {"kind": "hall-wellner"}, "'simultaneous'; got"),
    ],
)
def test_bad_requests(model, arguments, message):
    with pytest.raises(ValueError, match=message):
        model.fit([1, 2, 3, 5]).confidence_band(**arguments)


def test_a_mean_has_no_bounded_scale():
    with pytest.raises(ValueError, match="needs an upper bound"):
        KaplanMeier().fit([1, 2, 3]).confidence_interval("mean", method="logit")


def test_ignored_events_add_no_robust_variance():
    for seed in range(10):
        rng = np.random.default_rng(seed)
        entry = np.append([0, 0], rng.uniform(2, 4, 30))
        rows = {"entry": entry, "time": entry + rng.uniform(1, 2, 32)}
        model = KaplanMeier(min_at_risk=3).fit(rows | {"sampling_weight": rng.lognormal(size=32)})
        assert model.confidence_band([2]).to_frame().iloc[0].tolist() == [2, 1, 1, 1, 0]
