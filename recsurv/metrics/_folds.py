"""Cross-validation folds that divide the events evenly."""

import warnings
from collections.abc import Hashable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from sklearn.model_selection import BaseCrossValidator, StratifiedKFold
from sklearn.utils import check_random_state

from recsurv._io import tables
from recsurv._io.cohort_format import CohortFormat
from recsurv._io.containers import as_frame, has_columns
from recsurv._io.covariates import outcome_table
from recsurv._io.tables import likely_flags
from recsurv._sample.rows import ParsedCohort
from recsurv._sample.sample import sort_and_merge
from recsurv._sample.samplers import cluster_ranks
from recsurv._utils.docstrings import documented
from recsurv._utils.typing import IntArray, TableLike
from recsurv._utils.validation import held_back, listed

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
    If the cohort has a `sampling_cluster`, each cluster goes to one fold, whatever the rows' order.

    A splitter sees a table before any step of a pipeline does. If its columns are still under
    their own names, name the one with the events in `event`, unless it is called something like
    `status` or `died`. Clusters under another name need scikit-learn's `GroupKFold`.

    Parameters
    ----------
    n_splits : int, default=5
        The number of folds.
    shuffle : bool, default=False
        Whether to shuffle the rows first, which matters if they are sorted by time or a covariate.
    random_state : int or RandomState, optional
        The seed of the shuffle.
    event : str, optional
        The column of the cohort whose values are divided evenly, in any coding.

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

    event: Hashable = None  # for a splitter that was pickled before it had this argument

    def __init__(
        self,
        n_splits: int = 5,
        *,
        shuffle: bool = False,
        random_state: Any = None,
        event: Hashable = None,
    ) -> None:
        self.n_splits = n_splits
        self.shuffle = shuffle
        self.random_state = random_state
        self.event = event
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
        with held_back():  # the estimator warns of the rows itself
            event, rows = _read(X, y, self.event)
        if rows is None or rows.design is None or not rows.design.has_clusters:
            with warnings.catch_warnings():  # a few censorings need not be in every fold
                warnings.filterwarnings("ignore", "The least populated class")
                folds = list(self._by_class().split(X, event))
            yield from folds
            return
        fold = self._folds_of_clusters(rows)[rows.membership]
        for k in range(self.n_splits):
            yield np.flatnonzero(fold != k), np.flatnonzero(fold == k)

    def _folds_of_clusters(self, rows: ParsedCohort) -> IntArray:
        """In order of their events, each next K clusters go to the K folds."""
        rows.refuse_if_empty(needs_events=False)
        sample = sort_and_merge(replace(rows, origin=np.nan_to_num(rows.origin)))
        if (clusters := np.count_nonzero(sample.occupied_clusters)) < self.n_splits:
            raise ValueError(f"`n_splits={self.n_splits}` is more than the {clusters} clusters.")
        events = np.round(sample.cluster_counts.T @ sample.event, 6)
        order = np.lexsort([cluster_ranks(sample), -events, ~sample.occupied_clusters])
        rounds = np.tile(np.arange(self.n_splits), (order.size // self.n_splits + 1, 1))
        if self.shuffle:
            rounds = check_random_state(self.random_state).random(rounds.shape).argsort(axis=1)
        else:
            rounds[1::2] = rounds[1::2, ::-1]
        return rounds.ravel()[np.argsort(order)]


def _read(X: TableLike, y: Any, event: Hashable) -> tuple[np.ndarray, ParsedCohort | None]:
    """The events, and the cohort's rows if those had to be read."""
    frame, flags = outcome_table(X if y is None else y), None
    alone = tables.is_plain_column(frame) or list(map(tables.role_of, frame.columns)) == ["event"]
    if alone and frame.iloc[:, 0].isin([0, 1]).all():
        named = has_columns(X) or isinstance(X, dict)
        if not named or tables.position_of(as_frame(X), "sampling_cluster") is None:
            return np.asarray(frame.iloc[:, 0] == 1), None
        frame, flags = as_frame(X), y
    elif event is not None or not (
        tables.is_read_by_position(frame) or tables.has_durations(frame)
    ):
        # A later step is to map this table's columns, so its codes cannot be read as flags.
        found = likely_flags(frame) if event is None else [tables.locate(frame, "event", event)]
        if len(found) != 1:
            raise ValueError(
                f"No one column of events was found among {listed(frame.columns)}. Name it with "
                "`EventStratifiedKFold(event=)`. If there is none, use `KFold(shuffle=True)`."
            )
        return frame.iloc[:, found[0]].factorize()[0], None
    cohort_format = CohortFormat(intervals=True, open_onsets=True, dated=True)
    rows = cohort_format.parse(frame, flags, None, fitting=False)
    return rows.event, rows
