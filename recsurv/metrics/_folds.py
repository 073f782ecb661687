"""Cross-validation folds that divide the events evenly."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from sklearn.model_selection import BaseCrossValidator, StratifiedKFold

from recsurv._data import tables
from recsurv._data.cohort_format import CohortFormat
from recsurv._data.covariates import outcome_table
from recsurv._utils.docstrings import documented
from recsurv._utils.typing import BoolArray, IntArray, TableLike
from recsurv._utils.warnings import muted

_ARGUMENTS = """
    X : table or array-like
        The covariates, or the cohort if there is no `y`.
    y : table or array-like, optional
        The cohort, or its event flags.
    groups : array-like, optional
        Not used. It is here because scikit-learn passes it.
"""


@documented(arguments=_ARGUMENTS)
class EventStratifiedKFold(BaseCrossValidator):
    """K folds, each with about the same proportion of events.

    scikit-learn's `StratifiedKFold` cannot read a cohort. This finds the events in `y`, which may
    be a cohort or event flags, and with no `y` in `X`. Rows are split whole, with any frequency.

    Parameters
    ----------
    n_splits : int, default=5
        The number of folds.
    shuffle : bool, default=False
        Whether to shuffle the rows first, which matters if they are sorted by time or a covariate.
    random_state : int or RandomState, optional
        The seed of the shuffle.

    See Also
    --------
    sklearn.model_selection.StratifiedKFold : The same for class labels.

    Examples
    --------
    >>> from recsurv.metrics import EventStratifiedKFold
    >>> cohort = {"time": [1, 2, 3, 4], "event": [1, 1, 0, 0]}
    >>> [test.tolist() for _, test in EventStratifiedKFold(2).split(cohort["time"], cohort)]
    [[0, 2], [1, 3]]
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
        """Get the number of folds, which does not depend on the data.

        Parameters
        ----------
        $arguments

        Returns
        -------
        int
            The number of folds.
        """
        return self.n_splits

    def split(
        self, X: TableLike, y: Any = None, groups: Any = None
    ) -> Iterator[tuple[IntArray, IntArray]]:
        """Split the rows into folds.

        Parameters
        ----------
        $arguments

        Yields
        ------
        train, test : ndarray of int
            The positions of one fold's training rows and test rows.
        """
        with muted():  # the estimator warns of the rows itself
            event = _events_in(X if y is None else y)
        yield from self._by_class().split(X, event)


def _events_in(data: TableLike) -> BoolArray:
    frame = outcome_table(data)
    flags = tables.is_plain_column(frame) or list(map(tables.role_of, frame.columns)) == ["event"]
    if flags and frame.iloc[:, 0].isin([0, 1]).all():
        return np.asarray(frame.iloc[:, 0] == 1)
    cohort_format = CohortFormat(intervals=True, open_onsets=True, dated=True)
    return cohort_format.parse(frame, None, None, fitting=False).event
