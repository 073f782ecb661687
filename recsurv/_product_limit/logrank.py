"""The weighted log-rank test."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import linalg, stats

from recsurv._intervals.base import IntervalOptions
from recsurv._intervals.critical_values import wald_pvalue
from recsurv._io.slips.numbers import warn_of_odd_values
from recsurv._product_limit.rank_sums import (
    NO_VARIANCE,
    RankSums,
    Weighting,
    fixed_scores_pvalue,
    permutation_pvalue,
    rank_sums,
    refuse_unexchangeable,
    warn_of_unequal,
    warn_of_unequal_entries,
)
from recsurv._product_limit.risk_sets import warn_if_collapsed
from recsurv._report.hypothesis_tests import LogRankResult
from recsurv._sample.checks import check_design
from recsurv._sample.rows import ParsedCohort, Rows
from recsurv._sample.sample import rows_at_risk, sort_and_merge
from recsurv._utils import thresholds
from recsurv._utils.typing import FloatArray, IntArray, Seed
from recsurv._utils.validation import check_choice, check_number, held_back, warn
from recsurv.exceptions import PValueWarning, RiskSetWarning

WEIGHTINGS = ("logrank", "gehan-wilcoxon", "tarone-ware", "peto-peto", "fleming-harrington")

_SHORT_NAMES = {
    "log-rank": "logrank",
    "gehan": "gehan-wilcoxon",
    "wilcoxon": "gehan-wilcoxon",
    "peto": "peto-peto",
}

#: The arguments that `missing_onset_test` shares.
WEIGHTING_DOCS = {
    "weights": """
        weights : str, default="logrank"
            The weight of a time with d events among n at risk: "logrank", 1; "gehan-wilcoxon", n;
            "tarone-ware", sqrt(n); "peto-peto", the product of 1 - d / (n + 1) so far; or
            "fleming-harrington", S^p (1 - S)^q with S the pooled survival just before.
    """,
    "powers": """
        p, q : float, default=1 and 0
            The powers of the "fleming-harrington" weight.
    """,
    "test_method": """
        method : {"asymptotic", "permutation"}, default="asymptotic"
            The chi-square rejects too often if groups expect few events, and then warns.
            Permuting the groups is exact if entry and censoring are alike in all of them, as in a
            randomized trial. It is refused under sampling weights or a survey design.
        n_resamples : int, default=9999
            The number of random permutations.
        random_state : int, Generator, RandomState or None, default=0
            Their seed. It is fixed by default, so that one cohort gives one p-value.
    """,
}


def compare_hazards(
    cohort: ParsedCohort,
    group: IntArray,
    labels: list[Any],
    weighting: Weighting,
    strata: Sequence[IntArray],
    permutations: IntervalOptions | None,
    start: float = 0.0,
    scores: Callable[..., tuple[RankSums, FloatArray]] | None = None,
) -> LogRankResult:
    """`group` holds each row's position in `labels`, and `strata` the rows of each stratum.

    Rows that have no risk sets need `scores`, which gives the sums and each row's own score.
    """
    warn_of_odd_values(cohort)
    rows = cohort if scores else rows_at_risk(cohort, start)
    used, size = rows.has_weight, len(labels)
    relative = rows.weight / rows.weight[used].max()
    rows = replace(rows, weight=relative / np.average(relative[used], weights=rows.count[used]))
    if permutations is not None:
        refuse_unexchangeable(rows.only(used))
    check_design(rows)
    strata = [members[used[members]] for members in strata]
    if scores:
        sums, own_scores = scores(rows, group, size, weighting, strata)
    else:
        sums = _summed(rows, group, size, weighting, strata)
    if rows.design_df < size - 1:
        raise ValueError(
            f"The survey design has {rows.design_df:g} degrees of freedom, too few to compare "
            f"{size} groups. Merge some groups."
        )
    statistic, df = _chi_square(sums)
    if permutations is not None and scores:
        warn_of_unequal_entries(rows, group, strata)
        pvalue = fixed_scores_pvalue(own_scores, rows, group, strata, permutations)
    elif permutations is not None:
        _warn_unless_exchangeable(rows, group, size, strata)
        parts = [(rows.take(own), group[own]) for own in strata if rows.event[own].any()]
        pvalue = permutation_pvalue(statistic, parts, size, weighting, permutations)
    else:
        pvalue = wald_pvalue(statistic, df, rows.design_df)
        _warn_of_small_groups(sums, labels, rows.only(used))
    method = "permutation" if permutations else "chi-square" if rows.design is None else "F"
    subjects = rows.as_counts(np.bincount(group, rows.count * used).astype(float))
    return LogRankResult(statistic, pvalue, df, weighting.name, labels, subjects, *sums, method)


def read_permutations(method: str, n_resamples: int, random_state: Seed) -> IntervalOptions | None:
    check_choice("method", method, ("asymptotic", "permutation"))
    options = IntervalOptions(n_resamples=n_resamples, random_state=random_state)
    options.check(has_formulas=False, steps=False)
    return options if method == "permutation" else None


def read_weighting(weights: str, p: float | None, q: float | None) -> Weighting:
    if isinstance(weights, str):
        weights = weights.lower().replace("_", "-")
        weights = _SHORT_NAMES.get(weights, weights)
    elif np.ndim(weights):
        raise ValueError(
            "`weights` names the weighting of event times. The weights of subjects go in a "
            "`frequency` or `sampling_weight` column, and powers in `p` and `q`."
        )
    check_choice("weights", weights, WEIGHTINGS)
    if weights != "fleming-harrington" and (p is not None or q is not None):
        raise ValueError("`p` and `q` go with `weights='fleming-harrington'`.")
    p, q = 1 if p is None else p, 0 if q is None else q
    check_number("p", p, 0, closed=True)
    check_number("q", q, 0, closed=True)
    return Weighting(weights, p, q)


def _summed(
    rows: Rows, group: IntArray, size: int, weighting: Weighting, strata: Sequence[IntArray]
) -> RankSums:
    """The sums over the test's strata, which a survey's clusters may cut across."""
    robust = rows.design is not None or bool(np.ptp(rows.weight[rows.has_weight]))
    total = [np.zeros(size), np.zeros(size), np.zeros(size), np.zeros((size, size))]
    influences = np.zeros((rows.count.size * (rows.design is not None), size))
    for members in (members for members in strata if rows.event[members].any()):
        own = replace(rows.take(members), design=None)
        pooled = sort_and_merge(own)
        if weighting.uses_survival:
            warn_if_collapsed(
                pooled, "The test's weights rest on it. Set `start`, or use `weights='logrank'`."
            )
        times = np.unique(pooled.time[pooled.event])
        part, influence = rank_sums(own, group[members], size, times, weighting, robust)
        total = [so_far + more for so_far, more in zip(total, part, strict=True)]
        if rows.design is not None:
            influences[members] = influence
    sums = RankSums(*total)
    if rows.design is None:
        return sums
    covariance = rows.covariance_of_totals(rows.weight[:, np.newaxis] * influences)
    informed = np.diag(sums.covariance) > 0
    return sums._replace(covariance=covariance * np.outer(informed, informed))


def _warn_of_small_groups(sums: RankSums, labels: list[Any], rows: Rows) -> None:
    expected = np.where(sums.expected > 0, sums.expected, np.inf) * rows.effective_size / rows.size
    if expected.min() < thresholds.FEW_EVENTS * np.sqrt(len(labels) - 1):
        remedy = "Merge small groups"
        if rows.design is None and not np.ptp(rows.weight):
            remedy = "Use `method='permutation'`"
        warn(
            f"The group {labels[np.argmin(expected)]!r} expects only {expected.min():.2g} events. "
            f"With so few the test rejects too often, so its p-value is too small. {remedy}.",
            PValueWarning,
        )


def _warn_unless_exchangeable(
    rows: Rows, group: IntArray, size: int, strata: Sequence[IntArray]
) -> None:
    """Compare the groups' entries, and their hazards of being censored."""
    warn_of_unequal_entries(rows, group, strata)
    with held_back():
        sums = _summed(
            replace(rows, event=~rows.event), group, size, Weighting("logrank", 1, 0), strata
        )
        if not sums.covariance.any():
            return
        pvalue = stats.chi2.sf(*_chi_square(sums))
    if pvalue < thresholds.UNEQUAL_GROUPS_LEVEL:
        warn_of_unequal("censoring")


def _chi_square(sums: RankSums) -> tuple[float, int]:
    """The statistic, and as many degrees of freedom as the data have independent comparisons."""
    variances, axes = linalg.eigh(sums.covariance)
    informed = variances > NO_VARIANCE * variances[-1]
    df = int(informed.sum()) if variances[-1] > 0 else 0
    if df == 0:
        raise ValueError(
            "No event that has any weight happens while two groups are at risk in one stratum and "
            "somebody outlives it, so there is nothing to compare."
        )
    if df < variances.size - 1:
        warn(
            f"Some groups are never at risk together at an event, so the test has {df} degrees of "
            f"freedom instead of {variances.size - 1}, and says nothing of how those differ.",
            RiskSetWarning,
        )
    return float(np.sum((sums.score @ axes[:, informed]) ** 2 / variances[informed])), df
