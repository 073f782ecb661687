"""A table's calendar columns together: on one scale, with any date that holds for all rows."""

from collections.abc import Mapping
from dataclasses import replace
from datetime import date
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from recsurv._data import tables
from recsurv._data.checks import RowChecks, name_rows
from recsurv._data.dates import Calendar, are_years, check_for_packed_dates, read_calendar
from recsurv._data.missing_codes import date_codes, microseconds_of, warn_of_calendar_codes
from recsurv._data.values import UNITS
from recsurv._utils.arguments import is_number
from recsurv._utils.warnings import DataWarning, warn

_CENTURY = (
    "`%y` puts the years 00 to 68 in the 21st century, and 69 to 99 in the 20th. If the century "
    "is wrong, write the years in full."
)


def is_single_date(frame: pd.DataFrame, value: Any) -> bool:
    """Whether an argument that may name a column is one date, or one number on the calendar."""
    if isinstance(value, date | np.datetime64 | pd.Period):
        return True
    looks_like = is_number(value) or (isinstance(value, str) and sum(map(str.isdigit, value)) > 3)
    if not looks_like or tables.columns_named(frame, value):
        return False
    return not isinstance(value, str) or "_" not in value


class CalendarColumns(dict[str, Calendar]):
    """Each calendar column by its role, with `censor_at` if that is a date."""

    def __init__(self, checks: RowChecks) -> None:
        super().__init__()
        self.checks = checks
        self.names: dict[str, str] = {}
        self._zones: set[Any] = set()  #: those of the columns' own types

    @property
    def are_dates(self) -> bool:
        return any(kind != "numbers" for kind in self._kinds().values())

    def add_column(
        self,
        role: str,
        column: pd.Series,
        name: str,
        date_format: str | None,
        order: str | None,
        codes: list[Any],
    ) -> None:
        calendar = read_calendar(column, name, self.checks, date_format, order)
        dates = calendar.kind != "numbers"
        self._zones.add(getattr(column.dtype, "tz", None))
        unknown = np.isin(calendar.values, date_codes(codes) if dates else [])
        if role.endswith("_lower"):
            unknown |= np.isneginf(calendar.values)
        if unknown.any():
            values, ends = np.where(unknown, np.nan, [calendar.values, calendar.ends])
            calendar = replace(calendar, values=values, ends=ends)
        if role != "cutoff" and not role.endswith("_upper"):
            self.checks.reject(np.isinf(calendar.values), f"{name} is infinite")
        valid = np.where(self.checks.valid, calendar.values, np.nan)
        warn_of_calendar_codes(valid, name, self.checks.index, dates=dates)
        self[role], self.names[role] = calendar, name

    def add_single_date(self, role: str, value: Any, date_format: str | None) -> None:
        """It takes the columns' time zone, and their order of day and month, if they agree."""
        orders = {calendar.order for calendar in self.values()} - {None}
        name, order = f"`{role}={value!r}`", orders.pop() if len(orders) == 1 else None
        alone = RowChecks(pd.RangeIndex(1))
        try:
            one = read_calendar(pd.Series([value]), name, alone, date_format, order)
        except ValueError as error:
            if "day-first" in str(error):
                raise
            one = None
        if one is None or np.isnan(one.values).any():
            fault = "is not a date" if role == "censor_at" else "is not a column, nor a date"
            raise ValueError(f"{name} {fault}. Write one date for all rows like '2020-03-25'.")
        if one.kind == "dates" and len(self._zones) == 1 and None not in self._zones:
            local = pd.Series(one.values.astype(np.int64).astype("datetime64[us]"))
            one = read_calendar(local.dt.tz_localize(*self._zones), name, alone, None, None)
        values, ends = np.repeat([one.values, one.ends], self.checks.valid.size, axis=1)
        self[role], self.names[role] = replace(one, values=values, ends=ends), f"`{role}`"

    def _kinds(self) -> dict[str, str]:
        return {role: own.kind for role, own in self.items() if np.isfinite(own.values).any()}

    def reconcile(self) -> None:
        """Bring the columns to one kind, and check what only shows in them all together."""
        for role, kind in self._kinds().items():
            numbers = self[role].values
            if (
                kind == "numbers"
                and self.are_dates
                and are_years(numbers)
                and not np.any(numbers % 1 > 0)
            ):
                years = read_calendar(pd.Series(numbers), self.names[role], self.checks, "%Y", None)
                self[role] = replace(years, date_format="")
        kinds = self._kinds()
        if numeric := [role for role, kind in kinds.items() if kind == "numbers"]:
            check_for_packed_dates({self.names[role]: self[role].values for role in numeric})
        if len(set(kinds.values())) > 1:
            found = ", ".join(f"`{role}` holds {kind}" for role, kind in kinds.items())
            raise ValueError(f"Calendar columns must be of one kind, but {found}. Convert them.")
        self._check_centuries()

    def _check_centuries(self) -> None:
        short = {role for role, own in self.items() if "%y" in own.date_format}
        for first, second in combinations(
            [r for r in ("onset", "recruitment", "exit") if r in self], 2
        ):
            if short & {first, second}:
                self.checks.reject(
                    self[first].values - self[second].ends > 10 * UNITS["years"],
                    f"`{second}` is long before `{first}`, perhaps in the wrong century,",
                    _CENTURY,
                )
        today = microseconds_of(date.today())
        if all(np.all(own.values[np.isfinite(own.values)] > today) for own in self.values()):
            return  # a century too late alike, which changes no duration
        for role in short - {"cutoff"}:
            if (future := (self[role].values > today) & self.checks.valid).any():
                rows = name_rows(future, self.checks.index)
                warn(f"{self.names[role]} lies in the future in {rows}. {_CENTURY}", DataWarning)


def warn_of_unused_unit(unit: str, calendar: Mapping[str, Calendar]) -> None:
    """Plain numbers are never converted, which surprises nobody only if they are years."""
    if unit == "years" and calendar and all(are_years(own.values) for own in calendar.values()):
        return
    convert = "Divide them yourself, or make them timedeltas with `pandas.to_timedelta`"
    if calendar:
        convert = (
            "If they are a spreadsheet's days, make them dates with `pandas.to_datetime(column, "
            "unit='D', origin='1899-12-30')`"
        )
    warn(
        f"`unit={unit!r}` has no effect: it converts dates and timedeltas, and these columns hold "
        f"plain numbers, which keep their own unit. {convert}. If they are {unit} already, leave "
        "`unit` out.",
        DataWarning,
    )
