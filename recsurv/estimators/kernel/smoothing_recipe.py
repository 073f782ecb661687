"""What the recipes that smooth the steps of a product-limit curve share."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import ClassVar, Self

from recsurv._typing import FloatArray
from recsurv.curves.grid import GridCurves
from recsurv.inference.scores import Scorer
from recsurv.numerics.kernels import Kernel
from recsurv.numerics.product_limit import Jumps, ProductLimit, jumps_for_rules, product_limit
from recsurv.numerics.rounding import Grain
from recsurv.numerics.sample import Sample


@dataclass(frozen=True)
class SmoothingRecipe(ABC):
    vectorised: ClassVar[bool] = True

    sample: Sample
    bandwidth: float
    kernel: Kernel

    @abstractmethod
    def curves_from(self, fit: ProductLimit, *, coarse: bool = False) -> GridCurves:
        """`coarse` halves the number of knots, which is enough for setting limits."""

    @abstractmethod
    def bandwidth_from(self, fit: ProductLimit, grain: Grain) -> float:
        """The automatic bandwidth of a Gaussian kernel, from the sample's own steps."""

    @abstractmethod
    def log_likelihood(self, curves: GridCurves, rows: Sample, scorer: Scorer) -> FloatArray: ...

    def steps(self, counts: FloatArray) -> ProductLimit:
        return product_limit(self.sample, counts)

    def jumps(self, fit: ProductLimit) -> Jumps:
        """What the textbook rules for a bandwidth see."""
        return jumps_for_rules(self.sample, fit)

    def automatic_bandwidth(self, grain: Grain) -> float:
        return self.bandwidth_from(self.steps(self.sample.count[None]), grain)

    def with_bandwidth(self, bandwidth: float) -> Self:
        return replace(self, bandwidth=bandwidth)

    def curves(self, counts: FloatArray) -> GridCurves:
        return self.curves_from(self.steps(counts))

    def curves_beside(self, rougher: Self, counts: FloatArray) -> tuple[GridCurves, GridCurves]:
        steps = self.steps(counts)
        return self.curves_from(steps), rougher.curves_from(steps, coarse=True)
