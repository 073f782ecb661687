"""What inference needs of a fitted estimator."""

from typing import Any, Protocol

from recsurv._typing import FloatArray
from recsurv.curves.base import Curves
from recsurv.curves.grid import GridCurves
from recsurv.inference.scores import Scorer
from recsurv.numerics.sample import Sample


class Recipe(Protocol):
    """A sample, with every choice of the fit settled: a frozen dataclass."""

    @property
    def sample(self) -> Sample: ...

    def curves(self, counts: FloatArray) -> Curves:
        """Fit each row of counts on the sample's rows. A fit that fails is a row of NaN."""


class ScoredRecipe(Recipe, Protocol):
    def log_likelihood(self, curves: Any, rows: Sample, scorer: Scorer) -> FloatArray:
        """Score any rows, in any order, under each of the recipe's own curves."""


class KernelRecipe(ScoredRecipe, Protocol):
    def with_bandwidth(self, bandwidth: float) -> "KernelRecipe": ...

    def curves(self, counts: FloatArray) -> GridCurves: ...
