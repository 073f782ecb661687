"""Arguments are paired by position. This tells of pandas labels that would pair them otherwise."""

from collections.abc import Mapping
from itertools import combinations
from typing import Any

import pandas as pd

from recsurv._utils.warnings import DataWarning, warn

_BY_POSITION = (
    "Rows are paired by position. To pair them by label, put both in one order, as with "
    "`second.loc[first.index]`. If the positions are right, use `reset_index(drop=True)`."
)


def warn_if_misaligned(arguments: Mapping[str, Any], advice: str = _BY_POSITION) -> None:
    """Warn of the first two arguments, by name, whose rows have the same labels in other orders."""
    indexes = {
        name: index for name, data in arguments.items() if (index := _index_of(data)) is not None
    }
    for (one, first), (other, second) in combinations(indexes.items(), 2):
        if _in_other_order(first, second):
            warn(
                f"{one} and {other} have the same index in different orders. {advice}", DataWarning
            )
            return


def unlabelled(data: Any) -> Any:
    """An argument whose labels have been checked, without them."""
    return data.array if isinstance(data, pd.Series) else data


def _index_of(data: Any) -> pd.Index | None:
    if isinstance(data, dict):
        data = next((column for column in data.values() if isinstance(column, pd.Series)), None)
    return data.index if isinstance(data, pd.DataFrame | pd.Series) else None


def _in_other_order(first: pd.Index, second: pd.Index) -> bool:
    """The labels need only overlap, since cross-validation takes other ones from each argument."""
    if len(first) != len(second) or first.nlevels != second.nlevels or first.equals(second):
        return False
    shared = first.isin(second), second.isin(first)
    whole = shared[0].all() and shared[1].all()
    numbered = pd.RangeIndex(len(first))
    if not whole and (first.equals(numbered) or second.equals(numbered)):
        return False  # such labels were made afresh, and name no row
    first, second = first[shared[0]], second[shared[1]]
    if not whole:
        first, second = first.unique(), second.unique()
    return first.tolist() != second.tolist()
