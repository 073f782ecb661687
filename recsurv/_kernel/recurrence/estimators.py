"""The estimators of survival from forward and from backward recurrence times."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from recsurv._base.estimator import (
    CurveEstimator,
    assumption_notes,
    growth_note,
    heaping_notes,
    start_note,
)
from recsurv._curves.base import KnottedCurves
from recsurv._curves.estimands import NEGLIGIBLE_TAIL_MASS
from recsurv._intervals.fitter import FitResult
from recsurv._kernel.boundary import TEXTBOOK_BOUNDARIES
from recsurv._kernel.fitter import check_kernel_arguments
from recsurv._kernel.kernels import Kernel
from recsurv._kernel.recurrence.checks import (
    check_density_at_zero,
    check_growth,
    warn_if_guess_matters,
    warn_of_misfit,
)
from recsurv._kernel.recurrence.fitter import CensoringSurvival, RecurrenceFitter, rows_after
from recsurv._kernel.recurrence.grenander import GrenanderFitter
from recsurv._kernel.recurrence.selection import refuse_unsampled
from recsurv._kernel.recurrence.smoothed_jumps import SmoothedJumpsFitter
from recsurv._kernel.recurrence.start_fitter import SplineStartFitter
from recsurv._observation.heaping import read_steps
from recsurv._observation.model import (
    TWO_ONSET_RATES,
    EntryDistribution,
    ObservationModel,
    read_growth,
    refuse_absurd,
    refuse_implausible,
)
from recsurv._observation.rounding import ROUNDINGS, Rounding, recurrence_rounding
from recsurv._product_limit.steps import (
    ProductLimit,
    censoring_survival,
    product_limit,
    sample_jumps,
)
from recsurv._sample.rows import ParsedCohort
from recsurv._sample.sample import Sample, sort_and_merge
from recsurv._utils.docstrings import documented
from recsurv._utils.typing import Distribution
from recsurv._utils.validation import check_choice, check_flag, check_number, read_threshold, warn
from recsurv.exceptions import DelayedEntryWarning, UnusedArgumentWarning

_DOCS = {
    "shape": """
        $bandwidth
            "devroye" is the rule of Zhang, Asgharian and Wolfson.
        $kernel
        boundary : str, default="auto"
            How g is estimated, which matters most at 0. "auto" starts from a Bayesian spline for
            the log hazard, and corrects that by a kernel, which has the `bandwidth` at 0 and widens
            into the tail. "log-linear" is a local likelihood fit with no start. "reflect",
            "transform" (Zhang, Karunamuni and Jones), "linear" (Jones) and "none" are kernel
            smooths with that correction at 0. "grenander" is the monotone maximum likelihood
            estimate, a step curve with no bandwidth. It is inconsistent at 0, so it needs rounded
            times or `start`.
        monotone : bool, default=True
            Whether to replace g by the nearest curve that never rises, which makes S a proper
            survival curve.
    """,
    "at_zero": """
        slope : float, optional
            A known S'(0), at most 0, for `boundary` "log-linear" or "transform". With it, "auto"
            is "log-linear".
        A : float, default=1.0
            The constant, above 1/3, in the transform y + d y^2 + A d^2 y^3.
        rounding : {"auto", "down", "nearest", "up", "none"}, default="auto"
            How times that are all multiples of one step, such as whole months, were rounded. Each
            is spread over its rounding interval. "auto" judges by the number of zeros, and warns if
            that guess matters. It leaves the times as they are for the four kernel smooths. A
            rounding that was declared in `as_cohort` comes first.
        heaping : sequence of float, optional
            Steps, such as (6, 12), to the nearest of which some of the times were rounded. The
            probability of each, which may grow with the time, is fitted with the curve.
        onset_growth : float, default=0
            The known r, per unit of time, in an onset rate that follows exp(r x calendar time). It
            is log(2) over the doubling time, and negative for a decline. These times cannot
            identify it: if it is in doubt, use `sensitivity`.
        start : float, optional
            Estimate P(T > t | T > start), which is g(t) / g(start), and leave out the shorter
            times. It needs no guess at g(0), so use it if the first days are unreliable, or if
            the data leave the curve open there. "grenander" keeps shorter times that are exact,
            since it is consistent only inside their range.
        tail : {"exponential", "gill", "efron"}, default="exponential"
            The curve past the end of the data: falling so as to keep the mean, level, or 0.
    """,
    "attributes": """
        $bandwidth_
        rounding_ : str
            The rounding that the fit allowed for. It is "intervals" if the cohort gave those.
        $heaping_
        $onset_growth_
        mean_ : float
            The mean lifetime, of those who outlast any `start`. At a constant onset rate, and
            with no `max_entry`, it is known whatever the tail: without `start`, it is 1 / g(0).
        median_ : float
            The median lifetime.
        $columns_in_
    """,
}


class RecurrenceSurvival(CurveEstimator):
    """What the forward and backward estimators share, which is all but the column they read."""

    # Each estimator has just one of these as an argument.
    end_correction = True
    entry_distribution: Distribution = None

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
        heaping: Sequence[float] | None = None,
        onset_growth: float = 0.0,
        start: float | None = None,
        tail: str = "exponential",
    ) -> None:
        self.bandwidth = bandwidth
        self.kernel = kernel
        self.boundary = boundary
        self.monotone = monotone
        self.slope = slope
        self.A = A
        self.rounding = rounding
        self.heaping = heaping
        self.onset_growth = onset_growth
        self.start = start
        self.tail = tail

    @property
    def _steps(self) -> bool:  # type: ignore[override]
        return self.boundary == "grenander"

    @property
    def _has_spline_start(self) -> bool:
        """The start can use neither a known slope nor an end that is left uncorrected."""
        return self.boundary == "auto" and self.slope is None and bool(self.end_correction)

    def _check_arguments(self) -> None:
        check_kernel_arguments(self.bandwidth, self.kernel, self.tail)
        boundaries = ("auto", "log-linear", *TEXTBOOK_BOUNDARIES, "grenander")
        check_choice("boundary", self.boundary, boundaries)
        read_threshold("start", self.start)
        if self._steps and self.bandwidth != "auto":
            warn("`bandwidth` is not used with `boundary='grenander'`.", UnusedArgumentWarning)
        check_choice("rounding", self.rounding, ROUNDINGS)
        check_flag("monotone", self.monotone)
        check_flag("end_correction", self.end_correction)
        check_number("A", self.A, 1 / 3)
        if read_growth(self.onset_growth, can_estimate=False) and self.slope is not None:
            raise ValueError(
                "`slope` holds for a constant onset rate, and not with `onset_growth`."
            )
        if self.slope is not None:
            check_number("slope", self.slope, high=0, closed=True)
            if self.slope and self.boundary not in ("auto", "log-linear", "transform"):
                warn(
                    "`slope` is used only with `boundary` 'auto', 'log-linear' or 'transform'.",
                    UnusedArgumentWarning,
                )
        if read_steps(self.heaping).size:
            self._require_default_method("`heaping`")
        if EntryDistribution.of(self.entry_distribution).known is not None:
            self._require_default_method("`entry_distribution`")
            if self.onset_growth:
                raise ValueError(TWO_ONSET_RATES)

    def _require_default_method(self, what: str) -> None:
        if not self._has_spline_start:
            raise ValueError(
                f"{what} needs the default method: leave `boundary`, `slope` and any "
                "`end_correction` at their defaults."
            )

    def _check_windows(self, cohort: ParsedCohort) -> None:
        """Every method can begin at one `min_entry`, but only the default can do more."""
        if self._duration == "forward":
            cohort.refuse_windows("ForwardRecurrenceSurvival cannot allow for that.")
        low, high = (own[cohort.has_weight] for own in cohort.window)
        if np.ptp(low) or np.isfinite(high).any():
            self._require_default_method("A `max_entry`, or a `min_entry` that varies,")
        first = max(low.min(), EntryDistribution.of(self.entry_distribution).low)
        if first > read_threshold("start", self.start):
            warn(
                f"No backward time under {first:g} could be sampled (`min_entry`, "
                "`entry_distribution`), so this curve is conditional on lasting that long: it is "
                f"S(t) / S({first:g}). To accept that, set `start={first:g}`. ParametricSurvival "
                "can extrapolate a family back to 0.",
                DelayedEntryWarning,
            )

    def _fit(self, cohort: ParsedCohort) -> FitResult:
        cohort.refuse_if_empty(needs_events=False)
        if self._duration == "entry" and not cohort.event[cohort.has_weight].any():
            raise ValueError(
                "Every backward time is at its `top_code`, so there is nothing to fit."
            )
        cohort.refuse_if_empty(needs_events=True)
        self._check_windows(cohort)
        sample, growth = sort_and_merge(cohort), float(self.onset_growth)
        refuse_implausible(growth, sample.time[-1:] * (self._duration == "entry"), sample.time[-1:])
        if growth:
            refuse_absurd(sample.time, sample.count)
        heaps = read_steps(self.heaping)
        rounding = recurrence_rounding(sample, self.rounding, cohort.resolution, heaps)

        fitter, steps = self._fitter(sample, rounding)
        if fitter.is_selected:
            ends = fitter.rounding.intervals_of(cohort)
            refuse_unsampled(cohort, fitter.known_onsets, *ends, heaps)
        self.heaping_ = None
        if heaps.size and isinstance(fitter, SplineStartFitter):
            fitter, self.heaping_ = fitter.with_fitted_heaping(heaps)
        if not self._steps:
            fitter = fitter.with_chosen_bandwidth(self.bandwidth, steps)
        curves = fitter.own_curves(steps)

        def refit(other: Rounding) -> KnottedCurves:
            rival, own_steps = self._fitter(sample, other)
            return rival.with_bandwidth(fitter.bandwidth).own_curves(own_steps)

        jumps = sample_jumps(fitter.sample, steps)
        mean = (curves.restricted_mean(curves.knots[-1:]) if growth else curves.mean()).item()
        check_growth(fitter, jumps, mean)
        check_density_at_zero(fitter, curves, mean)
        if fitter.unround and self.rounding == "auto" and not cohort.resolution:
            warn_if_guess_matters(fitter, curves, refit)
        warn_of_misfit(fitter, jumps, sample)

        self.bandwidth_, self.onset_growth_ = fitter.bandwidth, growth
        self.rounding_ = "intervals" if cohort.resolution else fitter.rounding.direction
        notes = {} if self._steps else fitter.bandwidth_note(self.bandwidth)
        notes |= start_note(fitter.start)
        if left_earlier := sample.size - fitter.sample.size:
            notes["left earlier"] = (left_earlier, "subjects not used")
        if fitter.rounding.step > fitter.bandwidth / 20:  # no finer step is visible
            notes["rounding"] = (rounding.step, self.rounding_)
        notes |= heaping_notes(self.heaping_) | growth_note(growth)
        kinds = {"top-coded": ~sample.event & fitter.top_coded, "in a window": sample.windowed}
        notes |= {name: (sample.count[own].sum(), "") for name, own in kinds.items() if own.any()}
        notes |= assumption_notes(sample, sampling=fitter.observation.describe_sampling(sample))
        if growth and np.isinf(curves.data_end) and curves.values[0, -1] > NEGLIGIBLE_TAIL_MASS:
            curves = replace(curves, data_end=curves.end)
        return FitResult(fitter, curves, notes)

    def _fitter(self, sample: Sample, rounding: Rounding) -> tuple[RecurrenceFitter, ProductLimit]:
        """The method that the arguments name, on the rows that it uses; and their steps."""
        by_default = self.boundary not in TEXTBOOK_BOUNDARIES
        unround = rounding.direction != "none" and (self.rounding != "auto" or by_default)
        onsets = EntryDistribution.of(self.entry_distribution)
        start = origin = first = max(float(sample.window[0].min()), onsets.low)
        if (given := read_threshold("start", self.start)) > first:
            ends = (rounding if unround else Rounding()).intervals_of(sample)
            later, origin = rows_after(sample, *ends, start := given, read_steps(self.heaping))
            # Grenander's estimate from exact times is consistent only inside their range.
            whole = self._steps and not unround
            sample, origin = (sample, first) if whole else (later, max(origin, first))
        if sample.time[0] == sample.time[-1]:
            raise ValueError(
                f"All times{' after `start`' * bool(start)} are equal ({sample.time[0]:g}): one "
                "sample value says nothing of the shape of a survival curve."
            )
        steps = product_limit(sample, sample.count[np.newaxis])
        times, levels = censoring_survival(sample)
        onsets = replace(onsets, trend=0.0 - float(self.onset_growth))
        shared: dict[str, Any] = {
            "sample": sample,
            "observation": ObservationModel(conditional=False, entry=onsets, rounding=rounding),
            "forward": self._duration == "forward",
            "start": start,
            "origin": origin,
            "tail": self.tail,
            "kernel": Kernel(self.kernel),
            "monotone": bool(self.monotone),
            "censoring": CensoringSurvival(times[levels > 0], levels[levels > 0]),
            "unround": unround,
            "top_coded": self._duration == "entry" and not sample.event.all(),
        }
        if self._steps:
            return GrenanderFitter(**shared), steps
        if self._has_spline_start:
            return SplineStartFitter(**shared).with_median(steps), steps
        smoother = SmoothedJumpsFitter(
            boundary=self.boundary,
            end_correction=bool(self.end_correction),
            slope=None if self.slope is None else float(self.slope),
            cubic=float(self.A),
            **shared,
        )
        return smoother, steps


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
        its true value there, and `boundary="auto"` is "log-linear".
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
    2.6, truly 2.7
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
        heaping: Sequence[float] | None = None,
        onset_growth: float = 0.0,
        start: float | None = None,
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
            heaping=heaping,
            onset_growth=onset_growth,
            start=start,
            tail=tail,
        )
        self.end_correction = end_correction


@documented(**_DOCS)
class BackwardRecurrenceSurvival(RecurrenceSurvival):
    """The lifetime distribution from current durations, with no follow-up.

    If onsets occur at a constant rate, the time from onset to the survey has density
    g(t) = S(t) / mean, so S = g / g(0). The fit reads the column `backward` (or `entry`), and
    `predict` gives S, the probability that a spell lasts beyond t. Survey answers are usually
    rounded; give `rounding` if you know how.

    Declare a `top_code` or a window (`min_entry`, `max_entry`) in `as_cohort`. The data then end
    there, and after a `min_entry` above 0 the curve is conditional on lasting that long. Event
    flags can only mark a top code, and draw a warning.

    Parameters
    ----------
    $shape
    $at_zero
    entry_distribution : frozen scipy.stats distribution or rv_histogram, optional
        The known distribution of the time from onset to the survey, among all who had an onset,
        such as a histogram of a fleet's deliveries in each past year. It replaces the constant
        onset rate.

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
        heaping: Sequence[float] | None = None,
        onset_growth: float = 0.0,
        start: float | None = None,
        tail: str = "exponential",
        entry_distribution: Distribution = None,
    ) -> None:
        super().__init__(
            bandwidth=bandwidth,
            kernel=kernel,
            boundary=boundary,
            monotone=monotone,
            slope=slope,
            A=A,
            rounding=rounding,
            heaping=heaping,
            onset_growth=onset_growth,
            start=start,
            tail=tail,
        )
        self.entry_distribution = entry_distribution
