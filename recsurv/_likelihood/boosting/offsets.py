"""The likelihood's view of the trees: a known linear predictor for each row."""

from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from recsurv._data.cohort import Rows
from recsurv._likelihood.cure import CureMixture
from recsurv._likelihood.lifetime import Baseline
from recsurv._likelihood.regression import Regression
from recsurv._utils.typing import FloatArray

_Rows = TypeVar("_Rows", bound=Rows)


@dataclass(frozen=True)
class OffsetRegression(Regression):
    """Its rows are `numbered`, and its parameters are the baseline's alone.

    A row's number stays with any copy that a likelihood makes of it. Boosting updates `offsets` in
    place, so that the likelihood need not be built again for each tree.
    """

    offsets: FloatArray

    @classmethod
    def of(cls, baseline: Baseline | CureMixture, offsets: FloatArray) -> "OffsetRegression":
        return cls(baseline, "time", 0.0, np.zeros(1), np.empty((1, 0)), offsets)

    def offset(self, covariates: FloatArray) -> FloatArray:
        return self.offsets[covariates[:, 0].astype(np.intp)]


def numbered(rows: _Rows) -> _Rows:
    """The rows with their numbers in the place of their covariates."""
    return replace(rows, covariates=np.arange(float(rows.count.size))[:, np.newaxis])
