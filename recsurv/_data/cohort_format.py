"""How an estimator reads the tables and the times that it is given, in `fit` and afterwards."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from recsurv._data import tables, values
from recsurv._data.checks import RowChecks
from recsurv._data.cohort import ParsedCohort
from recsurv._data.containers import as_frame, is_scalar
from recsurv._data.events import as_cohort_frame
from recsurv._data.exact_rows import lower_ends, parse_exact
from recsurv._data.interval_rows import known_lifetimes, parse_intervals
from recsurv._data.read_options import ReadOptions
from recsurv._data.reader import CohortColumns, read_table
from recsurv._data.unnamed import warn_if_ambiguous
from recsurv._utils.state import stored_as
from recsurv._utils.typing import FloatArray, TableLike

_USE_A_LIKELIHOOD = (
    "A partial likelihood needs each row's entry, and its exit or censoring. ProportionalHazards "
    "and AcceleratedFailureTime take such rows; those with no onset or no follow-up need "
    "`sampling='stationary'`."
)


@stored_as("cohort_format")
@dataclass(frozen=True)
class CohortFormat:
    duration: str = "time"  #: the column that the estimator is about, and that plain input holds
    intervals: bool = False  #: it takes intervals, right truncation and rows with gaps
    length_biased: bool = False  #: a lifetime with no entry is length-biased, and not incident
    open_onsets: bool = False  #: a subject may be yet to have its onset
    onset_intervals: bool = True  #: among the intervals that it takes are those of onsets
    dated: bool = False  #: it was fitted to dates or timedeltas, so its unit is days
    weighted: bool = False  #: it was fitted with `sample_weight`
    causes: bool = False  #: it reads the column `cause`
    partial_likelihood: bool = False  #: it is a regression that takes exact rows alone

    def parse(self, X: TableLike, y: Any, sample_weight: Any, *, fitting: bool) -> ParsedCohort:
        # Where each duration has a likelihood of its own, the name of a Series matters.
        frame = as_cohort_frame(X, keep_name=self.intervals and self.length_biased)
        table = read_table(X, frame, y, sample_weight, self.duration, causes=self.causes)
        if not fitting:
            self.check_unit(table.dated)
        else:
            warn_if_ambiguous(X, table, intervals=self.intervals, length_biased=self.length_biased)
        if self.intervals:
            return parse_intervals(
                table,
                sample_weight,
                length_biased=self.length_biased,
                open_onsets=self.open_onsets,
                onset_intervals=self.onset_intervals,
            )
        return parse_exact(
            table,
            sample_weight,
            self.duration,
            length_biased=self.length_biased,
            instead=_USE_A_LIKELIHOOD * self.partial_likelihood,
        )

    def check_unit(self, dated: bool) -> None:
        if dated and not self.dated:
            raise ValueError(
                "The model was fitted on plain numbers, whose unit it does not know, so it cannot "
                "read dates or timedeltas. Give numbers in the unit of the fit."
            )

    def read_times(self, times: Any, name: str) -> FloatArray:
        """Read the times to evaluate a curve at. Any real number will do, but no missing one."""
        frame = as_frame([times] if is_scalar(times) else times)
        if frame.shape[1] != 1:
            raise ValueError(f"`{name}` must be one time or one column of them; got {frame.shape}.")
        column, checks = frame.iloc[:, 0], RowChecks(frame.index)
        self.check_unit(values.kind_of(column) == "timedelta")
        read = values.read_durations(column, f"`{name}`", checks, "days")
        checks.reject(np.isnan(read), f"`{name}` is missing", "Remove the missing values.")
        return read

    def read_given(self, given: Any, size: int) -> FloatArray | None:
        """The time that each of `size` subjects is known to have reached, if any is given."""
        if given is None:
            return None
        times = self.read_times(given, "given")
        if times.size not in (1, size) or np.isinf(times).any():
            raise ValueError(
                f"`given` must be one finite time, or one for each of the {size} subjects."
            )
        return np.broadcast_to(times, size)

    def read_durations(self, X: TableLike) -> FloatArray:
        """Read plain times, or a cohort, whose rows give one each."""
        if is_scalar(X):
            return self.read_times(X, "X")
        frame = as_cohort_frame(X, any_flag=True)
        if frame.shape[1] == 1 and tables.role_of(frame.columns[0]) in (
            None,
            "time",
            self.duration,
        ):
            return self.read_times(frame, "X")
        timed = set(tables.ROLES) - {"event", *tables.WEIGHTS, *tables.LABELS}
        if not any(map(tables.role_of, frame.columns)):
            timed.add("event")  # checking a plain third column tells a cohort from a row of times
        positions = {role: k for role, k in tables.find_columns(frame, {}).items() if role in timed}
        table = CohortColumns(frame, positions, ReadOptions())
        self.check_unit(table.dated)
        return known_lifetimes(table) if self.intervals else lower_ends(table, self.duration)
