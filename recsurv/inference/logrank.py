"""The weighted log-rank test."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg, stats

from recsurv import diagnostics
from recsurv._arguments import check_choice, check_number
from recsurv._typing import FloatArray, IntArray, TableLike
from recsurv._warnings import ReliabilityWarning, warn
from recsurv.cohort import tables
from recsurv.cohort.groups import read_groups
from recsurv.cohort.observations import read_observations
from recsurv.intake import read_guard, refuse_if_empty, rows_at_risk
from recsurv.numerics.logrank import WEIGHTINGS, RankSums, Weighting, rank_sums
from recsurv.numerics.sample import Sample, canonical

MAX_GROUPS = 1000
MAX_ROWS_TIMES_GROUPS = 50_000_000
_SHORT_NAMES = {
    "log-rank": "logrank",
    "gehan": "gehan-wilcoxon",
    "wilcoxon": "gehan-wilcoxon",
    "peto": "peto-peto",
}


@dataclass(frozen=True, eq=False)
class LogRankResult:
    """The result of `logrank_test`.

    Attributes
    ----------
    statistic, pvalue : float
        The chi-square statistic, and the chance of one as large if all hazards are equal.
    df : int
    weights : str
    groups : list
    subjects, observed, expected : ndarray of shape (n_groups,)
        The subjects used, their events, and the events that equal hazards would give. Events
        count by their sampling weight, scaled to a mean of 1.
    score : ndarray of shape (n_groups,)
        Observed less expected, each time by its weight. It is positive for a higher hazard.
    covariance : ndarray of shape (n_groups, n_groups)
        That of the scores.
    """

    statistic: float
    pvalue: float
    df: int
    weights: str
    groups: list[Any]
    subjects: FloatArray = field(repr=False)
    observed: FloatArray = field(repr=False)
    expected: FloatArray = field(repr=False)
    score: FloatArray = field(repr=False)
    covariance: FloatArray = field(repr=False)

    def to_frame(self) -> pd.DataFrame:
        """One row per group: `subjects`, `observed`, `expected` and `score`."""
        names = ("subjects", "observed", "expected", "score")
        return pd.DataFrame({name: getattr(self, name) for name in names}, pd.Index(self.groups))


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
    cohort : cohort or array-like
        Read as by `KaplanMeier.fit`.
    groups : column name, list of names, or array-like
        Labels given as an array are matched to rows by position.
    weights : str, default="logrank"
        The weight of a time with d events among n at risk: "logrank", 1; "gehan-wilcoxon", n;
        "tarone-ware", sqrt(n); "peto-peto", the product of 1 - d / (n + 1) so far;
        "fleming-harrington", S^p (1 - S)^q with S the pooled survival just before.
    strata : column name, list of names, or array-like, optional
        Groups are compared only within each stratum.
    p, q : float, default=1 and 0
        The powers of the "fleming-harrington" weight.
    start : float, optional
        Compare the hazards from this time on.
    y, sample_weight : array-like, optional
        Event flags and frequencies, as for `fit`.

    Returns
    -------
    LogRankResult

    Examples
    --------
    >>> cohort = {"entry": [0, 0, 0, 2, 2, 4], "time": [1, 3, 5, 4, 6, 7], "arm": list("AAABBB")}
    >>> result = logrank_test(cohort, "arm")
    >>> round(result.statistic, 3), round(result.pvalue, 3)
    (1.0, 0.317)
    """
    weighting, start = _read_weighting(weights, p, q), read_guard("start", start)
    frame = tables.as_frame(cohort)
    compared = read_groups(frame, groups, "groups")
    layers = read_groups(frame, np.zeros(len(frame)) if strata is None else strata, "strata")
    size = len(compared.labels)
    if size < 2:
        raise ValueError(f"`groups` must hold two or more groups; all are {compared.labels[0]!r}.")
    if size > MAX_GROUPS or size * len(frame) > MAX_ROWS_TIMES_GROUPS:
        raise ValueError(
            f"{size:,} groups of {len(frame):,} rows are over the limit of {MAX_GROUPS:,} groups "
            f"and {MAX_ROWS_TIMES_GROUPS:,} groups times rows. Is `groups` a measurement or an id?"
        )

    durations = compared.rest.loc[:, compared.rest.columns.isin(layers.rest.columns)]
    observations = read_observations(durations, y, sample_weight, "time", fitting=True)
    diagnostics.warn_of_odd_values(observations)
    rows = rows_at_risk(observations, start)
    refuse_if_empty(rows, needs_events=True, start=start)
    used = rows.counted
    relative = rows.weight / rows.weight[used].max()
    robust = bool(np.any(relative[used] != 1))
    rows = replace(rows, weight=relative / np.average(relative[used], weights=rows.count[used]))

    total = [np.zeros(size), np.zeros(size), np.zeros(size), np.zeros((size, size))]
    for members in layers.members():
        members = members[used[members]]
        if rows.event[members].any():
            part = _within_stratum(
                rows.take(members), compared.codes[members], size, weighting, robust
            )
            total = [so_far + more for so_far, more in zip(total, part, strict=True)]
    sums = RankSums(*total)
    statistic, df = _chi_square(sums)
    pvalue = stats.chi2.sf(statistic, df)
    subjects = np.bincount(compared.codes, rows.count * used).astype(float)
    return LogRankResult(
        statistic,
        float(pvalue),
        df,
        weighting.name,
        compared.labels,
        rows.as_counts(subjects),
        *sums,
    )


def _read_weighting(weights: str, p: float | None, q: float | None) -> Weighting:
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
    rows: Sample, group: IntArray, size: int, weighting: Weighting, robust: bool
) -> RankSums:
    pooled = canonical(rows)
    if weighting.uses_survival:
        diagnostics.warn_if_collapsed(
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
