"""Codes for unknown values, event codes, and survey weights that came as counts."""

import datetime as dt

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from recsurv import AcceleratedFailureTime, CohortTransformer, DataWarning, KaplanMeier, as_cohort

MONTHS = np.arange(380) % 40


@pytest.mark.parametrize(
    "codes",
    [
        [999] * 20,
        [97, 98, 99] * 7,
        [99],
        [88] * 5,
        [777, 888] * 4,
        [99.9] * 2,
        [9998, 9999],
        [99999],
    ],
)
@pytest.mark.parametrize("role", ["backward", "forward", "time"])
def test_a_detached_pile_is_told_of_and_can_be_declared(codes, role):
    table = {role: np.append(MONTHS, codes)}
    with pytest.warns(DataWarning, match=rf"{max(codes)}.*\b380\b.*missing_values"):
        as_cohort(table)
    with pytest.raises(ValueError, match=r"missing.*380"):
        as_cohort(table, missing_values=codes)
    with pytest.warns(DataWarning, match=f"Dropped {len(codes)} of"):
        assert_array_equal(as_cohort(table, missing_values=codes, on_invalid="drop").T, [MONTHS])


@pytest.mark.parametrize(
    "table",
    [
        {"time": np.append(np.arange(380) % 80, [99] * 12)},
        {"time": np.append(np.arange(400) // 2, [99] * 20)},
        {"time": np.append(np.arange(100) % 5, [9] * 6)},
        {"time": [*range(70), 99], "frequency": [10] * 70 + [20]},
        {"entry": np.append(MONTHS, [99] * 4), "forward": np.linspace(1, 200, 384)},
        {"time_lower": [0, 5, 9, 14], "time_upper": [5, 9, 14, 999]},
        {"time": pd.to_timedelta(np.append(MONTHS, [999] * 3), unit="D")},
        {"onset": [2001, 2005, 2011, 2003], "exit": [2020, 9999, 2015, 2004]},
        {"onset": [2001, 0, 2011, 2003], "exit": [2020] * 4},
        {"onset": ["2001-02-03", "1900-01-01", "2003-04-05", "2005-06-07"], "exit": "2020-01-02"},
        {"onset": [dt.date(2001, 2, 3)] * 2, "exit": [dt.date(2002, 1, 1), dt.date(9999, 12, 31)]},
    ],
)
def test_codes_in_other_places(table):
    with pytest.warns(DataWarning, match="missing_values"):
        as_cohort(table)


@pytest.mark.parametrize(
    "times",
    [
        np.arange(90, 100).repeat(5),
        np.append(MONTHS, np.arange(94, 105).repeat(2)),
        np.append(MONTHS, [48] * 9 + [60] * 8 + [96] * 6 + [120] * 5 + [100] * 9),
        np.append(7 * np.arange(15).repeat(np.arange(30, 0, -2)), [98] * 3),
        np.minimum(np.arange(200), 99),
        [33, 66, 99] * 9 + [0] * 9,
        np.arange(1990, 2030),
        [97, 98, 99],
    ],
)
def test_true_durations_near_a_code_are_left_in_peace(times):
    assert_array_equal(as_cohort({"time": times})["time"], times)


def test_a_coded_covariate():
    for code in (999, -9):
        age = np.append(np.arange(20, 80), [code] * 4)
        with pytest.warns(DataWarning, match=f"'age' is {code} in 4 rows"):
            AcceleratedFailureTime().fit({"age": age}, 1 + np.arange(64) % 7)


@pytest.mark.parametrize(
    ("cells", "codes"),
    [
        ([1, 99, 2], 99),
        ([1, -9, 2], ["-9"]),
        (["1", " Don't know", "2"], "don't know"),
        (np.array([1, 99.9, 2], dtype="float32"), 99.9),
        (pd.array([1, 99, 2], dtype="Int8"), {99}),
        (pd.Categorical([1, 99, 2]), range(97, 100)),
        (pl.Series([1, 99, 2]), {"backward": 99}),
        (pd.to_timedelta([1, 99, 2], unit="D"), 99),
    ],
)
def test_a_declared_code_is_an_unknown_onset(cells, codes):
    forward = pd.to_timedelta([3, 4, 5], unit="D") if "imedelta" in str(type(cells)) else [3, 4, 5]
    table = {"entry": cells, "forward": forward, "id": [98, 99, 100], "frequency": [99, 1, 1]}
    for cohort in (
        as_cohort(table, missing_values=codes),
        CohortTransformer(missing_values=codes).fit(table).transform(table),
    ):
        assert_array_equal(
            cohort[["time", "id", "frequency"]].T, [[4, np.nan, 7], table["id"], [99, 1, 1]]
        )


@pytest.mark.parametrize("code", ["1900-01-01", dt.date(1900, 1, 1), pd.Timestamp("1900")])
@pytest.mark.parametrize("spell", [lambda dates: dates, lambda dates: dates.strftime("%d/%m/%Y")])
def test_a_declared_date_in_any_spelling(code, spell):
    table = {
        "onset": spell(pd.to_datetime(["2020-01-13", "1900-01-01"])),
        "exit": ["2020-01-20"] * 2,
    }
    cohort = as_cohort(table, recruitment="2020-01-15", missing_values=code)
    assert_array_equal(cohort[["entry", "forward"]], [[2, 5], [np.nan, 5]])


def test_codes_spare_event_flags_and_reach_a_named_covariate():
    table = pd.DataFrame({"entry": [0, 2], "forward": [1, 2], "event": [0, 1], "age": [999, 50]})
    assert as_cohort(table, missing_values=0)["event"].tolist() == [0, 1]
    assert_array_equal(as_cohort(table, missing_values={"age": 999})["age"], [np.nan, 50])
    assert table["age"].tolist() == [999, 50]
    with pytest.raises(ValueError, match=r"'agee'.*not a column"):
        as_cohort(table, missing_values={"agee": 999})


def events_of(codes, event_values):
    return as_cohort({"time": range(1, len(codes) + 1), "event": codes}, event_values=event_values)[
        "event"
    ].tolist()


def test_a_listed_code_that_never_occurs_and_near_misses():
    with pytest.warns(DataWarning, match=r"'relapsed' never occurs.*'relapse', 'dead.' is close"):
        assert events_of(["dead", "relapse", "dead.", "alive"], ["dead", "relapsed"]) == [
            1,
            0,
            0,
            0,
        ]
    with pytest.warns(DataWarning, match="3 never occurs"):
        events_of([0, 1, 2], [1, 3])
    with pytest.warns(DataWarning, match="99 counts as censored"):
        events_of([0, 1, 99], 1)


@pytest.mark.parametrize(
    ("code", "slip"),
    [
        ("dead", "daed"),
        ("dead", "Died"),
        ("dead", "dead (stroke)"),
        ("heart attack", "heart-attack"),
        ("cancelled", "canceled"),
        (1, "1*"),
    ],
)
def test_near_misses(code, slip):
    with pytest.warns(DataWarning, match="is close to"):
        events_of([code, slip, "no"], code)


@pytest.mark.parametrize(
    ("code", "other"),
    [
        ("employed", "unemployed"),
        ("dead", "not dead"),
        ("relapse", "relapse-free"),
        ("cause 1", "cause 2"),
        ("stage II", "stage III"),
        ("male", "female"),
        (1, 10),
    ],
)
def test_opposites_and_siblings_are_no_near_misses(code, other):
    assert events_of([code, other], code) == [1, 0]


@pytest.mark.parametrize(
    "name", ["Died?", "alive", "ongoing", "isDead", "vital.status", "Churned", "e", "CNSR"]
)
def test_an_unread_flag_is_told_of(name):
    reverse = ", event_values=0" * (name in ("alive", "ongoing", "CNSR"))
    with pytest.warns(DataWarning, match=rf"event='{name.replace('?', '.')}'{reverse}\)"):
        KaplanMeier().fit({"time": [1, 2, 3], name: [True, False, True]})


def test_other_columns_are_not_taken_for_flags():
    table = {"time": [1, 2, 3, 4], "sex": [0, 1, 0, 1], "death_year": [1990, 1991, 1993, 1999]}
    assert KaplanMeier().fit(table).median_ == 2


def test_a_flag_whose_name_says_the_reverse():
    table = {"t": [1, 2], "alive": [0, 1]}
    with pytest.warns(DataWarning, match="name suggests the reverse"):
        as_cohort(table, time="t", event="alive")
    with pytest.warns(DataWarning, match=r"`y` \(censored\).*the reverse"):
        KaplanMeier().fit([1, 2], pd.Series([0, 1], name="censored"))
    assert as_cohort(table, time="t", event="alive", event_values=0)["event"].tolist() == [1, 0]


def test_survey_weights_as_counts_and_as_what_they_are():
    rng = np.random.default_rng(0)
    times, weights = rng.exponential(5, 400), rng.integers(500_000, 1_500_000, 400)
    with pytest.warns(DataWarning, match=r"400 rows are .*`sampling_weight`"):
        KaplanMeier().fit({"time": times, "frequency": weights})
    for rounded in (np.ceil(times), 1 + np.arange(400)):
        with pytest.warns(DataWarning, match="`sampling_weight`"):
            KaplanMeier().fit(rounded, sample_weight=weights)
    band = KaplanMeier().fit({"time": times, "sampling_weight": weights}).confidence_band([3])
    mass, (alive,) = weights / weights.sum(), band.estimate
    assert_allclose(band.std_error, np.linalg.norm(mass * ((times > 3) - alive)), rtol=0.01)


def test_a_life_table_is_counts():
    ages = np.arange(1, 101)
    deaths = np.round(1e6 * -np.diff(np.exp(-((np.arange(101) / 85) ** 7)))) + 50
    by_sex = {"time": np.tile(ages, 2), "frequency": np.append(deaths, 3 * deaths[::-1])}
    assert (
        KaplanMeier().fit(ages, sample_weight=deaths).median_
        == ages[deaths.cumsum() >= deaths.sum() / 2][0]
    )
    assert KaplanMeier().fit(by_sex).at_risk(0) == 4 * deaths.sum()
