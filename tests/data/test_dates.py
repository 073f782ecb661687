"""Dates, dates as text, and timedeltas."""

import datetime as dt

import numpy as np
import pandas as pd
import polars as pl
import pytest

from recsurv import CohortTransformer, DataWarning, as_cohort

ONSETS = [dt.date(2020, 3, 3), dt.date(2020, 3, 25)]
EXITS = [dt.date(2020, 4, 14)] * 2


@pytest.mark.parametrize(
    "onsets",
    [
        ONSETS,
        pd.to_datetime(ONSETS),
        np.array(ONSETS, dtype="datetime64[D]"),
        pd.Categorical(pd.to_datetime(ONSETS)),
        ["2020-03-03", " 2020-03-25T00:00"],
        ["2020/3/3", "2020/3/25"],
        ["3 Mar 2020", "March 25, 2020"],
        ["03Mar2020", "25-Mar-2020"],
        ["03/03/2020", "25/03/2020"],
        ["3/3/2020", "3/25/2020"],
        ["3.3.2020", "25.3.2020 00:00"],
    ],
)
def test_dates_in_any_form(onsets):
    assert as_cohort({"onset": onsets, "exit": EXITS})["time"].tolist() == [42, 20]


def test_polars_dates_and_durations():
    table = pl.DataFrame({"onset": [*ONSETS, None], "recruitment": [*EXITS, EXITS[0]]})
    table = table.with_columns(forward=pl.duration(days=7))
    np.testing.assert_array_equal(as_cohort(table, unit="weeks")["time"], [7, 27 / 7, np.nan])


@pytest.mark.parametrize(
    ("unit", "length"), [(None, 1461), ("hours", 35064), ("months", 48), ("years", 4)]
)
def test_units(unit, length):
    table = {"onset": ["2000-01-01"], "exit": ["2004-01-01"]}
    assert as_cohort(table, unit=unit)["time"].item() == length


@pytest.mark.parametrize("resolution", ["D", "s", "ns"])
def test_timedeltas_whatever_their_storage(resolution):
    spans = np.array([2, 4, 9], dtype="timedelta64[D]").astype(f"timedelta64[{resolution}]")
    for data in (spans, pd.Series(spans), [dt.timedelta(days) for days in (2, 4, 9)]):
        assert as_cohort(data)["time"].tolist() == [2, 4, 9]


def test_time_zones_are_subtracted_in_real_time():
    table = {"onset": ["2020-01-01T00:00+01:00"], "exit": pd.to_datetime(["2020-01-01T00:00Z"])}
    assert as_cohort(table, unit="hours")["time"].item() == 1


@pytest.mark.parametrize(
    ("onsets", "message"),
    [
        (["03/04/2020", "01/02/2020"], "day-first or month-first.*`date_format`"),
        (["25/03/2020", "03/25/2020"], "mixes day-first and month-first"),
        (["25/03/20", "26/03/20"], "not a full date.*`date_format`"),
        (["Mar 2020", "2020-03-01"], "'Mar 2020', in row 0"),
        (["2020-03-01", "2020"], "'2020', in row 1"),
        (["2020-02-30", "2020-03-01"], "'2020-02-30', in row 0"),
        ([20200303, 20200325], "%Y%m%d"),
        ([1, 2], "one kind"),
        (pd.to_datetime(ONSETS, utc=True), "time zone"),
        (["2021-01-01", "2020-01-01"], "`exit` is before `onset` in row 0"),
    ],
)
def test_unclear_dates_are_refused(onsets, message):
    with pytest.raises(ValueError, match=message):
        as_cohort({"onset": onsets, "exit": EXITS})


def test_date_format_settles_it():
    table = {"onset": ["03/04/2020"], "exit": ["05/04/2020"]}
    assert as_cohort(table, date_format="%d/%m/%Y")["time"].item() == 2
    assert as_cohort(table, date_format="%m/%d/%Y")["time"].item() == 61
    packed = {"onset": [20200228.0], "exit": [20200301]}
    assert as_cohort(packed, date_format="%Y%m%d")["time"].item() == 2


def test_the_transformer_remembers_which_came_first():
    table = pd.DataFrame(
        {"onset": ["25/03/2020", "03/04/2020"], "exit": ["30/03/2020", "05/04/2020"]}
    )
    assert CohortTransformer().fit(table).transform(table.iloc[1:])["time"].item() == 2


def test_numbers_beside_dates_need_a_unit():
    table = {"onset": ["2000-01-01"], "recruitment": ["2004-01-01"], "forward": [2]}
    with pytest.warns(DataWarning, match="'forward' are taken to be days"):
        as_cohort(table)
    assert as_cohort(table, unit="years")["time"].item() == 6
