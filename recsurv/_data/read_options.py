"""The arguments of `as_cohort`, checked."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from numbers import Real
from typing import Any

import pandas as pd

from recsurv._data import tables
from recsurv._data.calendar import is_single_date
from recsurv._data.design import SINGLE_CLUSTER_RULES
from recsurv._data.partial_dates import PARTIAL_DATES
from recsurv._data.rounding import PROPORTION_BELOW
from recsurv._data.values import UNITS
from recsurv._utils.arguments import check_choice, check_number

_MAY_BE_ONE_DATE = ("recruitment", "cutoff")


@dataclass(frozen=True)
class ReadOptions:
    mapping: Mapping[str, Hashable] = field(default_factory=dict)  #: from roles to columns
    single_dates: Mapping[str, Any] = field(default_factory=dict)  #: the same for every row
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
        roles = (*tables.ROLES, "backward")
        given = {role: arguments[role] for role in roles if arguments.get(role) is not None}
        dates = {
            role: given.pop(role)
            for role in _MAY_BE_ONE_DATE
            if role in given and is_single_date(frame, given[role])
        }
        return cls(given, dates, **{k: v for k, v in arguments.items() if k not in roles})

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
