"""Public data sets against published results and R. See `read_data` for where each comes from."""

import json

import numpy as np
import pandas as pd
import plain_em
import pytest
from cases import extrapolating
from numpy.testing import assert_allclose
from r_results import R_RESULTS
from real_cohorts import COLUMNS
from scipy import stats

from recsurv import (
    AalenJohansen,
    AcceleratedFailureTime,
    BackwardRecurrenceSurvival,
    CoxRegression,
    DataWarning,
    DeconvolvedKDE,
    DoublyCensoredNPMLE,
    ForwardRecurrenceSurvival,
    KaplanMeier,
    KernelHazard,
    LengthBiasedNPMLE,
    LyndenBellKDE,
    NelsonAalen,
    ParametricSurvival,
    ProportionalHazards,
    ReliabilityWarning,
    SplineSurvival,
    Turnbull,
    as_cohort,
    logrank_test,
    proportional_hazards_test,
    stationarity_test,
)

no_follow_up = pytest.mark.filterwarnings("ignore:`time` equals `entry`")


@pytest.fixture
def channing(read_data):
    return as_cohort(read_data("channing"), entry="ageentry", time="age", event="death")


def product_limit(cohort, times, **params):
    """The step curve at each time, through a kernel narrower than the data's last digit."""
    model = LyndenBellKDE(bandwidth=2e-5, boundary="reflect", **params).fit(cohort)
    return model.predict_survival(np.add(times, 5e-4))


@pytest.mark.filterwarnings("ignore:The data near zero leave the curve open")
def test_time_to_pregnancy(read_data):
    """Thoma et al. (2013) give S(12) = 0.155, with bounds 0.086 to 0.275."""
    survey = read_data("nsfg_2002_trying_to_conceive")
    cohort = as_cohort(survey, backward="months", sampling_weight="weight")
    with pytest.warns(DataWarning, match=r"heaping=\(12,\)"):
        assert 0.086 < BackwardRecurrenceSurvival().fit(cohort).predict(12) < 0.275
    model = BackwardRecurrenceSurvival(heaping=12).fit(cohort)
    assert model.rounding_ == "nearest" and 0.086 < model.predict(12) < 0.275
    # The survey recorded who answered in years, which the model was not told.
    in_years = np.average(survey["durtry_p"] == 2, weights=survey["weight"])
    assert model.heaping_[12] == pytest.approx(in_years, abs=0.04)


def test_channing_house_women(channing):
    women, wanted = channing[channing["gender"] == 2], R_RESULTS["channing"]["female"]
    with pytest.warns(DataWarning, match="3 rows"):
        assert_allclose(product_limit(women, wanted["times"]), wanted["survival"], atol=1e-8)
        smooth = LyndenBellKDE().fit(women)
    assert_allclose(smooth.predict_survival(wanted["times"]), wanted["survival"], atol=0.05)


@no_follow_up
def test_channing_house_men(channing):
    men, wanted = channing[channing["gender"] == 1], R_RESULTS["channing"]["male_given_816"]
    with pytest.warns(ReliabilityWarning, match="collapses to 0 at time 781, from a risk set of 1"):
        LyndenBellKDE().fit(men)
    assert_allclose(product_limit(men, wanted["times"], start=816), wanted["survival"], atol=1e-8)
    smooth = LyndenBellKDE(start=816).fit(men)
    assert_allclose(smooth.predict_survival(wanted["times"]), wanted["survival"], atol=0.05)


def test_channing_house_forward_times(channing):
    model = ForwardRecurrenceSurvival().fit(channing)
    survival = model.predict(np.arange(138))
    assert survival[0] == 1 and np.all(np.diff(survival) <= 0) and survival[-1] > 0.5
    # The mean is 1 / g(0), and g(0) is the death rate just after entry.
    early = (
        channing["event"][channing["forward"] <= 60].sum()
        / channing["forward"].clip(upper=60).sum()
    )
    assert model.mean_ == pytest.approx(1 / early, rel=0.25)


@no_follow_up
def test_channing_house_onsets_are_not_steady(channing):
    women, wanted = channing[channing["gender"] == 2], R_RESULTS["channing"]["female"]
    with pytest.warns(ReliabilityWarning, match="constant onset rate"):
        model = DeconvolvedKDE(stats.norm(0, 3)).fit(women)
    distance = np.abs(model.predict_survival(wanted["times"]) - wanted["survival"])
    assert np.all(distance < 1.5 * np.array(wanted["std_error"]))


def test_macs_mixes_prevalent_and_incident_cases(read_data):
    cohort, wanted = (
        as_cohort(read_data("macs_aids"), entry="W", time="T", event="D"),
        R_RESULTS["macs"],
    )
    assert_allclose(product_limit(cohort, wanted["times"]), wanted["survival"], atol=1e-8)


def test_framingham(read_data):
    table, wanted = read_data("framingham"), R_RESULTS["framingham_laplace"]
    error = stats.laplace(scale=np.sqrt(83.6884 / 2))
    model = DeconvolvedKDE(error, method="fourier", bandwidth=5).fit(
        (table["SBP21"] + table["SBP22"]) / 2
    )
    assert_allclose(model.predict(wanted["times"]), wanted["density"], rtol=1e-5)


@pytest.fixture
def leukaemia(read_data):
    """The 38 transplant patients with acute lymphoblastic leukaemia."""
    return as_cohort(read_data("bmt").query("group == 1"), time="t2", event="d3")


def assert_band_matches(band, wanted):
    """R gives no bounds where the curve is 1; ours are then 1."""
    ours = {"survival": band.estimate, **band.to_frame()}
    for name in ("survival", "std_error", "lower", "upper"):
        assert_allclose(
            ours[name], [1 if x is None else x for x in wanted[name]], atol=1e-8, rtol=0
        )


@pytest.mark.parametrize("method", ["linear", "log", "log-log", "arcsine", "logit"])
def test_transplant_intervals(leukaemia, method):
    name = {"linear": "plain", "arcsine": "arcsin"}.get(method, method)
    model, wanted = KaplanMeier().fit(leukaemia), R_RESULTS["bmt_all"]["pointwise"][name]
    assert_band_matches(model.confidence_band(wanted["times"], method=method), wanted)
    quartile = model.confidence_interval("quantile", p=0.25, method=method)
    assert [quartile.estimate, quartile.lower, quartile.upper] == wanted["first_quartile"]


def test_transplant_mean_and_hazards(leukaemia):
    wanted = R_RESULTS["bmt_all"]
    mean = KaplanMeier().fit(leukaemia).confidence_interval("restricted_mean", tau=2081)
    assert_allclose([mean.estimate, mean.std_error], wanted["restricted_mean_2081"], 0, 1e-8)

    sums = wanted["nelson_aalen"]
    band = NelsonAalen().fit(leukaemia).confidence_band(sums["times"])
    assert_allclose(band.estimate, sums["cumulative_hazard"], 0, 1e-8)
    assert_allclose(band.std_error, sums["std_error"], 0, 1e-8)

    smooth = wanted["kernel_hazard_epanechnikov_h100_no_boundary"]
    model = KernelHazard(bandwidth=100, kernel="epanechnikov", boundary="none").fit(leukaemia)
    assert_allclose(model.predict(smooth["times"]), smooth["hazard"], rtol=1e-8)


#: Table 4.7 of Pan's notes: time, S, its standard error, and the statistic for S = 1/2 on the
#: linear, log-log and arcsine scales. Its time 468 is 466 in the data.
PAN = np.array(
    [
        [1, 0.9737, 0.0260, 18.242, 3.258, 7.674],
        [55, 0.9474, 0.0362, 12.350, 3.607, 6.829],
        [74, 0.9211, 0.0437, 9.625, 3.691, 6.172],
        [86, 0.8947, 0.0498, 7.929, 3.657, 5.609],
        [104, 0.8684, 0.0548, 6.719, 3.557, 5.107],
        [107, 0.8421, 0.0592, 5.783, 3.412, 4.645],
        [109, 0.8158, 0.0629, 5.022, 3.236, 4.214],
        [110, 0.7895, 0.0661, 4.377, 3.036, 3.806],
        [122, 0.7368, 0.0714, 3.316, 2.582, 3.042],
        [129, 0.7105, 0.0736, 2.862, 2.334, 2.679],
        [172, 0.6842, 0.0754, 2.443, 2.074, 2.326],
        [192, 0.6579, 0.0770, 2.052, 1.804, 1.981],
        [194, 0.6316, 0.0783, 1.681, 1.524, 1.642],
        [230, 0.6041, 0.0795, 1.309, 1.220, 1.290],
        [276, 0.5767, 0.0805, 0.952, 0.909, 0.945],
        [332, 0.5492, 0.0812, 0.606, 0.590, 0.604],
        [383, 0.5217, 0.0817, 0.266, 0.263, 0.266],
        [418, 0.4943, 0.0819, -0.070, -0.070, -0.070],
        [466, 0.4668, 0.0818, -0.406, -0.411, -0.405],
        [487, 0.4394, 0.0815, -0.744, -0.759, -0.741],
        [526, 0.4119, 0.0809, -1.090, -1.114, -1.078],
        [609, 0.3825, 0.0803, -1.464, -1.497, -1.437],
        [662, 0.3531, 0.0793, -1.853, -1.886, -1.798],
    ]
)


def test_pans_table(leukaemia):
    model = KaplanMeier().fit(leukaemia)
    table = model.event_table().query("events > 0")
    assert_allclose(table[["time", "survival", "std_error"]], PAN[:, :3], atol=5.1e-5)
    for method, statistics in zip(("linear", "log-log", "arcsine"), PAN.T[3:], strict=True):
        median = model.confidence_interval("median", method=method)
        assert (median.estimate, median.upper) == (418, np.inf)
        assert median.lower == PAN[np.abs(statistics) < 1.96, 0].min()
        # At the level where a printed statistic is critical, a limit is 1/2.
        for time, z in zip(PAN[2:, 0], statistics[2:], strict=True):
            if (level := 1 - 2 * stats.norm.sf(abs(z))) < 1 - 1e-12:
                band = model.confidence_band([time], method=method, confidence_level=level)
                assert (band.lower if z > 0 else band.upper) == pytest.approx(0.5, abs=3e-4)


def test_six_mercaptopurine(read_data):
    model = KaplanMeier().fit(as_cohort(read_data("drug6mp"), time="t2", event="relapse"))
    assert_allclose(model.predict([6, 7, 10, 13]), [0.857, 0.807, 0.753, 0.690], atol=5e-4)
    assert model.at_risk([6, 7, 10, 13]).tolist() == [21, 17, 15, 12]


@no_follow_up
def test_channing_house_steps(channing):
    men, women = (channing[channing["gender"] == code] for code in (1, 2))
    with pytest.warns(
        ReliabilityWarning, match="781, from a risk set of 1.*`start`.*`min_at_risk`"
    ):
        assert KaplanMeier().fit(men).predict([777, 781]).tolist() == [0.5, 0]
    for name, model in {
        "female": KaplanMeier().fit(women),
        "male_given_816": KaplanMeier(start=816).fit(men),
    }.items():
        wanted = R_RESULTS["channing"][name]
        assert_band_matches(model.confidence_band(wanted["times"]), wanted)
    statistic = logrank_test(channing, "gender").statistic
    assert statistic == pytest.approx(R_RESULTS["channing"]["logrank_by_gender"], abs=1e-8)


def test_macs_steps(read_data):
    model = KaplanMeier().fit(as_cohort(read_data("macs_aids"), entry="W", time="T", event="D"))
    assert_band_matches(model.confidence_band(R_RESULTS["macs"]["times"]), R_RESULTS["macs"])


def test_kidney_catheters(read_data):
    cohort, wanted = as_cohort(read_data("kidney"), time="time", event="delta"), R_RESULTS["kidney"]
    assert logrank_test(cohort, "type").statistic == pytest.approx(wanted["logrank"], abs=1e-8)
    early = logrank_test(cohort, "type", "fleming-harrington", p=1, q=0)
    assert early.statistic == pytest.approx(wanted["fleming_harrington_1_0"], abs=1e-8)


@pytest.mark.filterwarnings("ignore:The durations heap")
def test_time_to_pregnancy_by_likelihood(read_data):
    """The Weibull values are from an independent weighted fit, with k read as (k, k + 1]."""
    survey = read_data("nsfg_2002_trying_to_conceive")
    cohort = as_cohort(survey, backward="months", sampling_weight="weight", resolution=1)
    model = ParametricSurvival(sampling="stationary").fit(cohort)
    assert model.params_ == pytest.approx({"shape": 0.45305, "scale": 3.13609}, abs=5e-6)
    assert model.predict(12) == pytest.approx(0.15935, abs=1e-5)
    assert 0.086 < SplineSurvival(sampling="stationary").fit(cohort).predict(12) < 0.275


@pytest.fixture
def covid(read_data):
    names = {"onset_lower": "EL", "onset_upper": "ER", "exit_lower": "SL", "exit_upper": "SR"}
    return as_cohort(read_data("covid_incubation"), **names)


def test_covid_incubation(covid):
    """Lauer et al. (2020): lognormal with 1.621 and 0.418, and a median of 5.057 days."""
    model = ParametricSurvival("lognormal").fit(covid)
    assert model.params_ == pytest.approx({"mu": 1.621, "sigma": 0.418}, abs=5e-4)
    assert model.median_ == pytest.approx(5.057, abs=5e-4)
    assert SplineSurvival().fit(covid).median_ == pytest.approx(5.057, abs=0.2)


def test_the_splines_intervals_for_covid_are_usable(covid):
    model = SplineSurvival().fit(covid)
    lower = [model.confidence_band([t]).lower.item() for t in (0.1, 0.5, 1, 2, 4)]
    assert lower[0] > 0.99 and np.all(np.diff(lower) < 0)
    late = model.confidence_interval("quantile", p=0.95)
    assert late.upper < 30
    assert model.confidence_band([late.upper]).upper == pytest.approx(0.05, rel=0.01)


@pytest.mark.parametrize("family", ["weibull", "lognormal", "loglogistic"])
def test_transplant_families(read_data, family):
    cohort = as_cohort(read_data("bmt").query("group == 1"), time="t2", event="d3")
    model, wanted = (
        ParametricSurvival(family).fit(cohort),
        R_RESULTS["bmt_all"]["parametric"][family],
    )
    assert model.log_likelihood_ == pytest.approx(wanted["log_likelihood"], abs=1e-8)
    assert model.median_ == pytest.approx(wanted["median"], rel=1e-8)


def unemployed(read_data, month):
    thousands = read_data("unemployment_grouped").set_index("month").loc[month].iloc[:4]
    groups = {"backward_lower": [0, 5, 15, 27], "backward_upper": [5, 15, 27, np.inf]}
    return pd.DataFrame(groups).assign(frequency=1000 * thousands.to_numpy())


@pytest.mark.parametrize("month", ["2015-01", "2019-06"])
def test_grouped_unemployment(read_data, month):
    cohort = unemployed(read_data, month)
    shares = cohort["frequency"] / cohort["frequency"].sum()
    for model, tolerance in ((SplineSurvival(), 1e-4), (ParametricSurvival("lognormal"), 0.02)):
        assert model.set_params(sampling="stationary").fit(cohort).converged_
        assert_allclose(np.exp(model.score_samples(cohort)), shares, atol=tolerance)


def test_unemployment_in_2020_was_not_stationary(read_data):
    with pytest.warns(ReliabilityWarning, match="constant onset rate cannot"):
        ParametricSurvival(sampling="stationary").fit(unemployed(read_data, "2020-05"))


@extrapolating
@pytest.mark.parametrize("estimator", [SplineSurvival, ParametricSurvival])
def test_macs_as_a_mixed_cohort(read_data, estimator):
    cohort = as_cohort(read_data("macs_aids"), entry="W", time="T", event="D")
    model, wanted = estimator().fit(cohort.assign(prevalent=cohort["entry"] > 0)), R_RESULTS["macs"]
    assert model.summary().loc[["subjects", "incident"], "estimate"].tolist() == [78, 36]
    survival = model.predict(wanted["times"])
    assert np.all((wanted["lower"] < survival) & (survival < wanted["upper"]))


def test_shrub_widths_are_length_biased(read_data):
    """The corrected mean, which is the harmonic one, is 0.630581; the raw mean is 0.979888."""
    widths = read_data("shrub_widths")["Width"]
    for model in (SplineSurvival(), ParametricSurvival("gamma")):
        assert model.set_params(sampling="stationary").fit(widths).mean_ == pytest.approx(
            0.63, abs=0.05
        )
    assert LengthBiasedNPMLE().fit(widths).mean_ == pytest.approx(0.630581, abs=5e-7)


@pytest.fixture
def from_age_65(channing):
    residents = channing[channing["entry"] >= 780]
    return residents.assign(entry=residents["entry"] - 780, time=residents["time"] - 780)


def test_channing_house_as_length_biased(from_age_65):
    """R's lbiassurv 1.1, on the residents with any follow-up."""
    wanted, cohort = R_RESULTS["channing"]["length_biased_from_age_65"], from_age_65
    cohort = cohort[cohort["forward"] > 0]
    assert len(cohort) == wanted["n"]
    model = LengthBiasedNPMLE().fit(cohort)
    assert_allclose(model.predict(wanted["times"]), wanted["survival"], rtol=0, atol=1e-8)


def test_channing_house_stationarity(from_age_65):
    """The reference is the sum over all pairs, with the variance of its projection."""
    result = stationarity_test(from_age_65)
    assert (result.subjects, result.ties) == (450, "published")
    assert result.w == pytest.approx(0.011570, abs=5e-7)
    assert result.statistic == pytest.approx(0.3415, abs=5e-5)


def test_breast_cosmesis(read_data):
    """R's npsurv, on the women who had radiotherapy alone."""
    cohort = as_cohort(
        read_data("bcdeter").query("treat == 1"), time_lower="lower", time_upper="upper"
    )
    model, wanted = Turnbull().fit(cohort), R_RESULTS["bcdeter_radiotherapy"]
    assert model.intervals_.T.tolist() == [wanted["left"], wanted["right"]]
    assert_allclose(model.masses_, wanted["mass"], rtol=0, atol=1e-8)
    assert model.log_likelihood_ == pytest.approx(wanted["log_likelihood"], abs=1e-8)


def test_transfusion_aids(read_data):
    """Under right truncation alone, the maximum is Lynden-Bell's product in reverse time."""
    cases = read_data("aids")
    time, limit = cases["induct"].to_numpy(), 8 - cases["infect"].to_numpy()
    model, times = Turnbull().fit({"time": time, "max_time": limit}), np.unique(time)[:, None]
    stays = 1 - np.sum(time == times, axis=1) / np.sum((time <= times) & (times <= limit), axis=1)
    assert_allclose(1 - model.predict(times[:-1]), np.cumprod(stays[:0:-1])[::-1], atol=1e-10)
    assert model.summary(n_resamples=5).loc["end", "estimate"] == 8


def test_haemophilia(read_data):
    """The intervals include both ends, and 99 marks no upper end."""
    cohort = read_data("haemophilia").iloc[:, :4].replace(99, np.inf) - [1, 0, 1, 0]
    cohort.columns = ["onset_lower", "onset_upper", "exit_lower", "exit_upper"]
    infected, times = cohort[np.isfinite(cohort["onset_upper"])], np.arange(25.0)
    a, b = plain_em.whole_number_designs(infected, times)
    wanted = 1 - np.cumsum(plain_em.em(a, b, 20_000))
    assert_allclose(DoublyCensoredNPMLE().fit(infected).predict(times[:19]), wanted[:19], atol=1e-4)

    model = DoublyCensoredNPMLE("estimate").fit(cohort)
    cells = plain_em.joint_cells(cohort, times[1:], times)
    reached = plain_em.joint_em(cells, 1500)[0]
    onsets = np.bincount(model.onset_dates_.clip(max=24).astype(int) - 1, model.onset_masses_, 24)
    lifetimes = np.bincount(model.intervals_[:, 1].clip(max=24).astype(int), model.masses_, 25)
    assert np.log(cells @ lifetimes @ onsets).sum() == pytest.approx(model.log_likelihood_)
    assert reached <= model.log_likelihood_
    assert DoublyCensoredNPMLE("estimate", n_init=1).fit(cohort).log_likelihood_ < reached - 0.5


def test_covid_incubation_with_no_family(covid):
    model = DoublyCensoredNPMLE().fit(covid)
    a, b = plain_em.sun_designs(covid, plain_em.around(plain_em.sun_corners(covid)))
    reached = plain_em.log_likelihood(a, b, plain_em.em(a, b, 3000))
    assert reached <= model.log_likelihood_ < reached + 0.05
    assert model.log_likelihood_ > ParametricSurvival("lognormal").fit(covid).log_likelihood_
    median = model.confidence_interval("median", n_resamples=100, random_state=0)
    assert median.lower < 5.057 < median.upper


def test_the_transplant_regression(read_data):
    """R's survreg(Surv(t2, d3) ~ z1 + z3, dist = "weibull"), on all 137 rows."""
    data = read_data("bmt")
    X, y = data[["z1", "z3"]], as_cohort(data, time="t2", event="d3")
    model = AcceleratedFailureTime().fit(X, y)
    assert_allclose(model.coef_, [-0.014461, 0.337475], atol=5e-7)
    assert model.log_likelihood_ == pytest.approx(-657.04593, abs=5e-6)
    by_hazard = ProportionalHazards().fit(X, y)
    assert_allclose(by_hazard.coef_, -model.coef_ * model.params_["shape"], rtol=1e-7)
    assert by_hazard.log_likelihood_ == pytest.approx(-657.04593, abs=5e-6)


def assert_coefficients(model, wanted, factor=1.0):
    assert_allclose(model.coef_, list(wanted["coef"].values()), rtol=1e-6)
    assert_allclose(model.std_errors_ / factor, list(wanted["se"].values()), rtol=1e-6)


@pytest.fixture
def from_r(data_folder):
    """From survival 3.5-3 and survey 4.1-1."""
    return json.loads((data_folder / "expected_designs.json").read_text())


@pytest.mark.parametrize(
    ("name", "arguments", "clusters"),
    [
        ("efron", {}, None),
        ("breslow", {"ties": "breslow"}, None),
        ("stratified_by_surgery", {"strata": "surgery"}, None),
        ("clustered_by_id_no_small_sample_factor", {}, "id"),
    ],
)
def test_cox_on_the_heart_transplants(read_data, from_r, name, arguments, clusters):
    rows, wanted = read_data("heart_transplant"), from_r["heart_transplant"][name]
    cohort = as_cohort(rows, **COLUMNS["heart_transplant"], sampling_cluster=clusters)
    model = CoxRegression(**arguments).fit(rows[["age", "surgery", "transplant"]], cohort)
    assert_coefficients(model, wanted, np.sqrt(103 / 102) if clusters else 1)
    assert model.log_likelihood_ == pytest.approx(wanted["partial_log_likelihood"], abs=1e-7)


def test_cox_curves_and_diagnostics_on_the_heart_transplants(read_data, from_r):
    rows, wanted = read_data("heart_transplant"), from_r["heart_transplant"]
    X, y = rows[["age", "surgery", "transplant"]], as_cohort(rows, **COLUMNS["heart_transplant"])
    model, curve = CoxRegression().fit(X, y), wanted["survival_at_zero_covariates"]
    band = model.confidence_band(0 * X.head(1), curve["times"])
    assert_allclose(
        [band.estimate[0], band.std_error[0]], [curve["survival"], curve["se"]], rtol=1e-6
    )
    for kind in ("martingale", "deviance"):
        assert_allclose(model.residuals(X, y, kind)[:5], wanted[f"first_five_{kind}"], rtol=1e-6)
    statistics = proportional_hazards_test(model, X, y)["statistic"]
    assert_allclose(statistics, list(wanted["zph_identity_chisq"].values()), rtol=1e-6)


def test_cox_on_pairs_of_eyes(read_data, from_r):
    eyes = read_data("retinopathy")
    cohort = as_cohort(eyes, **COLUMNS["retinopathy"], sampling_cluster="id")
    assert_coefficients(
        CoxRegression().fit(eyes[["trt", "risk"]], cohort), from_r["retinopathy"]["cox"]
    )


@pytest.mark.parametrize(("group", "name"), [(0, "control"), (1, "exposed")])
def test_pregnancy_outcomes(read_data, from_r, group, name):
    """R's standard errors are ours with each woman as a cluster, less the factor m / (m - 1)."""
    rows, wanted = (
        read_data("pregnancy_outcomes").query(f"group == {group}"),
        from_r["pregnancy_outcomes"][name],
    )
    for clusters, factor, tolerance in ((None, 1, 0.06), ("id", np.sqrt(1 - 1 / len(rows)), 1e-6)):
        cohort = as_cohort(
            rows, entry="entry", time="exit", cause="cause", sampling_cluster=clusters
        )
        model = AalenJohansen().fit(cohort)
        assert_allclose(model.predict(wanted["times"]), wanted["incidence"], atol=1e-10)
        errors = [model.confidence_band(wanted["times"], cause=k).std_error for k in (1, 2, 3)]
        assert_allclose(
            factor * np.transpose(errors), wanted["se_infinitesimal_jackknife"], rtol=tolerance
        )
