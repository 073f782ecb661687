"""Cross-validation folds that share out the events."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from sklearn.model_selection import BaseCrossValidator, StratifiedKFold

from recsurv._typing import BoolArray, IntArray, TableLike
from recsurv._warnings import muted
from recsurv.cohort import tables
from recsurv.cohort.covariates import outcome_table
from recsurv.cohort.histories import read_histories


class EventStratifiedKFold(BaseCrossValidator):
    """K folds, each with about the same share of events.

    scikit-learn's `StratifiedKFold` cannot read a cohort. This finds the events in `y`, which may
    be a cohort or event flags, and with no `y` in `X`. Rows are split whole, with any frequency.

    Parameters
    ----------
    n_splits : int, default=5
    shuffle : bool, default=False
        Shuffle the rows first, which matters if they are sorted by time or by a covariate.
    random_state : int or RandomState, optional
    """

    def __init__(
        self, n_splits: int = 5, *, shuffle: bool = False, random_state: Any = None
    ) -> None:
        self.n_splits = n_splits
        self.shuffle = shuffle
        self.random_state = random_state
        self._by_class()  # which checks the arguments

    def _by_class(self) -> StratifiedKFold:
        return StratifiedKFold(self.n_splits, shuffle=self.shuffle, random_state=self.random_state)

    def get_n_splits(self, X: Any = None, y: Any = None, groups: Any = None) -> int:
        """The number of folds."""
        return self.n_splits

    def split(
        self, X: TableLike, y: Any = None, groups: Any = None
    ) -> Iterator[tuple[IntArray, IntArray]]:
        """Yield the positions of each fold's training rows and test rows."""
        with muted():  # the estimator warns of the rows itself
            event = _events_in(X if y is None else y)
        yield from self._by_class().split(X, event)


def _events_in(data: TableLike) -> BoolArray:
    frame = outcome_table(data)
    flags = tables.is_plain_column(frame) or list(map(tables.role_of, frame.columns)) == ["event"]
    if flags and frame.iloc[:, 0].isin([0, 1]).all():
        return np.asarray(frame.iloc[:, 0] == 1)
    rows = read_histories(frame, None, None, fitting=False, length_biased=False, open_onsets=True)
    return rows.event
