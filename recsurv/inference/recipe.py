"""What inference needs of a fitted estimator."""

from typing import Any, ClassVar, Protocol

from recsurv._typing import FloatArray
from recsurv.curves.base import Curves
from recsurv.curves.grid import GridCurves
from recsurv.inference.scores import Scorer
from recsurv.numerics.kernels import Kernel
from recsurv.numerics.rounding import Grain
from recsurv.numerics.sample import Sample


class Recipe(Protocol):
    """A sample, with every choice of the fit settled: a frozen dataclass."""

    #: Whether `curves` fits all its rows at once, and not by a search for each.
    vectorised: ClassVar[bool]

    @property
    def sample(self) -> Sample: ...

    def curves(self, counts: FloatArray) -> Curves:
        """Fit each row of counts on the sample's rows. A fit that fails is a row of NaN."""


class ScoredRecipe(Recipe, Protocol):
    def log_likelihood(self, curves: Any, rows: Sample, scorer: Scorer) -> FloatArray:
        """Score any rows, in any order, under each of the recipe's own curves."""


class KernelRecipe(ScoredRecipe, Protocol):
    @property
    def kernel(self) -> Kernel: ...

    def automatic_bandwidth(self, grain: Grain) -> float:
        """For a Gaussian kernel; 0 if the sample has no spread."""

    def with_bandwidth(self, bandwidth: float) -> "KernelRecipe": ...

    def curves(self, counts: FloatArray) -> GridCurves: ...

    def curves_beside(self, rougher: Any, counts: FloatArray) -> tuple[GridCurves, GridCurves]:
        """The curves of this recipe, and of one like it with a smaller bandwidth."""
