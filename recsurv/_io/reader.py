"""The steps from a frame to the validated columns of a cohort."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from datetime import timedelta
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from recsurv._io import durations, tables, values
from recsurv._io.codes import (
    MISSING_CAUSE,
    CauseColumn,
    codes_by_position,
    position_of_cause,
    read_event_codes,
    warn_of_unread_causes,
    without_codes,
)
from recsurv._io.containers import is_lazy, warn_if_misaligned
from recsurv._io.dates.calendar import (
    Calendar,
    CalendarColumns,
    is_single_date,
    warn_of_unused_unit,
)
from recsurv._io.dates.partial import (
    PARTIAL_DATES,
    add_intervals,
    place_dates,
    warn_of_filled_dates,
)
from recsurv._io.declared_rounding import widen_rounded
from recsurv._io.durations import (
    Columns,
    Ongoing,
    censor,
    check_observed,
    has_exit,
    informative_roles,
    role_to_censor,
)
from recsurv._io.groups import DesignLabels
from recsurv._io.schemes.snapshots import add_follow_up, add_inspection
from recsurv._io.schemes.windows import apply_top_code, check_window, window_of
from recsurv._io.slips.layout import (
    naming_layout_faults,
    reject_blank_rows,
    reject_labelled_totals,
    reject_sum,
    warn_of_lone_column,
)
from recsurv._io.slips.numbers import refuse_negative, warn_if_rescaled, warn_of_codes
from recsurv._io.tables import warn_if_reversed
from recsurv._io.values import EVENT_REMEDY, UNITS, read_flags, read_weights
from recsurv._observation.rounding import PROPORTION_BELOW
from recsurv._sample.design import SINGLE_CLUSTER_RULES
from recsurv._sample.rows import ParsedCohort
from recsurv._utils.typing import BoolArray, FloatArray
from recsurv._utils.validation import RowChecks, check_choice, check_number, is_number, listed, warn
from recsurv.exceptions import UnitWarning

_MAY_BE_ONE_DATE = ("recruitment", "cutoff")


@dataclass(frozen=True)
class ReadOptions:
    mapping: Mapping[str, Hashable] = field(default_factory=dict)  #: from roles to columns
    single_dates: Mapping[str, Any] = field(default_factory=dict)  #: the same for every row
    scheme: Mapping[str, Any] = field(default_factory=dict)  #: a column or a duration for each
    cause: Hashable = None
    single_cluster: str = "raise"
    event_values: Any = None
    missing_values: Any = None
    censor_at: Any = None
    unit: str | None = None
    resolution: Hashable = None  #: a step, or the name of a column of them
    rounding: str = "down"
    date_format: str | Mapping[Hashable, str] | None = None
    partial_dates: str = "interval"
    on_invalid: str = "raise"

    @classmethod
    def from_arguments(cls, arguments: Mapping[str, Any], frame: pd.DataFrame) -> "ReadOptions":
        """Only the `frame` can tell a column's name from a date."""
        given, scheme = (
            {role: arguments[role] for role in roles if arguments.get(role) is not None}
            for roles in (tables.MAPPED, tables.SCHEME)
        )
        dates = {
            role: given.pop(role)
            for role in _MAY_BE_ONE_DATE
            if role in given and is_single_date(frame, given[role])
        }
        rest = {k: v for k, v in arguments.items() if k not in (*tables.MAPPED, *tables.SCHEME)}
        return cls(given, dates, scheme, **rest)

    @property
    def single_durations(self) -> dict[str, Any]:
        """The parts of the scheme that are the same for every row."""
        kinds = Real | timedelta | np.timedelta64
        return {role: value for role, value in self.scheme.items() if isinstance(value, kinds)}

    @property
    def added_columns(self) -> dict[str, Hashable]:
        """The roles that are mapped beside the others, whether those are read by name or not."""
        added = {
            role: own for role, own in self.scheme.items() if role not in self.single_durations
        }
        return added if self.cause is None else added | {tables.CAUSE: self.cause}

    def __post_init__(self) -> None:
        check_choice("on_invalid", self.on_invalid, ("raise", "drop"))
        check_choice("single_cluster", self.single_cluster, SINGLE_CLUSTER_RULES)
        check_choice("partial_dates", self.partial_dates, PARTIAL_DATES)
        if self.unit is not None:
            check_choice("unit", self.unit, UNITS)
        check_choice("rounding", self.rounding, PROPORTION_BELOW)
        if self.resolution is None and self.rounding != "down":
            raise ValueError(f"`rounding={self.rounding!r}` needs its step, as `resolution`.")
        if isinstance(self.resolution, Real):
            check_number("resolution", self.resolution, 0)
        if {"follow_up", "inspection"} <= self.scheme.keys():
            raise ValueError(
                "`follow_up` counts from recruitment to a second look, and `inspection` from onset "
                "to the only one. Give one of them."
            )
        formats = self.date_format.values() if isinstance(self.date_format, Mapping) else ()
        valid = isinstance(self.date_format, str | Mapping | None)
        if not (valid and all(isinstance(each, str) for each in formats)):
            raise ValueError(
                "`date_format` must be like '%d/%m/%Y', or a dict of those by column; got "
                f"{self.date_format!r}."
            )
        if not pd.api.types.is_scalar(self.censor_at):
            raise ValueError(
                "`censor_at` must be one date or time. If each subject has a date last seen, fill "
                "it in: `exit.fillna(last_seen)`."
            )


class CohortColumns:
    """One frame, read. Invalid rows raise here, or are marked in ``checks.valid``.

    `date_orders` holds what an earlier reading learned of the same table. Such a later reading
    may see any subset of the rows, so it does not expect `event_values` to occur. `y` holds any
    event flags that came beside the table.
    """

    def __init__(
        self,
        frame: pd.DataFrame,
        positions: Mapping[str, int],
        options: ReadOptions,
        date_orders: Mapping[str, str | None] | None = None,
        y: Any = None,
    ) -> None:
        self.positions, self.options = positions, options
        self.checks = RowChecks(frame.index, drop=options.on_invalid == "drop")
        self.date_orders = dict(date_orders or {})
        self.columns: Columns = {}
        self.whole_survey: pd.Series | None = None  #: its clusters by stratum, if this is a part
        self._clocked: list[str] = []
        self.frame, self._codes = frame, dict[int, list[Any]]()
        if options.missing_values is not None:
            self._codes = codes_by_position(frame, positions, options.missing_values)
            self.frame = without_codes(frame, self._codes, options.unit or "days")
        self._cells = {role: self.frame.iloc[:, k] for role, k in positions.items()}

        if all(column.hasnans for column in self._cells.values()):
            reject_blank_rows(frame, self.checks)
        reject_labelled_totals(frame, positions.values(), self.checks)
        for role, column, name in self._given(tables.WEIGHTS):
            self.columns[role] = read_weights(column, name, self.checks)
        if "sampling_weight" in self.columns:
            self.checks.excused = self.columns["sampling_weight"] == 0
        self.design_labels = None
        if positions.keys() & set(tables.DESIGN):
            self.design_labels = DesignLabels.read(self.frame, positions, self.checks)
        self._read_spans()
        self._read_scheme()
        self._warn_of_codes()
        self._read_flags(first=date_orders is None)
        self._flags = None if y is None else self._read_y(y)
        self._causes = self._read_causes()
        dated = positions.keys() & set(tables.CALENDAR) or options.single_dates
        calendar = self._read_calendar() if dated else {}
        self._check_units(calendar)
        self._derive_durations(calendar)
        durations.complete_intervals(self.columns, self.checks)
        if self.columns.keys() & set(tables.SCHEME):
            self._apply_scheme(calendar)
        self.ongoing = self._check_observed()
        if self._causes is not None:
            self._causes.check(self.events(), self.checks, flagged=self._flagged)

    @property
    def dated(self) -> bool:
        """Whether dates or timedeltas set the unit of the durations."""
        return bool(self._clocked)

    @property
    def has_event_flags(self) -> bool:
        return self._flags is not None or "event" in self.columns

    @property
    def _flagged(self) -> bool:
        return self._flags is not None or "event" in self.positions

    @property
    def censored_by_cause(self) -> bool:
        return self._causes is not None and bool(np.any(self._causes.flags == 0))

    def events(self) -> BoolArray:
        event = self.columns.get("event", np.ones(len(self.frame)))
        if self._flags is None:
            return event == 1
        if "event" in self.columns:
            remedy = "Give the flags only once."
            self.checks.reject(self._flags != event, "`y` differs from `event`", remedy)
        return self._flags == 1

    def lone_flags(self, y: Any) -> FloatArray | None:
        """Any `event` or `y` in a table with no exits. A column of other codes gives NaN."""
        if (position := tables.position_of(self.frame, "event")) is not None:
            column = self.frame.iloc[:, position]
        elif y is not None and not is_lazy(y) and np.shape(y) == (len(self.frame),):
            column = values.one_per_row(y, "y", self.checks)
        else:
            return None
        if has_exit(self.columns, len(self.frame)).any():
            return None
        try:
            return None if column.isna().all() else read_flags(column, "", self.checks, "")
        except ValueError:  # `y` may be the target of a later step
            return None if position is None else np.full(len(column), np.nan)

    def warn_of_unread_events(self, *, passed_on: bool = False) -> None:
        """Warn where exits count as events beside a column that says otherwise.

        A `cause` that is `passed_on` may yet be read, by `AalenJohansen`.
        """
        frame, columns = self.frame, self.columns
        if self._flagged or self.censored_by_cause:
            return
        tables.warn_of_unread_events(frame, self.positions)
        unread = [
            k
            for k in tables.cause_columns(frame)
            if k not in self.positions.values()
            and not (passed_on and tables.tidy(frame.columns[k]) == tables.CAUSE)
        ]
        if unread:
            exits = ("time", "forward", "exit", "time_upper", "forward_upper", "exit_upper")
            ended = np.any(
                [np.isfinite(columns[role]) for role in exits if role in columns], axis=0
            )
            warn_of_unread_causes(frame, unread, ended & self.events() & self.checks.counted)

    def to_cohort(self, sample_weight: Any, **known: Any) -> ParsedCohort:
        """Complete the durations that are `known` with what every estimator reads alike."""
        columns, checks, ones = self.columns, self.checks, np.ones(len(self.frame))
        if "event" not in known:
            known["event"] = self.events()
        if self._causes is not None:
            known |= self._causes.of_events(known["event"], checks.counted)
        if columns.keys() & set(tables.WINDOW):
            low, high = window_of(columns, ones.size)
            checks.reject(
                (windowed := (low > 0) | (high < np.inf)) & known["incident"],
                "A window (`min_entry`, `max_entry`) has no backward time to bound",
                "Give a delayed entry as `entry`, and right truncation as `max_time`.",
            )
            if np.any(windowed & checks.counted):
                known |= {"min_entry": low, "max_entry": high}
        count = columns.get("frequency", ones)
        if sample_weight is not None:
            count = count * values.read_sample_weight(sample_weight, RowChecks(checks.index))
        if (blank := ~checks.valid).any():
            if checks.excused.all():
                raise ValueError("There is nothing to go on: every row has zero weight.")
            source = np.where(blank, np.argmax(checks.counted), np.arange(blank.size))
            known = {k: v[source] if isinstance(v, np.ndarray) else v for k, v in known.items()}
            known["blank"] = blank
        if self.design_labels is not None:
            found = self.design_labels.design(count, whole=self.whole_survey)
            known["membership"], known["design"], _ = found
        return ParsedCohort(
            count=np.where(checks.excused, 0.0, count) if checks.excused.any() else count,
            weight=columns.get("sampling_weight", ones),
            index=checks.index,
            headers=self.frame.columns,
            dated=self.dated,
            has_event_flags=self.has_event_flags,
            has_sample_weight=sample_weight is not None,
            marks_prevalent="prevalent" in columns,
            **known,
        )

    def to_frame(self) -> pd.DataFrame:
        """The cohort's columns, then those of the user's that cannot be mistaken for them."""
        others = [
            k
            for k, label in enumerate(self.frame.columns)
            if k not in self.positions.values()
            and tables.role_of(label) is None
            and not (self._causes and tables.tidy(label) == tables.CAUSE)
        ]
        labels = {
            role: column.reset_index(drop=True)
            for role, column, _ in self._given((*tables.LABELS, tables.CAUSE))
        }
        if (rule := self.options.single_cluster) != "raise":
            if self.design_labels is None:
                raise ValueError("`single_cluster` needs a `sampling_stratum` column.")
            everyone = np.zeros(len(self.frame), dtype=np.int8)
            labels[tables.SINGLE_CLUSTER] = pd.Categorical.from_codes(everyone, [rule])
        own, roles = self.columns | labels, (*tables.ROLES, tables.CAUSE)
        ours = pd.DataFrame({role: own[role] for role in roles if role in own})
        cohort = pd.concat([ours, self.frame.iloc[:, others].reset_index(drop=True)], axis=1)
        cohort = cohort.set_axis(self.frame.index).loc[self.checks.kept].copy()
        for role in {"prevalent", tables.FROM_MIDPOINTS} & set(ours):
            cohort[role] = cohort[role].astype(bool)
        if "event" in ours and cohort["event"].notna().all():
            cohort["event"] = cohort["event"].astype(int)
        return cohort

    @property
    def rewritten(self) -> list[Any]:
        """The labels in `to_frame` whose values are not those of a column of the user's."""
        labels = *tables.LABELS, *[tables.CAUSE] * bool(self._causes)
        return [*self.columns, *labels, *self.frame.columns[[*self._codes]]]

    def _given(self, roles: tuple[str, ...]) -> list[tuple[str, pd.Series, str]]:
        """Each of these roles that is present, with its column and its name for messages."""
        cells = ((role, self._cells[role]) for role in roles if role in self.positions)
        return [(role, column, tables.name_in_messages(column, role)) for role, column in cells]

    def _read_spans(self) -> None:
        for role, column, name in self._given(tables.SPANS):
            spans = values.read_durations(column, name, self.checks, self.options.unit or "days")
            if values.kind_of(column) == "timedelta":
                self._clocked.append(role)
            if role.endswith("_lower"):  # as R and lifelines write left censoring
                spans[np.isneginf(spans)] = np.nan
            warn_of_lone_column(self.frame, column, name)
            reject_sum(spans, name, self.checks)
            values.warn_of_lost_thousands(column, spans, name)
            refuse_negative(spans, name, self.checks)
            warn_if_rescaled(spans, name)
            if role != "max_time" and not role.endswith("_upper"):
                self.checks.reject(np.isinf(spans), f"{name} is infinite")
            self.columns[role] = spans
        for role, column, name in self._given((tables.MIDPOINT_SHIFT, tables.ROUNDING_STEP)):
            self.columns[role] = np.nan_to_num(
                values.read_durations(column, name, self.checks, "days")
            )

    def _read_scheme(self) -> None:
        for role, column, name in self._given(tables.SCHEME):
            spans = values.read_durations(column, name, self.checks, self.options.unit or "days")
            self._clocked += [role] * (values.kind_of(column) == "timedelta")
            self.checks.reject(spans < 0, f"{name} is negative")
            if role not in ("top_code", "max_entry"):
                self.checks.reject(np.isinf(spans), f"{name} is infinite")
            self.columns[role] = spans
        for role, value in self.options.single_durations.items():
            if isinstance(value, timedelta | np.timedelta64):
                self._clocked.append(role)
            span = self._read_one(value, role) if role in self._clocked else value
            if not (span == np.inf and role in ("top_code", "max_entry")):
                check_number(role, span, 0, closed=role == "min_entry")
            self.columns[role] = np.full(len(self.frame), float(span))

    def _read_one(self, value: Any, name: str) -> float:
        cell, unit = pd.Series([value]), self.options.unit or "days"
        return values.read_durations(cell, f"`{name}`", RowChecks(cell.index), unit).item()

    def _apply_scheme(self, calendar: Mapping[str, Calendar]) -> None:
        columns, checks, options = self.columns, self.checks, self.options
        step = np.zeros(len(self.frame)) if options.resolution is None else self._read_resolution()
        if "follow_up" in columns:
            add_follow_up(columns, checks)
        if "inspection" in columns:
            add_inspection(columns, step, PROPORTION_BELOW[options.rounding], checks)
        if columns.keys() & set(tables.WINDOW):
            check_window(columns, checks)
        if "top_code" in columns:
            recorded = {*self.positions, *durations.between_dates(calendar)}
            has_forward = bool(recorded & {"forward", "forward_lower"})
            has_exits = bool(columns.keys() & set(durations.EXITS))
            apply_top_code(columns, step, checks, has_exits=has_exits, has_forward=has_forward)

    def _warn_of_codes(self) -> None:
        valid, count = self.checks.counted, self.columns.get("frequency")
        for role, _, name in self._given((*tables.SPANS, "inspection")):
            spans = (
                self.columns[role] if valid.all() else np.where(valid, self.columns[role], np.nan)
            )
            if role == "entry" and "top_code" in self.columns:  # 99 may be that code
                spans = np.where(spans == self.columns["top_code"], np.nan, spans)
            warn_of_codes(spans, name, self.checks.index, count)

    def _read_flags(self, first: bool) -> None:
        codes = self.options.event_values
        if codes is not None and "event" not in self.positions:
            raise ValueError("`event_values` needs an `event` column; map one with `event=`.")
        for role, column, name in self._given(("event",)):
            if codes is None:
                self.columns[role] = read_flags(column, name, self.checks, EVENT_REMEDY)
                warn_if_reversed(column.name, name)
            else:
                self.columns[role] = read_event_codes(column, name, codes, check=first)
        for role, column, name in self._given(("prevalent", tables.FROM_MIDPOINTS)):
            remedy = "Use true for prevalent cases and false for incident ones."
            self.columns[role] = read_flags(column, name, self.checks, remedy)
            self.checks.reject(
                np.isnan(self.columns[role]) & (role == "prevalent"), f"{name} is missing"
            )

    def _read_causes(self) -> CauseColumn | None:
        for _, column, name in self._given((tables.CAUSE,)):
            causes = CauseColumn.read(column, name)
            if not self._flagged:
                self.columns["event"] = causes.flags
            return causes
        return None

    def _read_y(self, y: Any) -> FloatArray:
        column = values.one_per_row(y, "y", self.checks)
        flags = read_flags(column, "`y`", self.checks, EVENT_REMEDY)
        self.checks.reject(np.isnan(flags), "`y` is missing", "Every row needs an event flag.")
        warn_if_reversed(label := getattr(y, "name", ""), f"`y` ({label})")
        return flags

    def _read_calendar(self) -> CalendarColumns:
        calendar, options = CalendarColumns(self.checks), self.options
        shared, formats = options.date_format, {}
        if isinstance(shared, Mapping):
            formats = tables.by_position(self.frame, self.positions, "date_format", shared)
            shared = None
        for role, column, name in self._given(tables.CALENDAR):
            position, order = self.positions[role], self.date_orders.get(role)
            own_format, codes = formats.get(position, shared), self._codes.get(position, [])
            calendar.add_column(role, column, name, own_format, order, codes)
            self.date_orders[role] = calendar[role].order
        single_dates = dict(options.single_dates)
        if options.censor_at is not None and role_to_censor(set(self.positions)) == "exit":
            single_dates["censor_at"] = options.censor_at
        for role, value in single_dates.items():
            calendar.add_single_date(role, value, shared)
        calendar.reconcile()
        if calendar.are_dates:
            self._clocked += calendar
        return calendar

    def _check_units(self, calendar: Mapping[str, Calendar]) -> None:
        given, unit = {*self.positions, *self.options.scheme}, self.options.unit
        timed = given & {*tables.SPANS, *tables.CALENDAR, *tables.SCHEME}
        bare = sorted(timed - set(self._clocked))
        if self._clocked and bare and unit is None:
            warn(
                f"Beside dates or timedeltas, the plain numbers in {listed(bare)} are taken to "
                "be days. Give `unit` to say what they are.",
                UnitWarning,
            )
        if bare and not self._clocked and unit is not None:
            warn_of_unused_unit(unit, calendar)
        if bare and not calendar and self.options.date_format is not None:
            warn(
                f"`date_format` has no effect, since durations are read from {listed(bare)}. Map "
                "dates as `onset`, `recruitment` or `exit`.",
                UnitWarning,
            )

    def _derive_durations(self, calendar: Mapping[str, Calendar]) -> None:
        columns, options = self.columns, self.options
        are_dates = bool(calendar.keys() & set(self._clocked))
        unit_length = values.UNITS[options.unit or "days"] if are_dates else 1.0
        placement = options.partial_dates if options.resolution is None else "start"
        periods = place_dates(calendar, columns, placement) if calendar else {}
        if options.censor_at is not None:
            self._censor(periods)
        self._blank_exits = np.isnan(columns["exit"]) if "exit" in calendar else None
        points = {role: columns[role] / unit_length for role in calendar if role in columns}
        periods = {role: ends / unit_length for role, ends in periods.items()}
        durations.subtract_calendar(columns, unit_length, self.checks)
        if options.resolution is not None:
            self._widen_rounded(points, unit_length * are_dates)
            return
        durations.complete_durations(columns, self.checks)
        if are_dates and options.partial_dates == "interval":
            warn_of_filled_dates(calendar, columns, unit_length)
        if periods and options.partial_dates == "interval":
            add_intervals(columns, points, periods, set(self.positions))

    def _read_resolution(self) -> FloatArray:
        resolution: Any = self.options.resolution
        if is_number(resolution):
            return np.full(len(self.frame), float(resolution))
        column = self.frame.iloc[:, tables.locate(self.frame, "resolution", resolution)]
        name = f"`{column.name}` (resolution)"
        step = values.read_durations(column, name, self.checks, self.options.unit or "days")
        self.checks.reject((step < 0) | np.isinf(step), f"{name} is negative or infinite")
        return np.where(self.checks.valid, step, np.nan)

    def _widen_rounded(self, dates: Columns, unit_length: float) -> None:
        """An onset and an exit that are both rounded dates also keep their own intervals."""
        columns, step, direction = self.columns, self._read_resolution(), self.options.rounding
        between_dates = durations.between_dates(dates)
        durations.complete_durations(dict(columns), self.checks)
        in_months = step * unit_length >= 28 * values.UNITS["days"]
        shift = widen_rounded(
            columns, step, direction, self.checks, between_dates=between_dates, in_months=in_months
        )
        if direction != "down" or between_dates or not is_number(self.options.resolution):
            columns[tables.MIDPOINT_SHIFT] = shift
        if "event" in columns and columns.keys() & {"forward_lower", "time_lower"}:
            columns[tables.ROUNDING_STEP] = np.nan_to_num(step)
        if "max_time" in between_dates:  # the cutoff takes in its whole step
            columns["max_time"] = columns["max_time"] + step / 2
        given = set(self.positions)
        if "time" in between_dates and not given & {*tables.SPANS, *tables.CALENDAR_BOUNDS}:
            first = {role: own - step * PROPORTION_BELOW[direction] for role, own in dates.items()}
            points = {
                role: own + step / (1 if role == "cutoff" else 2) for role, own in first.items()
            }
            periods = {
                role: np.array([first[role], first[role] + step]) for role in ("onset", "exit")
            }
            add_intervals(columns, points, periods, given)

    def _censor(self, periods: dict[str, FloatArray]) -> None:
        role = role_to_censor(set(self.positions))
        if role == "exit":
            end = self.columns.pop("censor_at")
        else:
            end = np.array([self._read_one(given := self.options.censor_at, "censor_at")])
            if not 0 < end.item() < np.inf:
                raise ValueError(f"`censor_at` must be a `{role}` above 0; got {given!r}.")
        censored = censor(self.columns, role, end, self.checks)
        if role in periods:
            periods[role] = np.where(censored, np.nan, np.minimum(periods[role], end))

    def _check_observed(self) -> Ongoing:
        if not self.columns.keys() & set(informative_roles(self.columns)):
            raise ValueError(
                f"No duration was found among the columns {listed(self.frame.columns)}. Name or "
                "map `entry`, `forward` or `time`, or two of `onset`, `recruitment` and `exit`: "
                "`as_cohort(data, time='my_column')`."
            )
        if self._causes is not None and not self._flagged:
            unknown = np.isnan(self.columns["event"]) & has_exit(self.columns, len(self.frame))
            self.checks.reject(
                unknown, f"{self._causes.name} is missing", MISSING_CAUSE, caution=True
            )
        return check_observed(self.columns, self._flags, self._blank_exits, self.checks)


def read_table(
    data: Any,
    frame: pd.DataFrame,
    y: Any,
    sample_weight: Any,
    duration: str,
    *,
    causes: bool = False,
) -> CohortColumns:
    """Read a cohort to fit, score or test. `frame` views `data`. A plain column is `duration`."""
    if len(frame) == 0:
        raise ValueError("`X` has no rows: there is nothing to fit or score.")
    warn_if_misaligned({"The cohort": data, "`y`": y, "`sample_weight`": sample_weight})
    with naming_layout_faults(frame):
        positions = (
            {duration: 0} if tables.is_plain_column(frame) else tables.find_columns(frame, {})
        )
        if causes:
            positions[tables.CAUSE] = position_of_cause(frame)
        if duration == "entry":  # follow-up has no bearing on a backward time
            positions = {role: k for role, k in positions.items() if role != "event"}
            return CohortColumns(frame, positions, ReadOptions())
        table = CohortColumns(frame, positions, ReadOptions(), y=y)
    table.warn_of_unread_events()
    return table
