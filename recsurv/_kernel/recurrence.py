"""The estimators of survival from forward and from backward recurrence times."""

import numpy as np

from recsurv._base import CurveEstimator
from recsurv._data.cohort import ParsedCohort
from recsurv._data.observation import ObservationModel
from recsurv._data.rounding import ROUNDINGS
from recsurv._data.rounding_detection import recurrence_rounding
from recsurv._data.sample import sort_and_merge
from recsurv._inference.fitter import FitResult, assumption_notes
from recsurv._kernel.boundary import BOUNDARIES
from recsurv._kernel.fitter import check_kernel_arguments
from recsurv._kernel.kernels import Kernel
from recsurv._kernel.local_likelihood import CensoringSurvival
from recsurv._kernel.recurrence_fitter import RecurrenceFitter
from recsurv._product_limit.risk_sets import warn_if_density_rises
from recsurv._product_limit.steps import censoring_survival
from recsurv._utils.arguments import check_choice, check_flag, check_number
from recsurv._utils.docstrings import documented
from recsurv._utils.warnings import ReliabilityWarning, warn

#: With fewer exits than this near 0, g(0) has a relative error of over 30%, and the fit warns.
_MIN_NEAR_ZERO = 10

_DOCS = {
    "shape": """
        $bandwidth
            "devroye" is the rule of Zhang, Asgharian and Wolfson.
        $kernel
        boundary : {"auto", "reflect", "transform", "linear", "none"}, default="auto"
            How g is estimated at 0. "auto" is a local log-linear likelihood fit. The others are
            kernel smooths: reflected, transformed (Zhang, Karunamuni and Jones), with Jones's
            linear kernel, or uncorrected.
        monotone : bool, default=True
            Whether to replace g by the nearest curve that never rises, which makes S a proper
            survival curve.
    """,
    "at_zero": """
        slope : float, optional
            A known S'(0), at most 0, for `boundary` "auto" or "transform". By default it is
            estimated.
        A : float, default=1.0
            The constant, above 1/3, in the transform y + d y^2 + A d^2 y^3.
        rounding : {"auto", "down", "nearest", "up", "none"}, default="auto"
            How times that are all multiples of one step, such as whole months, were rounded. Each
            is spread over its rounding interval. "auto" judges by the number of zeros, and leaves
            the times as they are unless `boundary` is "auto".
        tail : {"exponential", "gill", "efron"}, default="exponential"
            The curve past the end of any follow-up: falling so as to keep the mean, level, or 0.
    """,
    "attributes": """
        $bandwidth_
        rounding_ : str
            The rounding that the fit allowed for. It is "intervals" if the cohort gave those.
        mean_ : float
            The mean lifetime, 1 / g(0), which needs no assumption about the tail.
        median_ : float
            The median lifetime.
        $columns_in_
    """,
}


class RecurrenceSurvival(CurveEstimator):
    """What the forward and backward estimators share, which is all but the column they read."""

    #: A backward time is never censored, so that estimator has no such argument.
    end_correction = False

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

    def _check_arguments(self) -> None:
        check_kernel_arguments(self.bandwidth, self.kernel, self.tail)
        check_choice("boundary", self.boundary, BOUNDARIES)
        check_choice("rounding", self.rounding, ROUNDINGS)
        check_flag("monotone", self.monotone)
        check_flag("end_correction", self.end_correction)
        check_number("A", self.A, 1 / 3)
        if self.slope is not None:
            check_number("slope", self.slope, high=0, closed=True)
            if self.slope and self.boundary not in ("auto", "transform"):
                warn("`slope` is used only with `boundary` 'auto' or 'transform'.", UserWarning)

    def _fit(self, cohort: ParsedCohort) -> FitResult:
        cohort.refuse_if_empty(needs_events=True)
        sample = sort_and_merge(cohort)
        if sample.time[0] == sample.time[-1]:
            raise ValueError(
                f"All times are equal ({sample.time[0]:g}): one sample value says nothing of "
                "the shape of a survival curve."
            )
        rounding = recurrence_rounding(sample, self.rounding, cohort.resolution)
        unround = rounding.direction != "none" and (
            self.rounding != "auto" or self.boundary == "auto"
        )
        times, levels = censoring_survival(sample)
        fitter = RecurrenceFitter(
            sample=sample,
            observation=ObservationModel(conditional=False, rounding=rounding),
            tail=self.tail,
            kernel=Kernel(self.kernel),
            boundary=self.boundary,
            monotone=bool(self.monotone),
            end_correction=bool(self.end_correction),
            slope=None if self.slope is None else float(self.slope),
            cubic=float(self.A),
            censoring=CensoringSurvival(times[levels > 0], levels[levels > 0]),
            unround=unround,
        )
        steps = fitter.steps()
        fitter = fitter.with_chosen_bandwidth(self.bandwidth, steps)
        curves = fitter.curves_from(steps)
        _check_density_at_zero(fitter, curves.mean().item())
        warn_if_density_rises(fitter.jumps(steps), sample.effective_size)

        self.bandwidth_ = fitter.bandwidth
        self.rounding_ = (
            "intervals" if cohort.resolution else rounding.direction if unround else "none"
        )
        notes = fitter.bandwidth_note(self.bandwidth)
        if (
            unround and rounding.step > fitter.bandwidth / 20
        ):  # a finer step changes nothing visible
            notes["rounding"] = (rounding.step, self.rounding_)
        return FitResult(
            fitter, curves, notes | assumption_notes(sample, sampling="constant onset rate")
        )


def _check_density_at_zero(fitter: RecurrenceFitter, mean: float) -> None:
    """Count the exits within a kernel's standard deviation of 0, or nearer in a large sample.

    The narrower window catches a gap at 0 under a wide kernel, as when short durations are missed.
    """
    if not np.isfinite(mean):
        raise ValueError(
            f"No observation lies near zero at a bandwidth of {fitter.bandwidth:g}, so g(0) is 0 "
            "and S = g / g(0) does not exist. Use a larger `bandwidth`, and check that these are "
            "recurrence times."
        )
    sample, spacing = fitter.sample, fitter.observation.rounding.spacing
    plenty = 2.5 * _MIN_NEAR_ZERO * mean / sample.effective_size
    width = min(fitter.bandwidth * fitter.kernel.deviation, max(plenty, 1.01 * spacing))
    near = sample.event & (fitter.place(sample.time) <= width)
    number = sample.take(near).effective_size if near.any() else 0
    if number < _MIN_NEAR_ZERO - 1e-6:
        warn(
            f"Too few observations lie near zero to trust g(0): {number:.0f} within {width:.3g} "
            "of it. The whole survival curve is divided by g(0), and the mean is 1 / g(0). Check "
            "that short durations were recorded, or use a larger `bandwidth`.",
            ReliabilityWarning,
        )


@documented(**_DOCS)
class ForwardRecurrenceSurvival(RecurrenceSurvival):
    """The lifetime distribution from follow-up of prevalent cases, with no onset dates.

    If onsets occur at a constant rate, the time from recruitment to exit has density
    g(t) = S(t) / mean, so S = g / g(0). Censoring must be independent of that time. The fit reads
    the columns `forward` and `event`, and `predict` gives S, the probability of surviving a time
    t from onset.

    The estimator of Zhang, Asgharian and Wolfson is ``bandwidth="devroye", boundary="reflect"``
    (or ``"transform"``), ``monotone=False, end_correction=False``.

    Parameters
    ----------
    $shape
    end_correction : bool, default=True
        Whether to treat the end of follow-up as a boundary. Without this, the curve falls to half
        its true value there.
    $at_zero

    Attributes
    ----------
    $attributes

    See Also
    --------
    BackwardRecurrenceSurvival : The same from durations so far, with no follow-up.
    SplineSurvival : Use forward times together with any onsets that are known.

    References
    ----------
    $zhang

    Examples
    --------
    >>> from scipy import stats
    >>> from recsurv import ForwardRecurrenceSurvival
    >>> from recsurv.datasets import make_recurrence_times
    >>> cohort, truth = make_recurrence_times(5000, stats.gamma(3), follow_up=6, random_state=0)
    >>> model = ForwardRecurrenceSurvival().fit(cohort[["forward", "event"]])
    >>> print(f"{model.median_:.1f}, truly {truth.median():.1f}")
    2.5, truly 2.7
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
        super().__init__(
            bandwidth=bandwidth,
            kernel=kernel,
            boundary=boundary,
            monotone=monotone,
            slope=slope,
            A=A,
            rounding=rounding,
            tail=tail,
        )
        self.end_correction = end_correction


@documented(**_DOCS)
class BackwardRecurrenceSurvival(RecurrenceSurvival):
    """The lifetime distribution from current durations, with no follow-up.

    If onsets occur at a constant rate, the time from onset to the survey has density
    g(t) = S(t) / mean, so S = g / g(0). The fit reads the column `backward` (or `entry`), and
    `predict` gives S, the probability that a spell lasts beyond t. A backward time is never
    censored, so event flags are not read. Survey answers are usually rounded; give `rounding` if
    you know how.

    Parameters
    ----------
    $shape
    $at_zero

    Attributes
    ----------
    $attributes

    See Also
    --------
    ForwardRecurrenceSurvival : The same from follow-up, with no onset dates.
    AcceleratedFailureTime : Current durations with covariates.

    References
    ----------
    $zhang

    Examples
    --------
    >>> from scipy import stats
    >>> from recsurv import BackwardRecurrenceSurvival
    >>> from recsurv.datasets import make_recurrence_times
    >>> cohort, truth = make_recurrence_times(5000, stats.expon(scale=6), random_state=0)
    >>> model = BackwardRecurrenceSurvival().fit(cohort["entry"])
    >>> print(f"{model.predict(12)[0]:.2f}, truly {truth.sf(12):.2f}")
    0.14, truly 0.14
    """

    _duration = "entry"
