"""The caller's own tables, and the same with the counts of a resample."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.base import is_regressor

from recsurv._data import tables
from recsurv._data.alignment import unlabelled
from recsurv._data.checks import RowChecks
from recsurv._data.containers import as_frame, has_columns, materialized, take_rows, with_column
from recsurv._data.covariates import outcome_table
from recsurv._data.design import SurveyDesign
from recsurv._data.design_labels import DesignLabels, as_subpopulation_of
from recsurv._data.groups import as_column_names, read_groups
from recsurv._data.weights import read_sample_weight, read_weights
from recsurv._inference.samplers import GroupSampler, RaoWuSampler, Sampler, SubjectSampler
from recsurv._meta.wrappers import cohort_positions, final_step, weight_argument
from recsurv._utils.typing import FloatArray, IntArray
from recsurv._utils.warnings import ReliabilityWarning, warn

#: With fewer groups than this, a 95% percentile interval of a mean covers under 90%.
_FEW_GROUPS = 10


@dataclass(frozen=True)
class TrainingData:
    """The arguments of `fit`, and how many subjects each row stands for."""

    cohort: Any
    other: Any  #: event flags, or a regression's covariates
    regression: bool
    sample_weight: FloatArray | None
    positions: dict[str, int]  #: of the cohort's columns, by role
    labels: pd.Index  #: of all its columns
    count: FloatArray
    weight: FloatArray  #: the sampling weights
    group: IntArray | None = None  #: each row's, if whole groups or clusters are resampled
    design: SurveyDesign | None = None
    stratum_sizes: pd.Series | None = None

    @classmethod
    def gather(cls, model: Any, X: Any, y: Any, sample_weight: Any, groups: Any) -> "TrainingData":
        regression, X, y = is_regressor(final_step(model)), materialized(X), materialized(y)
        cohort, other = (y, X) if regression else (X, unlabelled(y))
        frame = outcome_table(cohort) if regression else as_frame(cohort)
        positions = cohort_positions(model, frame)
        # A row with a faulty weight or label is refused or dropped by the model itself.
        lenient = RowChecks(frame.index, drop=True)
        count, weight = (
            read_weights(frame.iloc[:, positions[role]], f"`{role}`", lenient)
            if role in positions
            else np.ones(len(frame))
            for role in tables.WEIGHTS
        )
        design_labels = DesignLabels.read(frame, positions, lenient)
        count, weight = np.where(lenient.valid, [count, weight], 0.0)
        if sample_weight is not None:
            sample_weight = read_sample_weight(sample_weight, RowChecks(frame.index))
            count = count * sample_weight
        data = cls(
            cohort, other, regression, sample_weight, positions, frame.columns, count, weight
        )
        group = None if groups is None else _read_groups(groups, frame, X)
        if design_labels is None:
            return replace(data, group=group)
        cluster, design, sizes = design_labels.design(count, lenient.valid)
        if group is not None and not _same_partition(group[lenient.valid], cluster[lenient.valid]):
            raise ValueError(
                "The cohort's survey design says what is resampled, and `groups` says otherwise. "
                "Leave `groups` out, and give the largest units that were sampled as "
                "`sampling_cluster`."
            )
        return replace(data, group=cluster, design=design, stratum_sizes=sizes)

    def sampler(self, single_cluster: str) -> Sampler:
        if self.group is None:
            return SubjectSampler(self.count)
        if self.design is None:
            _warn_if_few(self.group.max() + 1)
            return GroupSampler(np.ones(self.group.max() + 1), self.group, self.count)
        shape, starts = (self.count.size, self.design.stratum.size), np.arange(self.count.size + 1)
        counts = sparse.csr_matrix((self.count * (self.weight > 0), self.group, starts), shape)
        design = replace(self.design, single_cluster=single_cluster)
        return RaoWuSampler.of(design, counts, self._keys())

    def _keys(self) -> list[FloatArray]:
        """Hashes of each row's outcome and of the rest, small enough to add up exactly."""
        read = [k for role, k in self.positions.items() if role not in tables.LABELS]
        parts = [as_frame(self.cohort).iloc[:, sorted(read)]]
        if self.other is not None and not sparse.issparse(self.other):
            parts.append(as_frame(self.other).select_dtypes(["number", "bool"]))
        hashes = (pd.util.hash_pandas_object(p, index=False) for p in parts if p.shape[1])
        return [1.0 + (each.to_numpy() >> np.uint64(36)) for each in hashes] or [self.count + 1]

    def resampled(self, counts: FloatArray, *, repeat: bool) -> tuple["TrainingData", IntArray]:
        """The data with these counts, and the original position of each row.

        Where it can, `repeat` writes a row once for each time that it was drawn, so that steps
        which take no weights see the resample too. The rest of its count goes into a weight.
        """
        counted = "frequency" in self.positions or self.sample_weight is not None
        copies = np.maximum(np.round(counts) * (repeat and not counted), counts > 0).astype(int)
        rows = np.repeat(np.arange(counts.size), copies)
        count, cohort, weight = counts[rows] / copies[rows], take_rows(self.cohort, rows), None
        uneven = bool(np.any(np.abs(count - count[:1]) > 1e-12))
        if "frequency" in self.positions:
            cohort = with_column(cohort, self.labels[self.positions["frequency"]], count)
        elif counted or (uneven and "sampling_weight" not in self.positions):
            weight = count
        elif uneven:
            label = self.labels[self.positions["sampling_weight"]]
            cohort = with_column(cohort, label, count * self.weight[rows])
        other = take_rows(self.other, rows)
        return replace(self, cohort=cohort, other=other, sample_weight=weight), rows

    @property
    def arguments(self) -> tuple[Any, Any]:
        """`X` and `y`."""
        return (self.other, self.cohort) if self.regression else (self.cohort, self.other)

    def fit(self, model: Any) -> Any:
        with as_subpopulation_of(self.stratum_sizes):
            return model.fit(*self.arguments, **weight_argument(model, self.sample_weight))


def _read_groups(groups: Any, cohort: pd.DataFrame, X: Any) -> IntArray:
    """A regression's groups may be named in either of its tables."""
    names = as_column_names(groups) or ()
    in_covariates = has_columns(X) and names and set(names) <= set(as_frame(X).columns)
    read = read_groups(as_frame(X) if in_covariates else cohort, groups, "groups")
    if len(read.labels) < 2:
        raise ValueError(f"`groups` must hold two or more groups; all are {read.labels[0]!r}.")
    return read.codes


def _warn_if_few(groups: int) -> None:
    if groups < _FEW_GROUPS:
        warn(
            f"Whole `groups` are resampled, and with only {groups} the intervals are too "
            "narrow. If the rows are independent, leave `groups` out, and give a search its folds "
            "as a list.",
            ReliabilityWarning,
        )


def _same_partition(first: IntArray, second: IntArray) -> bool:
    pairs = np.unique(first * (second.max() + 1) + second).size
    return pairs == np.unique(first).size == np.unique(second).size
