"""The public ways to make a cohort: a function, and the same as a pipeline step."""

from collections.abc import Hashable
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn import get_config
from sklearn.base import TransformerMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from recsurv._io import tables
from recsurv._io.containers import (
    as_frame,
    collected,
    is_lazy,
    record_columns,
    to_polars,
    warn_if_misaligned,
)
from recsurv._io.reader import CohortColumns, ReadOptions
from recsurv._io.slips.layout import naming_layout_faults
from recsurv._io.tables import as_cohort_frame
from recsurv._io.values import read_durations
from recsurv._utils.docstrings import documented
from recsurv._utils.state import VersionedEstimator
from recsurv._utils.typing import TableLike
from recsurv._utils.validation import RowChecks, check_choice, once_in_a_search

_ARGUMENTS = """
    entry, backward : column name, optional
        The time from onset to recruitment, under either name. Missing means an unknown onset.
    forward, time : column name, optional
        The times from recruitment to exit, and from onset to exit. Any two durations give the
        third.
    event : column name, optional
        Holds 1 if the exit was seen and 0 if it was censored. Without it, every exit was seen.
    cause : column name, optional
        Which of several competing events ended each row, as numbers or text, for `AalenJohansen`.
        With no `event`, a cause of 0 is censored. Mapping it leaves the other columns as they were
        read, by name or by mapping.
    onset, recruitment, exit : column name, optional
        The same facts on a calendar, as numbers, dates, periods or text. `recruitment` may instead
        be one date for all rows.
    time_lower, time_upper : column name, optional
        A lifetime known only to lie in (lower, upper]. A missing upper end is right-censored.
    backward_lower, backward_upper, forward_lower, forward_upper : column name, optional
        Such intervals for the backward and the forward time.
    onset_lower, onset_upper, exit_lower, exit_upper : column name, optional
        Such intervals on the calendar.
    max_time, cutoff : column name, optional
        Right truncation, as a duration or on the calendar. `cutoff` may be one date for all rows.
    top_code : float or column name, optional
        A backward time of this value or more is known only to be at least this, as in "36 months
        or more". The backward times become interval columns.
    min_entry, max_entry : float or column name, optional
        Only a subject whose true backward time lay in this range could be in the sample. If answers
        of up to 23 completed months were kept, `max_entry` is 24.
    follow_up : float or column name, optional
        The time to a second look, at which `event` says only whether each subject had left. It goes
        with `entry` and no exit time, and becomes `forward_lower` and `forward_upper`.
    inspection : float or column name, optional
        Current status: the time since onset at which `event` says whether it had happened. It
        becomes `time_lower` and `time_upper`.
    prevalent : column name, optional
        False marks the incident cases of a mixed cohort.
    frequency : column name, optional
        The number of subjects that the row stands for.
    sampling_weight : column name, optional
        A survey weight, which changes the estimate but not the sample size. A row of weight 0 may
        lack its durations: it keeps its cluster in the design, as a subpopulation needs.
    sampling_cluster, sampling_stratum : column name, optional
        A survey's primary sampling unit and its stratum, as labels of any type. Clusters are nested
        in strata. Every interval, test and bootstrap follows them.
    single_cluster : {"raise", "adjust", "certainty"}, default="raise"
        A stratum with one cluster gives no variance. It is refused; or its total is compared with
        the mean of all, which errs on the wide side; or it was certain to be sampled and adds none.
    event_values : value or list, optional
        The codes in `event` that mean an event. Every other code is censored.
    missing_values : value, list or dict, optional
        The codes for an unknown duration, date or event, such as 999 or "1900-01-01". A dict
        gives the codes of each column that it names, which may be any column.
    censor_at : date or float, optional
        The end of follow-up. Rows with no exit, or a later one, are censored then. With no `exit`
        column, it is on the scale of `time` or `forward`.
    unit : {"seconds", "minutes", "hours", "days", "weeks", "months", "years"}, optional
        The unit of durations that are made from dates and timedeltas. The default is days.
    resolution : float or column name, optional
        Durations were rounded to multiples of this, and become interval columns. A column gives
        each row its own, or 0 if it is exact. With dates, it is the precision of every date.
    rounding : {"down", "nearest", "up"}, default="down"
        The direction of that rounding.
    date_format : str or dict, optional
        A `strptime` format, for dates whose text could be read in several ways, or that are packed
        in numbers such as 201912. A dict gives a format for each column that it names.
    partial_dates : {"interval", "midpoint", "start"}, default="interval"
        What an onset or exit becomes if it is known only to a year, quarter, month or week. Beside
        an "interval" stand the durations between midpoints, for estimators that need one value.
    on_invalid : {"raise", "drop"}, default="raise"
        Whether to refuse invalid rows, or to leave them out with a warning that counts them.
"""


@documented(arguments=_ARGUMENTS)
def as_cohort(
    data: TableLike,
    *,
    entry: Hashable = None,
    backward: Hashable = None,
    forward: Hashable = None,
    time: Hashable = None,
    event: Hashable = None,
    cause: Hashable = None,
    onset: Hashable = None,
    recruitment: Hashable = None,
    exit: Hashable = None,
    time_lower: Hashable = None,
    time_upper: Hashable = None,
    backward_lower: Hashable = None,
    backward_upper: Hashable = None,
    forward_lower: Hashable = None,
    forward_upper: Hashable = None,
    onset_lower: Hashable = None,
    onset_upper: Hashable = None,
    exit_lower: Hashable = None,
    exit_upper: Hashable = None,
    max_time: Hashable = None,
    cutoff: Hashable = None,
    top_code: Hashable = None,
    min_entry: Hashable = None,
    max_entry: Hashable = None,
    follow_up: Hashable = None,
    inspection: Hashable = None,
    prevalent: Hashable = None,
    frequency: Hashable = None,
    sampling_weight: Hashable = None,
    sampling_cluster: Hashable = None,
    sampling_stratum: Hashable = None,
    single_cluster: str = "raise",
    event_values: Any = None,
    missing_values: Any = None,
    censor_at: Any = None,
    unit: str | None = None,
    resolution: Hashable = None,
    rounding: str = "down",
    date_format: str | dict[Hashable, str] | None = None,
    partial_dates: str = "interval",
    on_invalid: str = "raise",
) -> pd.DataFrame:
    """Read a table as a validated cohort.

    Each keyword from `entry` to `sampling_stratum` takes the name of the column that plays that
    role. With no such keyword, columns are read by their own names; with any, only the mapped
    columns are read. Those from `top_code` to `inspection` may be one number instead, and leave the
    other columns as they were read.

    Parameters
    ----------
    data : table, structured or plain array, or dict of columns
        One row per subject, from pandas, polars, pyarrow or Dask. It is never modified.
    $arguments

    Returns
    -------
    pandas.DataFrame
        The cohort's columns under their standard names, then the other columns of `data`
        (less any that bear a standard name), on the index of `data`.

    See Also
    --------
    CohortTransformer : The same as a step of a pipeline.

    Examples
    --------
    >>> from recsurv import as_cohort
    >>> table = {"age_in": [70, 75], "age_out": [81, 77], "status": ["dead", "alive"]}
    >>> as_cohort(table, entry="age_in", time="age_out", event="status", event_values="dead")
       entry  forward  time  event
    0   70.0     11.0  81.0      1
    1   75.0      2.0  77.0      0
    """
    arguments = dict(locals())
    del arguments["data"]
    table = _read(data, arguments, has_y=False)
    table.checks.report()
    return table.to_frame()


def _read(
    data: TableLike,
    arguments: dict[str, Any],
    date_orders: dict[str, str | None] | None = None,
    *,
    has_y: bool,
) -> CohortColumns:
    mapped = any(arguments.get(role) is not None for role in tables.MAPPED)
    frame = as_frame(data) if mapped else as_cohort_frame(data)
    options = ReadOptions.from_arguments(arguments, frame)
    with naming_layout_faults(frame):
        positions = tables.find_columns(frame, options.mapping)
        positions = {role: k for role, k in positions.items() if role not in options.single_dates}
        added = {r: tables.locate(frame, r, label) for r, label in options.added_columns.items()}
        positions = added | {
            role: k
            for role, k in positions.items()
            if role not in options.scheme and (k not in added.values() or role in options.mapping)
        }
        if options.scheme and tables.is_plain_column(frame) and not (mapped or added):
            positions = {"entry": 0}  # the one duration that a top code or a window bears on
        table = CohortColumns(frame, positions, options, date_orders)
    if not has_y:
        table.warn_of_unread_events(passed_on=options.censor_at is None)
    table.ongoing.warn()
    return table


# scikit-learn's own output wrapping would insist on the cohort's columns for plain times too.
@documented(arguments=_ARGUMENTS)
class CohortTransformer(TransformerMixin, VersionedEstimator, auto_wrap_output_keys=None):  # type: ignore[call-arg]
    """Read a table as a validated cohort, as a step of a pipeline.

    Each argument from `entry` to `sampling_stratum` takes the name of the column that plays that
    role. With no such argument, columns are read by their own names; with any, only the mapped
    columns are read. Those from `top_code` to `inspection` may be one number instead, and leave the
    other columns as they were read.

    `fit` learns whether each column of dates is day-first or month-first, so that a few rows
    that could be either are later read like the rest. A single plain column stays a plain column,
    so that a pipeline's `predict` takes times as well as rows.

    Parameters
    ----------
    $arguments

    Attributes
    ----------
    date_orders_ : dict
        For each calendar column, "day" or "month" if its text put that first, and otherwise None.
    $columns_in_

    See Also
    --------
    as_cohort : The same as a function.

    Examples
    --------
    >>> from recsurv import CohortTransformer
    >>> step = CohortTransformer(onset="ill", exit="died", unit="weeks")
    >>> step.fit_transform({"ill": ["2020-03-01"], "died": ["2020-03-15"]})
       time
    0   2.0
    """

    _container: str | None = None

    def __init__(
        self,
        *,
        entry: Hashable = None,
        backward: Hashable = None,
        forward: Hashable = None,
        time: Hashable = None,
        event: Hashable = None,
        cause: Hashable = None,
        onset: Hashable = None,
        recruitment: Hashable = None,
        exit: Hashable = None,
        time_lower: Hashable = None,
        time_upper: Hashable = None,
        backward_lower: Hashable = None,
        backward_upper: Hashable = None,
        forward_lower: Hashable = None,
        forward_upper: Hashable = None,
        onset_lower: Hashable = None,
        onset_upper: Hashable = None,
        exit_lower: Hashable = None,
        exit_upper: Hashable = None,
        max_time: Hashable = None,
        cutoff: Hashable = None,
        top_code: Hashable = None,
        min_entry: Hashable = None,
        max_entry: Hashable = None,
        follow_up: Hashable = None,
        inspection: Hashable = None,
        prevalent: Hashable = None,
        frequency: Hashable = None,
        sampling_weight: Hashable = None,
        sampling_cluster: Hashable = None,
        sampling_stratum: Hashable = None,
        single_cluster: str = "raise",
        event_values: Any = None,
        missing_values: Any = None,
        censor_at: Any = None,
        unit: str | None = None,
        resolution: Hashable = None,
        rounding: str = "down",
        date_format: str | dict[Hashable, str] | None = None,
        partial_dates: str = "interval",
        on_invalid: str = "raise",
    ) -> None:
        self.entry = entry
        self.backward = backward
        self.forward = forward
        self.time = time
        self.event = event
        self.cause = cause
        self.onset = onset
        self.recruitment = recruitment
        self.exit = exit
        self.time_lower = time_lower
        self.time_upper = time_upper
        self.backward_lower = backward_lower
        self.backward_upper = backward_upper
        self.forward_lower = forward_lower
        self.forward_upper = forward_upper
        self.onset_lower = onset_lower
        self.onset_upper = onset_upper
        self.exit_lower = exit_lower
        self.exit_upper = exit_upper
        self.max_time = max_time
        self.cutoff = cutoff
        self.top_code = top_code
        self.min_entry = min_entry
        self.max_entry = max_entry
        self.follow_up = follow_up
        self.inspection = inspection
        self.prevalent = prevalent
        self.frequency = frequency
        self.sampling_weight = sampling_weight
        self.sampling_cluster = sampling_cluster
        self.sampling_stratum = sampling_stratum
        self.single_cluster = single_cluster
        self.event_values = event_values
        self.missing_values = missing_values
        self.censor_at = censor_at
        self.unit = unit
        self.resolution = resolution
        self.rounding = rounding
        self.date_format = date_format
        self.partial_dates = partial_dates
        self.on_invalid = on_invalid

    def fit(self, X: TableLike, y: object = None) -> Self:
        """Check the table, and learn how its dates are written.

        Parameters
        ----------
        X : table or array-like
            One row per subject.
        y : array-like, optional
            Event flags for a later step. They are not read here.

        $returns_self
        """
        self._fit(X, y)
        return self

    def _fit(self, X: TableLike, y: object) -> CohortColumns:
        with once_in_a_search(self, fitting=True):
            table = _read(X, self.get_params(), has_y=y is not None)
        if len(table.frame) == 0:
            raise ValueError("`X` has no rows: there is nothing to fit.")
        record_columns(self, table.frame.columns)
        needs_names = [*table.options.scheme, *["censor_at"] * (self.censor_at is not None)]
        if needs_names and self._passes_through(table.frame):
            example = "entry" if table.options.scheme else "time"
            raise ValueError(
                f"In a pipeline, `{needs_names[0]}` needs a named column, such as `{example}`."
            )
        self.date_orders_ = table.date_orders
        self._names_out = [str(label) for label in self._output(table).columns]
        return table

    def fit_transform(self, X: TableLike, y: object = None, **fit_params: Any) -> TableLike:
        """Learn how a table's dates are written, and read it as a cohort.

        Parameters
        ----------
        X : table or array-like
            One row per subject.
        y : array-like, optional
            Event flags for a later step. They are not read here.
        **fit_params : dict
            There are none. It is here because scikit-learn passes it.

        Returns
        -------
        DataFrame
            The cohort, from pandas unless `set_output` asks for polars.
        """
        if is_lazy(X):
            warn_if_misaligned({"`X`": X, "`y`": y})
        table = self._fit(X := collected(X), y, **fit_params)
        return self.transform(X) if self._passes_through(table.frame) else self._cohort(table, X)

    def transform(self, X: TableLike) -> TableLike:
        """Read a table as a cohort.

        Parameters
        ----------
        X : table or array-like
            Rows like those given to `fit`, or plain times, which pass through.

        Returns
        -------
        DataFrame
            The cohort, from pandas unless `set_output` asks for polars.
        """
        check_is_fitted(self)
        X = [X] if np.isscalar(X) else collected(X)
        if not self._passes_through(frame := as_frame(X)):
            with once_in_a_search(self):
                return self._cohort(_read(X, self.get_params(), self.date_orders_, has_y=True), X)
        times = read_durations(frame.iloc[:, 0], "`X`", RowChecks(frame.index), self.unit or "days")
        plain = pd.DataFrame({"duration": times}, index=frame.index)
        return to_polars(plain, None, np.arange(0), ()) if self._gives_polars else plain

    @property
    def _gives_polars(self) -> bool:
        return (self._container or get_config()["transform_output"]) == "polars"

    def _cohort(self, table: CohortColumns, X: TableLike) -> TableLike:
        table.checks.report()
        cohort, rows = self._output(table), np.flatnonzero(table.checks.kept)
        if not self._gives_polars:
            return cohort
        return to_polars(
            cohort, X, rows, [*table.rewritten, *["duration"] * (cohort.shape[1] == 1)]
        )

    def set_output(self, *, transform: str | None = None) -> Self:
        """Choose the kind of table that `transform` returns.

        Parameters
        ----------
        transform : {"default", "pandas", "polars"}, optional
            The library to use, where "default" is pandas. None changes nothing.

        Returns
        -------
        self
            The transformer.
        """
        if transform is not None:
            check_choice("transform", transform, ("default", "pandas", "polars"))
            self._container = transform
        return self

    def __sklearn_clone__(self) -> Self:
        twin: Self = super().__sklearn_clone__()
        return twin.set_output(transform=self._container)

    def _passes_through(self, frame: pd.DataFrame) -> bool:
        """Whether this is a lone column of times to predict at, and not like the data of `fit`."""
        if not tables.is_plain_column(frame):
            return False
        options = ReadOptions.from_arguments(self.get_params(), frame)
        if options.mapping:
            return tables.tidy(frame.columns[0]) not in map(tables.tidy, options.mapping.values())
        # Plain durations and plain times look alike, which matters only under these options.
        alters = self.on_invalid == "drop" or self.resolution or self.missing_values is not None
        return not (self.n_features_in_ == 1 and alters)

    @staticmethod
    def _output(table: CohortColumns) -> pd.DataFrame:
        cohort = table.to_frame()
        if tables.is_plain_column(table.frame) and not table.options.mapping:
            return cohort.rename(columns={"time": "duration"})
        return cohort

    def get_feature_names_out(self, input_features: object = None) -> np.ndarray:
        """Get the names of the cohort's columns.

        Parameters
        ----------
        input_features : array-like of str, optional
            Not used. It is here because scikit-learn passes it.

        Returns
        -------
        ndarray of str
            The columns that `transform` gives.
        """
        check_is_fitted(self)
        return np.array(self._names_out, dtype=object)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.string = tags.input_tags.allow_nan = tags.input_tags.positive_only = True
        tags.transformer_tags.preserves_dtype = []
        return tags
