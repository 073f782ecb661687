"""Categorical and text covariates, and other columns that are not what they seem."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.exceptions import ConvergenceWarning

from recsurv import AcceleratedFailureTime, DataWarning, ProportionalHazards, bootstrap
from recsurv._io.categories import find_levels
from recsurv._likelihood.models.families import FAMILIES

LEVEL = np.tile([1, 2, 3], 4)
TIMES = np.repeat([4, 7, 10, 13], 3) * np.where(LEVEL == 2, 3, 1)
WORDS = np.array(["a", "b", "none"])[LEVEL - 1]


@pytest.mark.parametrize(
    "X",
    [
        pd.DataFrame({"arm": pd.Categorical(LEVEL)}),
        pd.DataFrame({"arm": pd.Categorical(LEVEL, [0, 1, 2, 3, 4])}),
        pd.DataFrame({"arm": pd.cut(LEVEL, [0, 1, 2, 3])}),
        pd.DataFrame({"arm": WORDS}, dtype="string"),
        pl.DataFrame({"arm": WORDS}),
        pl.DataFrame({"arm": pl.Series(WORDS, dtype=pl.Categorical)}),
        pa.table({"arm": WORDS}),
        {"arm": WORDS},
        np.rec.fromarrays([WORDS], names="arm"),
        WORDS[:, np.newaxis],
        [[word] for word in WORDS.tolist()],
    ],
)
def test_each_level_has_its_own_coefficient(X):
    model = pickle.loads(pickle.dumps(AcceleratedFailureTime().fit(X, TIMES)))
    assert_allclose(model.coef_, [np.log(3), 0], atol=1e-7)
    assert_allclose(model.predict(X)[:3] / model.predict(X)[0], [1, 3, 1])


@pytest.mark.parametrize("model", [ProportionalHazards("spline"), AcceleratedFailureTime(alpha=1)])
def test_the_fit_is_that_of_indicator_columns(model):
    X = pd.DataFrame({"arm": pd.Categorical(WORDS, ["b", "none", "a"]), "age": np.arange(12) % 5})
    dummies = pd.get_dummies(X, drop_first=True)[["arm_none", "arm_a", "age"]]
    wanted = model.fit(dummies, TIMES).summary()
    table = model.fit(X, TIMES).summary()
    assert table.index.tolist() == model.coef_names_.tolist() == ["arm=none", "arm=a", "age"]
    assert table["note"].str.startswith("against b").tolist() == [True, True, False]
    assert_allclose(table[["coef", "std_error"]], wanted[["coef", "std_error"]])
    assert model.plot().get_yticklabels()[0].get_text() == "arm=none (against b)"
    assert model.feature_names_in_.tolist() == ["arm", "age"]


def test_new_rows_are_matched_by_value_and_an_unseen_level_is_refused():
    X = pd.DataFrame({"arm": pd.Categorical(LEVEL)})
    model = AcceleratedFailureTime().fit(X, TIMES)
    for new in ([2], [2.0], ["2"], pd.Categorical([2], [3, 2])):
        assert model.predict({"arm": new}) == pytest.approx(model.predict(X)[1])
    with pytest.raises(
        ValueError, match=r"'arm' has a level unseen in `fit`, 4, in row 1.*1, 2, 3"
    ):
        model.predict({"arm": [1, 4]})
    options = {"subjects": {"arm": [2]}, "statistic": "median", "n_resamples": 3, "random_state": 0}
    many = pd.concat([X] * 4), np.tile(TIMES, 4)
    assert bootstrap(model, *many, **options).estimate == pytest.approx(model.predict(X)[1])


def test_two_levels_that_are_numbers_keep_their_name_and_coefficient():
    X = pd.DataFrame({"sex": 1 + (LEVEL == 2)})
    wanted = AcceleratedFailureTime().fit(X, TIMES)
    model = AcceleratedFailureTime().fit(X.astype("category"), TIMES)
    assert model.summary().loc["sex", "coef"] == wanted.coef_[0]
    assert model.params_ == wanted.params_


def test_numbers_as_text_stay_numbers():
    wanted = AcceleratedFailureTime().fit({"dose": LEVEL + 0.5}, TIMES).coef_
    assert AcceleratedFailureTime().fit({"dose": [f"{k},5" for k in LEVEL]}, TIMES).coef_ == wanted
    with pytest.warns(DataWarning, match=r"one slope.*astype\('category'\)"):
        assert_allclose(
            AcceleratedFailureTime().fit({"dose": LEVEL.astype(str)}, TIMES).coef_,
            wanted,
            atol=1e-9,
        )


def test_levels_that_differ_only_in_spelling():
    with pytest.warns(DataWarning, match="'Male', 'male ', which differ only"):
        AcceleratedFailureTime().fit({"sex": ["Male", "male ", "female"] * 4}, TIMES)


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (pd.Series([1, pd.NA, *range(28)], dtype=object), r"\('x'\) is NaN or infinite in row 1"),
        (pd.array([1, None, *range(28)], dtype="Int64"), r"\('x'\) is NaN or infinite in row 1"),
        (pd.array([True, None] + [False] * 28, dtype="boolean"), r"\('x'\) is NaN.* row 1"),
        (["a", None, " "] + ["b", "c", "a"] * 9, r"\('x'\) is NaN or infinite in 2 rows \(1, 2\)"),
        (["<5", *map(str, range(5, 34))], r"'x' holds text that is not clearly a number.*'<5'"),
        ([f"P{k}" for k in range(30)], "identifier"),
        (["2020-01-02", "2020-03-04"] * 15, "holds dates"),
        (pd.period_range("2020-01", periods=30, freq="M"), "cannot be read"),
    ],
)
def test_a_column_that_cannot_be_used_is_named(cells, message):
    with pytest.raises(ValueError, match=message):
        AcceleratedFailureTime().fit(pd.DataFrame({"x": cells}), np.arange(1, 31))


SEPARATED = {"time": [1, 2, 3, 5, 8, 13, 4, 6, 9, 12], "event": [1] * 6 + [0] * 4}


@pytest.mark.filterwarnings("ignore::recsurv.ReliabilityWarning")
@pytest.mark.parametrize("family", [*FAMILIES, "spline"])
@pytest.mark.parametrize("kind", [ProportionalHazards, AcceleratedFailureTime])
def test_a_group_with_no_events(kind, family):
    with pytest.warns(ConvergenceWarning, match=r"'arm=b' may be infinite.*no events"):
        assert not kind(family, smoothing=1).fit({"arm": list("aaaaaabbbb")}, SEPARATED).converged_


def test_separation_in_other_forms():
    model = ProportionalHazards("lognormal")
    with pytest.warns(ConvergenceWarning, match="'arm=b', 'arm=c' may be infinite"):
        model.fit({"arm": list("bcbcbcaaaa")}, SEPARATED)
    all_gone = {
        "time_lower": [1, 2, 3, 5, 8, 13, 0, 0, 0],
        "time_upper": [2, 3, 4, 6, 9, 14, 4, 6, 9],
    }
    with pytest.warns(ConvergenceWarning, match="'arm=b' may be infinite"):
        model.fit({"arm": list("aaaaaabbb")}, all_gone)
    assert model.set_params(alpha=1).fit({"arm": list("aaaaaabbbb")}, SEPARATED).converged_
    # Under length bias, a censored time also says that lifetimes are not much longer.
    biased = AcceleratedFailureTime("exponential", sampling="stationary")
    assert_allclose(
        biased.fit({"arm": list("aaaaaabbbb")}, SEPARATED | {"entry": 1}).coef_,
        np.log((31 / 4) / (32 / 12)),
    )


@pytest.mark.parametrize(
    "model", [AcceleratedFailureTime(), ProportionalHazards(), ProportionalHazards("gompertz")]
)
def test_a_calendar_year_leaves_a_baseline_that_can_be_reported(model):
    year = np.repeat(np.arange(2018, 2024), 20)
    times = np.tile(stats.weibull_min(2).ppf((np.arange(20) + 0.5) / 20), 6) * np.exp(
        0.4 * (year - 2020.5)
    )
    wanted = model.fit({"year": year - 2020.5}, times).fit_summary().loc[["shape", "scale"]]
    found = model.fit({"year": year}, times).fit_summary()
    assert_allclose(model.reference_, [2020.5])
    assert found.loc["baseline", "note"] == "at the covariates' means"
    assert_allclose(found.loc[["shape", "scale"]].iloc[:, :3], wanted.iloc[:, :3], rtol=1e-6)


def test_a_number_beside_the_same_number_as_text_is_told_of():
    with pytest.warns(DataWarning, match="1, '1', which differ only"):
        find_levels(pd.Series(pd.Categorical([1, "1", 2], categories=[1, "1", 2])), "dose")
