"""The test that entry and lifetime are independent, by a conditional Kendall's tau."""

from typing import Any

import numpy as np

from recsurv._intervals.critical_values import two_sided_pvalue
from recsurv._io.cohort_format import CohortFormat
from recsurv._io.slips.numbers import warn_of_odd_values
from recsurv._report.hypothesis_tests import IndependenceResult
from recsurv._sample.checks import check_design
from recsurv._sample.sample import Sample, rows_at_risk, sort_and_merge, sum_at_risk
from recsurv._utils import thresholds
from recsurv._utils.arrays import merge_near_ties, ranked, sums_below
from recsurv._utils.docstrings import documented
from recsurv._utils.typing import FloatArray, IntArray, TableLike
from recsurv._utils.validation import check_choice, warn
from recsurv.exceptions import PValueWarning, RoundingWarning


def concordance(sample: Sample, *, censored_last: bool) -> FloatArray:
    """For each row, the weight of the subjects concordant with it, less that of the discordant.

    In such a pair, one subject has an event while the other is at risk, and the other outlives it.
    The pair is concordant if the other also entered later. A subject who is censored at the time of
    the event outlives it if `censored_last`.
    """
    weights = sample.total_weight
    values, place = ranked(sample.entry)
    entries, rank = ranked(merge_near_ties(values))
    entry = rank[place]
    # The entries that precede each exit. An entry of 0 is at risk at time 0.
    entered = np.maximum(np.searchsorted(entries, sample.time), entries[0] == 0)
    exit_ = 2 * ranked(sample.time)[1] + (~sample.event & censored_last)  # it rises from row to row

    def by_entry(rows: IntArray, ends: IntArray, own: IntArray) -> tuple[FloatArray, FloatArray]:
        """Of the first `ends` of `rows`, the weight that entered before `own`, and by it."""
        limits = np.append(own, own + 1)
        earlier, by = np.split(sums_below(entry[rows], weights[rows], np.tile(ends, 2), limits), 2)
        return earlier, by

    excess = np.zeros(weights.size)
    events, backwards = np.flatnonzero(sample.event), np.arange(entry.size)[::-1]
    outliving = entry.size - np.searchsorted(exit_, exit_[events], "right")
    earlier, by = by_entry(backwards, outliving, entry[events])
    at_risk = sums_below(entry[backwards], weights[backwards], outliving, entered[events])
    excess[events] = (at_risk - by) - earlier

    # Each row as the one who outlives. The events before its entry were of earlier entries too.
    totals = np.append(0.0, np.cumsum(weights[events]))
    outlived = np.searchsorted(exit_[events], exit_)
    earlier, by = by_entry(events, outlived, entry)
    before_entry = totals[np.searchsorted(entered[events], entry, "right")]
    return excess + (earlier - before_entry) - (totals[outlived] - by)


def comparable_weights(sample: Sample) -> tuple[float, float]:
    """The weight of the pairs that are both at risk at an event of one, or of both; and of those
    among them in which the other is censored at that very time.
    """
    mass, events = sample.total_weight, sample.event
    times, place = ranked(sample.time[events])
    lost = np.bincount(place, mass[events])
    at_risk = sum_at_risk(sample, mass[np.newaxis], times)[0]
    pairs = lost @ (at_risk - lost / 2) - mass[events] @ sample.weight[events] / 2
    time = ranked(sample.time)[1]
    return float(pairs), float(np.bincount(time, mass * events) @ np.bincount(time, mass * ~events))


def _std_error(sample: Sample, own: FloatArray) -> float:
    """That of the sum over the pairs, from each subject's sum over the others."""
    influence = sample.weight * (own - sample.mass @ own)
    variance = sample.covariance_of_totals(influence[:, np.newaxis]).item()
    least = sample.weight.min() ** 2
    if sample.design is None:  # if all pairs agree the influences may not vary, yet each pair does
        variance = max(variance, least * abs(float(sample.total_weight @ own)) / 2)
    if not variance > 1e-18 * sample.effective_size * least**2:
        raise ValueError(
            "No two subjects with different entries are at risk together at an event that one of "
            "them outlives, so there is nothing to compare."
        )
    return float(np.sqrt(variance))


@documented()
def independence_test(
    cohort: TableLike, *, ties: str = "auto", y: Any = None, sample_weight: Any = None
) -> IndependenceResult:
    """Test whether entry and lifetime are independent, as every method for delayed entry assumes.

    Only subjects who outlive their entry are seen, so the two are correlated in any such sample.
    The test therefore compares just the pairs who were at risk together when the first of them had
    the event, and asks whether that one tended to enter earlier or later (Tsai 1990; Martin and
    Betensky 2005). It finds a monotone dependence, as when lifetimes have changed over the years
    of onset. It cannot see lifetimes that ended before their entry.

    Censoring must be independent of the lifetime, given the entry. The variance follows any
    sampling weights and survey design.

    Parameters
    ----------
    cohort : table or array-like
        A cohort with `entry` and `time`, and any `event` (see `as_cohort`).
    ties : {"auto", "discrete", "rounded"}, default="auto"
        A censoring may tie with an event. If time is "discrete", that subject outlived the event.
        If continuous times were "rounded", it may have left first, and the pair counts half. "auto"
        is "rounded" if the cohort declares a `resolution`. Otherwise it is "discrete", and warns if
        the choice matters, as it can where follow-up is equally long for all.
    $y
    $sample_weight

    Returns
    -------
    IndependenceResult
        The `statistic` and `pvalue`, with the conditional Kendall's `tau`.

    See Also
    --------
    stationarity_test : Test whether onsets came at a constant rate.

    References
    ----------
    .. [1] W.-Y. Tsai (1990). Testing the assumption of independence of truncation time and failure
       time. Biometrika 77.
    .. [2] E. C. Martin and R. A. Betensky (2005). Testing quasi-independence of failure and
       truncation times via conditional Kendall's tau. Journal of the American Statistical
       Association 100.

    Examples
    --------
    >>> from recsurv import independence_test
    >>> from recsurv.datasets import make_recurrence_times
    >>> cohort, truth = make_recurrence_times(500, follow_up=4, random_state=0)
    >>> result = independence_test(cohort)
    >>> abs(result.tau) < 0.05, result.pvalue > 0.05
    (True, True)
    """
    check_choice("ties", ties, ("auto", "discrete", "rounded"))
    rows = CohortFormat().parse(cohort, y, sample_weight, fitting=True)
    warn_of_odd_values(rows)
    sample = sort_and_merge(rows_at_risk(rows))
    if not np.ptp(sample.entry):
        raise ValueError(
            "Every subject enters at the same time, so there is nothing to test. The test is for "
            "delayed entry: give `entry` beside `time`."
        )
    check_design(sample)
    own, (pairs, tied) = concordance(sample, censored_last=True), comparable_weights(sample)
    halved = (own + concordance(sample, censored_last=False)) / 2 if tied else own
    if ties == "rounded" or (ties == "auto" and rows.resolution):
        own, pairs = halved, pairs - tied / 2
    error = _std_error(sample, own)
    statistic, other = (float(sample.total_weight @ each) / 2 / error for each in (own, halved))
    if ties == "auto" and abs(statistic - other) > thresholds.SHIFT_WORTH_A_WARNING:
        warn(
            "Many censorings tie with events, and are taken to follow them. If the times were "
            f"rounded, the statistic is about {other:.2f} and not {statistic:.2f}. Say which with "
            "`ties='rounded'` or `ties='discrete'`.",
            RoundingWarning,
        )
    if (events := sample.take(sample.event).effective_size) < thresholds.MIN_EVENTS_FOR_NORMALITY:
        warn(f"With {events:.0f} events the p-value is rough.", PValueWarning)
    pvalue, error = float(two_sided_pvalue(statistic, sample.design_df)), error / pairs
    return IndependenceResult(statistic, pvalue, statistic * error, error, sample.size)
