"""The weighted log-rank test."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, stats

from recsurv._data.alignment import unlabelled
from recsurv._data.cohort import ParsedCohort, Rows, warn_of_odd_values
from recsurv._data.cohort_format import CohortFormat
from recsurv._data.groups import cohort_with_groups, read_groups, without_groups
from recsurv._data.sample import rows_at_risk, sort_and_merge, spells, sum_over_spells
from recsurv._inference.hypothesis_tests import LogRankResult
from recsurv._product_limit.risk_sets import warn_if_collapsed
from recsurv._utils.arguments import check_choice, check_number, read_threshold
from recsurv._utils.arrays import snap, sums_from
from recsurv._utils.docstrings import documented
from recsurv._utils.typing import FloatArray, IntArray, TableLike
from recsurv._utils.warnings import ReliabilityWarning, warn

WEIGHTINGS = ("logrank", "gehan-wilcoxon", "tarone-ware", "peto-peto", "fleming-harrington")

MAX_GROUPS = 1000
MAX_ROWS_TIMES_GROUPS = 50_000_000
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
}


@dataclass(frozen=True)
class Weighting:
    """The weight of each event time, from the events and the numbers at risk in all groups."""

    name: str
    p: float
    q: float

    @property
    def uses_survival(self) -> bool:
        return self.name in ("peto-peto", "fleming-harrington")

    def __call__(self, events: FloatArray, at_risk: FloatArray) -> FloatArray:
        if self.name == "peto-peto":
            return np.cumprod(1 - events / (at_risk + 1), dtype=np.float64)
        if self.name == "fleming-harrington":
            before = np.append(1.0, np.cumprod(1 - events / at_risk))[:-1]
            return before**self.p * (1 - before) ** self.q
        return at_risk ** {"logrank": 0, "gehan-wilcoxon": 1, "tarone-ware": 0.5}[self.name]


class RankSums(NamedTuple):
    """One entry for each group. Strata add up."""

    observed: FloatArray
    expected: FloatArray
    score: FloatArray  #: observed less expected, each time by its weight
    covariance: FloatArray


def rank_sums(
    rows: Rows, group: IntArray, size: int, times: FloatArray, weighting: Weighting, robust: bool
) -> RankSums:
    """Compare `size` groups at the sorted event `times`. Sampling weights have a mean of 1."""
    snapped = replace(rows, time=snap(rows.time, times), entry=snap(rows.entry, times))
    (first, stop), mass = spells(snapped, times), rows.total_weight
    events, at_risk = np.zeros((2, size, times.size))
    np.add.at(events, (group[rows.event], stop[rows.event] - 1), mass[rows.event])
    for k in np.unique(group):
        members = group == k
        spell = first[members], stop[members]
        # Sums of weights round off; whether anybody is there is read from the number of rows.
        present = sum_over_spells(*spell, np.ones(members.sum()), times.size) > 0
        at_risk[k] = sum_over_spells(*spell, mass[members], times.size) * present
    at_risk = np.maximum(at_risk, events)

    d, y = events.sum(axis=0), at_risk.sum(axis=0)
    # A time that nobody outlives compares nothing, and must not add its rounding error.
    weight, proportion = weighting(d, y) * (d < y * (1 - 1e-12)), at_risk / y
    if robust:
        # A subject's influence: its own event, less its part in every event while it was at risk.
        own, when = np.eye(size)[group], stop[rows.event] - 1
        charges = sums_from(np.vstack([weight, proportion * weight]) * d / y)
        due = (charges[:, first] - charges[:, stop]).T
        influence = due[:, 1:] - own * due[:, :1]
        influence[rows.event] += weight[when, np.newaxis] * (
            own[rows.event] - proportion[:, when].T
        )
        products = (
            influence.T * (mass * rows.weight) @ influence * rows.size / max(rows.size - 1, 1)
        )
    else:
        untied = np.divide(y - d, y - 1, out=np.ones_like(y), where=y > 1).clip(max=1)
        products = -(proportion * weight**2 * d * untied) @ proportion.T
    # The scores add up to 0. Each variance is taken from that, so a lone group's is exactly 0.
    np.fill_diagonal(products, 0)
    covariance = products - np.diag(products.sum(axis=1))
    return RankSums(
        events.sum(axis=1), proportion @ d, (events - proportion * d) @ weight, covariance
    )


@documented(**WEIGHTING_DOCS)
def logrank_test(
    cohort: TableLike,
    groups: Any,
    weights: str = "logrank",
    strata: Any = None,
    *,
    p: float | None = None,
    q: float | None = None,
    start: float | None = None,
    y: Any = None,
    sample_weight: Any = None,
) -> LogRankResult:
    """Test whether two or more groups have the same hazard, under delayed entry and censoring.

    The variance is the hypergeometric one, or a robust one if sampling weights differ.

    Parameters
    ----------
    cohort : table or array-like
        A cohort with `time`, and any `entry` and `event` (see `as_cohort`).
    groups : column name, list of names, or array-like
        The groups to compare. Labels given as an array are matched to rows by position.
    $weights
    strata : column name, list of names, or array-like, optional
        Groups are compared only within each stratum.
    $powers
    start : float, optional
        Compare the hazards from this time on.
    $y
    $sample_weight

    Returns
    -------
    LogRankResult
        The `statistic` and `pvalue`, with each group's observed and expected events.

    See Also
    --------
    Stratified : Fit a curve to each group.
    ProportionalHazards : Estimate the hazard ratio.

    Examples
    --------
    >>> from recsurv import logrank_test
    >>> cohort = {"entry": [0, 0, 0, 2, 2, 4], "time": [1, 3, 5, 4, 6, 7], "arm": list("AAABBB")}
    >>> result = logrank_test(cohort, "arm")
    >>> round(result.statistic, 3), round(result.pvalue, 3)
    (1.0, 0.317)
    """
    weighting, start = read_weighting(weights, p, q), read_threshold("start", start)
    grouping = {"groups": groups, "strata": strata}
    frame = cohort_with_groups(cohort, grouping, y=y, sample_weight=sample_weight)
    compared, layers = read_groups(frame, groups, "groups"), read_groups(frame, strata, "strata")
    size = len(compared.labels)
    if size < 2:
        raise ValueError(f"`groups` must hold two or more groups; all are {compared.labels[0]!r}.")
    if size > MAX_GROUPS or size * len(frame) > MAX_ROWS_TIMES_GROUPS:
        raise ValueError(
            f"{size:,} groups of {len(frame):,} rows are over the limit of {MAX_GROUPS:,} groups "
            f"and {MAX_ROWS_TIMES_GROUPS:,} groups times rows. Is `groups` a measurement or an id?"
        )

    table, y, sample_weight = (
        without_groups(compared, layers),
        unlabelled(y),
        unlabelled(sample_weight),
    )
    rows = CohortFormat().parse(table, y, sample_weight, fitting=True)
    return compare_hazards(
        rows, compared.codes, compared.labels, weighting, layers.members(), start
    )


def compare_hazards(
    cohort: ParsedCohort,
    group: IntArray,
    labels: list[Any],
    weighting: Weighting,
    strata: Sequence[IntArray],
    start: float = 0.0,
) -> LogRankResult:
    """`group` holds each row's position in `labels`, and `strata` the rows of each stratum."""
    warn_of_odd_values(cohort)
    rows = rows_at_risk(cohort, start)
    used, size = rows.has_weight, len(labels)
    relative = rows.weight / rows.weight[used].max()
    robust = bool(np.any(relative[used] != 1))
    rows = replace(rows, weight=relative / np.average(relative[used], weights=rows.count[used]))

    total = [np.zeros(size), np.zeros(size), np.zeros(size), np.zeros((size, size))]
    for members in strata:
        members = members[used[members]]
        if rows.event[members].any():
            part = _within_stratum(rows.take(members), group[members], size, weighting, robust)
            total = [so_far + more for so_far, more in zip(total, part, strict=True)]
    sums = RankSums(*total)
    statistic, df = _chi_square(sums)
    pvalue = float(stats.chi2.sf(statistic, df))
    subjects = rows.as_counts(np.bincount(group, rows.count * used).astype(float))
    return LogRankResult(statistic, pvalue, df, weighting.name, labels, subjects, *sums)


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


def _within_stratum(
    rows: Rows, group: IntArray, size: int, weighting: Weighting, robust: bool
) -> RankSums:
    pooled = sort_and_merge(rows)
    if weighting.uses_survival:
        warn_if_collapsed(
            pooled, "The test's weights rest on it. Set `start`, or use `weights='logrank'`."
        )
    return rank_sums(rows, group, size, np.unique(pooled.time[pooled.event]), weighting, robust)


def _chi_square(sums: RankSums) -> tuple[float, int]:
    """The statistic, and as many degrees of freedom as the data have independent comparisons."""
    variances, axes = linalg.eigh(sums.covariance)
    informed = variances > 1e-11 * variances[-1]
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
            ReliabilityWarning,
        )
    return float(np.sum((sums.score @ axes[:, informed]) ** 2 / variances[informed])), df
