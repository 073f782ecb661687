"""Smooth curves that start from a formula for the hazard."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from recsurv._curves.grid import Formula, GridCurves, cell_integrals
from recsurv._utils.state import stored_as
from recsurv._utils.typing import FloatArray


@stored_as("hazard_curves")
@dataclass(frozen=True, kw_only=True)
class HazardCurves(GridCurves):
    """Survival is exp(-H), with H the tabulated integral of the formula."""

    hazard_formula: Formula | None
    #: Between the first knot and this time, the hazard is level.
    level_until: float

    @classmethod
    def from_hazard(
        cls, smooth: Formula, knots: FloatArray, level_until: float, **fields: Any
    ) -> GridCurves:
        hazard, cells = cell_integrals(lambda times: _cut(smooth, times, level_until), knots)
        values = np.exp(-np.cumsum(np.pad(cells, ((0, 0), (1, 0))), axis=1))
        return cls.through(
            knots,
            values,
            -hazard * values,
            hazard_formula=smooth,
            level_until=level_until,
            **fields,
        )

    def tabulated(self) -> GridCurves:
        return replace(self, hazard_formula=None)

    def hazard(self, times: FloatArray) -> FloatArray:
        if self.hazard_formula is None:
            return super().hazard(times)
        inside = _cut(self.hazard_formula, np.minimum(times, self.end), self.level_until)
        past = np.inf if self.tail == "efron" else self._tail_hazard
        return np.where(times < self.knots[0], 0.0, np.where(times > self.end, past, inside))

    def density(self, times: FloatArray) -> FloatArray:
        if self.hazard_formula is None:
            return super().density(times)
        survival = self.survival(times)
        return np.where(survival > 0, self.hazard(times), 0.0) * survival


def _cut(smooth: Formula, times: FloatArray, level_until: float) -> FloatArray:
    """A boundary kernel can give a negative value, which no hazard is."""
    return np.maximum(smooth(np.maximum(times, level_until)), 0)
