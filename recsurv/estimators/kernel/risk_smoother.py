"""The arguments of the estimators that smooth the steps of a product-limit curve."""

from recsurv._arguments import check_choice
from recsurv.estimators.kernel.base import KernelEstimator
from recsurv.numerics.boundary import BOUNDARIES


class RiskSetSmoother(KernelEstimator):
    """A subclass says in its docstring what each argument means for its own curve."""

    _duration = "time"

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

    def _check_arguments(self) -> None:
        super()._check_arguments()
        check_choice("boundary", self.boundary, BOUNDARIES)
