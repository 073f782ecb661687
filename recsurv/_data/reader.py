"""The steps from a frame to the validated columns of a cohort."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from recsurv._data import durations, tables, values
from recsurv._data.checks import DROP_REMEDY, RowChecks
from recsurv._data.cohort import EVENT_REMEDY, ParsedCohort, read_events
from recsurv._data.dates import read_calendar
from recsurv._data.durations import Columns
from recsurv._data.rounding import widen_rounded
from recsurv._utils.arguments import check_choice, check_number, listed
from recsurv._utils.typing import TableLike
from recsurv._utils.warnings import DataWarning, warn

_EXITS = ("forward", "time", "forward_lower", "time_lower", "exit", "exit_lower")
_OBSERVATIONS = (*_EXITS, "entry", "backward_lower")


@dataclass(frozen=True)
class ReadOptions:
    """The arguments of `as_cohort`."""

    mapping: Mapping[str, Hashable] = field(default_factory=dict)
    event_values: Any = None
    unit: str | None = None
    resolution: float | None = None
    date_format: str | None = None
    on_invalid: str = "raise"

    @classmethod
    def from_arguments(cls, arguments: Mapping[str, Any]) -> "ReadOptions":
        roles = (*tables.ROLES, "backward")
        mapping = {role: arguments[role] for role in roles if arguments[role] is not None}
        return cls(mapping, **{k: v for k, v in arguments.items() if k not in roles})

    def __post_init__(self) -> None:
        check_choice("on_invalid", self.on_invalid, ("raise", "drop"))
        if self.unit is not None:
            check_choice("unit", self.unit, values.UNITS)
        if self.resolution is not None:
            check_number("resolution", self.resolution, 0)
        if not isinstance(self.date_format, str | None):
            raise ValueError(f"`date_format` must be like '%d/%m/%Y'; got {self.date_format!r}.")


class CohortColumns:
    """One frame, read. Invalid rows raise here, or are marked in ``checks.valid``.

    `date_orders` holds what an earlier reading learned of the same table. Such a later reading
    may see any subset of the rows, so it does not expect `event_values` to occur.
    """

    def __init__(
        self,
        frame: pd.DataFrame,
        positions: Mapping[str, int],
        options: ReadOptions,
        date_orders: Mapping[str, str | None] | None = None,
    ) -> None:
        self.frame, self.positions, self.options = frame, positions, options
        self.checks = RowChecks(frame.index, drop=options.on_invalid == "drop")
        self.date_orders = dict(date_orders or {})
        self.columns: Columns = {}
        self._clocked: list[str] = []

        self._read_spans()
        self._read_flags(first=date_orders is None)
        self._read_weights()
        durations.subtract_calendar(self.columns, self._read_calendar(), self.checks)
        self._check_units()
        if options.resolution is None:
            durations.complete_durations(self.columns, self.checks)
        else:
            durations.complete_durations(dict(self.columns), self.checks)
            widen_rounded(self.columns, options.resolution, self.checks)
        durations.complete_intervals(self.columns, self.checks)
        self._check_observed()

    @property
    def dated(self) -> bool:
        """Whether dates or timedeltas set the unit of the durations."""
        return bool(self._clocked)

    def to_cohort(self, y: Any, sample_weight: Any, **known: Any) -> ParsedCohort:
        """Complete the durations that a parser has found with the flags and the weights."""
        if "event" not in known:
            known["event"] = read_events(self.columns, y, self.checks)
        return ParsedCohort.from_columns(
            self.columns,
            self.checks,
            sample_weight,
            n_columns=self.frame.shape[1],
            dated=self.dated,
            has_event_flags=y is not None or "event" in self.columns,
            **known,
        )

    def to_frame(self) -> pd.DataFrame:
        """The cohort's columns, then those of the user's that cannot be mistaken for them."""
        others = [
            k
            for k, label in enumerate(self.frame.columns)
            if k not in self.positions.values() and tables.role_of(label) is None
        ]
        ours = pd.DataFrame({r: self.columns[r] for r in tables.ROLES if r in self.columns})
        cohort = pd.concat([ours, self.frame.iloc[:, others].reset_index(drop=True)], axis=1)
        cohort = cohort.set_axis(self.frame.index).loc[self.checks.valid].copy()
        if "prevalent" in ours:
            cohort["prevalent"] = cohort["prevalent"].astype(bool)
        if "event" in ours and cohort["event"].notna().all():
            cohort["event"] = cohort["event"].astype(int)
        return cohort

    def _given(self, roles: tuple[str, ...]) -> list[tuple[str, pd.Series, str]]:
        """Each of these roles that is present, with its column and its name for messages."""
        given = []
        for role in (role for role in roles if role in self.positions):
            column = self.frame.iloc[:, self.positions[role]]
            renamed = isinstance(column.name, str) and tables.tidy(column.name) != role
            given.append((role, column, f"`{column.name}` ({role})" if renamed else f"`{role}`"))
        return given

    def _read_spans(self) -> None:
        for role, column, name in self._given(tables.SPANS):
            spans = values.read_durations(column, name, self.checks, self.options.unit or "days")
            if values.kind_of(column) == "timedelta":
                self._clocked.append(role)
            self.checks.reject(
                spans < 0,
                f"{name} is negative",
                f"Negative values in data cannot be durations. {DROP_REMEDY}",
            )
            if role != "max_time" and not role.endswith("_upper"):
                self.checks.reject(np.isinf(spans), f"{name} is infinite")
            self.columns[role] = spans

    def _read_flags(self, first: bool) -> None:
        codes = self.options.event_values
        if codes is not None and "event" not in self.positions:
            raise ValueError("`event_values` needs an `event` column; map one with `event=`.")
        for role, column, name in self._given(("event",)):
            if codes is None:
                self.columns[role] = values.read_flags(column, name, self.checks, EVENT_REMEDY)
            else:
                self.columns[role] = values.read_event_codes(column, name, codes, check=first)
        for role, column, name in self._given(("prevalent",)):
            remedy = "Use true for prevalent cases and false for incident ones."
            self.columns[role] = values.read_flags(column, name, self.checks, remedy)
            self.checks.reject(np.isnan(self.columns[role]), f"{name} is missing")

    def _read_weights(self) -> None:
        for role, column, name in self._given(tables.WEIGHTS):
            self.columns[role] = values.read_weights(column, name, self.checks)

    def _read_calendar(self) -> float:
        """Read the calendar columns, and return the length of one unit on their scale."""
        kinds = {}
        for role, column, name in self._given(tables.CALENDAR):
            calendar = read_calendar(
                column, name, self.checks, self.options.date_format, self.date_orders.get(role)
            )
            if role != "cutoff" and not role.endswith("_upper"):
                self.checks.reject(np.isinf(calendar.values), f"{name} is infinite")
            self.columns[role], self.date_orders[role] = calendar.values, calendar.order
            if np.isfinite(calendar.values).any():
                kinds[role] = calendar.kind
        if len(set(kinds.values())) > 1:
            found = ", ".join(f"`{role}` holds {kind}" for role, kind in kinds.items())
            raise ValueError(f"Calendar columns must be of one kind, but {found}. Convert them.")
        if set(kinds.values()) <= {"numbers"}:
            return 1.0
        self._clocked += [role for role in tables.CALENDAR if role in self.positions]
        return values.UNITS[self.options.unit or "days"]

    def _check_units(self) -> None:
        timed = self.positions.keys() & {*tables.SPANS, *tables.CALENDAR}
        bare = sorted(timed - set(self._clocked))
        if self._clocked and bare and self.options.unit is None:
            warn(
                f"Beside dates or timedeltas, the plain numbers in {listed(bare)} are taken to "
                "be days. Give `unit` to say what they are.",
                DataWarning,
            )

    def _known(self, roles: tuple[str, ...]) -> np.ndarray:
        known = np.zeros(len(self.frame), dtype=bool)
        for role in self.columns.keys() & set(roles):
            known |= ~np.isnan(self.columns[role])
            if role.endswith("_lower"):  # on the calendar, a missing lower end stays missing
                known |= np.isfinite(self.columns[role.replace("lower", "upper")])
        return known

    def _check_observed(self) -> None:
        """Every row must say something, and an exit and its flag come together."""
        informative = _OBSERVATIONS + ("onset_lower",) * ("recruitment" in self.columns)
        present = [role for role in informative if role in self.columns]
        if not present:
            raise ValueError(
                f"No duration was found among the columns {listed(self.frame.columns)}. Name or "
                "map `entry`, `forward` or `time`, or two of `onset`, `recruitment` and `exit`: "
                "`as_cohort(data, time='my_column')`."
            )
        names = " and ".join(f"`{role}`" for role in present)
        verb = "are" if len(present) > 1 else "is"
        self.checks.reject(~self._known(informative), f"{names} {verb} missing")
        if "event" in self.columns and any(role in self.columns for role in _EXITS):
            event, has_exit = self.columns["event"], self._known(_EXITS)
            self.checks.reject(np.isnan(event) & has_exit, "`event` is missing")
            self.checks.reject((event == 1) & ~has_exit, "The `time` of an event is missing")
        if {"time", "max_time"} <= self.columns.keys():
            late = self.columns["time"] > self.columns["max_time"]
            self.checks.reject(late, "`time` is past the right truncation (`max_time`, `cutoff`)")


def read_table(X: TableLike, y: Any, duration: str, *, fitting: bool) -> CohortColumns:
    """Read a cohort to fit or score. A plain column holds `duration`."""
    frame = tables.as_frame(X)
    if len(frame) == 0:
        raise ValueError("`X` has no rows: there is nothing to fit or score.")
    positions = {duration: 0} if tables.is_plain_column(frame) else tables.find_columns(frame, {})
    if duration == "entry":  # follow-up has no bearing on a backward time
        positions = {role: k for role, k in positions.items() if role != "event"}
    elif fitting and y is None:
        tables.warn_of_unread_events(frame, positions)
    return CohortColumns(frame, positions, ReadOptions())
