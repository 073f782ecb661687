"""Refusing or dropping invalid rows, always by name."""

import numpy as np
import pandas as pd

from recsurv._utils.typing import BoolArray
from recsurv._utils.warnings import DataWarning, warn

DROP_REMEDY = "Correct such rows, or drop them with `as_cohort(on_invalid='drop')`."
_SHOWN = 5


def name_rows(mask: BoolArray, index: pd.Index | None = None) -> str:
    """Name the first few marked rows by position, and by label where that differs."""
    rows = np.flatnonzero(mask)
    more = ", ..." if rows.size > _SHOWN else ""
    positions = rows[:_SHOWN].tolist()
    labels = positions if index is None else index[positions].tolist()
    shown = ", ".join(map(str, positions)) + more
    labelled = ", ".join(map(str, labels)) + more
    if rows.size == 1:
        return f"row {shown}" + (f" (index {labelled})" if labelled != shown else "")
    return f"{rows.size} rows ({shown}" + (f"; index {labelled})" if labelled != shown else ")")


class RowChecks:
    """Raises at the first fault, or, with `drop`, collects the rows to leave out.

    The `excused` rows lie outside a survey's subpopulation. One with a fault is no longer `valid`,
    but it raises nothing, and is `kept` for the sake of its cluster.
    """

    def __init__(
        self, index: pd.Index, *, drop: bool = False, excused: BoolArray | None = None
    ) -> None:
        self.index = index
        self.valid, self.kept = np.ones((2, len(index)), dtype=bool)
        self.excused = ~self.valid if excused is None else excused
        self._drop = drop
        self._faults: list[str] = []
        self._caution = ""

    def reject(
        self,
        bad: BoolArray,
        fault: str,
        remedy: str = "",
        *,
        caution: bool = False,
        excusable: bool = True,
    ) -> None:
        """With `caution`, dropping the rows does harm, so its warning gives the remedy too."""
        bad = bad & (self.valid if excusable else self.kept)
        if excusable and bad.any():
            self.valid &= ~(bad & self.excused)
            bad &= ~self.excused
        if not bad.any():
            return
        found = f"{fault} in {name_rows(bad, self.index)}"
        if not self._drop:
            raise ValueError(f"{found}. {remedy or DROP_REMEDY}")
        self._faults.append(found)
        if caution:
            self._caution = f" {remedy}"
        self.valid &= ~bad
        self.kept &= ~bad

    @property
    def counted(self) -> BoolArray:
        """The rows whose oddities are worth a warning."""
        return self.valid & ~self.excused

    def report(self) -> None:
        """Say what was dropped."""
        if self._faults:
            dropped, faults = np.count_nonzero(~self.kept), "; ".join(self._faults)
            warn(
                f"Dropped {dropped} of {self.valid.size} rows: {faults}.{self._caution}",
                DataWarning,
            )
