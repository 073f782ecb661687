"""The replicate weights that a survey publishes in place of its clusters."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from recsurv._data import tables
from recsurv._data.checks import RowChecks
from recsurv._data.containers import as_frame, has_columns
from recsurv._data.weights import read_weights
from recsurv._meta.training_data import TrainingData
from recsurv._utils.typing import FloatArray
from recsurv._utils.warnings import DataWarning, warn

#: A scale is doubted if it is this many times more or less than the weights imply. Calibration and
#: strata that were certain to be sampled move the implied one, but by less.
_DOUBTFUL_SCALE = 2.0
_SCALES = (
    "With R replicates it is 1 / R for a bootstrap or balanced repeated replication, "
    "1 / (R (1 - k)^2) for Fay's method, 4 / R for successive differences, (R - 1) / R for a "
    "simple jackknife, and 1 for a paired one. The survey's manual says which."
)


@dataclass(frozen=True)
class ReplicateWeights:
    factors: FloatArray  #: replicates by rows: each weight over the row's sampling weight
    scales: FloatArray

    @classmethod
    def read(cls, weights: Any, scale: Any, data: TrainingData) -> "ReplicateWeights":
        table, used = _table_of(weights, data), data.count * data.weight > 0
        checks = RowChecks(table.index, excused=~used)
        columns = [read_weights(c, f"The replicate weight {k!r}", checks) for k, c in table.items()]
        factors = np.where(used, columns / np.where(used, data.weight, 1), 0.0)
        totals = factors @ (data.count * data.weight)
        if not totals.all():
            raise ValueError(f"The replicate weight {table.columns[totals == 0][0]!r} is all 0.")
        factors *= data.count @ data.weight / totals.mean()
        mean, weight = factors[:, used].mean(axis=0), data.weight[used]
        if np.std(np.log(mean + 1e-9)) > 2 * np.std(np.log((mean + 1e-9) * weight)) + 1e-6:
            raise ValueError(
                "The `replicate_weights` do not follow the `sampling_weight`, so they seem to be "
                "factors. Multiply each by the sampling weight."
            )
        if "sampling_weight" not in data.positions and _vary_together(factors[:, used]):
            raise ValueError(
                "The `replicate_weights` are those of a weighted sample, but the cohort has no "
                "`sampling_weight`. Give the full sample's weight too."
            )
        return cls(factors, _read_scales(scale, factors[:, used] / np.maximum(mean, 1e-9)))

    @property
    def df(self) -> float:
        """The rank of the weights, less 1."""
        return max(
            float(np.linalg.matrix_rank(self.factors @ self.factors.T, hermitian=True)) - 1, 1
        )

    @property
    def is_jackknife(self) -> bool:
        return bool(self.scales.mean() > 0.4 and self.scales.size > 12)


def _table_of(weights: Any, data: TrainingData) -> pd.DataFrame:
    if isinstance(weights, str):
        weights = [weights]
    if not has_columns(weights) and all(isinstance(name, str) for name in weights):
        frame = as_frame(data.cohort)
        if has_columns(data.other) and set(weights) <= set(as_frame(data.other).columns):
            frame = as_frame(data.other)
        table = frame.iloc[:, [tables.locate(frame, "replicate_weights", name) for name in weights]]
    else:
        table = as_frame(weights)
    if len(table) != data.count.size or table.shape[1] < 2:
        raise ValueError(
            "`replicate_weights` must name two or more columns, or be a table with a column for "
            f"each replicate and {data.count.size} rows; got the shape {table.shape}."
        )
    return table


def _vary_together(factors: FloatArray) -> bool:
    """Whether rows' means over the replicates differ by far more than the replicates' own noise."""
    noise = factors.var(axis=0, ddof=1).mean() / len(factors)
    return bool(factors.mean(axis=0).var() > max(5 * noise, 0.01))


def _read_scales(scale: Any, factors: FloatArray) -> FloatArray:
    """Under every scheme, a row's squared changes of weight add up to about 1 over the scale."""
    size = len(factors)
    try:
        scales = np.broadcast_to(np.asarray(1 / size if scale is None else scale, float), size)
    except (TypeError, ValueError):
        scales = np.full(size, np.nan)
    if not (np.all(scales >= 0) and 0 < scales.sum() < np.inf):
        raise ValueError(
            f"`replicate_scale` must be a positive number, or one for each of the {size} "
            f"replicates; got {scale!r}."
        )
    total = float(np.mean(scales @ (factors - 1) ** 2))
    if total < 1e-12:
        raise ValueError("The `replicate_weights` are all alike, so they give no variance.")
    if not 1 / _DOUBTFUL_SCALE < total < _DOUBTFUL_SCALE:
        implied = f"These weights vary as if it were about {scales.mean() / total:.2g}. {_SCALES}"
        if scale is None:
            raise ValueError(f"Give `replicate_scale`, since 1 / {size} does not suit. {implied}")
        warn(f"Check `replicate_scale`. {implied}", DataWarning)
    return scales
