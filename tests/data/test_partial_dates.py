"""Dates that are known only to a year, quarter, month or week."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal
from scipy import optimize, stats

from recsurv import (
    BackwardRecurrenceSurvival,
    DataWarning,
    DoublyCensoredNPMLE,
    ForwardRecurrenceSurvival,
    KaplanMeier,
    ParametricSurvival,
    Turnbull,
    as_cohort,
)


def days(*dates):
    return (pd.to_datetime(dates) - pd.Timestamp(0)).days.tolist()


@pytest.mark.parametrize(
    ("onsets", "date_format", "first", "after"),
    [
        ([2019], "%Y", "2019-01-01", "2020-01-01"),
        ([2019], None, "2019-01-01", "2020-01-01"),
        (["2019"], "%d/%m/%Y", "2019-01-01", "2020-01-01"),
        (np.array(["2019"], dtype="M8[Y]"), None, "2019-01-01", "2020-01-01"),
        (pd.PeriodIndex(["2019"], freq="Y"), None, "2019-01-01", "2020-01-01"),
        (["2019-02"], "ISO8601", "2019-02-01", "2019-03-01"),
        ([201902], "%Y%m", "2019-02-01", "2019-03-01"),
        (["Feb-19"], "%b-%y", "2019-02-01", "2019-03-01"),
        *[
            ([text], None, "2019-02-01", "2019-03-01")
            for text in ("2019-02", "2/2019", "Feb 2019", "February, 2019")
        ],
        (np.array(["2019-02"], dtype="M8[M]"), None, "2019-02-01", "2019-03-01"),
        (pd.PeriodIndex(["2019-02"], freq="M"), None, "2019-02-01", "2019-03-01"),
        (["2019Q4"], None, "2019-10-01", "2020-01-01"),
        (pd.PeriodIndex(["2019Q4"], freq="Q"), None, "2019-10-01", "2020-01-01"),
        (["2019-W02"], "%G-W%V", "2019-01-07", "2019-01-14"),
        (pd.PeriodIndex(["2019-01-09"], freq="W"), None, "2019-01-07", "2019-01-14"),
    ],
)
def test_a_partial_onset_is_its_period(onsets, date_format, first, after):
    table = {"onset": onsets, "exit": ["2021-06-01"]}
    cohort, (low, high, end) = (
        as_cohort(table, date_format=date_format),
        days(first, after, "2021-06-01"),
    )
    assert cohort[["onset_lower", "onset_upper"]].values.tolist() == [[low, high]]
    assert cohort["time"].item() == pytest.approx(end - (low + high) / 2, abs=1)
    assert_frame_equal(as_cohort(cohort), cohort)
    assert_frame_equal(
        as_cohort(table, date_format=date_format, partial_dates="midpoint"), cohort[["time"]]
    )
    assert as_cohort(table, date_format=date_format, partial_dates="start").values.tolist() == [
        [end - low]
    ]


def test_months_differ_as_their_first_days_do():
    table = {"onset": [201912, 201911], "exit": [202001, 202002]}
    cohort = as_cohort(table, date_format="%Y%m", unit="months")
    assert_allclose(cohort["time"], np.array([31, 92]) / 30.4375)
    with pytest.warns(DataWarning, match="midpoint"):
        assert KaplanMeier().fit(cohort).median_ == pytest.approx(1, abs=0.02)


def test_a_period_stops_at_the_rows_other_dates():
    table = {
        "onset": ["2019", "2019-03", "2019-03-15", "2019-03"],
        "exit": ["2019-01-11", "2019-03-01", "2019", "2019-03"],
    }
    cohort = as_cohort(table)
    assert cohort["time"].tolist() == [5, 0, 146, 0]
    assert cohort["onset_upper"][0] == days("2019-01-11")[0]
    assert cohort["exit_lower"][2] == days("2019-03-15")[0]
    with pytest.raises(ValueError, match="`exit` is before `onset`"):
        as_cohort({"onset": ["2019-04"], "exit": ["2019-03"]})


def test_a_censoring_and_a_recruitment_stay_at_their_midpoints():
    table = {"onset": ["2001-01-01"] * 2, "exit": ["2003", "2004"], "event": [1, 0]}
    cohort = as_cohort(table)
    assert_array_equal(cohort["exit_lower"], days("2003-01-01", "2004-07-01"))
    assert_array_equal(cohort["exit_upper"], days("2004-01-01", "2004-07-01"))
    with pytest.warns(DataWarning, match="`recruitment` are known only"):
        assert as_cohort({"onset": ["2001-01-01"]}, recruitment="2002")["entry"].item() == 365 + 182


def test_an_upper_bound_holds_its_whole_period():
    table = {"onset_lower": ["2018"], "onset_upper": ["2019"], "exit": ["2021-01-01"]}
    assert as_cohort(table).values.tolist() == [days("2021-01-01", "2018-01-01", "2020-01-01")]


@pytest.fixture(scope="module")
def recalled():
    """A cross-section of Weibull lifetimes in years, whose onsets are recalled to the year."""
    rng, survey = np.random.default_rng(0), pd.Timestamp("2020-07-01")
    back, life = rng.uniform(0, 15, 1500), 2 * rng.weibull(1.5, 1500)
    onset = survey - pd.to_timedelta(np.ceil(365.25 * back[life > back]), unit="D")
    exit = survey + pd.to_timedelta(np.ceil(365.25 * (life - back)[life > back]), unit="D")
    return pd.DataFrame({"onset": onset.year, "recruitment": survey, "exit": exit})


def test_years_that_were_already_made_dates(recalled):
    table = recalled.assign(onset=pd.to_datetime(recalled["onset"].astype(str), format="%Y"))
    with pytest.warns(DataWarning, match=r"first day of its year.*to_period\('Y'\)"):
        as_cohort(table)
    assert_frame_equal(
        as_cohort(table.assign(onset=table["onset"].dt.to_period("Y"))), as_cohort(recalled)
    )


def test_exact_and_partial_dates_in_one_incident_cohort():
    table = {
        "onset": ["2019", "2019-02-01", "2018", "2018-05-05"],
        "exit": ["2020-03-01", "2020", "2021", "2022"],
        "event": [1, 1, 1, 0],
    }
    model = ParametricSurvival("exponential").fit(as_cohort(table))

    def misfit(mean):
        def mass(first, after, sign):
            return sign * np.diff(np.exp(sign * np.array(days(first, after)) / mean)).item()

        a, b, c, d = np.array(days("2020-03-01", "2019-02-01", "2022-07-02", "2018-05-05")) / mean
        first = mass("2019-01-01", "2020-01-01", 1) * np.exp(-a)
        second = mass("2020-01-01", "2021-01-01", -1) * np.exp(b)
        third = mean * mass("2018-01-01", "2019-01-01", 1) * mass("2021-01-01", "2022-01-01", -1)
        return c - d - np.log(first * second * third)

    assert model.params_["scale"] == pytest.approx(
        optimize.minimize_scalar(misfit, bounds=(500, 3000), method="bounded").x, rel=1e-5
    )


def test_the_likelihood_is_that_of_the_intervals(recalled):
    cohort = as_cohort(recalled, unit="years")
    low, high = (cohort["exit"] - cohort[f"onset_{end}"] for end in ("upper", "lower"))

    def misfit(logs):
        lifetime = stats.weibull_min(np.exp(logs[0]), scale=np.exp(logs[1]))
        return -np.log((lifetime.sf(low) - lifetime.sf(high)) / lifetime.mean()).sum()

    wanted = np.exp(optimize.minimize(misfit, [0.4, 0.7], method="Nelder-Mead").x)
    model = ParametricSurvival(sampling="stationary").fit(cohort)
    assert_allclose(list(model.params_.values()), wanted, rtol=1e-3)


@pytest.mark.filterwarnings("ignore::recsurv.ReliabilityWarning")
def test_every_estimator_takes_the_intervals_or_says_that_it_does_not(recalled):
    cohort = as_cohort(recalled, unit="years")
    intervals = cohort[["onset_lower", "onset_upper", "recruitment", "exit"]]
    midpoints = as_cohort(recalled, unit="years", partial_dates="midpoint")
    for model in (DoublyCensoredNPMLE(), ParametricSurvival()):
        assert model.fit(cohort).median_ == pytest.approx(model.fit(intervals).median_, rel=1e-9)
    assert ForwardRecurrenceSurvival().fit(cohort).median_ > 0  # which needs no onset
    for model in (
        KaplanMeier(),
        Turnbull(),
        BackwardRecurrenceSurvival(),
        ParametricSurvival(error=stats.norm(0, 0.1)),
    ):
        wanted = model.fit(midpoints).predict(midpoints)
        with pytest.warns(DataWarning, match="`onset` are known only.*partial_dates='midpoint'"):
            assert_allclose(model.fit(cohort).predict(cohort), wanted)
