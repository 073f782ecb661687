"""The results of hypothesis tests."""

from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from recsurv._report.plots.curves import draw_quantiles, draw_survival
from recsurv._utils.docstrings import documented
from recsurv._utils.typing import FloatArray
from recsurv._utils.validation import check_choice


@dataclass(frozen=True, eq=False)
class LogRankResult:
    """The result of a log-rank test.

    `logrank_test` and `missing_onset_test` return one.

    Parameters
    ----------
    statistic, pvalue : float
        The chi-square statistic, and the probability of one as large if all hazards are equal.
    df : int
        The degrees of freedom.
    weights : str
        The name of the weighting of event times.
    groups : list
        The labels of the groups, in the order of the arrays below.
    subjects, observed, expected : ndarray of shape (n_groups,)
        The subjects used, their events, and the events that equal hazards would give. Events
        count by their sampling weight, scaled to a mean of 1.
    score : ndarray of shape (n_groups,)
        The weighted sum of observed minus expected events. It is positive for a higher hazard.
    covariance : ndarray of shape (n_groups, n_groups)
        The covariance of the scores.
    method : {"chi-square", "F", "permutation"}
        Where the p-value comes from. It is the F distribution under a survey design.

    See Also
    --------
    logrank_test : Test whether groups have the same hazard.

    Examples
    --------
    >>> from recsurv import logrank_test
    >>> logrank_test([1, 2, 3, 4], list("AABB"), method="permutation").to_frame().round(2)
       subjects  observed  expected  score
    A         2       2.0      0.83   1.17
    B         2       2.0      3.17  -1.17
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
    method: str = "chi-square"

    def to_frame(self) -> pd.DataFrame:
        """Convert the counts to a table.

        Returns
        -------
        DataFrame
            A row for each group, with `subjects`, `observed`, `expected` and `score`.
        """
        names = ("subjects", "observed", "expected", "score")
        return pd.DataFrame({name: getattr(self, name) for name in names}, pd.Index(self.groups))


@documented()
@dataclass(frozen=True, eq=False)
class StationarityResult:
    """The result of a test for a constant onset rate.

    `stationarity_test` returns one.

    Parameters
    ----------
    statistic : float
        The ratio of `w` to its standard error. It is negative if backward times are too short,
        as under a rising onset rate, and positive under a falling one.
    pvalue : float
        The two-sided p-value, from the normal distribution, or under a survey design Student's t.
    w, std_error : float
        Addona and Wolfson's W with its standard error. W is the proportion of pairs in which the
        backward time is seen to be the longer, minus the proportion in which the forward time is.
    subjects : float
        The number of subjects used.
    ties : str
        How ties with a censored forward time were counted.
    backward_curve, forward_curve : ndarray of shape (2, n_times)
        Times, and the proportion that outlasts each. That of the forward times is Kaplan-Meier's.

    See Also
    --------
    stationarity_test : Test whether onsets came at a constant rate.

    Examples
    --------
    >>> from recsurv import stationarity_test
    >>> from recsurv.datasets import make_recurrence_times
    >>> result = stationarity_test(make_recurrence_times(200, random_state=0).cohort)
    >>> result.subjects, result.ties
    (200.0, 'published')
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
        """Draw the backward times against the forward times.

        Parameters
        ----------
        $ax
        kind : {"survival", "quantiles"}, default="survival"
            The two survival curves, which coincide under a constant onset rate; or the quantiles
            of one against the other's, which then follow the diagonal.
        $style

        $returns_axes
        """
        check_choice("kind", kind, ("survival", "quantiles"))
        draw = draw_survival if kind == "survival" else draw_quantiles
        ax = draw(ax, self.backward_curve, self.forward_curve, style)
        ax.set_title(ax.get_title() or f"Test of stationarity: p = {self.pvalue:.2g}")
        return ax


@dataclass(frozen=True)
class IndependenceResult:
    """The result of a test that entry and lifetime are independent.

    `independence_test` returns one.

    Parameters
    ----------
    statistic : float
        The ratio of `tau` to its standard error.
    pvalue : float
        The two-sided p-value, from the normal distribution, or under a survey design Student's t.
    tau, std_error : float
        Kendall's tau over the pairs that can be compared, with its standard error. It is positive
        if those who enter later live longer. A tie in entry or between two events counts as 0.
    subjects : float
        The number of subjects used.

    See Also
    --------
    independence_test : Test whether entry and lifetime are independent.

    Examples
    --------
    >>> from recsurv import independence_test
    >>> from recsurv.datasets import make_recurrence_times
    >>> independence_test(make_recurrence_times(200, random_state=0).cohort).subjects
    200.0
    """

    statistic: float
    pvalue: float
    tau: float
    std_error: float
    subjects: float


@dataclass(frozen=True)
class GoodnessOfFitResult:
    """The result of a test that a parametric model fits its rows.

    `goodness_of_fit_test` returns one.

    Parameters
    ----------
    statistic : float
        Anderson and Darling's distance between the rows and the model, summed over the kinds of
        duration that the rows have.
    pvalue : float
        The probability of one as large if the model is right, allowing for its being fitted.
    subjects : float
        The number of subjects used.

    See Also
    --------
    goodness_of_fit_test : Test whether a parametric model fits.

    Examples
    --------
    >>> from recsurv import ParametricSurvival, goodness_of_fit_test
    >>> times = range(1, 41)
    >>> goodness_of_fit_test(ParametricSurvival().fit(times), times).subjects
    40.0
    """

    statistic: float
    pvalue: float
    subjects: float
