"""Tables, names, codes and numbers."""

from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pytest
from pandas.testing import assert_frame_equal
from sklearn.base import clone

from recsurv import CohortTransformer, DataWarning, as_cohort

COLUMNS = {"entry": [0.0, 1.0, 2.0], "time": [3.0, 5.0, 6.0], "event": [1, 0, 1]}
COHORT = pd.DataFrame(COLUMNS).assign(forward=[3.0, 4.0, 4.0])[
    ["entry", "forward", "time", "event"]
]


@pytest.mark.parametrize(
    "data",
    [
        COLUMNS,
        pd.DataFrame(COLUMNS),
        pd.DataFrame(COLUMNS).convert_dtypes(),
        pd.DataFrame(COLUMNS).astype(str),
        pd.DataFrame(COLUMNS).astype("category"),
        pd.DataFrame(COLUMNS).rename(
            columns={"time": " Time", "event": "EVENT", "entry": "\ufeffBackward"}
        ),
        pd.DataFrame(COLUMNS).to_records(index=False),
        pd.DataFrame(COLUMNS).to_dict("records"),
        pd.DataFrame(COLUMNS).to_numpy(),
        pd.DataFrame(COLUMNS).to_numpy().tolist(),
        pl.DataFrame(COLUMNS),
        pl.DataFrame(COLUMNS).lazy(),
        COHORT.drop(columns="time"),
        COHORT.drop(columns="entry"),
        COHORT,
        {
            "onset": [10, 9, 8],
            "recruitment": [10, 10, 10],
            "exit": [13, 14, 14],
            "event": [1, 0, 1],
        },
    ],
)
def test_every_container_gives_the_same_cohort(data):
    assert_frame_equal(as_cohort(data), COHORT)


@pytest.mark.parametrize(
    "data",
    [
        [2, 4],
        (2, 4),
        np.array([[2], [4]]),
        pd.Series([2, 4], name="entry"),
        pl.Series([2, 4]),
        {"months": [2, 4]},
    ],
)
def test_one_plain_column_is_a_time(data):
    assert as_cohort(data).to_dict("list") == {"time": [2, 4]}


def test_a_mapping_hides_unmapped_standard_names_and_keeps_other_columns():
    table = pd.DataFrame({"in": [1], "out": [4], "Time": [3], "sex": ["f"]}, index=["a"])
    cohort = as_cohort(table, entry="in", time="OUT")
    assert cohort.to_dict("index") == {"a": {"entry": 1, "forward": 3, "time": 4, "sex": "f"}}


def test_the_result_shares_nothing_with_the_input():
    table = pd.DataFrame({"time": [1.0, 2.0], "age": [3.0, 4.0]})
    cohort = as_cohort(table)
    cohort.iloc[0, :] = 99
    assert table.to_numpy().tolist() == [[1, 3], [2, 4]]


@pytest.mark.parametrize(
    "flags",
    [
        [True, False, True],
        [1.0, 0.0, 1.0],
        ["1", " 0", "1.0"],
        ["TRUE", "false", "True"],
        pd.array([1, 0, 1], dtype="Int64"),
        pd.array([True, False, True], dtype="boolean"),
        pd.Categorical(["1", "0", "1"], categories=["1", "unused", "0"]),
    ],
)
def test_flags_in_any_type(flags):
    assert as_cohort({"time": [1, 2, 3], "event": flags})["event"].tolist() == [1, 0, 1]


@pytest.mark.parametrize(
    ("codes", "event_values"),
    [
        ([2, 1, 2], 2),
        (["2", "1", "2"], 2.0),
        (["Dead ", "alive", "dead"], "dead"),
        ([1, 0, 2], [1, 2]),
    ],
)
@pytest.mark.parametrize("on_invalid", ["raise", "drop"])
def test_other_codes_need_event_values(codes, event_values, on_invalid):
    table = {"time": [1, 2, 3], "event": codes}
    with pytest.raises(ValueError, match="event_values"):
        as_cohort(table, on_invalid=on_invalid)
    assert as_cohort(table, event_values=event_values)["event"].tolist() == [1, 0, 1]


def test_a_misspelt_event_value_does_not_censor_everyone():
    with pytest.raises(ValueError, match="never occurs"):
        as_cohort({"time": [1, 2], "event": ["dead", "alive"]}, event_values="died")
    with pytest.warns(DataWarning, match="Every row counts as censored"):
        as_cohort({"time": [1], "event": ["alive"]}, event_values="dead")


@pytest.mark.parametrize("name", ["status", "Died", "vital status", "is_dead"])
def test_a_likely_event_column_left_unread_warns(name):
    with pytest.warns(DataWarning, match=name):
        as_cohort({"time": [1, 2], name: [1, 0]})


@pytest.mark.parametrize(
    ("cells", "numbers"),
    [
        ([" 2.5", "2,5", "1e1"], [2.5, 2.5, 10]),
        (["2,5", "1,234"], [2.5, 1.234]),
        (["1,234.5", "1,234,567"], [1234.5, 1234567]),
        (["1.234,5", "0,125"], [1234.5, 0.125]),
        (["1\xa0204,5", "12 000"], [1204.5, 12000]),
        ([Decimal("2.5"), 3], [2.5, 3]),
    ],
)
def test_numbers_as_text(cells, numbers):
    assert as_cohort({"time": cells})["time"].tolist() == numbers


@pytest.mark.parametrize(
    ("data", "arguments", "message"),
    [
        ({"time": [-3, 4, 9]}, {}, "`time` is negative in row 0"),
        ({"time": [np.inf, 4, 9]}, {}, "`time` is infinite in row 0"),
        ({"time": [None, 4, 9]}, {}, "`time` is missing in row 0"),
        (np.ma.masked_equal([9, 4], 9), {}, "`time` is missing in row 0"),
        (
            pd.DataFrame({"t": [1, -1]}, [10, 20]),
            {"time": "t"},
            r"`t` \(time\).* row 1 \(index 20\)",
        ),
        ({"time": [-1] * 7}, {}, r"7 rows \(0, 1, 2, 3, 4, \.\.\.\)"),
        ({"entry": [40], "time": [3]}, {}, "pass it as `forward`"),
        ({"forward": [40], "time": [3]}, {}, "less than `forward`"),
        ({"entry": [1], "forward": [1], "time": [3]}, {}, "do not add up"),
        ([[5, 1], [7, 0]], {}, "`y`, or use named columns"),
        (np.ones((3, 4)), {}, "got 4"),
        ("cohort.csv", {}, "Expected a table"),
        ({"time": ["1,234", "7"]}, {}, "`time`.*'1,234'"),
        ({"time": ["1.234", "2,5"]}, {}, "`time`.*'1.234'"),
        ({"time": ["3", ">5"]}, {}, "'>5', in row 1"),
        ({"time": [True, False]}, {}, "must hold numbers"),
        ({"time": pd.to_datetime(["2020-01-01"])}, {}, "Map dates as"),
        ({"time": [1, 2], "event": [1, None]}, {}, "`event` is missing in row 1"),
        ({"entry": [1], "time": [None], "event": [1]}, {}, "of an event is missing in row 0"),
        ({"time": [1], "frequency": [-1]}, {}, "`frequency` is negative"),
        ({"time": [1], "sampling_weight": [None]}, {}, "`sampling_weight` is missing"),
        ({"time": [1], "TIME": [2]}, {}, "Two columns give `time`"),
        ({"entry": [1], "backward": [2]}, {}, "Two columns give `entry`"),
        ({"a": [1], "b": [2]}, {}, "No duration was found among the columns 'a', 'b'"),
        ({"a": [1]}, {"time": "t"}, "not a column. The columns are 'a'"),
        ({"a": [1]}, {"time": [1]}, "name of a column"),
        ({"time": [1]}, {"event_values": 2}, "needs an `event` column"),
        ({"time": [1]}, {"unit": "fortnights"}, "'days', 'weeks'"),
        ({"time": [1]}, {"on_invalid": "skip"}, "'raise', 'drop'"),
        ({"time": [1.5]}, {"resolution": 1}, "not a multiple"),
        ({"time_lower": [1], "x": [0]}, {}, "given together"),
        ({"time_lower": [3], "time_upper": [2]}, {}, "`time_upper` is less"),
        ({"time": [3], "max_time": [2]}, {}, "past the right truncation"),
        ({"time": [3], "cutoff": [9]}, {}, "`cutoff` needs `onset`"),
        ({"onset": [3], "recruitment": [2]}, {}, "`recruitment` is before `onset`.*`prevalent`"),
        ({"onset": [1], "exit": [3], "time": [5]}, {}, "not the span"),
    ],
)
def test_refusals_name_the_fault(data, arguments, message):
    with pytest.raises(ValueError, match=message):
        as_cohort(data, **arguments)


def test_dropping_counts_the_rows():
    table = pd.DataFrame({"entry": [0, 5, 1, 0], "time": ["2", "3", "x", "-1"]}, index=list("abcd"))
    with pytest.warns(DataWarning, match="Dropped 3 of 4 rows"):
        assert as_cohort(table, on_invalid="drop").index.tolist() == ["a"]


def test_a_missing_onset_is_kept():
    cohort = as_cohort({"entry": [np.nan, 1], "forward": [3, 4]})
    np.testing.assert_array_equal(cohort, [[np.nan, 3, np.nan], [1, 4, 5]])


def test_incident_cases_enter_at_onset():
    table = {"onset": [0, 7], "recruitment": [5, 5], "exit": [8, 9], "prevalent": [True, False]}
    assert as_cohort(table).to_numpy().tolist() == [[5, 3, 8, True], [0, 2, 2, False]]


def test_resolution_gives_intervals():
    cohort = as_cohort({"backward": [0, 2], "time": [4, 6], "event": [1, 0]}, resolution=2)
    assert cohort.to_dict("list") == {
        "backward_lower": [0, 2],
        "backward_upper": [2, 4],
        "time_lower": [4, 6],
        "time_upper": [6, np.inf],
        "event": [1, 0],
        "rounding_step": [2, 2],
    }


def test_open_intervals_and_truncation():
    cohort = as_cohort({"time_lower": [None, 2, 3], "time_upper": [1, None, 3]})
    assert cohort.to_numpy().tolist() == [[0, 1], [2, np.inf], [3, 3]]
    assert as_cohort({"onset": [1], "exit": [3], "cutoff": [8]})["max_time"].item() == 7
    calendar = {"onset_lower": [1], "onset_upper": [2], "exit_lower": [4], "exit_upper": [6]}
    assert as_cohort(calendar).to_dict("list") == calendar


def test_the_transformer_is_as_cohort():
    table = pd.DataFrame({"a": [1, 2], "b": [4, 6], "s": ["dead", "alive"], "sex": ["f", "m"]})
    arguments = {"entry": "a", "time": "b", "event": "s", "event_values": "dead"}
    step = clone(CohortTransformer(**arguments)).fit(table)
    assert_frame_equal(step.transform(table), as_cohort(table, **arguments))
    assert step.get_feature_names_out().tolist() == ["entry", "forward", "time", "event", "sex"]
    assert step.transform(table.iloc[1:])["event"].tolist() == [0]
    assert isinstance(
        step.set_output(transform="polars").transform(table.drop(columns="sex").assign(sex=0)),
        pl.DataFrame,
    )
