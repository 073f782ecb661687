"""Public data sets against published results and R. They are read from RECSURV_DATA."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from recsurv import (
    BackwardRecurrenceSurvival,
    DataWarning,
    DeconvolvedKDE,
    ForwardRecurrenceSurvival,
    LyndenBellKDE,
    ReliabilityWarning,
    as_cohort,
)

no_follow_up = pytest.mark.filterwarnings("ignore:`time` equals `entry`")


@pytest.fixture
def channing(read_data):
    return as_cohort(read_data("channing"), entry="ageentry", time="age", event="death")


def product_limit(cohort, times, **params):
    """The step curve at each time, through a kernel narrower than the data's last digit."""
    model = LyndenBellKDE(bandwidth=2e-5, boundary="reflect", **params).fit(cohort)
    return model.predict_survival(np.add(times, 5e-4))


@pytest.mark.parametrize("resolution", [None, 1])
def test_time_to_pregnancy(read_data, resolution):
    """Thoma et al. (2013) give S(12) = 0.155, with limits 0.086 to 0.275."""
    survey = read_data("nsfg_2002_trying_to_conceive")
    cohort = as_cohort(survey, backward="months", sampling_weight="weight", resolution=resolution)
    assert 0.086 < BackwardRecurrenceSurvival().fit(cohort).predict(12) < 0.275


def test_channing_house_women(channing, expected):
    women, wanted = channing[channing["gender"] == 2], expected["channing"]["female"]
    with pytest.warns(DataWarning, match="3 rows"):
        assert_allclose(product_limit(women, wanted["times"]), wanted["survival"], atol=1e-8)
        smooth = LyndenBellKDE().fit(women)
    assert_allclose(smooth.predict_survival(wanted["times"]), wanted["survival"], atol=0.05)


@no_follow_up
def test_channing_house_men(channing, expected):
    men, wanted = channing[channing["gender"] == 1], expected["channing"]["male_given_816"]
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
def test_channing_house_onsets_are_not_steady(channing, expected):
    women, wanted = channing[channing["gender"] == 2], expected["channing"]["female"]
    with pytest.warns(ReliabilityWarning, match="constant onset rate"):
        model = DeconvolvedKDE(stats.norm(0, 3)).fit(women)
    distance = np.abs(model.predict_survival(wanted["times"]) - wanted["survival"])
    assert np.all(distance < 1.5 * np.array(wanted["std_error"]))


def test_macs_mixes_prevalent_and_incident_cases(read_data, expected):
    cohort, wanted = (
        as_cohort(read_data("macs_aids"), entry="W", time="T", event="D"),
        expected["macs"],
    )
    assert_allclose(product_limit(cohort, wanted["times"]), wanted["survival"], atol=1e-8)


def test_framingham(read_data, expected):
    table, wanted = read_data("framingham"), expected["framingham_laplace"]
    error = stats.laplace(scale=np.sqrt(83.6884 / 2))
    model = DeconvolvedKDE(error, method="fourier", bandwidth=5).fit(
        (table["SBP21"] + table["SBP22"]) / 2
    )
    assert_allclose(model.predict(wanted["times"]), wanted["density"], rtol=1e-5)
