"""The log-rank test in small groups."""

from itertools import combinations, product

import numpy as np
import pandas as pd
import pytest
from cases import mixed_cohort, unreliable

from recsurv import ReliabilityWarning, logrank_test

COHORT = pd.DataFrame(
    {
        "entry": [0, 1, 0, 2, 0, 1, 0, 3],
        "time": [1, 2, 2, 4, 5, 5, 7, 8],
        "event": [1, 1, 1, 1, 0, 1, 1, 0],
        "site": list("xyxyxyxy"),
        "arm": list("AAABABBB"),
    }
)


def test_small_groups_warn_unless_they_are_permuted():
    with pytest.warns(ReliabilityWarning, match="group 'A' expects only .*method='permutation'"):
        plain = logrank_test(COHORT, "arm")
    permuted = logrank_test(COHORT, "arm", method="permutation")
    assert (plain.method, permuted.method) == ("chi-square", "permutation")
    assert plain.statistic == permuted.statistic and plain.pvalue < permuted.pvalue


@unreliable
@pytest.mark.parametrize(("weights", "strata"), [("logrank", None), ("peto-peto", "site")])
def test_against_every_permutation(weights, strata):
    layers = [rows for _, rows in COHORT.groupby(strata or np.zeros(8))]
    choices = product(*(combinations(rows.index, sum(rows.arm == "A")) for rows in layers))
    every = [logrank_test(COHORT, COHORT.index.isin(sum(c, ())), weights, strata) for c in choices]
    result = logrank_test(COHORT, "arm", weights, strata, method="permutation", n_resamples=40_000)
    exact = np.mean([each.statistic >= result.statistic - 1e-9 for each in every])
    assert result.pvalue == pytest.approx(exact, abs=0.01)


def test_order_spelling_and_counts_change_nothing():
    cohort = mixed_cohort(30).assign(group=list("aabcccbccc") * 3, frequency=[1, 2] * 15)
    listed = cohort.loc[cohort.index.repeat(cohort.frequency)].drop(columns="frequency")[::-1]
    listed["group"] = listed["group"].map({"a": 3, "b": 1, "c": 2})
    first, second = (logrank_test(rows, "group", method="permutation") for rows in (cohort, listed))
    assert first.pvalue == second.pvalue


def test_where_permutations_do_not_hold():
    cohort, options = mixed_cohort(80), {"method": "permutation", "n_resamples": 9}
    with pytest.warns(ReliabilityWarning, match="differ in their entry times"):
        logrank_test(cohort, cohort.entry > 0, **options)
    with pytest.warns(ReliabilityWarning, match="differ in their censoring"):
        logrank_test(cohort.assign(entry=0), (cohort.event == 0) | (cohort.index < 9), **options)
    for column in ("sampling_weight", "sampling_cluster"):
        with pytest.raises(ValueError, match="could have been in any group"):
            logrank_test(cohort.assign(**{column: range(1, 81)}), cohort.index % 2, **options)
    with pytest.raises(ValueError, match="`method` must be one of"):
        logrank_test(COHORT, "arm", method="exact")
