"""The test that entry and lifetime are independent, by a conditional Kendall's tau."""

from typing import Any

import numpy as np

from recsurv._data.cohort import warn_of_odd_values
from recsurv._data.cohort_format import CohortFormat
from recsurv._data.design_checks import check_design
from recsurv._data.sample import Sample, rows_at_risk, sort_and_merge, sum_at_risk
from recsurv._inference.critical_values import two_sided_pvalue
from recsurv._inference.hypothesis_tests import IndependenceResult
from recsurv._utils.arrays import merge_near_ties, ranked, sums_below
from recsurv._utils.docstrings import documented
from recsurv._utils.typing import FloatArray, IntArray, TableLike
from recsurv._utils.warnings import ReliabilityWarning, warn

_MIN_EVENTS_FOR_NORMALITY = 30


def pair_sums(sample: Sample, weights: FloatArray) -> tuple[FloatArray, FloatArray]:
    """For each row, the weight of the subjects concordant with it, and of those discordant.

    In such a pair, one subject has an event while the other is at risk, and the other outlives it.
    The pair is concordant if the other also entered later. `weights` has a column for each sum.
    """
    values, place = ranked(sample.entry)
    entries, rank = ranked(merge_near_ties(values))
    entry = rank[place]
    # The entries that precede each exit. An entry of 0 is at risk at time 0.
    entered = np.maximum(np.searchsorted(entries, sample.time), entries[0] == 0)
    exit_ = 2 * ranked(sample.time)[1] + ~sample.event  # it rises from row to row

    def by_entry(rows: IntArray, ends: IntArray, own: IntArray) -> tuple[FloatArray, FloatArray]:
        """Of the first `ends` of `rows`, the weight that entered before `own`, and by it."""
        limits = np.append(own, own + 1)
        earlier, by = np.split(sums_below(entry[rows], weights[rows], np.tile(ends, 2), limits), 2)
        return earlier, by

    concordant, discordant = np.zeros((2, *weights.shape))
    events, backwards = np.flatnonzero(sample.event), np.arange(entry.size)[::-1]
    outliving = entry.size - np.searchsorted(exit_, exit_[events], "right")
    discordant[events], by = by_entry(backwards, outliving, entry[events])
    at_risk = sums_below(entry[backwards], weights[backwards], outliving, entered[events])
    concordant[events] = at_risk - by

    # Each row as the one who outlives. The events before its entry were of earlier entries too.
    totals = np.vstack([0 * weights[:1], np.cumsum(weights[events], axis=0)])
    outlived = np.searchsorted(exit_[events], exit_)
    earlier, by = by_entry(events, outlived, entry)
    concordant += earlier - totals[np.searchsorted(entered[events], entry, "right")]
    discordant += totals[outlived] - by
    return concordant, discordant


def comparable_weight(sample: Sample) -> float:
    """The weight of the pairs that are both at risk at an event of one, or of both."""
    mass, events = sample.total_weight, sample.event
    times, place = ranked(sample.time[events])
    lost = np.bincount(place, mass[events])
    at_risk = sum_at_risk(sample, mass[np.newaxis], times)[0]
    return float(lost @ (at_risk - lost / 2) - mass[events] @ sample.weight[events] / 2)


@documented()
def independence_test(
    cohort: TableLike, *, y: Any = None, sample_weight: Any = None
) -> IndependenceResult:
    """Test whether entry and lifetime are independent, as every method for delayed entry assumes.

    Only subjects who outlive their entry are seen, so the two are correlated in any such sample.
    The test therefore compares just the pairs who were at risk together when the first of them had
    the event, and asks whether that one tended to enter earlier or later (Tsai 1990; Martin and
    Betensky 2005). It finds a monotone dependence, as when lifetimes have changed over the years
    of onset. It cannot see lifetimes that ended before their entry.

    Censoring must be independent of the lifetime, given the entry. A subject who is censored at
    the time of an event outlives it. The variance follows any sampling weights and survey design.

    Parameters
    ----------
    cohort : table or array-like
        A cohort with `entry` and `time`, and any `event` (see `as_cohort`).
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
    rows = CohortFormat().parse(cohort, y, sample_weight, fitting=True)
    warn_of_odd_values(rows)
    sample = sort_and_merge(rows_at_risk(rows))
    if not np.ptp(sample.entry):
        raise ValueError(
            "Every subject enters at the same time, so there is nothing to test. The test is for "
            "delayed entry: give `entry` beside `time`."
        )
    check_design(sample)
    weight, mass = sample.weight, sample.total_weight
    concordant, discordant = pair_sums(sample, np.column_stack([mass, mass * weight]))
    own = (concordant - discordant)[:, 0]
    excess, pairs = float(mass @ own / 2), comparable_weight(sample)
    influence = weight * (own - sample.mass @ own)
    variance = sample.covariance_of_totals(influence[:, np.newaxis]).item()
    if sample.design is None:
        # Each pair's own square is in the influences of both its subjects, and should count once.
        twice = float(mass * weight @ (concordant + discordant)[:, 1] / 2)
        variance = max(variance - twice, twice)
    if not variance > 1e-18 * sample.effective_size * weight.min() ** 4 or not pairs > 0:
        raise ValueError(
            "No two subjects with different entries are at risk together at an event that one of "
            "them outlives, so there is nothing to compare."
        )
    if (events := sample.take(sample.event).effective_size) < _MIN_EVENTS_FOR_NORMALITY:
        warn(f"With {events:.0f} events the p-value is rough.", ReliabilityWarning)
    error = float(np.sqrt(variance))
    pvalue = float(two_sided_pvalue(excess / error, sample.design_df))
    return IndependenceResult(excess / error, pvalue, excess / pairs, error / pairs, sample.size)
