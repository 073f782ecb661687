"""Resampling the arguments of `fit`, in the containers that the caller gave."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.base import is_regressor

from recsurv._data import tables
from recsurv._data.checks import RowChecks
from recsurv._data.covariates import outcome_table
from recsurv._data.reader import ReadOptions
from recsurv._data.transformer import CohortTransformer
from recsurv._data.values import read_sample_weight, read_weights
from recsurv._meta.wrappers import weight_argument
from recsurv._utils.typing import FloatArray, IntArray


def _take(data: Any, rows: IntArray) -> Any:
    """These rows, in the caller's own kind of container, which earlier steps may rely on."""
    if isinstance(data, pd.DataFrame | pd.Series):
        return data.iloc[rows].reset_index(drop=True)
    if isinstance(data, dict) and not sparse.issparse(data):
        return {name: _take(column, rows) for name, column in data.items()}
    if isinstance(data, list | tuple | range):
        return [data[row] for row in rows]
    return None if data is None else (data.tocsr() if sparse.issparse(data) else data)[rows]


def _with_column(data: Any, label: Any, values: FloatArray) -> Any:
    """Overwrite one column of a table that `_take` has copied."""
    if type(data).__module__.startswith("polars"):
        return data.with_columns(type(data[label])(label, values))
    if not isinstance(data, pd.DataFrame | dict):
        data = tables.as_frame(data)
    data = data.copy()
    data[label] = values
    return data


@dataclass(frozen=True)
class TrainingData:
    """The arguments of `fit`, and how many subjects each row stands for."""

    cohort: Any
    other: Any  #: event flags, or a regression's covariates
    regression: bool
    sample_weight: FloatArray | None
    frequency_column: Any
    count: FloatArray

    @classmethod
    def gather(cls, steps: list[Any], X: Any, y: Any, sample_weight: Any) -> "TrainingData":
        regression = is_regressor(steps[-1])
        cohort, other = (y, X) if regression else (X, y)
        frame = outcome_table(cohort) if regression else tables.as_frame(cohort)
        checks, count = RowChecks(frame.index), np.ones(len(frame))
        readers = (step for step in steps if isinstance(step, CohortTransformer))
        mappings = [ReadOptions.from_arguments(step.get_params()).mapping for step in readers]
        if mappings and mappings[0]:
            label = mappings[0].get("frequency")
            found = [] if label is None else [tables.locate(frame, "frequency", label)]
        else:
            found = [
                k for k, name in enumerate(frame.columns) if tables.role_of(name) == "frequency"
            ]
        label = frame.columns[found[0]] if found else None
        if found:
            # A row with a faulty frequency is refused or dropped by the model itself.
            lenient = RowChecks(frame.index, drop=True)
            count = read_weights(frame[label], "`frequency`", lenient)
            count[~lenient.valid] = 0
        if sample_weight is not None:
            sample_weight = read_sample_weight(sample_weight, checks)
            count = count * sample_weight
        return cls(cohort, other, regression, sample_weight, label, count)

    def resampled(self, counts: FloatArray) -> tuple["TrainingData", IntArray]:
        """The resample, and the original position of each of its rows."""
        if self.frequency_column is None and self.sample_weight is None:
            rows = np.repeat(np.arange(counts.size), counts.astype(int))
            count = np.ones(rows.size)
        else:
            rows = np.flatnonzero(counts)
            count = counts[rows]
        cohort, weight = _take(self.cohort, rows), None
        if self.frequency_column is not None:
            cohort = _with_column(cohort, self.frequency_column, count)
        elif self.sample_weight is not None:
            weight = count
        other = _take(self.other, rows)
        return replace(self, cohort=cohort, other=other, sample_weight=weight, count=count), rows

    @property
    def arguments(self) -> tuple[Any, Any]:
        """`X` and `y`."""
        return (self.other, self.cohort) if self.regression else (self.cohort, self.other)

    def fit(self, model: Any) -> Any:
        return model.fit(*self.arguments, **weight_argument(model, self.sample_weight))
