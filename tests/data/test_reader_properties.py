"""Seeded random cohorts: how one is written changes nothing, and no fault passes in silence."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

from recsurv import CohortTransformer, DataWarning, as_cohort

pytestmark = pytest.mark.parametrize("seed", range(25))

DATES = ["onset", "recruitment", "exit"]
DATE_TYPES = [
    lambda dates: dates,
    lambda dates: dates.astype("datetime64[s]"),
    lambda dates: dates.dt.date,
    lambda dates: dates.astype("category"),
    *(
        lambda dates, f=f: dates.dt.strftime(f)
        for f in ("%Y-%m-%d", "%d %b %Y", "%d.%m.%Y", "%m/%d/%Y")
    ),
]
NUMBER_TYPES = [
    lambda days: days,
    lambda days: days.astype("Int32"),
    lambda days: days.astype("float32"),
    lambda days: days.astype("category"),
    lambda days: days.map(lambda day: None if pd.isna(day) else f" {day:.1f}".replace(".", ",")),
]
FLAG_TYPES = [bool, float, str, "Int8", "boolean", "category"]
CONTAINERS = [
    lambda table: table.set_axis(table.index[::-1] * 3),
    lambda table: dict(table.items()),
    lambda table: table.to_dict("records"),
    lambda table: table.to_records(index=False),
    lambda table: pa.table(table),
    lambda table: pl.from_arrow(pa.table(table)),
]


def choose(rng, options):
    return options[rng.integers(len(options))]


def simulate(rng):
    """A table of dates with some onsets unknown, and its durations by integer arithmetic."""
    n = rng.integers(40, 120)
    entry, forward = rng.integers(0, 900, (2, n)).astype(float)
    entry[rng.random(n) < 0.1] = np.nan
    recruited = pd.Timestamp("1975-01-01") + pd.to_timedelta(rng.integers(0, 15_000, n), unit="D")
    back, ahead = pd.to_timedelta(entry, unit="D"), pd.to_timedelta(forward, unit="D")
    event = rng.integers(0, 2, n)
    dates = {"onset": recruited - back, "recruitment": recruited, "exit": recruited + ahead}
    durations = {"entry": entry, "forward": forward, "time": entry + forward, "event": event}
    return pd.DataFrame(dates | {"event": event}), pd.DataFrame(durations)


def test_types_spellings_and_containers_change_nothing(seed):
    rng = np.random.default_rng(seed)
    dates, wanted = simulate(rng)
    for table, types in ((dates, DATE_TYPES), (wanted.drop(columns="time"), NUMBER_TYPES)):
        table = pd.DataFrame(
            {name: choose(rng, types)(table[name]) for name in table.columns.drop("event")}
        )
        table["event"] = wanted["event"].astype(choose(rng, FLAG_TYPES))
        table = table.sample(frac=1, axis=1, random_state=seed)
        table = table.rename(columns=choose(rng, [str, str.upper, " {} ".format]))
        cohort = as_cohort(choose(rng, CONTAINERS)(table))
        assert_frame_equal(cohort.reset_index(drop=True), wanted)
        assert_frame_equal(as_cohort(cohort), cohort)


def test_rows_are_read_alike_in_any_company(seed):
    rng = np.random.default_rng(seed)
    table, wanted = simulate(rng)
    table[DATES] = table[DATES].apply(choose(rng, DATE_TYPES))
    rows = rng.permutation(len(table))[:3]
    part = CohortTransformer(unit="weeks").fit(table).transform(table.iloc[rows])
    assert_allclose(part, wanted.iloc[rows] / [7, 7, 7, 1])


def test_a_spoilt_cell_is_named_and_costs_only_its_row(seed):
    rng = np.random.default_rng(seed)
    table, wanted = simulate(rng)
    table = table.assign(**table[DATES].apply(DATE_TYPES[4])).astype(object)
    row = rng.choice(np.flatnonzero(wanted["time"] > 0))
    column, cell = choose(
        rng, [("exit", "n.d."), ("onset", "2020-02-30"), ("exit", "1971-05-05"), ("event", None)]
    )
    table.loc[row, column] = cell
    with pytest.raises(ValueError, match=rf"in row {row}\b"):
        as_cohort(table)
    with pytest.warns(DataWarning, match="Dropped 1 of"):
        assert_frame_equal(as_cohort(table, on_invalid="drop"), wanted.drop(index=row))


def test_a_code_is_told_of_and_once_declared_is_a_gap(seed):
    rng = np.random.default_rng(seed)
    wanted = simulate(rng)[1]
    wanted.loc[0, ["entry", "time"]] = np.nan
    code = choose(rng, [9999, 99999, 999_999])
    table = wanted.drop(columns="time").fillna(code)
    table["entry"] = choose(rng, NUMBER_TYPES)(table["entry"])
    with pytest.warns(DataWarning, match=rf"missing_values=\[{code}\]"):
        as_cohort(table)
    assert_frame_equal(as_cohort(table, missing_values=code), wanted)


def test_a_partial_date_holds_the_true_one(seed):
    rng = np.random.default_rng(seed)
    table, wanted = simulate(rng)
    truth = {role: (table[role] - pd.Timestamp(0)).dt.days for role in ("onset", "exit")}
    for role in truth:
        spellings = rng.choice(["%Y", "%Y-%m", "%b %Y", "%Y-%m-%d"], len(table))
        table[role] = [
            None if pd.isna(day) else day.strftime(f)
            for day, f in zip(table[role], spellings, strict=True)
        ]
    cohort = as_cohort(table.drop(columns="event"))
    for role, days in truth.items():
        lower, upper = cohort[f"{role}_lower"], cohort[f"{role}_upper"]
        assert (days.between(lower, upper) == days.notna()).all()
    assert ((cohort["time"] - wanted["time"]).dropna().abs() <= 366).all()
