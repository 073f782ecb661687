"""Which group each row of a table belongs to."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from recsurv._data import tables
from recsurv._data.alignment import warn_if_misaligned
from recsurv._data.checks import RowChecks
from recsurv._data.containers import as_frame, with_categories
from recsurv._data.events import as_cohort_frame
from recsurv._data.values import warn_of_twins
from recsurv._data.weights import zero_weight_rows
from recsurv._utils.typing import BoolArray, IntArray, TableLike

_MAX_TYPED_LABELS = 100  # more are identifiers, in which the case may matter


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
