"""The cause of each exit, where several compete. Labels are compared as event codes are."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from recsurv._data import tables
from recsurv._data.checks import RowChecks
from recsurv._data.containers import with_categories
from recsurv._data.values import as_code, warn_of_twins
from recsurv._utils.arguments import listed
from recsurv._utils.typing import BoolArray, FloatArray, IntArray
from recsurv._utils.warnings import DataWarning, warn

MISSING_CAUSE = (
    "With no `event` column, a censored row needs the cause 0. Give an event of unknown cause a "
    "label of its own, such as 'unknown', since leaving it out would raise survival."
)
_MAX_CAUSES = 100
_CENSORING = re.compile(r"cens.*|alive|living|ongoing|active|lost.*|ltfu|no.?event|event.?free")
_SAY_WHICH = "Give an `event` column, or list the causes as `event_values` in `as_cohort`."


def position_of_cause(frame: pd.DataFrame) -> int:
    if not tables.columns_named(frame, tables.CAUSE):
        raise ValueError(
            f"There is no `cause` column among {listed(frame.columns)}. Name it so, or map it: "
            "`as_cohort(data, cause='my_column')`. With only one kind of event, use KaplanMeier."
        )
    return tables.locate(frame, tables.CAUSE, tables.CAUSE)


def sorted_causes(labels: Iterable[Any]) -> list[Any]:
    """Numbers in their order, then text, with one spelling of each."""

    def key(label: Any) -> tuple[float, str]:
        code = as_code(label)
        return np.inf if isinstance(code, str) else code, str(label)

    return sorted({as_code(x): x for x in sorted(labels, key=key, reverse=True)}.values(), key=key)


def places_among(causes: Sequence[Any], labels: Iterable[Any]) -> IntArray:
    """-1 for a label that is not one of the causes."""
    place = {as_code(cause): k for k, cause in enumerate(causes)}
    return np.array([place.get(as_code(label), -1) for label in labels], dtype=np.intp)


def _suggests_censoring(label: Any) -> bool:
    code = as_code(label)
    return bool(_CENSORING.fullmatch(code)) if isinstance(code, str) else code < 0


def _label(cell: Any) -> Any:
    if isinstance(cell, str):
        return cell.strip()
    code = as_code(cell)
    return int(code) if isinstance(code, float) and code.is_integer() else code


@dataclass(frozen=True)
class CauseColumn:
    name: str
    labels: list[Any]  #: the distinct cells, and last "" for a missing one
    rows: IntArray  #: each one's place among them

    @classmethod
    def read(cls, column: pd.Series, name: str) -> "CauseColumn":
        rows, cells = pd.factorize(with_categories(column))
        if len(cells) > _MAX_CAUSES:
            raise ValueError(
                f"{name} has {len(cells):,} values, over the limit of {_MAX_CAUSES}. Merge rare "
                "causes into one, such as 'other'."
            )
        return cls(name, [*map(_label, cells), ""], rows % (len(cells) + 1))

    @property
    def _codes(self) -> list[float | str]:
        return list(map(as_code, self.labels))

    @property
    def flags(self) -> FloatArray:
        """0 where the cause is 0, NaN where it is missing, and otherwise 1."""
        return np.array([np.nan if code == "" else code != 0 for code in self._codes])[self.rows]

    def _among(self, rows: BoolArray) -> list[Any]:
        present = np.bincount(self.rows[rows], minlength=len(self.labels))
        return [x for x, n in zip(self.labels, present, strict=True) if n and as_code(x) != ""]

    def check(self, event: BoolArray, checks: RowChecks, *, flagged: bool) -> None:
        """`flagged` says that the events came from flags of their own."""
        missing = event & np.isnan(self.flags)
        checks.reject(missing, f"{self.name} is missing", MISSING_CAUSE, caution=True)
        causes, others = (self._among(rows & checks.counted) for rows in (event, ~event))
        warn_of_twins(sorted_causes(causes), self.name, "cause")
        doubtful = list(filter(_suggests_censoring, causes))
        if flagged and 0 in map(as_code, causes) and 0 in map(as_code, others):
            doubtful.append(0)
        if doubtful:
            remedy = "Set `event` to 0 for censoring." if flagged else _SAY_WHICH
            warn(
                f"In {self.name}, {listed(doubtful)} counts as a cause of events, but looks like "
                f"censoring. {remedy}",
                DataWarning,
            )
        rivals = [x for x, k in zip(others, places_among(causes, others), strict=True) if k < 0]
        rivals = [x for x in rivals if as_code(x) != 0 and not _suggests_censoring(x)]
        if flagged and len(causes) == 1 and rivals and len(others) > 1:
            warn(
                f"`event` is 1 for the cause {causes[0]!r} alone, so {listed(rivals[:6])} counts "
                "as censoring. If that competes with it, the incidence is far too high; `event` "
                "must then be 1 for every cause.",
                DataWarning,
            )

    def of_events(self, event: BoolArray, counted: BoolArray) -> dict[str, Any]:
        """The cohort's `causes`, and each row's place among them; -1 if it has none."""
        causes = sorted_causes(self._among(event & counted))
        places = places_among(causes, self.labels)[self.rows]
        return {"causes": causes, "cause": np.where(event, places, -1)}
