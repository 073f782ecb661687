"""What the smooth density and the smooth hazard share: their arguments, and the steps of a fit."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import Any

from recsurv._base import CurveEstimator
from recsurv._data.cohort import ParsedCohort
from recsurv._data.observation import ObservationModel
from recsurv._data.rounding_detection import detect_rounding
from recsurv._inference.fitter import FitResult, assumption_notes
from recsurv._kernel.boundary import BOUNDARIES
from recsurv._kernel.fitter import SmoothingFitter, check_kernel_arguments
from recsurv._kernel.kernels import Kernel
from recsurv._product_limit.risk_sets import RiskSets
from recsurv._utils.arguments import check_choice


@dataclass(frozen=True, kw_only=True)
class RiskSetFitter(SmoothingFitter):
    boundary: str

    @property
    @abstractmethod
    def origin(self) -> float:
        """The time at which the curve begins."""


class RiskSetSmoother(CurveEstimator):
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
