"""The public ways to make a cohort: a function, and the same as a pipeline step."""

from collections.abc import Hashable
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn import get_config
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from recsurv._arguments import check_choice
from recsurv._state import VersionedState
from recsurv._typing import TableLike
from recsurv.cohort import tables
from recsurv.cohort.checks import RowChecks
from recsurv.cohort.reader import Options, Reading
from recsurv.cohort.values import read_durations


def as_cohort(
    data: TableLike,
    *,
    entry: Hashable = None,
    backward: Hashable = None,
    forward: Hashable = None,
    time: Hashable = None,
    event: Hashable = None,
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
    prevalent: Hashable = None,
    frequency: Hashable = None,
    sampling_weight: Hashable = None,
    event_values: Any = None,
    unit: str | None = None,
    resolution: float | None = None,
    date_format: str | None = None,
    on_invalid: str = "raise",
) -> pd.DataFrame:
    """Read a table as a validated cohort.

    Each keyword from `entry` to `sampling_weight` takes the name of the column that plays that
    role. With no such keyword, columns are read by their own names; with any, only the mapped
    columns are read.

    Parameters
    ----------
    data : pandas or polars DataFrame, structured or plain array, or dict of columns
        One row per subject. It is never modified.
    entry, backward : column
        Onset to recruitment (two names for one role). Missing means the onset is unknown.
    forward, time : column
        Recruitment to exit, and onset to exit. Any two durations give the third.
    event : column
        1 if the exit was seen, 0 if censored. Without it, all were seen.
    onset, recruitment, exit : column
        The same facts on a calendar, as numbers, dates or text.
    time_lower, time_upper, ..., exit_lower, exit_upper : column
        A value known only to lie in (lower, upper]. A missing upper end is right-censored.
    max_time, cutoff : column
        Right truncation, as a duration or on the calendar.
    prevalent : column
        False marks the incident cases of a mixed cohort.
    frequency : column
        The number of subjects that the row stands for.
    sampling_weight : column
        A survey weight, which changes the estimate but not the sample size.
    event_values : value or list, optional
        The codes in `event` that mean an event. Every other code is censored.
    unit : {"seconds", "minutes", "hours", "days", "weeks", "months", "years"}, optional
        The unit of durations made from dates and timedeltas; days if not given.
    resolution : float, optional
        Durations were rounded down to multiples of this. They become interval columns.
    date_format : str, optional
        A `strptime` format, for dates whose text does not settle how to read them.
    on_invalid : {"raise", "drop"}, default="raise"
        Refuse invalid rows, or leave them out with a warning that counts them.

    Returns
    -------
    pandas.DataFrame
        The cohort's columns under their standard names, then the other columns of `data`
        (less any that bear a standard name), on the index of `data`.

    Examples
    --------
    >>> table = {"age_in": [70, 75], "age_out": [81, 77], "status": ["dead", "alive"]}
    >>> as_cohort(table, entry="age_in", time="age_out", event="status", event_values="dead")
       entry  forward  time  event
    0   70.0     11.0  81.0      1
    1   75.0      2.0  77.0      0
    """
    arguments = dict(locals())
    del arguments["data"]
    reading = _read(tables.as_frame(data), Options.from_arguments(arguments))
    tables.warn_of_unread_events(reading.frame, reading.positions)
    reading.checks.report()
    return reading.to_frame()


def _read(
    frame: pd.DataFrame, options: Options, date_orders: dict[str, str | None] | None = None
) -> Reading:
    return Reading(frame, tables.find_columns(frame, options.mapping), options, date_orders)


# scikit-learn's own output wrapping would insist on the cohort's columns for plain times too.
class CohortTransformer(
    VersionedState, TransformerMixin, BaseEstimator, auto_wrap_output_keys=None
):  # type: ignore[call-arg]
    """`as_cohort` as a pipeline step, with the same arguments.

    `fit` learns whether each column of dates is day-first or month-first, so that a few rows
    that could be either are later read like the rest. A single plain column stays a plain column,
    so that a pipeline's `predict` takes times as well as rows.

    Examples
    --------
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
        prevalent: Hashable = None,
        frequency: Hashable = None,
        sampling_weight: Hashable = None,
        event_values: Any = None,
        unit: str | None = None,
        resolution: float | None = None,
        date_format: str | None = None,
        on_invalid: str = "raise",
    ) -> None:
        self.entry = entry
        self.backward = backward
        self.forward = forward
        self.time = time
        self.event = event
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
        self.prevalent = prevalent
        self.frequency = frequency
        self.sampling_weight = sampling_weight
        self.event_values = event_values
        self.unit = unit
        self.resolution = resolution
        self.date_format = date_format
        self.on_invalid = on_invalid

    def fit(self, X: TableLike, y: object = None) -> Self:
        """Check the table, and learn how its dates are written."""
        frame, options = tables.as_frame(X), self._options()
        if len(frame) == 0:
            raise ValueError("`X` has no rows: there is nothing to fit.")
        reading = _read(frame, options)
        if y is None:
            tables.warn_of_unread_events(frame, reading.positions)
        self.n_features_in_ = frame.shape[1]
        self.date_orders_ = reading.date_orders
        self._names_out = [str(label) for label in self._output(reading).columns]
        return self

    def transform(self, X: TableLike) -> TableLike:
        """Return the cohort, as a pandas DataFrame unless `set_output` asks for polars."""
        check_is_fitted(self)
        cohort = self._read_again(tables.as_frame([X] if np.isscalar(X) else X))
        if (self._container or get_config()["transform_output"]) != "polars":
            return cohort
        import polars

        return polars.DataFrame({str(name): cohort[name].tolist() for name in cohort}, strict=False)

    def set_output(self, *, transform: str | None = None) -> Self:
        """Choose the container: "pandas" (which is also "default") or "polars"."""
        if transform is not None:
            check_choice("transform", transform, ("default", "pandas", "polars"))
            self._container = transform
        return self

    def __sklearn_clone__(self) -> Self:
        twin: Self = super().__sklearn_clone__()
        return twin.set_output(transform=self._container)

    def _read_again(self, frame: pd.DataFrame) -> pd.DataFrame:
        options = self._options()
        if tables.is_plain_column(frame) and not self._expects(frame.columns[0], options):
            checks = RowChecks(frame.index)
            times = read_durations(frame.iloc[:, 0], "`X`", checks, self.unit or "days")
            return pd.DataFrame({"duration": times}, index=frame.index)
        reading = _read(frame, options, self.date_orders_)
        reading.checks.report()
        return self._output(reading)

    def _options(self) -> Options:
        return Options.from_arguments(self.get_params())

    def _expects(self, label: Hashable, options: Options) -> bool:
        """Whether a lone column is like the data of `fit`, and not times to predict at."""
        mapped = {tables.tidy(name) for name in options.mapping.values()}
        if mapped:
            return tables.tidy(label) in mapped
        # Plain durations and plain times look alike, which matters only under these two options.
        return self.n_features_in_ == 1 and (bool(self.resolution) or self.on_invalid == "drop")

    @staticmethod
    def _output(reading: Reading) -> pd.DataFrame:
        cohort = reading.to_frame()
        if tables.is_plain_column(reading.frame) and not reading.options.mapping:
            return cohort.rename(columns={"time": "duration"})
        return cohort

    def get_feature_names_out(self, input_features: object = None) -> np.ndarray:
        """The names of the cohort's columns."""
        check_is_fitted(self)
        return np.array(self._names_out, dtype=object)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.string = tags.input_tags.allow_nan = tags.input_tags.positive_only = True
        tags.transformer_tags.preserves_dtype = []
        return tags
