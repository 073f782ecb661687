"""Turnbull's estimator."""

from recsurv.cohort.checks import RowChecks
from recsurv.estimators.npmle.interval_base import IntervalEstimator
from recsurv.numerics.npmle.rows import DatedRecords


class Turnbull(IntervalEstimator):
    """The nonparametric maximum likelihood curve for interval-censored and truncated lifetimes.

    Rows may be exact, or left-, right- or interval-censored, with intervals (lower, upper]. A row
    is in the sample only if entry < T <= max_time. Truncation and the times of observation must be
    independent of the lifetime. With exact and right-censored rows the curve is Kaplan-Meier's.

    The data place each mass within an interval, and no more closely. `predict` gives the survival
    with every step at its interval's upper end, so quantiles and means are the largest that fit.
    `survival_bounds` gives the range, and the bootstrap's limits allow for it.

    Parameters
    ----------
    start : float, optional
        Estimate P(T > t | T > start), which gets past an early collapse.
    tol : float, default=1e-8
        The fit stops once no mass's gradient is above this, relative to its expected subjects.
        Without truncation the log-likelihood is then within n times `tol` of its maximum.
    max_iter : int, default=500
    tail : {"gill", "efron", "exponential"}, default="gill"
        The curve past a censored last time: level, 0, or falling at its average hazard so far.

    Attributes
    ----------
    intervals_ : ndarray of shape (n_steps, 2)
        The ends of each interval that holds mass; equal for a point, and infinite for mass that is
        left past the end of the data. The curve is unique everywhere but inside them.
    masses_ : ndarray of shape (n_steps,)
    log_likelihood_ : float
        Where there is no maximum, the limit that the likelihood rises to.
    converged_ : bool
    n_iter_ : int
    mean_, median_ : float
    n_features_in_ : int

    Examples
    --------
    >>> cohort = {"time_lower": [1, 3, 5], "time_upper": [2, 4, 6], "entry": [0, 0, 2.5]}
    >>> model = Turnbull().fit(cohort)
    >>> model.intervals_.tolist(), model.masses_.round(3).tolist()
    ([[1.0, 2.0], [3.0, 4.0], [5.0, 6.0]], [0.5, 0.25, 0.25])
    >>> model.survival_bounds([2.5, 3.5]).round(3)
       time  lower  upper
    0   2.5   0.50    0.5
    1   3.5   0.25    0.5
    """

    def __init__(
        self,
        *,
        start: float | None = None,
        tol: float = 1e-8,
        max_iter: int = 500,
        tail: str = "gill",
    ) -> None:
        self.start = start
        self.tol = tol
        self.max_iter = max_iter
        self.tail = tail

    def _refuse_onsets(self, rows: DatedRecords, checks: RowChecks, *, fitting: bool) -> None:
        checks.reject(
            rows.vague,
            "The onset or the `entry` is known only to an interval",
            "Turnbull needs each to be exact. Use DoublyCensoredNPMLE or SplineSurvival.",
        )
