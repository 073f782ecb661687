"""The columns of a regression's `X` that divide its subjects into strata."""

from typing import Any

import numpy as np
import pandas as pd

from recsurv._data import tables
from recsurv._data.checks import RowChecks
from recsurv._data.containers import is_unnamed
from recsurv._data.groups import as_column_names, groups_in_columns
from recsurv._utils.arguments import listed
from recsurv._utils.typing import BoolArray, IntArray


def positions(estimator: Any) -> list[int]:
    """Those of the columns that the fit took as strata."""
    return getattr(estimator, "_strata_positions", [])


def forget(estimator: Any) -> None:
    if hasattr(estimator, "strata"):
        estimator.strata_, estimator._strata_positions = None, []


def are_used(estimator: Any, *, fitting: bool) -> bool:
    return getattr(estimator, "strata" if fitting else "strata_", None) is not None


def read(
    estimator: Any, frame: pd.DataFrame, excused: BoolArray | None, *, fitting: bool
) -> IntArray:
    """Each row's place in `strata_`, which a fit records."""
    if fitting:
        if (names := as_column_names(estimator.strata)) is None:
            raise ValueError("`strata` must be the name of a column of `X`, or a list of names.")
        if is_unnamed(frame) and any(isinstance(name, str) for name in names):
            raise ValueError(
                f"`strata={estimator.strata!r}` is not a column, since `X` has no names. Give its "
                "position, or keep the names in a pipeline with `set_output(transform='pandas')`."
            )
        estimator._strata_positions = [tables.locate(frame, "strata", name) for name in names]
    keys = frame.iloc[:, positions(estimator)]
    checks = RowChecks(frame.index, excused=excused)
    groups = groups_in_columns(keys, list(keys.columns), "strata", checks.excused)
    if fitting:
        estimator.strata_ = groups.labels
        return groups.codes
    place = {label: k for k, label in enumerate(estimator.strata_)}
    codes = np.array([place.get(label, -1) for label in groups.labels])[groups.codes]
    unseen = [label for label in groups.labels if label not in place]
    checks.reject(
        codes < 0,
        f"`strata` has a value unseen in `fit`, {listed(unseen[:6])},",
        f"It has no baseline. The fitted strata are {listed(estimator.strata_[:20])}.",
    )
    return np.maximum(codes, 0)
