"""Survival from the time between onset and a survey."""

from recsurv.estimators.kernel.recurrence import RecurrenceSurvival


class BackwardRecurrenceSurvival(RecurrenceSurvival):
    """The lifetime distribution from current durations, with no follow-up.

    If onsets occur at a constant rate, the time from onset to the survey has density
    g(t) = S(t) / mean, so S = g / g(0). The fit reads the column `backward` (or `entry`), and
    `predict` gives S, the chance that a spell lasts beyond t. A backward time is never censored,
    so event flags are not read, and `tail` has nothing to act on.

    Parameters
    ----------
    bandwidth, kernel, boundary, monotone, slope, A, rounding, tail
        As for `ForwardRecurrenceSurvival`. Survey answers are usually rounded; give `rounding`
        if you know how.

    Attributes
    ----------
    bandwidth_, rounding_, mean_, median_, n_features_in_
        As for `ForwardRecurrenceSurvival`.

    Examples
    --------
    >>> from scipy import stats
    >>> from recsurv.datasets import make_recurrence_times
    >>> cohort, truth = make_recurrence_times(5000, stats.expon(scale=6), random_state=0)
    >>> model = BackwardRecurrenceSurvival().fit(cohort["entry"])
    >>> bool(abs(model.predict([12])[0] - truth.sf(12)) < 0.03)
    True
    """

    _duration = "entry"

    def __init__(
        self,
        *,
        bandwidth: float | str = "auto",
        kernel: str = "gaussian",
        boundary: str = "auto",
        monotone: bool = True,
        slope: float | None = None,
        A: float = 1.0,
        rounding: str = "auto",
        tail: str = "exponential",
    ) -> None:
        self.bandwidth = bandwidth
        self.kernel = kernel
        self.boundary = boundary
        self.monotone = monotone
        self.slope = slope
        self.A = A
        self.rounding = rounding
        self.tail = tail
