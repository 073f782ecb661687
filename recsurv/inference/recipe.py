"""What inference needs of a fitted estimator."""

from typing import Protocol

from recsurv._typing import FloatArray
from recsurv.curves import GridCurves
from recsurv.inference.scores import Scorer
from recsurv.numerics.sample import Sample


class Recipe(Protocol):
    """A sample, with every choice of the fit settled: a frozen dataclass."""

    @property
    def sample(self) -> Sample: ...

    def with_bandwidth(self, bandwidth: float) -> "Recipe": ...

    def curves(self, counts: FloatArray) -> GridCurves:
        """Fit each row of counts on the sample's rows. A fit that fails is a row of NaN."""

    def log_likelihood(self, curves: GridCurves, rows: Sample, scorer: Scorer) -> FloatArray:
        """Score any rows, in any order, under each curve."""
