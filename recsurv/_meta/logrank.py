"""The test between groups, on whichever durations a cohort has."""

from dataclasses import fields, replace
from typing import Any

import numpy as np

from recsurv._io.cohort_format import CohortFormat
from recsurv._io.containers import unlabelled
from recsurv._io.groups import cohort_with_groups, read_groups, without_groups
from recsurv._npmle.rank_sums import interval_rank_sums
from recsurv._product_limit.logrank import (
    WEIGHTING_DOCS,
    compare_hazards,
    read_permutations,
    read_weighting,
)
from recsurv._report.hypothesis_tests import LogRankResult
from recsurv._sample.rows import ParsedCohort, Rows
from recsurv._utils.arrays import TIE_TOLERANCE
from recsurv._utils.docstrings import documented
from recsurv._utils.typing import FloatArray, Seed, TableLike
from recsurv._utils.validation import held_back, read_threshold, warn

MAX_GROUPS = 1000
MAX_ROWS_TIMES_GROUPS = 50_000_000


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
    method: str = "asymptotic",
    n_resamples: int = 9999,
    random_state: Seed = 0,
    y: Any = None,
    sample_weight: Any = None,
) -> LogRankResult:
    """Test whether two or more groups have the same distribution of lifetimes.

    With entries and exits it compares hazards, under delayed entry and censoring. With backward
    times alone, or forward times alone, it compares those: if onsets came about alike in all
    groups, they differ exactly when the lifetimes do. Rounding, top codes and windows are allowed
    for. Where times lie in intervals that overlap, it is Sun's (1996) score test from the pooled
    `Turnbull` curve, and the groups may have been seen at different times.

    The variance is the hypergeometric one, or a robust one if sampling weights differ. Under a
    survey design it follows the clusters and strata, and the p-value is from the F distribution.

    Parameters
    ----------
    cohort : table or array-like
        A cohort (see `as_cohort`) with `time` or an interval for it, and any `entry` and `event`;
        or with `backward` alone, or `forward` alone.
    groups : column name, list of names, or array-like
        The groups to compare. Labels given as an array are matched to rows by position.
    $weights
    strata : column name, list of names, or array-like, optional
        Groups are compared only within each stratum.
    $powers
    start : float, optional
        Compare the groups from this time on. Intervals that overlap do not allow it.
    $test_method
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
    >>> result = logrank_test(cohort, "arm", method="permutation")
    >>> round(result.statistic, 3), round(result.pvalue, 1)
    (1.0, 0.2)
    """
    weighting, start = read_weighting(weights, p, q), read_threshold("start", start)
    permutations = read_permutations(method, n_resamples, random_state)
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

    table = without_groups(compared, layers)
    y = unlabelled(y)
    sample_weight = unlabelled(sample_weight)
    rows = _read_durations(table, y, sample_weight)
    if rows.has_intervals and start:
        raise ValueError("`start` needs times that are exact, or rounded alike in every row.")
    # A group of rows that all have a sampling weight of 0 lies outside the subpopulation.
    present = np.bincount(compared.codes, rows.weight) > 0
    labels = [label for label, own in zip(compared.labels, present, strict=True) if own]
    group = np.maximum(np.cumsum(present) - 1, 0)[compared.codes]
    scores = interval_rank_sums if rows.has_intervals else None
    return compare_hazards(
        rows, group, labels, weighting, layers.members(), permutations, start, scores
    )


def _read_durations(table: TableLike, y: Any, sample_weight: Any) -> ParsedCohort:
    """The durations to compare, as `time`. They have intervals only if risk sets will not do."""
    try:
        with held_back() as held:
            exact = CohortFormat().parse(table, y, sample_weight, fitting=True)
    except ValueError as error:
        refusal = error
    else:
        for warning in held:
            warn(str(warning), type(warning))
        return exact
    rows = CohortFormat(intervals=True, length_biased=True).parse(
        table, y, sample_weight, fitting=True
    )
    used, (low, high) = rows.has_weight, rows.window
    if not rows.followed[used].any():
        return _as_lifetimes(rows, rows.entry, rows.entry_upper, low * (1 - 1e-6), high)
    if not rows.marks_prevalent and np.all(
        (rows.onset_unknown & (rows.forward == 0) & np.isinf(rows.forward_upper))[used]
    ):
        return _as_lifetimes(rows, rows.time, rows.time_upper, 0 * low, rows.max_time)
    if np.all((rows.onset_unknown & ~rows.total_only & rows.followed)[used]):
        rows.refuse_windows("A test of forward times cannot allow for that.")
        return _as_lifetimes(rows, rows.forward, rows.forward_upper, 0 * low, rows.max_forward)
    if np.any((rows.onset_unknown | ~rows.followed)[used]):
        raise ValueError(
            f"{refusal} A test needs rows of one kind: lifetimes with their entries, backward "
            "times alone, or forward times alone. For a mix, test the groups' coefficient in a "
            "regression."
        )
    entry = np.where(rows.incident, 0.0, np.minimum((rows.entry + rows.entry_upper) / 2, rows.time))
    return _as_lifetimes(rows, rows.time, rows.time_upper, entry, rows.latest_sampled)


def _as_lifetimes(
    rows: ParsedCohort, lower: FloatArray, upper: FloatArray, entry: FloatArray, limit: FloatArray
) -> ParsedCohort:
    """Times in these intervals, which were sampled because they lay from `entry` to `limit`."""
    used, ended = rows.has_weight, np.isfinite(upper)
    lower, upper = np.maximum(lower, entry), np.where(ended, np.minimum(upper, limit), np.inf)
    plain: Any = {column.name: None for column in fields(Rows) if column.default is None}
    plain |= {"design": rows.design, "membership": rows.membership}
    rows = replace(rows, **plain, time=lower, event=ended, entry=entry, incident=entry == 0)
    classes = np.unique(lower[ended & used] + 1j * upper[ended & used])
    overlap = np.any(classes.imag[:-1] > classes.real[1:] * (1 + TIE_TOLERANCE))
    # Nor may anybody enter, or be censored, in the middle of a class.
    inner = np.append(entry[used] * (1 + 2e-6), lower[used & ~ended])
    ends = np.append(0.0, classes.imag)[np.searchsorted(classes.real * (1 + 1e-5), inner)]
    overlap |= np.any(ends > inner * (1 + 1e-5))
    if not overlap and np.all(limit[used] == limit[used][:1]):
        return replace(rows, time=np.where(ended, (lower + upper) / 2, lower))
    ranges: Any = {"entry_upper": entry, "time_upper": upper, "max_time": limit}
    ranges |= {"forward": lower - entry, "forward_upper": upper - entry, "followed": used | True}
    return replace(rows, **ranges, max_forward=limit + np.inf)
