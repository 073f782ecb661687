"""A survival curve whose fall is divided among competing causes."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from recsurv._curves.step import StepCurves
from recsurv._data.causes import places_among
from recsurv._utils.state import stored_as
from recsurv._utils.typing import FloatArray


@stored_as("incidence_curves")
@dataclass(frozen=True, kw_only=True)
class IncidenceCurves(StepCurves):
    causes: Sequence[Any]
    incidence: FloatArray  #: curves by causes by knots

    def of_cause(self, cause: Any) -> FloatArray:
        """A cause that these curves never saw has an incidence of 0."""
        (k,) = places_among(self.causes, [cause])
        return self.incidence[:, k] if k >= 0 else 0 * self.values

    def cumulative_incidence(self, times: FloatArray, cause: Any) -> FloatArray:
        return self.of_cause(cause)[:, self.locate(times)]

    def time_lost(self, tau: FloatArray, cause: Any) -> FloatArray:
        """The area under the cumulative incidence up to each tau."""
        incidence, knot = self.of_cause(cause), self.locate(tau)
        areas = np.cumsum(np.pad(incidence[:, :-1] * np.diff(self.knots), ((0, 0), (1, 0))), axis=1)
        return areas[:, knot] + incidence[:, knot] * np.maximum(tau - self.knots[knot], 0)

    def complement(self, cause: Any) -> StepCurves:
        """One minus the incidence, with its digits kept where that is near 0."""
        own = self.of_cause(cause)
        values = np.where(own < 0.5, 1 - own, self.values + (self.incidence.sum(axis=1) - own))
        with np.errstate(divide="ignore"):
            cumulative = 0.0 - np.log(values)
        return StepCurves(
            self.knots, values, self.tail, 0 * self.tail_rate, self.data_end, cumulative=cumulative
        )
