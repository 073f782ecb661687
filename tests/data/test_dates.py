"""Dates, dates as text, and timedeltas."""

import datetime as dt
import re
from contextlib import suppress

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_array_equal

from recsurv import CohortTransformer, DataWarning, KaplanMeier, ParametricSurvival, as_cohort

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
        (["Spring 2020", "2020-03-01"], "'Spring 2020', in row 0"),
        (["2020-03-01", "Mar-20"], "'Mar-20', in row 1"),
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


@pytest.mark.parametrize(
    "convert",
    [
        lambda days: days.astype("datetime64[s]"),
        lambda days: days.astype("timestamp[ms][pyarrow]"),
        lambda days: pd.Series(pa.array(ONSETS), dtype=pd.ArrowDtype(pa.date32())),
        lambda days: days.dt.to_period("D"),
        lambda days: days.dt.to_period("D").astype("category"),
        lambda days: days.astype(str).astype("string[pyarrow]"),
        lambda days: pa.array(ONSETS),
        lambda days: days.dt.strftime("%m/%d/%Y 12:00:00 AM"),
        lambda days: days.dt.strftime("%d. %m. %Y"),
    ],
)
def test_each_type_of_date(convert):
    onsets = convert(pd.Series(pd.to_datetime(ONSETS)))
    assert as_cohort({"onset": onsets, "exit": EXITS}).to_dict("list") == {"time": [42, 20]}


@pytest.mark.parametrize(
    "date_format",
    ["%Y%m", "%m%Y", "%d%m%Y", "%m%d%Y", "%y%m%d", "%Y%j", "%Y%m%d%H%M", "%Y.%m", "%m.%Y"],
)
def test_dates_packed_in_numbers(date_format):
    step = "MS" if date_format in ("%Y%m", "%m%Y", "%Y.%m", "%m.%Y") else "17D"
    dates = pd.date_range("2009-09-01", periods=16, freq=step)
    numbers = dates.strftime(date_format).astype(float)
    table = pd.DataFrame({"onset": numbers[:-3], "exit": numbers[3:]})
    with pytest.warns(DataWarning, match=f"date_format='{date_format}'"), suppress(ValueError):
        as_cohort(table)
    assert_array_equal(
        as_cohort(table, date_format=date_format)["time"], (dates[3:] - dates[:-3]).days
    )


def test_a_code_does_not_hide_packed_dates():
    table = {"onset": [20200103] * 4, "exit": [20210101, 99999999, 20210203, 20210304]}
    with pytest.warns(DataWarning, match="99999999"), pytest.raises(ValueError, match="%Y%m%d"):
        as_cohort(table)


@pytest.mark.parametrize("first", [0, 1990.25, 2019, 21_000, 42_019, 201_900, 1.6e9])
def test_plain_calendars_are_not_taken_for_packed_dates(first):
    onsets = first + np.arange(0, 90, 3)
    assert (as_cohort({"onset": onsets, "exit": onsets + 20})["time"] == 20).all()


@pytest.mark.parametrize(
    ("cell", "date_format", "day"),
    [
        (1112019, "%d%m%Y", "2019-11-01"),
        ("1112019", "%m%d%Y", "2019-01-11"),
        (10203, "%y%m%d", "2001-02-03"),
        (2019325, "%Y%m%d", "2019-03-25"),
        (2532019, "%d%m%Y", "2019-03-25"),
        (201912, "%Y%m%d", None),
        (2019125, "%Y%m%d", None),
        (112019, "%d%m%Y", None),
    ],
)
def test_a_cell_too_short_for_its_format(cell, date_format, day):
    table = {"onset": [cell], "exit": EXITS[:1]}
    if day is None:
        with pytest.raises(ValueError, match=f"'{cell}'.*`date_format"):
            as_cohort(table, date_format=date_format)
    else:
        days = (EXITS[0] - dt.date.fromisoformat(day)).days
        assert as_cohort(table, date_format=date_format)["time"].item() == days


def test_each_column_may_have_its_own_format():
    table = {"ill": ["03/04/20"], "exit": [20200405]}
    formats = {"ill": "%d/%m/%y", "exit": "%Y%m%d"}
    assert as_cohort(table, onset="ill", exit="exit", date_format=formats)["time"].item() == 2


def test_the_century_of_a_two_digit_year():
    with pytest.raises(ValueError, match="century"):
        as_cohort({"onset": ["25/03/68"], "exit": ["01/02/20"]}, date_format="%d/%m/%y")
    with pytest.warns(DataWarning, match=r"future.*century"):
        as_cohort({"onset": [dt.date(1950, 1, 1)], "exit": ["25/03/68"]}, date_format="%d/%m/%y")


@pytest.mark.parametrize(
    ("winter", "summer"),
    [
        ("Sat Mar 25 2023 12:00:00 GMT+0100", "Sun Mar 26 2023 12:00:00 GMT+0200"),
        ("Sat Mar 25 2023 12:00:00 GMT+0100 (Central European Time)", "26 Mar 2023 10:00 GMT"),
        ("Sat Mar 25 12:00:00 CET 2023", "Sun Mar 26 12:00:00 CEST 2023"),
        ("2023-03-11 12:00 UTC-5", "2023-03-12 12:00 UTC-04:00"),
        ("25 Mar 2023 12pm GMT+1", "26 Mar 2023 12:00 gmt+2"),
        ("2023-03-25T12+01:00", "2023-03-26T100000Z"),
        ("March 11, 2023 12:00 PM EST", "March 12, 2023 12:00 PM EDT"),
        ("25/03/2023 12:00+01", "26/03/2023 15:30:00.000+05:30"),
        (pd.Timestamp("2023-03-25 12:00", tz="Europe/Oslo"), pd.Timestamp("2023-03-26 10:00Z")),
    ],
)
def test_the_night_when_the_clocks_change(winter, summer):
    table = {"onset": [winter, summer], "exit": [summer, summer]}
    assert as_cohort(table, unit="hours")["time"].tolist() == [23, 0]


@pytest.mark.parametrize(
    "onsets",
    [
        ["2020-03-01T00:00+01:00", "2020-03-01T00:00"],
        [pd.Timestamp("2020-03-01", tz="UTC"), pd.Timestamp("2020-03-01")],
        ["1 Mar 2020 12:00 IST", "1 Mar 2020 12:00 UTC"],
    ],
)
def test_a_time_with_no_known_zone_among_others_is_refused(onsets):
    with pytest.raises(ValueError, match=r"row [01].*zone"):
        as_cohort({"onset": onsets, "exit": pd.to_datetime(EXITS, utc=True)})


def test_arguments_that_have_no_effect():
    with pytest.warns(DataWarning, match=r"`unit='years'` has no effect.*1899-12-30"):
        assert as_cohort({"onset": [43466], "exit": [43831]}, unit="years")["time"].item() == 365
    with pytest.warns(DataWarning, match="`unit='weeks'` has no effect"):
        as_cohort({"time": [14]}, unit="weeks")
    with pytest.warns(DataWarning, match="`date_format` has no effect"):
        as_cohort({"time": [201912]}, date_format="%Y%m")
    assert as_cohort({"onset": [2018.5], "exit": [2020]}, unit="years")["time"].item() == 1.5


@pytest.mark.parametrize(
    "day",
    ["2020-04-01", "1 Apr 2020", "01/04/2020", dt.date(2020, 4, 1), np.datetime64("2020-04-01")],
)
def test_one_date_for_all_rows(day):
    table = pd.DataFrame(
        {"onset": ["03/03/2020", "25/03/2020"], "exit": ["28/03/2020", "30/03/2020"]}
    )
    assert as_cohort(table, cutoff=day)["max_time"].tolist() == [29, 7]
    step = CohortTransformer(onset="ill", recruitment=day).fit(
        table.rename(columns={"onset": "ill"})
    )
    assert step.transform({"ill": ["03/03/2020"]})["entry"].tolist() == [29]


def test_one_date_is_in_the_zone_of_the_columns():
    onsets = pd.to_datetime(["2023-03-26"]).tz_localize("Europe/Oslo")
    assert as_cohort({"onset": onsets}, recruitment="2023-03-27", unit="hours")["entry"][0] == 23


def test_one_number_for_all_rows_and_a_name_that_is_neither():
    assert as_cohort({"onset": [2001.5, 2003]}, recruitment=2004)["entry"].tolist() == [2.5, 1]
    for name in ("enrolled", "wave 2004x", "2020-02-30"):
        with pytest.raises(ValueError, match="is not a column"):
            as_cohort({"onset": ONSETS}, onset="onset", recruitment=name)


ONGOING = pd.DataFrame(
    {"onset": ["2020-01-01"] * 3, "exit": ["2020-01-11", None, "2020-01-31"], "event": [1, 0, 1]}
)


@pytest.mark.parametrize(
    "read",
    [
        lambda: as_cohort(ONGOING),
        lambda: as_cohort(ONGOING.drop(columns="event")),
        lambda: KaplanMeier().fit([10, np.nan, 30], [1, 0, 1]),
        lambda: KaplanMeier().fit(ONGOING.assign(recruitment="2020-01-05")),
        lambda: KaplanMeier().fit(ONGOING.assign(recruitment="2020-01-05").drop(columns="event")),
        lambda: ParametricSurvival().fit(ONGOING.assign(recruitment="2020-01-05")),
    ],
)
def test_those_still_ongoing_need_a_date_and_must_not_be_dropped(read):
    with pytest.raises(ValueError, match=r"row 1.*last seen.*censor_at") as refusal:
        read()
    assert not re.search("drop|remove", str(refusal.value), re.IGNORECASE)


def test_the_ongoing_are_not_silently_taken_for_never_followed():
    with pytest.warns(DataWarning, match=r"no follow-up.*censor_at"):
        ParametricSurvival(sampling="stationary").fit(ONGOING.assign(recruitment="2020-01-05"))
    with pytest.warns(DataWarning, match=r"row 1.*no follow-up"):
        as_cohort(ONGOING.drop(columns="event"), recruitment="2020-01-05")
    with pytest.warns(DataWarning, match=r"row 1.*no follow-up"):
        ParametricSurvival().fit({"time": [1, None, 3], "prevalent": False})
    with pytest.warns(DataWarning, match=r"Dropped 1.*look too short"):
        as_cohort(ONGOING, on_invalid="drop")


def test_censor_at():
    for table in (ONGOING, ONGOING.drop(columns="event")):
        assert as_cohort(table, censor_at="2020-02-10").T.values.tolist() == [
            [10, 40, 30],
            [1, 0, 1],
        ]
        assert as_cohort(table, censor_at="2020-01-21").T.values.tolist() == [
            [10, 20, 20],
            [1, 0, 0],
        ]
    assert as_cohort({"time": [3, None, 9]}, censor_at=5).T.values.tolist() == [
        [3, 5, 5],
        [1, 0, 0],
    ]
    for table, end, message in [
        (ONGOING.assign(event=1), "2020-02-10", "missing in row 1"),
        (ONGOING, "2019-02-10", "`censor_at` is before `onset`"),
        (ONGOING, "last_seen", "is not a date"),
        (ONGOING, ONGOING["onset"], "one date"),
        ({"entry": [1]}, 5, "needs an `exit`"),
    ]:
        with pytest.raises(ValueError, match=message):
            as_cohort(table, censor_at=end)
