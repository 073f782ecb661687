"""The families, their standard errors, and fits that cannot succeed."""

import pickle

import numpy as np
import pandas as pd
import pytest
from cases import FAMILIES_THAT_CAN_RISE, extrapolating, scaled, unreliable
from numpy.testing import assert_allclose
from schemes import NORMAL, TRUTH, everything, misreported
from scipy import integrate, optimize, stats
from sklearn.exceptions import ConvergenceWarning

from recsurv import ExtrapolationWarning, ParametricSurvival, ReliabilityWarning
from recsurv.datasets import make_prevalent_cohort, make_recurrence_times

#: Each family's distribution by its published parameters, and true values of them.
DISTRIBUTIONS = {
    "exponential": (lambda scale: stats.expon(scale=scale), [2]),
    "weibull": (lambda shape, scale: stats.weibull_min(shape, scale=scale), [0.8, 2]),
    "gamma": (lambda shape, scale: stats.gamma(shape, scale=scale), [3, 0.7]),
    "lognormal": (lambda mu, sigma: stats.lognorm(sigma, scale=np.exp(mu)), [0.5, 0.6]),
    "loglogistic": (lambda shape, scale: stats.fisk(shape, scale=scale), [3.5, 2]),
    "lomax": (lambda shape, scale: stats.lomax(shape, scale=scale), [4, 3]),
    "generalized_gamma": (
        lambda mu, sigma, q: stats.gengamma(
            q**-2, q / sigma, scale=np.exp(mu) * (q * q) ** (sigma / q)
        ),
        [0.5, 0.5, -0.6],
    ),
}
every_family = pytest.mark.parametrize("family", DISTRIBUTIONS)


def cross_section(family, n):
    distribution, truth = DISTRIBUTIONS[family]
    censoring = stats.expon(scale=8)
    return make_recurrence_times(
        n, distribution(*truth), censoring=censoring, random_state=1
    ).cohort


@every_family
def test_the_fit_and_its_errors_are_those_of_a_plain_optimiser(family):
    cohort, (make, truth) = cross_section(family, 600), DISTRIBUTIONS[family]
    model = ParametricSurvival(family, sampling="stationary").fit(cohort)
    time, event = cohort["time"].to_numpy(), cohort["event"].to_numpy() == 1

    def loss(values):
        distribution = make(*values)
        seen = distribution.logpdf(time[event]).sum() + distribution.logsf(time[~event]).sum()
        return time.size * np.log(distribution.mean()) - seen

    best = optimize.minimize(loss, truth, method="Nelder-Mead", options={"xatol": 1e-6})
    fitted = np.array(list(model.params_.values()))
    assert_allclose(fitted, best.x, rtol=1e-4)
    assert model.log_likelihood_ == pytest.approx(-best.fun, abs=1e-5)
    assert model.aic_ == pytest.approx(2 * best.fun + 2 * len(truth), abs=1e-4)

    steps = 1e-3 * np.diag(fitted)
    hessian = [
        [
            sum(i * j * loss(fitted + i * a + j * b) for i in (-1, 1) for j in (-1, 1))
            / (4 * a.sum() * b.sum())
            for a in steps
        ]
        for b in steps
    ]
    assert_allclose(model.covariance_, np.linalg.inv(hessian), rtol=2e-3)
    errors = np.array(list(model.std_errors_.values()))
    assert_allclose(errors**2, np.diag(model.covariance_))
    assert np.all(np.abs(fitted - truth) < 3 * errors)


@extrapolating
@pytest.mark.filterwarnings("ignore::RuntimeWarning:scipy")
@every_family
def test_every_answer_is_that_of_the_frozen_distribution(family):
    model = ParametricSurvival(family).fit(cross_section(family, 400))
    distribution, times = (
        pickle.loads(pickle.dumps(model)).distribution_,
        np.array([0.01, 0.5, 2, 9, 25]),
    )
    assert isinstance(distribution.dist, stats.rv_continuous)
    assert_allclose(distribution.sf(times), DISTRIBUTIONS[family][0](**model.params_).sf(times))
    assert_allclose(model.predict(times), distribution.sf(times), rtol=1e-6)
    assert_allclose(model.predict_density(times), distribution.pdf(times), rtol=1e-6, atol=1e-300)
    assert_allclose(
        model.predict_hazard(times),
        distribution.pdf(times) / distribution.sf(times),
        rtol=1e-6,
        atol=1e-300,
    )
    assert_allclose(
        model.predict_cumulative_hazard(times),
        -np.log(distribution.sf(times)),
        rtol=1e-6,
        atol=1e-15,
    )
    p = [0, 1e-9, 0.3, 0.999999, 1]
    assert_allclose(model.quantile(p), distribution.ppf(p), rtol=1e-6)
    assert model.mean_ == pytest.approx(distribution.mean(), rel=1e-7)
    assert_allclose(
        model.restricted_mean(times),
        [integrate.quad(distribution.sf, 0, t)[0] for t in times],
        rtol=1e-6,
    )
    ahead = [
        integrate.quad(distribution.sf, t, np.inf, epsabs=0)[0] / distribution.sf(t) for t in times
    ]
    assert_allclose(model.remaining_life(times), ahead, rtol=1e-6)
    assert_allclose(model.predict([-1, 0, np.inf]), [1, 1, 0])


@every_family
@pytest.mark.parametrize("factor", [3.15e9, 1e-7], ids=["seconds", "aeons"])
def test_any_unit_gives_the_same_fit(family, factor):
    cohort = everything(np.random.default_rng(0), 300)
    if family not in FAMILIES_THAT_CAN_RISE:
        cohort = cross_section(family, 300)
    model = ParametricSurvival(family, sampling="stationary")
    wanted = model.fit(cohort).median_
    assert model.fit(scaled(cohort, factor)).median_ == pytest.approx(factor * wanted, rel=1e-6)


@pytest.mark.parametrize(
    ("distribution", "family"),
    [
        (stats.weibull_min(0.2), "weibull"),
        (stats.weibull_min(80, scale=900), "weibull"),
        (stats.gamma(0.1), "gamma"),
        (stats.gamma(5000), "gamma"),
        (stats.lognorm(6), "lognormal"),
        (stats.fisk(0.4), "loglogistic"),
    ],
)
def test_default_starts_reach_extreme_shapes(distribution, family):
    model = ParametricSurvival(family).fit(
        distribution.ppf((np.arange(500) + 0.5) / 500).clip(max=distribution.ppf(0.995))
    )
    assert model.converged_
    assert_allclose(model.predict(distribution.isf([0.2, 0.5, 0.8])), [0.2, 0.5, 0.8], atol=0.01)


def test_the_exponential_by_hand():
    """Three events in a time at risk of 12: a mean of 4, with a standard error of 4 / sqrt(3)."""
    cohort = {"entry": [0, 0, 1, 2], "time": [0, 3, 5, 7], "event": [1, 1, 0, 1]}
    model = ParametricSurvival("exponential").fit(cohort)
    assert model.params_ == pytest.approx({"scale": 4})
    assert model.std_errors_ == pytest.approx({"scale": 4 / np.sqrt(3)})
    assert model.log_likelihood_ == pytest.approx(-3 * np.log(4) - 3)
    factors = np.exp(np.array([-1, 1]) * 1.959964 / np.sqrt(3))
    mean, band = model.confidence_interval("mean"), model.confidence_band([2])
    assert_allclose([mean.lower, mean.upper], 4 * factors, rtol=1e-6)
    assert_allclose([band.lower[0], band.upper[0]], np.exp(-2 / (4 * factors)), rtol=1e-6)
    assert_allclose(model.summary().loc["scale"].iloc[1:3].astype(float), 4 * factors, rtol=1e-6)
    linear = model.confidence_band([2], method="linear", curve="hazard")
    assert_allclose(
        [linear.lower[0], linear.upper[0]], [0, 0.25 * (1 + 1.959964 / np.sqrt(3))], rtol=1e-6
    )
    # One parameter moves the whole curve at once.
    whole = model.confidence_band([1, 2, 6], kind="simultaneous")
    assert whole.critical_value == pytest.approx(1.96, abs=0.03)


def test_the_sandwich_by_hand():
    time, weight = np.array([1.0, 2, 4, 9]), np.array([3.0, 1, 2, 5])
    model = ParametricSurvival("exponential").fit({"time": time, "sampling_weight": 100 * weight})
    mean = np.average(time, weights=weight)
    assert model.params_["scale"] == pytest.approx(mean)
    assert model.std_errors_["scale"] == pytest.approx(
        np.linalg.norm(weight * (time - mean)) / weight.sum(), rel=1e-7
    )
    assert model.log_likelihood_ == pytest.approx(-4 * np.log(mean) - 4)
    counted = ParametricSurvival("exponential").fit(time, sample_weight=weight)
    assert counted.std_errors_["scale"] == pytest.approx(mean / np.sqrt(weight.sum()), rel=1e-7)


@pytest.mark.parametrize("curve", ["survival", "density", "hazard"])
def test_formulas_agree_with_the_bootstrap_under_survey_weights(curve):
    rng = np.random.default_rng(0)
    cohort = everything(rng, 500).assign(sampling_weight=rng.choice([1, 8], 500))
    model = ParametricSurvival(sampling="stationary").fit(cohort)
    formula = model.confidence_band([1, 3], curve=curve)
    resampled = model.confidence_band(
        [1, 3], curve=curve, method="normal", n_resamples=150, random_state=0
    )
    assert formula.n_resamples == 0
    assert_allclose(formula.std_error, resampled.std_error, rtol=0.18)


def test_a_band_of_two_parameters_nears_scheffes_constant():
    model = ParametricSurvival().fit(TRUTH.ppf((np.arange(200) + 0.5) / 200))
    band = model.confidence_band(np.geomspace(1e-6, 1e3, 300), kind="simultaneous")
    assert band.critical_value == pytest.approx(np.sqrt(stats.chi2.ppf(0.95, 2)), abs=0.03)
    with pytest.raises(ValueError, match="`kind` must be one of"):
        model.confidence_band(kind="hall-wellner")


def test_aic_finds_the_family():
    cohort = cross_section("lognormal", 2000)
    families = DISTRIBUTIONS.keys() & FAMILIES_THAT_CAN_RISE
    aic = {family: ParametricSurvival(family).fit(cohort).aic_ for family in families}
    assert min(aic, key=aic.get) == "lognormal"


@pytest.mark.parametrize("name", ["Log-Logistic", "generalised gamma", "gengamma", "log_normal"])
def test_other_spellings(name):
    assert ParametricSurvival(name).fit(cross_section("gamma", 100)).converged_


def test_a_mean_can_be_infinite():
    model = ParametricSurvival("loglogistic").fit(stats.fisk(0.9).ppf((np.arange(99) + 1) / 100))
    interval = model.confidence_interval("mean")
    assert model.mean_ == interval.upper == model.remaining_life(1) == np.inf
    assert model.restricted_mean(10) < 10


def test_extrapolation_is_announced():
    model = ParametricSurvival().fit({"time": [1, 2, 3, 3, 3], "event": [1, 1, 0, 0, 0]})
    model.predict([3])
    for ask in (lambda: model.predict([4]), lambda: model.mean_, lambda: model.quantile(0.9)):
        with pytest.warns(ExtrapolationWarning, match="data end at 3.*fitted model carries on"):
            ask()
    assert model.summary().loc["mean", "note"] == "from the model tail"


@extrapolating
@pytest.mark.parametrize(
    ("family", "cohort"),
    [
        ("weibull", {"time_lower": [0, 2], "time_upper": [2, np.inf], "frequency": [5, 9]}),
        ("lognormal", {"time": [1, 2, 5, 5], "event": [0, 0, 1, 1]}),
        ("exponential", {"time": [3, 4, 4.5], "max_time": [5, 5, 5]}),
        ("generalized_gamma", {"time": np.linspace(0.01, 1, 100)}),
    ],
    ids=["a ridge", "a spike", "ever longer", "a limit of the family"],
)
def test_a_likelihood_with_no_maximum_says_so(family, cohort):
    with pytest.warns(ConvergenceWarning, match="no single maximum"):
        model = ParametricSurvival(family).fit(cohort)
    assert not model.converged_
    with pytest.warns(ReliabilityWarning, match="wide open"):
        table = model.summary([1])
    assert table.loc["S(1)", ["lower", "upper"]].tolist() == [0, 1]
    assert table.loc["converged", "note"] == "NO"


@pytest.mark.parametrize("subjects", [100, 10**4, 10**6])
def test_three_groups_cannot_settle_three_parameters(subjects):
    groups = {"backward_lower": [0, 2, 5], "backward_upper": [2, 5, np.inf]}
    model = ParametricSurvival("generalized_gamma", sampling="stationary")
    with pytest.warns(ConvergenceWarning, match="no single maximum"):
        model.fit(groups, sample_weight=subjects * np.array([5, 3, 2]))
    assert model.set_params(family="weibull").fit(groups, sample_weight=[50, 30, 20]).converged_


def test_stopping_early_says_so():
    with pytest.warns(ConvergenceWarning, match="Raise `max_iter`"):
        model = ParametricSurvival(max_iter=1).fit(cross_section("weibull", 100))
    assert not model.converged_ and model.n_iter_ == 1


@pytest.mark.parametrize(
    "error", [stats.norm(scale=0.6), stats.expon(scale=0.6)], ids=["normal", "exponential"]
)
def test_the_scale_of_the_error_is_recovered(error):
    cohort = misreported(error)(np.random.default_rng(0), 1500)
    guess = error.dist(scale=0.25)
    model = ParametricSurvival(sampling="stationary", error=guess, estimate_error_scale=True)
    scale, spread = model.fit(cohort).params_["error_scale"], model.std_errors_["error_scale"]
    assert abs(scale - 0.6) < 3 * spread < 0.2
    assert model.error_.std() == pytest.approx(scale)
    assert model.aic_ == pytest.approx(6 - 2 * model.log_likelihood_)

    # The profile likelihood peaks there, and one standard error away it has fallen by a half.
    held = [
        ParametricSurvival(sampling="stationary", error=error.dist(scale=value)).fit(cohort)
        for value in (scale - spread, scale, scale + spread)
    ]
    falls = [model.log_likelihood_ - fit.log_likelihood_ for fit in held]
    assert_allclose(falls, [0.5, 0, 0.5], atol=0.06)
    assert model.std_errors_["shape"] > held[1].std_errors_["shape"]


@unreliable
def test_resamples_estimate_the_scale_again():
    cohort = misreported(NORMAL)(np.random.default_rng(0), 200).assign(sampling_weight=[1, 2] * 100)
    model = ParametricSurvival(sampling="stationary", error=NORMAL, estimate_error_scale=True)
    fitter = model.fit(cohort)._result.fitter
    counts = np.where(fitter.sample.entry < 0.5, 3.0, 1.0)
    again = model.fit(cohort, sample_weight=np.where(cohort["entry"] < 0.5, 3, 1))
    assert fitter.curves(counts[None]).quantile(np.array([0.5])).item() == pytest.approx(
        again.median_, rel=1e-3
    )


@pytest.mark.parametrize("error", [None, stats.norm(scale=0.4)], ids=["no error", "memoryless"])
def test_a_barely_identified_scale_warns(error):
    distribution = stats.expon() if error else TRUTH
    cohort = make_prevalent_cohort(150, distribution, error=error, random_state=0).cohort
    model = ParametricSurvival(error=stats.norm(scale=0.02), estimate_error_scale=True)
    with pytest.warns(ReliabilityWarning, match="barely identify"):
        model.fit(cohort)
    assert model.std_errors_["error_scale"] > 0.35 * model.params_["error_scale"]


@pytest.mark.parametrize(
    ("arguments", "cohort", "message"),
    [
        ({"family": "normal"}, [1, 2], "'exponential', 'weibull', 'gamma'"),
        ({"family": None}, [1, 2], "`family` must be one of"),
        ({"estimate_error_scale": True}, [1, 2], "needs an `error`"),
        ({}, [0, 1, 2], "time 0 in row 0.*resolution"),
        ({}, [3, 3, 3], "All rows are equal"),
        (
            {"error": NORMAL, "estimate_error_scale": True},
            pd.DataFrame({"time": [1, 2, 3], "event": [1, 0, 1]}),
            "censored in row 1.*`error_`",
        ),
    ],
)
def test_refusals(arguments, cohort, message):
    with pytest.raises(ValueError, match=message):
        ParametricSurvival(**arguments).fit(cohort)
