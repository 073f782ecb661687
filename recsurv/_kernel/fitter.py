"""What the kernel estimators share: smoothing steps, choosing a bandwidth, and undersmoothing."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np

from recsurv._base.estimator import CurveEstimator, assumption_notes
from recsurv._curves.base import TAILS, Curves, KnottedCurves
from recsurv._curves.grid import GridCurves
from recsurv._curves.scores import HeldOutLikelihood
from recsurv._intervals.fitter import FitResult, Fitter, SummaryNote
from recsurv._kernel import bandwidth_rules
from recsurv._kernel.boundary import BOUNDARIES
from recsurv._kernel.kernels import KERNELS, Kernel
from recsurv._observation.model import ObservationModel
from recsurv._observation.rounding import detect_rounding
from recsurv._product_limit.risk_sets import RiskSets
from recsurv._product_limit.steps import Jumps, ProductLimit, jumps_for_rules, product_limit
from recsurv._sample.rows import ParsedCohort, Rows
from recsurv._sample.samplers import fold_counts
from recsurv._utils.typing import FloatArray
from recsurv._utils.validation import check_choice, is_number, listed

#: The multiples of the automatic bandwidth that `bandwidth="cv"` tries. A wider range costs time,
#: and lets the noise of cross-validation carry the choice further.
_CV_MULTIPLES = 2.0 ** (np.arange(-6, 6) / 3)
_FOLDS = 10
#: The smallest Gaussian bandwidth, in gaps between rounded values. Below it the gaps show as
#: ripples of over 0.2%, and above it coarse data would be smoothed more than they need.
_MIN_BANDWIDTH_IN_GAPS = 0.6


def check_kernel_arguments(bandwidth: Any, kernel: str, tail: str) -> None:
    check_choice("tail", tail, TAILS)
    named = isinstance(bandwidth, str) and bandwidth in bandwidth_rules.RULES
    if not named and not (is_number(bandwidth) and float(bandwidth) > 0):
        raise ValueError(
            f"`bandwidth` must be a positive number or one of {listed(bandwidth_rules.RULES)}; "
            f"got {bandwidth!r}."
        )
    check_choice("kernel", kernel, KERNELS)


@dataclass(frozen=True, kw_only=True)
class KernelFitter(Fitter):
    """It is built with no bandwidth, and `with_chosen_bandwidth` then gives it one.

    Where a method takes `steps`, they are the sample's product-limit curve if the caller has it.
    """

    #: The rules that start from `automatic_bandwidth`.
    own_rules: ClassVar[tuple[str, ...]] = ("auto", "cv")
    #: The undersmoothed bandwidth over the fitted one. A smaller ratio removes more bias from the
    #: default intervals, but widens them. It was set on `benchmarks/smooth_coverage.py`.
    undersmoothing: ClassVar[float] = 0.5

    kernel: Kernel
    bandwidth: float = np.nan

    @abstractmethod
    def curves(self, counts: FloatArray) -> KnottedCurves: ...

    @abstractmethod
    def log_likelihoods(self, curves: Any, rows: Rows) -> FloatArray: ...

    @abstractmethod
    def automatic_bandwidth(self, steps: ProductLimit | None = None) -> float:
        """The estimator's own rule for a Gaussian kernel; 0 if the sample has no spread."""

    def jumps(self, steps: ProductLimit | None) -> Jumps:
        """What the textbook rules for a bandwidth see."""
        return jumps_for_rules(self.sample, steps)

    def own_curves(self, steps: ProductLimit) -> KnottedCurves:
        return self.curves(self.sample.count[np.newaxis])

    @property
    def held_out(self) -> HeldOutLikelihood:
        return HeldOutLikelihood.of(self.sample, self.observation.rounding)

    @property
    def min_gaussian_bandwidth(self) -> float:
        return _MIN_BANDWIDTH_IN_GAPS * self.observation.rounding.spacing

    def with_bandwidth(self, bandwidth: float) -> Self:
        return replace(self, bandwidth=bandwidth)

    def with_chosen_bandwidth(self, rule: float | str, steps: ProductLimit | None = None) -> Self:
        scale = self.kernel.gaussian_equivalent
        least = scale * self.min_gaussian_bandwidth
        if not isinstance(rule, str):
            chosen = float(rule)
        elif rule == "devroye":
            chosen = bandwidth_rules.devroye(self.sample)
        elif rule in self.own_rules:
            chosen = max(scale * self.automatic_bandwidth(steps), least)
        else:
            chosen = max(scale * getattr(bandwidth_rules, rule)(self.jumps(steps)), least)
        if not chosen > 0:
            raise ValueError(
                f"`bandwidth={rule!r}` needs events at two or more different times, but here all "
                "the mass is on one sample value. Give `bandwidth` as a number."
            )
        if rule == "cv":
            chosen = self._cross_validate(np.unique(np.maximum(chosen * _CV_MULTIPLES, least)))
        return self.with_bandwidth(float(chosen))

    def _cross_validate(self, candidates: FloatArray) -> float:
        """The candidate with the best held-out log-likelihood."""
        sample, held_out = self.sample, fold_counts(self.sample, _FOLDS)
        held_out = held_out[(held_out.sum(axis=1) > 0) & (held_out < sample.count).any(axis=1)]
        if held_out.size == 0:
            raise ValueError("`bandwidth='cv'` needs more subjects. Give a number or another rule.")

        def score(bandwidth: float) -> float:
            trial = self.with_bandwidth(bandwidth)
            curves = trial.curves(held_out.sum(axis=0) - held_out).tabulated()
            return float(np.sum(trial.log_likelihoods(curves, sample) * held_out * sample.weight))

        return float(max(candidates, key=score))

    def bandwidth_note(self, rule: float | str) -> dict[str, SummaryNote]:
        how = self.kernel.name + f", {rule} rule" * isinstance(rule, str)
        return {"bandwidth": (self.bandwidth, how)}

    def undersmoothed(self) -> Self | None:
        """A fit with little bias, however smooth this one is; None if this one has little."""
        scale = self.kernel.gaussian_equivalent
        automatic = scale * self.automatic_bandwidth() or self.bandwidth
        wanted = self.undersmoothing * min(self.bandwidth, automatic)
        wanted = max(
            wanted, self.undersmoothing**2 * automatic, scale * self.min_gaussian_bandwidth
        )
        return self.with_bandwidth(wanted) if wanted < 0.99 * self.bandwidth else None


@dataclass(frozen=True, kw_only=True)
class SmoothingFitter(KernelFitter):
    """A fitter that smooths the steps of the product-limit curve."""

    vectorized = True

    min_at_risk: float = 0.0

    @abstractmethod
    def curves_from(self, fit: ProductLimit, *, coarse: bool = False) -> GridCurves:
        """`coarse` halves the number of knots, which is enough for an undersmoothed interval."""

    def steps(self, counts: FloatArray | None = None) -> ProductLimit:
        counts = self.sample.count[np.newaxis] if counts is None else counts
        return product_limit(self.sample, counts, self.min_at_risk)

    def curves(self, counts: FloatArray) -> GridCurves:
        return self.curves_from(self.steps(counts))

    def own_curves(self, steps: ProductLimit) -> GridCurves:
        return self.curves_from(steps)

    def curves_beside(self, undersmoothed: Self, counts: FloatArray) -> Sequence[Curves]:
        steps = self.steps(counts)
        return self.curves_from(steps), undersmoothed.curves_from(steps, coarse=True)


@dataclass(frozen=True, kw_only=True)
class RiskSetFitter(SmoothingFitter):
    boundary: str

    @property
    @abstractmethod
    def origin(self) -> float:
        """The time at which the curve begins."""


class RiskSetSmoother(CurveEstimator):
    """The arguments and the steps of a fit that the smooth density and hazard share."""

    def __init__(
        self,
        *,
        bandwidth: float | str = "auto",
        kernel: str = "gaussian",
        boundary: str = "auto",
        start: float | None = None,
        min_at_risk: float | None = None,
        tail: str = "gill",
    ) -> None:
        self.bandwidth = bandwidth
        self.kernel = kernel
        self.boundary = boundary
        self.start = start
        self.min_at_risk = min_at_risk
        self.tail = tail

    @abstractmethod
    def _fitter(self, risk: RiskSets, **shared: Any) -> RiskSetFitter: ...

    def _check_arguments(self) -> None:
        check_kernel_arguments(self.bandwidth, self.kernel, self.tail)
        check_choice("boundary", self.boundary, BOUNDARIES)

    def _fit(self, cohort: ParsedCohort) -> FitResult:
        risk = RiskSets.gather(cohort, self.start, self.min_at_risk)
        fitter = self._fitter(
            risk,
            sample=risk.sample,
            observation=ObservationModel(rounding=detect_rounding(risk.sample, cohort.resolution)),
            tail=self.tail,
            start=risk.start,
            kernel=Kernel(self.kernel),
            min_at_risk=risk.min_at_risk,
        ).with_chosen_bandwidth(self.bandwidth, risk.steps)
        self.bandwidth_ = fitter.bandwidth
        notes = fitter.bandwidth_note(self.bandwidth) | risk.notes(fitter.origin)
        notes |= assumption_notes(risk.sample, sampling="independent entry")
        return FitResult(fitter, fitter.curves_from(risk.steps), notes)
