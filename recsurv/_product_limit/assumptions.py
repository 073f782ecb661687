"""Tests of two assumptions: a constant onset rate, and onsets that are missing at random."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

from recsurv._intervals.critical_values import for_student, two_sided_pvalue
from recsurv._io.cohort_format import parse_with_gaps
from recsurv._io.slips.numbers import warn_of_odd_values
from recsurv._observation.model import ObservationModel, mark_incident, read_zero_entries
from recsurv._observation.rounding import detect_rounding
from recsurv._product_limit.logrank import (
    WEIGHTING_DOCS,
    compare_hazards,
    read_permutations,
    read_weighting,
)
from recsurv._product_limit.steps import product_limit
from recsurv._report.hypothesis_tests import LogRankResult, StationarityResult
from recsurv._sample.checks import check_design
from recsurv._sample.rows import ParsedCohort, Rows
from recsurv._sample.sample import Sample
from recsurv._utils import thresholds
from recsurv._utils.arrays import TIE_TOLERANCE, ranked, sums_from, totals_by
from recsurv._utils.docstrings import documented
from recsurv._utils.typing import BoolArray, FloatArray, IntArray, Seed, TableLike
from recsurv._utils.validation import check_choice, warn
from recsurv.exceptions import DroppedRowsWarning, PValueWarning, StationarityWarning

TIES = ("auto", "published", "rounded", "discrete")
_BIAS_WORTH_CORRECTING = 0.2  # standard errors; it lifts a level of 5% to 5.5%


class Comparison(NamedTuple):
    #: W: the probability that a backward time is seen to be the longer, less the reverse.
    excess: float
    std_error: float
    ties: str

    @property
    def standardized(self) -> float:
        return self.excess / self.std_error if self.std_error > 0 else np.nan


@dataclass(frozen=True)
class RecurrencePairs:
    """Each row's backward and forward time."""

    backward: FloatArray
    forward: FloatArray
    rows: Rows

    def compare(self, ties: str = "auto") -> Comparison:
        """W is the mean over all pairs (i, j) of d_j [a_i > v_j] - [a_i < v_j].

        Its variance is that of each subject's two means, over the others' forward times and over
        their backward times, added together.
        """
        if ties == "auto":
            published, rounded = self.compare("published"), self.compare("rounded")
            bias = abs(published.excess - rounded.excess)
            return rounded if bias > _BIAS_WORTH_CORRECTING * published.std_error else published
        mass = self.rows.mass
        backward, forward, size = self._ranks

        def tally(ranks: IntArray, values: FloatArray) -> tuple[FloatArray, ...]:
            """The totals below, at and above each rank."""
            at = totals_by(ranks, values, size)
            return np.cumsum(at) - at, at, sums_from(at)[1:]

        below, at, above = (totals[forward] for totals in tally(backward, mass))
        # An event in the rounding interval of its censoring time can outrank a backward time, but a
        # backward time there cannot outrank the censoring. This proportion of such ties makes up
        # for it.
        event, hidden = self.rows.event, 1.0 * ~self.rows.event * (ties != "published")
        if ties == "rounded":
            hidden *= above / np.maximum(2 * above + at, 1e-300)
            if not event[last := forward == forward.max()].all():
                # Follow-up may have ended anywhere in its last interval, so nothing there counts.
                event, hidden = event & ~last, hidden * ~last
        by_forward = event * above - below - hidden * at
        by_backward = (
            tally(forward, mass * event)[0]
            - tally(forward, mass)[2]
            - totals_by(forward, mass * hidden, size)
        )[backward]
        excess = float(mass @ by_forward)
        influence = mass / self.rows.count * (by_forward + by_backward - 2 * excess)
        variance = self.rows.covariance_of_totals(influence[:, np.newaxis]).item()
        if variance <= 1e-24:
            # Every pair is in the same order. Under the null hypothesis each subject, or each
            # cluster, is as likely to show the reverse, which makes this a sign test.
            independent = min(self.rows.effective_size, self.rows.design_df + 1)
            variance = excess**2 / independent * (abs(excess) > 1e-12 and independent > 1)
        return Comparison(excess, float(np.sqrt(variance)), ties)

    @cached_property
    def _ranks(self) -> tuple[IntArray, IntArray, int]:
        """Either time may be a difference, whose rounding error is on the scale of their sum."""
        values, rank = ranked(np.append(self.backward, self.forward))
        slack = TIE_TOLERANCE * values + 1e-14 * np.max(self.backward + self.forward)
        merged = np.cumsum(np.diff(values, prepend=-np.inf) > slack) - 1
        backward, forward = np.split(merged[rank], 2)
        return backward, forward, int(merged[-1]) + 1


@documented()
def stationarity_test(
    cohort: TableLike, *, ties: str = "auto", y: Any = None, sample_weight: Any = None
) -> StationarityResult:
    """Test whether onsets came at a constant rate (Addona and Wolfson 2006).

    If they did, backward and forward times have the same distribution. The test ranks the one
    against the other, allowing for censoring and for their dependence within a subject. It also
    rejects if lifetimes have changed over time, if onsets are misreported, or if the two times were
    rounded in different directions.

    Parameters
    ----------
    cohort : table or array-like
        Prevalent cases with two of `entry`, `forward` and `time`. Incident cases, and rows with no
        onset or no follow-up, are left out with a warning.
    ties : {"auto", "published", "rounded", "discrete"}, default="auto"
        A backward time may tie with a censored forward time. The "published" statistic ignores
        such pairs, and is biased if there are many. "rounded" corrects that where continuous times
        were rounded, and "discrete" where a censored subject outlived its whole period. "auto" is
        "published", unless "rounded" differs from it by over a fifth of a standard error.
    $y
    $sample_weight

    Returns
    -------
    StationarityResult
        The `statistic` and `pvalue`, with a `plot` of the two distributions.

    See Also
    --------
    missing_onset_test : Test whether subjects with no onset differ from the others.

    References
    ----------
    .. [1] V. Addona and D. B. Wolfson (2006). A formal test for the stationarity of the incidence
       rate using data from a prevalent cohort study with follow-up. Lifetime Data Analysis 12.

    Examples
    --------
    >>> from recsurv import stationarity_test
    >>> from recsurv.datasets import make_recurrence_times
    >>> cohort, truth = make_recurrence_times(500, follow_up=4, random_state=0)
    >>> stationarity_test(cohort).pvalue > 0.05
    True
    """
    check_choice("ties", ties, TIES)
    read = _read_prevalent(cohort, y, sample_weight)
    whole = ~np.isnan(read.time)
    used = _leave_out(read, ~whole, "have no onset or no follow-up") & whole
    if not used.any():
        raise ValueError(
            "The test needs prevalent cases with both a backward and a forward time: give two of "
            "`entry`, `forward` and `time`."
        )
    read = read.take(used)
    warn_of_odd_values(read)
    check_design(read)
    found, subjects = RecurrencePairs(read.entry, read.forward, read).compare(ties), read.size
    if not found.std_error > 0:
        raise ValueError(
            "The backward and forward times rank alike for every subject, so the statistic has no "
            "variance. There are too few subjects, or too few different times."
        )
    if subjects < thresholds.MIN_FOR_NORMALITY:
        warn(f"With {subjects:g} subjects the p-value is rough, and too small.", PValueWarning)
    backward = Sample.of_durations(read.entry, True, read)
    forward = Sample.of_durations(np.maximum(read.forward, 0), read.event, read)
    _warn_if_rounded_apart(backward, forward)
    pvalue = float(two_sided_pvalue(found.standardized, read.design_df))
    curves = map(_survival_curve, (backward, forward))
    return StationarityResult(
        found.standardized, pvalue, found.excess, found.std_error, subjects, found.ties, *curves
    )


@documented(**WEIGHTING_DOCS)
def missing_onset_test(
    cohort: TableLike,
    weights: str = "logrank",
    *,
    p: float | None = None,
    q: float | None = None,
    method: str = "asymptotic",
    n_resamples: int = 9999,
    random_state: Seed = 0,
    y: Any = None,
    sample_weight: Any = None,
) -> LogRankResult:
    """Test whether subjects with and without a recorded onset have the same forward times.

    Zhang, Asgharian and Wolfson (2002) propose the comparison; this makes it by a log-rank test.
    A difference shows that onsets are not missing completely at random, so that dropping those
    subjects biases the curve. No difference does not prove the reverse: for exponential lifetimes,
    forward times say nothing of how long ago the onset was.

    Parameters
    ----------
    cohort : table or array-like
        Prevalent cases with a `forward` time, and `entry` missing where the onset is unknown.
        Incident cases, and rows with no follow-up, are left out with a warning.
    $weights
    $powers
    $test_method
    $y
    $sample_weight

    Returns
    -------
    LogRankResult
        Its groups are "onset missing" and "onset recorded". A positive `score` for the first means
        that those subjects exit sooner.

    See Also
    --------
    SplineSurvival : Use the subjects with and without an onset together.

    References
    ----------
    $zhang

    Examples
    --------
    >>> from recsurv import missing_onset_test
    >>> cohort = {"entry": [1, 2, 3, None, None, None], "forward": [1, 2, 3, 4, 5, 6]}
    >>> result = missing_onset_test(cohort, method="permutation")
    >>> result.groups, round(result.pvalue, 1)
    (['onset missing', 'onset recorded'], 0.1)
    """
    permutations = read_permutations(method, n_resamples, random_state)
    read = _read_prevalent(cohort, y, sample_weight)
    followed = ~np.isnan(read.forward)
    used = _leave_out(read, ~followed, "have no follow-up") & followed
    missing = np.isnan(read.entry[used])
    if missing.all() or not missing.any():
        raise ValueError(
            f"The onset is {'missing' if missing.any() else 'recorded'} for every prevalent case "
            "with follow-up, so there is nothing to compare. Give `forward` for all, and leave "
            "`entry` missing where the onset is unknown."
        )
    # Rows that are left out stay in place with no weight, so that messages name the right ones.
    time, entry = np.nan_to_num(read.forward), np.zeros(used.size)
    rows = replace(read, time=time, entry=entry, forward=time, count=read.count * used)
    group, labels = 1 - np.isnan(read.entry), ["onset missing", "onset recorded"]
    return compare_hazards(
        rows, group, labels, read_weighting(weights, p, q), [np.arange(used.size)], permutations
    )


def warn_if_not_stationary(rows: Rows) -> None:
    """Test the prevalent rows. Leaving out those with gaps could upset the symmetry.

    So the test must reject wherever in its interval each time lies, even if that is from 0 to
    infinity, and whichever way any rounding moved one time from the other.
    """
    rows = rows.take(rows.has_weight & ~rows.incident)
    if rows.size < thresholds.MIN_FOR_NORMALITY or rows.windowed.any():
        return
    if rows.has_intervals:
        backward = np.array([rows.entry, rows.entry_upper])
        upper = np.where(
            rows.censored, np.maximum(rows.time, rows.entry_upper + rows.forward), rows.time_upper
        )
        lower = np.maximum(rows.forward, rows.time - rows.entry_upper)
        forward = np.array([lower, np.minimum(rows.forward_upper, upper - rows.entry)])
        forward = np.where(rows.censored & (rows.forward > 0), rows.forward, forward)
    else:
        backward, forward = np.array([[rows.entry] * 2, [rows.time - rows.entry] * 2])
    known = np.isfinite(backward[1]) & np.isfinite(forward[1])
    if not known.any():
        return
    exact = known & (backward[0] == backward[1])
    step = 0.0
    if exact.any():
        step = detect_rounding(Sample.of_durations(backward[0, exact], True, rows.take(exact))).step
    last = 2 * max(
        np.max(ends, where=np.isfinite(ends), initial=step) for ends in (backward, forward)
    )
    (earliest, latest), (soonest, longest) = (
        np.minimum([np.nan_to_num(low), np.nan_to_num(high, nan=last)], last)
        for low, high in (backward, forward)
    )
    rows = replace(rows, event=~rows.censored)
    critical = for_student(stats.norm.isf(thresholds.TREND_LEVEL / 2), rows.design_df)
    at_least = RecurrencePairs(earliest - step, longest, rows).compare().standardized
    at_most = at_least
    if step or not rows.exact.all():
        at_most = RecurrencePairs(latest + step, soonest, rows).compare().standardized
    if at_least > critical or at_most < -critical:
        warn(
            f"Backward times are too {'long' if at_least > 0 else 'short'} beside the forward "
            "times for a constant onset rate, so this curve is biased; see `stationarity_test`. "
            "Check that both are in one unit. Allow for a trend with `onset_growth='estimate'`. "
            "KaplanMeier, and SplineSurvival with `sampling='conditional'`, assume nothing of the "
            "rate.",
            StationarityWarning,
        )


def _leave_out(read: ParsedCohort, lacking: BoolArray, reason: str) -> BoolArray:
    """The prevalent rows with any weight. A warning names the others, and those `lacking`."""
    counted = read.has_weight
    for rows, why in ((read.incident, "are incident"), (lacking & ~read.incident, reason)):
        if (rows & counted).any() and not rows[counted].all():
            named = read.name_rows(rows & counted)
            warn(f"The test leaves out the cases that {why}: {named}.", DroppedRowsWarning)
    return counted & ~read.incident


def _survival_curve(sample: Sample) -> FloatArray:
    fit = product_limit(sample, sample.count[np.newaxis])
    survival = np.append(1.0, fit.survival)
    return np.array([[0, *fit.times, sample.time[-1]], [*survival, survival[-1]]])


def _warn_if_rounded_apart(backward: Sample, forward: Sample) -> None:
    """Rounding down puts a whole cell's worth at 0, and rounding up none."""
    zeros = [sample.count[sample.time == 0].sum() for sample in (backward, forward)]
    if min(zeros) == 0 and max(zeros) >= max(10, np.sqrt(backward.size) / 4):
        has, lacks = ("backward", "forward")[:: 1 if zeros[0] else -1]
        warn(
            f"{max(zeros):g} {has} times are 0, and no {lacks} time is. If the two were rounded in "
            "different directions, the test rejects for that alone. Put both on the same footing, "
            "such as by adding one step to those that were rounded down.",
            PValueWarning,
        )


def _read_prevalent(cohort: TableLike, y: Any, sample_weight: Any) -> ParsedCohort:
    reason = "It shortens the forward times, and this test cannot allow for that."
    rows = parse_with_gaps(cohort, y, sample_weight, if_truncated=reason)
    rows.refuse_windows("This test cannot allow for that.")
    return mark_incident(rows, read_zero_entries(rows, ObservationModel(conditional=False)))
