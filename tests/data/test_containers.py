"""Each library's tables and column types keep their names, order and missing values."""

import datetime as dt
from collections import namedtuple

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from cases import small_groups
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal
from polars.testing import assert_frame_equal as assert_polars_equal

from recsurv import (
    AcceleratedFailureTime,
    CohortTransformer,
    DataWarning,
    KaplanMeier,
    Stratified,
    as_cohort,
    logrank_test,
    metrics,
    plot_lifelines,
)

#: Read by position, these would be `entry` and `time`.
TABLE = pd.DataFrame({"time": [1.0, 2, 3, 4], "frequency": [5, 6, 7, 8]})
Row = namedtuple("Row", TABLE.columns)


class NamedColumns:
    """A table of a library that recsurv has never heard of."""

    columns = tuple(TABLE)

    def __getitem__(self, name):
        return TABLE[name].tolist()

    def __array__(self, *_, **__):
        return TABLE.to_numpy()


@pytest.mark.parametrize(
    "table",
    [
        dd.from_pandas(TABLE, npartitions=2),
        pa.table(TABLE),
        pa.RecordBatch.from_pandas(TABLE),
        {"time": pa.array(TABLE["time"]), "frequency": pl.Series([5, 6, 7, 8])},
        TABLE.convert_dtypes(dtype_backend="pyarrow"),
        TABLE.astype(pd.SparseDtype(float)),
        [Row(*row) for row in TABLE.to_numpy()],
        np.ma.array(TABLE.to_records(index=False)),
        TABLE.to_records(index=False).astype([("time", ">f8"), ("frequency", ">i4")]),
        NamedColumns(),
    ],
    ids=lambda table: type(table).__name__,
)
def test_any_table_is_read_by_name(table):
    assert_frame_equal(as_cohort(table), TABLE.astype(float))
    assert_allclose(KaplanMeier().fit(table).predict(2), 15 / 26)
    model = AcceleratedFailureTime("exponential").fit([[0], [0], [1], [1]], table)
    assert_allclose(model.coef_, np.log((53 / 15) / (17 / 11)))


def test_a_table_with_no_way_to_its_columns_is_refused():
    class Opaque:
        columns = ("entry", "time")

    with pytest.raises(ValueError, match="cannot be read by name"):
        as_cohort(Opaque())


@pytest.mark.parametrize(
    "masked",
    [
        np.ma.masked_equal([3, 9, 4], 9),
        np.ma.masked_equal(["3", "9", "4"], "9"),
        np.ma.array(np.array([3, 9, 4], dtype="m8[D]"), mask=[0, 1, 0]),
    ],
)
def test_a_mask_is_a_missing_value(masked):
    records = np.ma.array(np.rec.fromarrays([masked.data], names="time"), mask=[(0,), (1,), (0,)])
    for data in (masked, {"time": masked}, records):
        with pytest.raises(ValueError, match="missing in row 1"):
            KaplanMeier().fit(data)


def test_a_masked_covariate_is_missing():
    with pytest.raises(ValueError, match=r"'x0'.*row 1"):
        AcceleratedFailureTime().fit(np.ma.masked_equal([[3], [9], [4]], 9), [1, 2, 3])


@pytest.mark.parametrize("names", [("e", "time"), ("Status", "Survival_in_days"), ("cens", "time")])
@small_groups
def test_scikit_survivals_array(names):
    rows = np.rec.fromarrays([[True, False, False, True], [1.0, 2, 3, 4]], names=names)
    model = KaplanMeier().fit(rows)
    assert model.predict(3.5) == 0.75
    assert_array_equal(model.predict(rows), [0.75, 0.75, 0.75, 0])
    assert as_cohort(rows)["event"].tolist() == [1, 0, 0, 1]
    assert logrank_test(rows, [0, 1, 0, 1]).observed.tolist() == [1, 1]
    assert metrics.brier_score(model, rows, times=[1.5]) == pytest.approx(3 / 16)
    assert "Censored" in [text.get_text() for text in plot_lifelines(rows).get_legend().texts]


@small_groups
def test_a_boolean_field_that_may_be_a_covariate_is_not_taken_for_events():
    rows = np.rec.fromarrays([[True, False, False, True], [1.0, 2, 3, 4]], names="male,time")
    with pytest.warns(DataWarning, match="event='male'"):
        assert KaplanMeier().fit(rows).predict(3.5) == 0.25
    assert logrank_test(rows, "male").observed.tolist() == [2, 2]


LEVELS = ["low", "mid", "high"]
DOSES = ["high", "low", "mid"] * 2
IN_ORDER = pa.DictionaryArray.from_arrays([2, 0, 1] * 2, LEVELS, ordered=True)


@pytest.mark.parametrize(
    "table",
    [
        pl.DataFrame({"dose": pl.Series(DOSES, dtype=pl.Enum(LEVELS)), "time": range(1, 7)}),
        pa.table({"dose": IN_ORDER, "time": range(1, 7)}),
        pa.table({"dose": IN_ORDER, "time": range(1, 7)}).to_pandas(types_mapper=pd.ArrowDtype),
        pd.DataFrame({"dose": pd.Categorical(DOSES, LEVELS), "time": range(1, 7)}),
    ],
    ids=["polars", "pyarrow", "pandas on pyarrow", "pandas"],
)
@small_groups
def test_categories_keep_their_order(table):
    as_polars = CohortTransformer().set_output(transform="polars").fit_transform(table)
    for cohort in (table, as_cohort(table), as_polars):
        assert Stratified(KaplanMeier(), "dose").fit(cohort).groups_ == LEVELS
        assert logrank_test(cohort, "dose").groups == LEVELS
    assert logrank_test(table, table["dose"]).groups == LEVELS
    model = AcceleratedFailureTime().fit({"dose": table["dose"]}, table["time"])
    assert model.categories_ == {"dose": LEVELS}


CARRIED = pl.DataFrame(
    {
        "id": [2**60 + 1, None, 2**60 + 2],
        "note": ["a", None, "NaN"],
        "seen": pl.Series(
            [dt.datetime(2020, 1, 2), None, dt.datetime(2021, 3, 4)]
        ).dt.replace_time_zone("Europe/Oslo"),
        "smoker": [True, None, False],
        "grade": pl.Series(["mid", None, "low"], dtype=pl.Enum(LEVELS)),
        "score": [0.5, None, 1.5],
    }
)


def test_polars_output_keeps_nulls_and_types():
    step = CohortTransformer().set_output(transform="polars")
    table = CARRIED.with_columns(entry=pl.Series([1.0, None, 2]), forward=3.0)
    for source in (table, table.lazy(), table.to_arrow(), as_cohort(table)):
        cohort = step.fit_transform(source)
        assert_polars_equal(cohort.select(CARRIED.columns), CARRIED)
        assert cohort["time"].to_list() == [4, None, 5]
    dated = pl.DataFrame({"time": [1, -1, 2], "born": [dt.date(1950, 1, 2), None, None]})
    with pytest.warns(DataWarning, match="Dropped 1"):
        kept = step.set_params(on_invalid="drop").fit_transform(dated)
    assert_polars_equal(kept.select("born"), dated[[0, 2]].select("born"))
