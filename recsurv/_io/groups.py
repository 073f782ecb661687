"""The labels that divide the rows: groups, and a survey's clusters and strata."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from recsurv._io import tables
from recsurv._io.containers import as_frame, warn_if_misaligned, with_categories
from recsurv._io.tables import as_cohort_frame
from recsurv._io.values import warn_of_twins, zero_weight_rows
from recsurv._sample.design import SINGLE_CLUSTER_RULES, SurveyDesign
from recsurv._utils.arrays import totals_by
from recsurv._utils.typing import BoolArray, FloatArray, IntArray, TableLike
from recsurv._utils.validation import RowChecks, check_choice, listed

_MAX_TYPED_LABELS = 100  # more are identifiers, in which the case may matter

_NAMED = 8


@dataclass(frozen=True)
class Groups:
    """Groups in sorted order, or in that of their categories."""

    codes: IntArray  #: each row's position in `labels`
    labels: list[Any]  #: tuples, if several columns make the groups
    names: list[Hashable]  #: of those columns
    rest: pd.DataFrame  #: the table without them, unless they are cohort columns too
    unnamed: BoolArray  #: the rows of weight 0 that name no group, and were put in any

    def members(self) -> list[IntArray]:
        """The positions of each group's rows."""
        order = np.argsort(self.codes, kind="stable")
        return np.split(order, np.cumsum(np.bincount(self.codes))[:-1])


def as_column_names(by: Any) -> list[Hashable] | None:
    """`by` as a list of column names, or None if it cannot be one."""
    names = list(by) if isinstance(by, list | tuple) else [by]
    named = all(isinstance(name, str | int | np.integer) for name in names)
    return names if named and len(set(names)) == len(names) > 0 else None


def cohort_with_groups(data: TableLike, groups: dict[str, Any], **others: Any) -> pd.DataFrame:
    """The frame to read these arguments' `groups` from. The `others` have a value for each row."""
    paired = {f"`{name}`": value for name, value in (groups | others).items()}
    warn_if_misaligned({"The cohort": data} | paired)
    names = [name for by in groups.values() for name in as_column_names(by) or ()]
    return as_cohort_frame(data, reserved=names)


def read_groups(frame: pd.DataFrame, by: Any, argument: str) -> Groups:
    """Read a column's name, a list of names, or one label for each row. None is one group."""
    by = np.zeros(len(frame)) if by is None else by
    names = as_column_names(by)
    one_per_row = isinstance(by, list | tuple) and len(by) == len(frame)
    headers = {label for label in frame.columns if isinstance(label, str)}
    if names is None or (one_per_row and not headers.issuperset(names)):
        return _number(_given_labels(by, argument, len(frame)), frame, argument)
    return groups_in_columns(frame, names, argument)


def groups_in_columns(
    frame: pd.DataFrame, names: list[Hashable], argument: str, excused: BoolArray | None = None
) -> Groups:
    found = [tables.locate(frame, argument, name) for name in names]
    kept = [k for k, name in enumerate(frame.columns) if k not in found or tables.role_of(name)]
    return _number(frame.iloc[:, found], frame.iloc[:, kept], argument, excused)


def _given_labels(labels: Any, argument: str, size: int) -> pd.DataFrame:
    # NumPy would turn a list of words and missing values into words alone.
    keys = as_frame(pd.Series(labels) if isinstance(labels, list | tuple) else labels)
    if len(keys) != size:
        raise ValueError(
            f"`{argument}` must name a column, or hold a label for each of the {size} rows; got "
            f"{len(keys)}. If rows were dropped from the table, name its column."
        )
    return keys.set_axis([argument] * keys.shape[1], axis=1)


def _number(
    keys: pd.DataFrame, rest: pd.DataFrame, argument: str, excused: BoolArray | None = None
) -> Groups:
    """An `excused` row, by default one of sampling weight 0, joins any group if it names none."""
    if len(keys) == 0:
        raise ValueError("The table has no rows.")
    if (missing := keys.isna().any(axis=1).to_numpy()).any():
        if excused is None:
            excused = zero_weight_rows(rest, tables.position_of(rest, "sampling_weight"))
        RowChecks(rest.index, excused=None if missing.all() else excused).reject(
            missing,
            f"`{argument}` is missing",
            "Give those rows a group of their own, or remove them.",
        )
        keys = keys.iloc[np.where(missing, np.argmin(missing), np.arange(missing.size))]
    columns = [with_categories(keys.iloc[:, k]) for k in range(keys.shape[1])]
    codes = np.zeros(len(keys), dtype=np.int64)
    for column in columns:
        own, levels = pd.factorize(column, sort=True)
        if len(levels) <= _MAX_TYPED_LABELS:
            warn_of_twins(levels.tolist(), f"`{argument}`", "group")
        _, first, codes = np.unique(
            codes * len(levels) + own, return_index=True, return_inverse=True
        )
    values = [column.iloc[first].tolist() for column in columns]
    labels = values[0] if len(values) == 1 else list(zip(*values, strict=True))
    return Groups(codes, labels, list(keys.columns), rest, missing)


def without_groups(first: Groups, second: Groups) -> pd.DataFrame:
    """The table that both were read from, less the columns of both."""
    return first.rest.loc[:, first.rest.columns.isin(second.rest.columns)]


@dataclass(frozen=True)
class _Labels:
    codes: IntArray  #: each row's place among the `distinct`; 0 if its label is missing
    distinct: pd.Index

    @classmethod
    def read(cls, column: pd.Series, role: str, checks: RowChecks) -> "_Labels":
        name = tables.name_in_messages(column, role)
        try:
            codes, distinct = pd.factorize(column)
        except TypeError as error:
            raise ValueError(f"{name} must hold labels, such as numbers or text.") from error
        if distinct.dtype.kind not in "iufb":  # padding makes no other label, and alone makes none
            cells = [each.strip() or None if isinstance(each, str) else each for each in distinct]
            places, distinct = pd.factorize(pd.Series([*cells, None], dtype=object))
            codes = places[codes]
            warn_of_twins(distinct.tolist(), name, role.removeprefix("sampling_"))
        missing = codes < 0
        remedy = "Every row needs one, even with a `sampling_weight` of 0. Fill it in."
        checks.reject(missing, f"{name} is missing", remedy, excusable=False)
        return cls(np.maximum(codes, 0), pd.Index(distinct.tolist() or [0], tupleize_cols=False))

    @property
    def hashes(self) -> np.ndarray:
        return pd.util.hash_array(self.distinct.astype(str).to_numpy(dtype=object))


@dataclass(frozen=True)
class DesignLabels:
    """A table's `sampling_cluster` and `sampling_stratum`, of which one may be absent."""

    clusters: _Labels | None
    strata: _Labels | None
    single_cluster: str

    @classmethod
    def read(
        cls, frame: pd.DataFrame, positions: Mapping[str, int], checks: RowChecks
    ) -> "DesignLabels | None":
        clusters, strata = (
            _Labels.read(frame.iloc[:, positions[role]], role, checks)
            if role in positions
            else None
            for role in tables.DESIGN
        )
        if clusters is None and strata is None:
            return None
        rule = "raise"
        if tables.SINGLE_CLUSTER in positions and len(frame):
            rules = frame.iloc[:, positions[tables.SINGLE_CLUSTER]].unique().tolist()
            rule = rules[0] if len(rules) == 1 else rules
            check_choice(tables.SINGLE_CLUSTER, rule, SINGLE_CLUSTER_RULES)
        return cls(clusters, strata, rule)

    def design(
        self, count: FloatArray, kept: BoolArray | None = None, whole: pd.Series | None = None
    ) -> tuple[IntArray, SurveyDesign, pd.Series]:
        """Each row's cluster, the design, and the number of clusters in each stratum by label.

        Clusters are nested: one label in two strata is two clusters. A cluster counts only if some
        row of it is `kept`. If the rows are a subpopulation, `whole` has the survey's own numbers.
        """
        strata = self.strata or _Labels(np.zeros(count.size, dtype=np.intp), pd.Index([0]))
        cluster: IntArray
        if self.clusters is None:
            cluster, stratum, copies = np.arange(count.size), strata.codes, count
            fingerprints = np.empty(0, dtype=np.uint64)
        else:
            cluster, width = self.clusters.codes, self.clusters.distinct.size
            pairs: IntArray = np.arange(width)
            if self.strata is not None:
                cluster, pairs = pd.factorize(strata.codes * width + cluster)
            stratum, copies = pairs // width, np.ones(pairs.size)
            if kept is not None:
                copies = (np.bincount(cluster, kept, pairs.size) > 0).astype(float)
            fingerprints = 3 * strata.hashes[stratum] + self.clusters.hashes[pairs % width]
        sizes = pd.Series(totals_by(stratum, copies, strata.distinct.size), strata.distinct)
        if whole is not None and sizes.index.isin(whole.index).all():
            others = whole[~whole.index.isin(sizes.index)]
            sizes = np.maximum(sizes, whole.reindex(sizes.index))
            sizes = pd.concat([sizes, others]) if len(others) else sizes
        single = sorted(sizes.index[(sizes > 0) & (sizes <= 1)].tolist(), key=str)
        names = listed(single[:_NAMED]) + f" and {len(single) - _NAMED} more" * (
            len(single) > _NAMED
        )
        design = SurveyDesign(
            stratum=stratum,
            copies=copies,
            sizes=sizes.to_numpy(dtype=float),
            fingerprints=fingerprints,
            single_cluster=self.single_cluster,
            single_names=names * (self.strata is not None),
            starts=np.arange(stratum.size + 1),
            cluster=np.arange(stratum.size),
            proportion=np.ones(stratum.size),
        )
        return cluster, design, sizes
