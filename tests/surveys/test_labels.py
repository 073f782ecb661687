"""Reading a survey design, and the rows outside a subpopulation."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from cases import extrapolating, unreliable
from numpy.testing import assert_allclose
from surveys import DESIGN, survey

import recsurv
from recsurv import CohortTransformer, DataWarning, KaplanMeier, Stratified, as_cohort

SPELLINGS = {
    "text": lambda codes: codes.map("psu {}".format),
    "padded": lambda codes: codes.astype(str) + np.resize(["", " "], len(codes)),
    "categories": lambda codes: pd.Categorical(codes, categories=range(40, -1, -1)),
    "huge": lambda codes: codes + 2**60,
    "fractions": lambda codes: codes / 7,
    "dates": lambda codes: pd.to_datetime(codes, unit="D"),
    "tuples": lambda codes: codes.map(lambda code: (code // 2, code % 2)),
    "mixed": lambda codes: codes.map(lambda code: code // 2 if code % 2 else f"psu {code // 2}"),
}


def error(cohort):
    return KaplanMeier().fit(cohort).confidence_band([3]).std_error


@pytest.mark.parametrize("spell", SPELLINGS.values(), ids=SPELLINGS)
def test_labels_of_any_type(spell):
    cohort = survey(prevalent=False)
    table = cohort.drop(columns=DESIGN).assign(
        psu=spell(cohort.sampling_cluster), region=spell(cohort.sampling_stratum)
    )
    roles = {name: name for name in ("time", "event", "sampling_weight")}
    read = as_cohort(table, sampling_cluster="psu", sampling_stratum="region", **roles)
    assert read["sampling_cluster"].tolist() == table["psu"].tolist()
    assert error(read) == pytest.approx(error(cohort))


def test_polars_keeps_the_design_and_its_rule():
    cohort = survey(prevalent=False).astype({"sampling_cluster": str})
    cohort.loc[:9, "sampling_stratum"] = 9
    step = CohortTransformer(single_cluster="adjust").set_output(transform="polars")
    read = step.fit_transform(pl.from_pandas(cohort))
    assert error(read) == pytest.approx(error(as_cohort(cohort, single_cluster="adjust")))


def test_other_names_are_carried_along_unread():
    cohort = survey(prevalent=False)
    renamed = cohort.rename(columns={"sampling_cluster": "cluster", "sampling_stratum": "stratum"})
    assert error(renamed.assign(id=1)) == error(cohort.drop(columns=DESIGN))


@pytest.mark.parametrize("role", DESIGN)
@pytest.mark.parametrize("gap", [None, np.nan, " "])
def test_a_missing_label_is_refused_by_row(role, gap):
    cohort = survey(prevalent=False).astype({role: object})
    cohort.loc[[4, 7], role], cohort.loc[7, "sampling_weight"] = gap, 0
    for read in (as_cohort, KaplanMeier().fit):
        with pytest.raises(ValueError, match=rf"`{role}` is missing in 2 rows \(4, 7\)"):
            read(cohort)
    with pytest.warns(DataWarning, match="Dropped 2 of 300"):
        assert len(as_cohort(cohort, on_invalid="drop")) == 298


def with_outsiders(cohort):
    """Before and after: rows of weight 0, with nothing, with a code, and with half a record."""
    outside = cohort[DESIGN].head(3).assign(sampling_weight=0.0, time=[np.nan, -9, np.nan])
    outside = outside.assign(entry=[np.nan, 999, 1], event=[np.nan, 8, 0])
    return pd.concat([outside, cohort.astype({"event": float}), outside], ignore_index=True)


@unreliable
@extrapolating
def test_rows_of_no_weight_may_lack_their_durations(case):
    cohort = survey(15, 6, prevalent=not case.incident).drop(columns="forward")
    padded, model = with_outsiders(cohort), case.held(0.8)
    wanted = *model.fit(cohort).predict([2, 4]), model.score(cohort)
    read = as_cohort(padded)
    assert len(read) == len(padded)
    assert_allclose([*model.fit(read).predict([2, 4]), model.score(padded)], wanted, rtol=1e-6)
    assert np.isfinite(model.score_samples(padded)).all()


def test_they_may_lack_their_covariates_and_groups_too():
    cohort = survey(prevalent=False).assign(arm=lambda rows: rows.x1.map({0: "a", 1: "b"}))
    padded = with_outsiders(cohort)
    padded.loc[0, "arm"] = "not asked"
    model = recsurv.AcceleratedFailureTime()
    wanted = model.fit(cohort[["x0", "arm"]], cohort).std_errors_
    assert_allclose(model.fit(padded[["x0", "arm"]], padded).std_errors_, wanted)
    curves = Stratified(KaplanMeier(), "arm")
    assert curves.fit(padded).groups_ == ["a", "b"]
    with pytest.warns(recsurv.DataWarning, match="NaN in row 0"):
        predicted = curves.predict(padded.fillna({"time": 1, "entry": 0}).iloc[[0, 3]])
    assert np.isnan(predicted).tolist() == [True, False]
    assert curves.score(padded) == pytest.approx(curves.fit(cohort).score(cohort))
    first, second = (recsurv.logrank_test(rows, "arm") for rows in (padded, cohort))
    assert (first.groups, first.pvalue) == (second.groups, pytest.approx(second.pvalue))


def test_rows_with_weight_are_still_checked_in_their_own_places():
    padded = with_outsiders(survey(prevalent=False))
    padded.loc[10, "time"] = -1
    with pytest.raises(ValueError, match="negative in row 10\\."):
        KaplanMeier().fit(padded)
    with pytest.raises(ValueError, match="every row has zero weight"):
        KaplanMeier().fit(padded.assign(sampling_weight=0))
    with pytest.raises(ValueError, match="`single_cluster` needs"):
        as_cohort({"time": [1, 2]}, single_cluster="adjust")


@pytest.mark.parametrize("role", DESIGN)
@pytest.mark.parametrize("slip", [str.upper, lambda label: label.replace(" ", "  ")])
def test_mistyped_labels_are_told_of(role, slip):
    cohort = survey(prevalent=False)
    labels = cohort[role].map("area {}".format)
    cohort[role] = labels.mask(cohort.index % 3 == 0, labels.map(slip))
    with pytest.warns(UserWarning, match=f"Each is a {role.removeprefix('sampling_')} of its own"):
        as_cohort(cohort)


def test_a_space_between_digits_is_no_slip():
    assert len(as_cohort({"time": [1, 2], "sampling_cluster": ["1 12", "11 2"]})) == 2
