"""Real data, saved as spreadsheets and other locales do, and read with plain `read_csv`.

Each file gives the clean cohort, or a message that names the cause.
"""

import csv
import io
import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from real_cohorts import COLUMNS

from recsurv import BackwardRecurrenceSurvival, DataWarning, KaplanMeier, as_cohort


def saved(table, spell=str, **options):
    cells = table.map if hasattr(table, "map") else table.applymap
    return cells(
        lambda cell: "" if pd.isna(cell) else cell if isinstance(cell, str) else spell(cell)
    ).to_csv(index=False, **options)


def with_comma(number):
    return f"{number:.12g}".replace(".", ",")


def with_points(number):
    return f"{number:,.12g}".translate(str.maketrans(",.", ".,"))


def with_total(table, label="Total"):
    sums = table.select_dtypes("number").sum().to_dict()
    return saved(pd.concat([table.assign(note=""), pd.DataFrame([sums | {"note": label}])]))


#: How a table is saved, and what a message must name if the result is not the clean one.
FILES = {
    "plain": (saved, None),
    "windows": (lambda t: "\ufeff" + saved(t, lineterminator="\r\n", quoting=csv.QUOTE_ALL), None),
    "padded": (
        lambda t: saved(t.rename(columns=lambda name: f" {name.upper()} "), " {} ".format),
        None,
    ),
    "spaces for thousands": (
        lambda t: saved(t, lambda n: f"{n:,.12g}".replace(",", "\u202f")),
        None,
    ),
    "empty lines": (lambda t: saved(t).replace("\n", "\n\n"), None),
    "semicolons": (lambda t: saved(t, sep=";"), "sep=';'"),
    "tabs": (lambda t: saved(t, sep="\t"), r"sep='\\t'"),
    "decimal commas": (lambda t: saved(t, with_comma), "decimal"),
    "points for thousands": (lambda t: saved(t, with_points), "thousands"),
    "commas for thousands": (lambda t: saved(t, "{:,.12g}".format), "thousands"),
    "blank rows": (lambda t: saved(t) + 2 * ("," * (t.shape[1] - 1) + "\n"), "blank rows"),
    "a total": (with_total, "total"),
    "a total in German": (lambda t: with_total(t, "Summe:"), "total"),
    "a title": (lambda t: "Table 1" + "," * (t.shape[1] - 1) + "\n" + saved(t), "skiprows"),
    "a bare title": (lambda t: "Cohort study\n" + saved(t), "skiprows"),
    "two files in one": (lambda t: saved(t[:9]) + saved(t[9:]), "header is repeated"),
    "rows that end in a comma": (
        lambda t: saved(t).replace("\n", ",\n").replace(",\n", "\n", 1),
        "index_col=False",
    ),
}


@pytest.mark.parametrize("name", COLUMNS)
def test_a_clean_result_or_a_named_cause(name, read_data):
    columns = COLUMNS[name]
    table = read_data(name)[[label for role, label in columns.items() if role != "event_values"]]
    table = table.head(150).assign(site="A", number=1)
    clean = as_cohort(table, **columns).iloc[:, :-2]
    for kind, (save, cause) in FILES.items():
        try:
            cohort = as_cohort(pd.read_csv(io.StringIO(save(table))), **columns)
        except (ValueError, DataWarning) as told:
            assert cause and re.search(cause, str(told)), (kind, told)
        else:
            assert_allclose(cohort[clean.columns], clean, rtol=1e-9, err_msg=kind)


@pytest.mark.parametrize(
    ("spelling", "cause"),
    [
        *[(each, None) for each in ("%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d %b %Y", "%B %d, %Y")],
        *[(each, None) for each in ("%d%b%Y", "%Y/%m/%d 00:00", "%A, %d %B %Y", "%d-%b-%Y")],
        *[(each, "date_format") for each in ("%d/%m/%y", "%Y%m%d", "%d%m%Y", "%y%m%d", "%Y%m")],
        ("%Y年%m月%d日", "date_format"),
    ],
)
def test_the_spellings_of_real_dates(spelling, cause, read_data):
    table = read_data("jasa")
    dates = {
        name: pd.to_datetime(table[name]).dt.strftime(spelling) for name in ("accept.dt", "fu.date")
    }
    file = pd.read_csv(io.StringIO(table.assign(**dates).to_csv()))
    if cause is None:
        assert as_cohort(file, **COLUMNS["jasa"])["time"].tolist() == table["futime"].tolist()
    else:
        with pytest.raises((ValueError, DataWarning), match=cause):
            as_cohort(file, **COLUMNS["jasa"])


def test_blank_and_total_rows_can_be_dropped(read_data):
    table = read_data("bmt")[["t2", "d3"]]
    file = pd.read_csv(
        io.StringIO(saved(table.assign(note="")) + f",,\n{table.t2.sum()},{table.d3.sum()},\n")
    )
    with pytest.warns(DataWarning, match=r"Dropped 2 of 139.*total of all the other rows"):
        cohort = as_cohort(file, on_invalid="drop", **COLUMNS["bmt"])
    assert cohort["time"].tolist() == table["t2"].tolist()


def test_a_category_called_total_is_no_total():
    assert (
        KaplanMeier().fit({"time": [3, 4, 5, 9], "hip": ["partial"] * 3 + ["total"]}).median_ == 4
    )


def test_a_file_of_one_column():
    widths = pd.DataFrame({"width": np.random.default_rng(0).exponential(2, 50).round(2)})
    for text, cause in [
        (saved(widths, with_comma, sep=";"), "decimal commas"),
        (saved(widths, header=False), "header=None"),
    ]:
        with pytest.raises(DataWarning, match=cause):
            BackwardRecurrenceSurvival().fit(pd.read_csv(io.StringIO(text)))
    whole = pd.DataFrame({"time": np.arange(50) % 7})
    for table in (pd.concat([whole, whole + 1]), whole.sample(50, replace=True, random_state=0)):
        assert len(as_cohort(table)) == len(table)


@pytest.mark.parametrize("cells", [["950", "1.200", "2.450", "30"], [950, 1.2, 2.45, 30]])
def test_a_point_for_thousands(cells):
    with pytest.warns(DataWarning, match="may mark thousands"):
        as_cohort({"time": cells})


@pytest.mark.parametrize(
    ("cells", "numbers"),
    [
        (["1.200", "1.200.000", "30"], [1200, 1.2e6, 30]),
        (["1'200", "30"], [1200, 30]),
        (["1.200", "0.350"], [1.2, 0.35]),
        ([950, 1.5, 2.25, 300], [950, 1.5, 2.25, 300]),
        ([950, 1.23, 45.6, 87.1, 300], [950, 1.23, 45.6, 87.1, 300]),
    ],
)
def test_points_that_the_column_explains(cells, numbers):
    assert as_cohort({"time": cells})["time"].tolist() == numbers
