"""Step curves, as the product-limit and nonparametric maximum likelihood estimators give."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from recsurv._curves.base import KnottedCurves, average_hazard
from recsurv._io.codes import places_among
from recsurv._utils.arrays import TIE_TOLERANCE, sums_from
from recsurv._utils.state import stored_as
from recsurv._utils.typing import FloatArray, IntArray


@stored_as("step_curves")
@dataclass(frozen=True, kw_only=True)
class StepCurves(KnottedCurves):
    """Curves that take each value from its knot until the next.

    The knots are where observation begins, each event time, and where observation ends. The
    first and last may repeat an event time.
    """

    #: -log of the values, kept apart because a sum of hazards can outrun the range of exp.
    cumulative: FloatArray

    steps = True

    @classmethod
    def from_steps(
        cls, knots: FloatArray, survival: FloatArray, cumulative: FloatArray, **fields: Any
    ) -> "StepCurves":
        """Take the survival and cumulative hazard just after each of the inner knots."""

        def on_knots(steps: FloatArray, first: float) -> FloatArray:
            begun = np.hstack([np.full((len(steps), 1), first), steps])
            return np.hstack([begun, begun[:, -1:]])

        cumulative = on_knots(cumulative, 0.0)
        rate = average_hazard(knots, cumulative[:, -1])
        return cls(knots, on_knots(survival, 1.0), tail_rate=rate, cumulative=cumulative, **fields)

    def locate(self, times: FloatArray) -> IntArray:
        """The knot whose value holds at each time. Rounding error does not delay a step."""
        return np.maximum(np.searchsorted(self.knots * (1 - TIE_TOLERANCE), times, "right") - 1, 0)

    def past_end(self, times: FloatArray) -> np.ndarray:
        return times > self.end * (1 + TIE_TOLERANCE)

    def survival(self, times: FloatArray) -> FloatArray:
        inside = self.values[:, self.locate(times)]
        return np.where(self.past_end(times), self._tail_survival(times), inside)

    def cumulative_hazard(self, times: FloatArray) -> FloatArray:
        inside = self.cumulative[:, self.locate(times)]
        later = np.inf if self.tail == "efron" else self._tail_decay(times)
        return np.where(self.past_end(times), inside + later, inside)

    def _crossing(self, reached: IntArray, level: FloatArray) -> FloatArray:
        return self.knots[np.minimum(reached, self.knots.size - 1)]

    def _area_to_end(self, times: FloatArray) -> FloatArray:
        times = np.clip(times, self.knots[0], self.end)
        cell = np.minimum(np.searchsorted(self.knots, times, "right"), self.knots.size - 1) - 1
        ahead = sums_from(self.values[:, :-1] * np.diff(self.knots))
        return self.values[:, cell] * (self.knots[cell + 1] - times) + ahead[:, cell + 1]


@stored_as("interval_curves")
@dataclass(frozen=True, kw_only=True)
class IntervalCurves(StepCurves):
    """Each step is at the end of its interval, which gives the highest curve that fits as well."""

    #: The lowest: each step is at the start. Mass past the end follows the tail in both.
    earliest: StepCurves

    @property
    def is_ambiguous(self) -> bool:
        return not np.array_equal(self.knots, self.earliest.knots)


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
