"""Survival from the time between recruitment and exit."""

from recsurv.estimators.kernel.recurrence import RecurrenceSurvival


class ForwardRecurrenceSurvival(RecurrenceSurvival):
    """The lifetime distribution from follow-up of prevalent cases, with no onset dates.

    If onsets occur at a constant rate, the time from recruitment to exit has density
    g(t) = S(t) / mean, so S = g / g(0). The fit reads the columns `forward` and `event`, and
    `predict` gives S, the chance of surviving a time t from onset.

    The estimator of Zhang, Asgharian and Wolfson (2002) is ``bandwidth="devroye",
    boundary="reflect"`` (or ``"transform"``), ``monotone=False, end_correction=False``.

    Parameters
    ----------
    bandwidth : float or {"auto", "cv", "devroye", "plugin", "scott", "silverman"}, default="auto"
        The h in K((t - x) / h) / h, or a rule. "devroye" is the paper's.
    kernel : {"gaussian", "epanechnikov", "biweight", "box"}, default="gaussian"
    boundary : {"auto", "reflect", "transform", "linear", "none"}, default="auto"
        How g is estimated at 0. "auto" is a local log-linear likelihood fit. The others are kernel
        smooths: reflected, transformed (Zhang, Karunamuni and Jones), with Jones's linear
        kernel, or uncorrected.
    monotone : bool, default=True
        Replace g by the nearest curve that never rises, which makes S a proper survival curve.
    end_correction : bool, default=True
        Treat the end of follow-up as a boundary. Without this the curve falls to half its true
        value there.
    slope : float, optional
        A known S'(0), at most 0, for `boundary` "auto" or "transform". By default it is estimated.
    A : float, default=1.0
        The constant, above 1/3, in the transform y + d y^2 + A d^2 y^3.
    rounding : {"auto", "down", "nearest", "up", "none"}, default="auto"
        How times that are all multiples of one step, such as whole months, were rounded. Each
        is spread over its cell. "auto" judges by the number of zeros, and leaves the
        times as they are unless `boundary` is "auto".
    tail : {"exponential", "gill", "efron"}, default="exponential"
        The curve past the end of follow-up: falling so as to keep the mean, level, or 0.

    Attributes
    ----------
    bandwidth_ : float
    rounding_ : str
        The rounding that the fit allowed for; "intervals" if the cohort gave the cells itself.
    mean_ : float
        1 / g(0), which needs no assumption about the tail.
    median_ : float
    n_features_in_ : int

    Examples
    --------
    >>> from scipy import stats
    >>> from recsurv.datasets import make_recurrence_times
    >>> cohort, truth = make_recurrence_times(5000, stats.gamma(3), follow_up=6, random_state=0)
    >>> model = ForwardRecurrenceSurvival().fit(cohort)
    >>> bool(abs(model.median_ - truth.median()) < 0.3)
    True
    """

    _duration = "forward"

    def __init__(
        self,
        *,
        bandwidth: float | str = "auto",
        kernel: str = "gaussian",
        boundary: str = "auto",
        monotone: bool = True,
        end_correction: bool = True,
        slope: float | None = None,
        A: float = 1.0,
        rounding: str = "auto",
        tail: str = "exponential",
    ) -> None:
        self.bandwidth = bandwidth
        self.kernel = kernel
        self.boundary = boundary
        self.monotone = monotone
        self.end_correction = end_correction
        self.slope = slope
        self.A = A
        self.rounding = rounding
        self.tail = tail
