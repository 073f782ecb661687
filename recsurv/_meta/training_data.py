"""The caller's own tables, and the same with the counts of a resample or a survey's replicate."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.base import is_regressor

from recsurv._io import tables
from recsurv._io.containers import (
    as_frame,
    has_columns,
    materialized,
    take_rows,
    unlabelled,
    with_column,
)
from recsurv._io.covariates import outcome_table
from recsurv._io.groups import DesignLabels, as_column_names, read_groups
from recsurv._io.values import as_floats, kind_of, read_numbers, read_sample_weight, read_weights
from recsurv._meta.wrappers import cohort_positions, final_step, weight_argument
from recsurv._sample.design import SurveyDesign
from recsurv._sample.samplers import GroupSampler, RaoWuSampler, Sampler, SubjectSampler
from recsurv._utils import thresholds
from recsurv._utils.typing import FloatArray, IntArray
from recsurv._utils.validation import RowChecks, held_back, warn
from recsurv.exceptions import CoverageWarning, WeightWarning

_SCALES = (
    "With R replicates it is 1 / R for a bootstrap or balanced repeated replication, "
    "1 / (R (1 - k)^2) for Fay's method, 4 / R for successive differences, (R - 1) / R for a "
    "simple jackknife, and 1 for a paired one. The survey's manual says which."
)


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
        with held_back():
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
        pairs = np.c_[cluster if group is None else group, cluster][lenient.valid]
        if group is not None and len({len(np.unique(x, axis=0)) for x in (pairs, *pairs.T)}) > 1:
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
            if (groups := self.group.max() + 1) < thresholds.FEW_GROUPS:
                warn(
                    f"Whole `groups` are resampled, and with only {groups} the intervals are too "
                    "narrow. If the rows are independent, leave `groups` out, and give a search "
                    "its folds as a list.",
                    CoverageWarning,
                )
            return GroupSampler(np.ones(groups), self.group, self.count)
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
        return model.fit(*self.arguments, **weight_argument(model, self.sample_weight))


def _read_groups(groups: Any, cohort: pd.DataFrame, X: Any) -> IntArray:
    """A regression's groups may be named in either of its tables."""
    names = as_column_names(groups) or ()
    in_covariates = has_columns(X) and names and set(names) <= set(as_frame(X).columns)
    read = read_groups(as_frame(X) if in_covariates else cohort, groups, "groups")
    if len(read.labels) < 2:
        raise ValueError(f"`groups` must hold two or more groups; all are {read.labels[0]!r}.")
    return read.codes


@dataclass(frozen=True)
class ReplicateWeights:
    factors: FloatArray  #: replicates by rows: each weight over the row's sampling weight
    scales: FloatArray

    @classmethod
    def read(cls, weights: Any, scale: Any, data: TrainingData) -> "ReplicateWeights":
        table, used = _table_of(weights, data), data.count * data.weight > 0
        checks = RowChecks(table.index, excused=~used)
        columns = []
        for label, column in table.items():
            name = f"The replicate weight {label!r}"
            flags = kind_of(column) == "flag"
            columns.append(as_floats(column) if flags else read_numbers(column, name, checks))
            checks.reject(np.isnan(columns[-1]), f"{name} is missing")
            checks.reject(np.isinf(columns[-1]), f"{name} is infinite")
        factors = np.where(used, columns / np.where(used, data.weight, 1), 0.0)
        totals = factors @ (data.count * data.weight)
        if np.any(totals <= 0):
            label = table.columns[totals <= 0][0]
            raise ValueError(f"The replicate weight {label!r} is all 0, or negative in total.")
        factors *= data.count @ data.weight / totals.mean()
        mean, weight = np.abs(factors[:, used].mean(axis=0)), data.weight[used]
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

    def without_negatives(self) -> "ReplicateWeights":
        """No fit takes a negative weight, so such a replicate is drawn towards the full sample.

        Its scale makes up for that, as in Fay's method (Judkins 1990).
        """
        lowest = np.minimum(self.factors.min(axis=1, keepdims=True), 0)
        factors = (self.factors - lowest * self.factors.any(axis=0)) / (1 - lowest)
        return ReplicateWeights(factors, self.scales * (1 - lowest[:, 0]) ** 2)

    @property
    def is_jackknife(self) -> bool:
        """Fay's method may have as large a scale, but it moves every row by as much."""
        if self.scales.mean() <= 0.4 or self.scales.size <= 12:
            return False
        moves = np.abs(self.factors[:, self.factors.any(axis=0)] - 1)
        return bool(np.median(moves) < np.sqrt(np.mean(moves**2)) / 2)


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
    implied = f"These weights vary as if it were about {scales.mean() / total:.2g}. {_SCALES}"
    far_off = not 1 / thresholds.DOUBTFUL_SCALE < total < thresholds.DOUBTFUL_SCALE
    if far_off and scale is None:
        raise ValueError(f"Give `replicate_scale`, since 1 / {size} does not suit. {implied}")
    # 1 / R is for schemes that leave rows out. Fay's keeps a part of every row's weight.
    keeps_all = factors.min() > thresholds.LEAST_FAY_FACTOR and total < 1
    if far_off or (keeps_all and np.allclose(scales, 1 / size)):
        warn(f"Check `replicate_scale`. {implied}", WeightWarning)
    return scales
