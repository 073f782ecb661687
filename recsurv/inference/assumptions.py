"""Tests of the two assumptions that a cross-section leans on most."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from recsurv._arguments import check_choice
from recsurv._typing import BoolArray, FloatArray, TableLike
from recsurv._warnings import DataWarning, ReliabilityWarning, warn
from recsurv.cohort import tables
from recsurv.cohort.checks import RowChecks, name_rows
from recsurv.cohort.follow_up import FollowUp, read_follow_up
from recsurv.inference.logrank import LogRankResult, logrank_test
from recsurv.intake import zeros_pile_up
from recsurv.numerics.product_limit import product_limit
from recsurv.numerics.rounding import find_grain
from recsurv.numerics.sample import Sample, canonical
from recsurv.numerics.stationarity import TIES, RecurrencePairs
from recsurv.plotting.recurrence import draw_quantiles, draw_survival

_LEVEL_OF_A_WARNING = 0.001
_FEWEST_FOR_NORMALITY = 30


@dataclass(frozen=True, eq=False)
class StationarityResult:
    """The result of `stationarity_test`.

    Attributes
    ----------
    statistic : float
        `w` over its standard error. It is negative if backward times are too short, as under a
        rising onset rate, and positive under a falling one.
    pvalue : float
        Two-sided, from the normal law.
    w, std_error : float
        Addona and Wolfson's W: the share of pairs in which the backward time is seen to be the
        longer, less the share in which the forward time is.
    subjects : float
        The number used.
    ties : str
        How ties with a censored forward time were counted.
    backward_curve, forward_curve : ndarray of shape (2, n_times)
        Times, and the share that outlasts each: for the forward times, by Kaplan-Meier.
    """

    statistic: float
    pvalue: float
    w: float
    std_error: float
    subjects: float
    ties: str
    backward_curve: FloatArray = field(repr=False)
    forward_curve: FloatArray = field(repr=False)

    def plot(self, ax: Any = None, *, kind: str = "survival", **style: Any) -> Any:
        """Draw backward against forward times, and return the matplotlib axes.

        Parameters
        ----------
        ax : matplotlib Axes, optional
        kind : {"survival", "quantiles"}, default="survival"
            The two survival curves, which coincide under a constant onset rate; or the quantiles
            of one against the other's, which then follow the diagonal.
        **style
            Passed to `Axes.plot`.
        """
        check_choice("kind", kind, ("survival", "quantiles"))
        draw = draw_survival if kind == "survival" else draw_quantiles
        ax = draw(ax, self.backward_curve, self.forward_curve, style)
        ax.set_title(ax.get_title() or f"Test of stationarity: p = {self.pvalue:.2g}")
        return ax


def stationarity_test(
    cohort: TableLike, *, ties: str = "auto", y: Any = None, sample_weight: Any = None
) -> StationarityResult:
    """Test whether onsets came at a constant rate (Addona and Wolfson 2006).

    If they did, backward and forward times share one law. The test ranks the one against the
    other, allowing for censoring and for their dependence within a subject. It also rejects if
    lifetimes have changed over time, if onsets are misreported, or if the two times were rounded
    in different directions.

    Parameters
    ----------
    cohort : cohort or array-like
        Prevalent cases with two of `entry`, `forward` and `time`. Incident cases, and rows with no
        onset or no follow-up, are left out with a warning.
    ties : {"auto", "published", "rounded", "discrete"}, default="auto"
        A backward time may tie with a censored forward time. The "published" statistic ignores
        such pairs, and is biased if there are many. "rounded" corrects that where continuous times
        were rounded, and "discrete" where a censored subject outlived its whole period. "auto" is
        "published", unless "rounded" differs from it by over a fifth of a standard error.
    y, sample_weight : array-like, optional
        Event flags and frequencies, as for `fit`.

    Returns
    -------
    StationarityResult

    Examples
    --------
    >>> cohort, truth = datasets.make_recurrence_times(500, follow_up=4, random_state=0)
    >>> stationarity_test(cohort).pvalue > 0.05
    True
    """
    check_choice("ties", ties, TIES)
    read = _read_prevalent(cohort, y, sample_weight)
    whole = ~np.isnan(read.entry + read.forward)
    used = _leave_out(read, ~whole, "have no onset or no follow-up") & whole
    if not used.any():
        raise ValueError(
            "The test needs prevalent cases with both a backward and a forward time: give two of "
            "`entry`, `forward` and `time`."
        )
    weight, count = read.sampling_weight[used], read.frequency[used]
    pairs = RecurrencePairs(read.entry[used], read.forward[used], read.event[used], weight, count)
    found, subjects = pairs.compare(ties), float(pairs.count.sum())
    if not found.std_error > 0:
        raise ValueError(
            "The backward and forward times rank alike for every subject, so the statistic has no "
            "variance. There are too few subjects, or the two kinds of time do not overlap."
        )
    if subjects < _FEWEST_FOR_NORMALITY:
        warn(f"With {subjects:g} subjects the p-value is rough, and too small.", ReliabilityWarning)
    backward, forward = _samples(pairs)
    _warn_if_rounded_apart(backward, forward)
    pvalue = float(2 * stats.norm.sf(abs(found.standardised)))
    curves = map(_survival_curve, (backward, forward))
    return StationarityResult(
        found.standardised, pvalue, found.excess, found.std_error, subjects, found.ties, *curves
    )


def missing_onset_test(
    cohort: TableLike,
    weights: str = "logrank",
    *,
    p: float | None = None,
    q: float | None = None,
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
    cohort : cohort or array-like
        Prevalent cases with a `forward` time, and `entry` missing where the onset is unknown.
        Incident cases, and rows with no follow-up, are left out with a warning.
    weights, p, q, y, sample_weight
        As for `logrank_test`.

    Returns
    -------
    LogRankResult
        Its groups are "onset missing" and "onset recorded". A positive `score` for the first means
        that those subjects exit sooner.

    Examples
    --------
    >>> cohort = {"entry": [1, 2, 3, None, None, None], "forward": [1, 2, 3, 4, 5, 6]}
    >>> result = missing_onset_test(cohort)
    >>> result.groups, round(result.pvalue, 3)
    (['onset missing', 'onset recorded'], 0.025)
    """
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
    columns = {
        "time": read.forward,
        "event": read.event,
        "frequency": read.frequency,
        "sampling_weight": read.sampling_weight,
    }
    # Rows that are left out stay in place with no weight, so that messages name the right ones.
    table = pd.DataFrame(columns, read.index).fillna(0).assign(frequency=read.frequency * used)
    groups = np.where(np.isnan(read.entry), "onset missing", "onset recorded")
    return logrank_test(table, groups, weights, p=p, q=q)


def warn_if_not_stationary(rows: Sample) -> None:
    """Test the prevalent rows, if all are exact; leaving some out could upset the symmetry.

    Rounding may move one time a step from the other, so the test must reject whichever way it did.
    """
    rows = rows.take(rows.counted & ~rows.incident)
    if rows.size < _FEWEST_FOR_NORMALITY or not rows.exact.all():
        return
    pairs = RecurrencePairs(rows.entry, rows.time - rows.entry, rows.event, rows.weight, rows.count)
    step = find_grain(_samples(pairs)[0]).step
    shifted = (replace(pairs, backward=pairs.backward + shift) for shift in {-step, step})
    found = np.array([each.compare().standardised for each in shifted])
    critical = stats.norm.isf(_LEVEL_OF_A_WARNING / 2)
    if found.min() > critical or found.max() < -critical:
        warn(
            f"Backward times are too {'long' if found[0] > 0 else 'short'} beside the forward "
            "times for a constant onset rate, so this curve is biased; see `stationarity_test`. "
            "KaplanMeier, and SplineSurvival with `sampling='conditional'`, do not assume one.",
            ReliabilityWarning,
        )


def _read_prevalent(cohort: TableLike, y: Any, sample_weight: Any) -> FollowUp:
    read = read_follow_up(tables.as_frame(cohort), y, sample_weight)
    RowChecks(read.index).reject(
        read.truncated,
        "There is right truncation (`max_time`, `cutoff`)",
        "It shortens the forward times, and this test cannot allow for that.",
    )
    if read.marked or not (zero := (read.entry == 0) & (read.weight > 0)).any():
        return read
    rows = Sample(read.forward, read.event, read.entry, zero, read.sampling_weight, read.frequency)
    piled = zeros_pile_up(rows, zero, (read.entry > 0) & rows.counted, read.index)
    return replace(read, incident=zero & piled)


def _leave_out(read: FollowUp, lacking: BoolArray, reason: str) -> BoolArray:
    """The prevalent rows with any weight. A warning names the others, and those `lacking`."""
    counted = read.weight > 0
    for rows, why in ((read.incident, "are incident"), (lacking & ~read.incident, reason)):
        if (rows & counted).any() and not rows[counted].all():
            named = name_rows(rows & counted, read.index)
            warn(f"The test leaves out the cases that {why}: {named}.", DataWarning)
    return counted & ~read.incident


def _samples(pairs: RecurrencePairs) -> tuple[Sample, Sample]:
    """The backward and the forward times, each as an incident sample."""
    everyone, zero = np.ones(pairs.event.size, dtype=bool), np.zeros(pairs.event.size)
    backward = Sample(pairs.backward, everyone, zero, everyone, pairs.weight, pairs.count)
    forward = replace(backward, time=np.maximum(pairs.forward, 0), event=pairs.event)
    return canonical(backward), canonical(forward)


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
            ReliabilityWarning,
        )
