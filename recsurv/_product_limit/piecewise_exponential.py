"""A step curve made continuous, so that it can give new rows a likelihood."""

from dataclasses import dataclass

import numpy as np

from recsurv._curves.step import StepCurves
from recsurv._data.sample import Sample, span_at_risk
from recsurv._utils.arrays import TIE_TOLERANCE
from recsurv._utils.typing import FloatArray, IntArray

#: The last piece starts while this many are at risk. Fewer would follow the tail further, but
#: let a few large steps decide its hazard.
_MIN_AT_LAST_KNOT = 10


@dataclass(frozen=True)
class PiecewiseExponential:
    """A step curve with a density: its hazard is level between a few of its own steps."""

    knots: FloatArray
    cumulative: FloatArray  #: the cumulative hazard at each knot

    @classmethod
    def of(cls, steps: StepCurves, sample: Sample) -> "PiecewiseExponential":
        """Join the middles of the steps at about 2 m^(1/3) quantiles of the m events.

        The last knot is where few remain at risk, since their large steps would swamp the cell.
        The knots come from the sample and not from the curve, so no guard can move them.
        """
        _, last = span_at_risk(sample, _MIN_AT_LAST_KNOT)
        knots = np.array([steps.knots[0], last if last > steps.knots[0] else steps.end])
        events = sample.take(sample.event & (sample.time <= knots[1]))
        if events.count.size:
            cells = np.ceil(2 * np.cbrt(events.effective_size) - 1e-9)
            ranks = np.searchsorted(np.cumsum(events.mass), np.arange(1, cells) / cells - 1e-9)
            knots = np.append(knots, events.time[ranks])
        knots = np.unique(knots)
        before = steps.values[:, np.maximum(np.searchsorted(steps.knots, knots) - 1, 0)]
        middles = (before + steps.survival(knots)) / 2
        if knots.size == 1:  # every exit is at time 0
            knots, middles = np.arange(2.0), np.tile(middles, 2)
        middles[:, 0] = 1
        return cls(knots, -np.log(np.maximum(middles, 1e-300)))

    def _locate(self, times: FloatArray) -> tuple[IntArray, FloatArray]:
        """Each time's cell and its hazard. The last cell runs on for ever."""
        cell = np.searchsorted(self.knots[1:-1] * (1 + TIE_TOLERANCE), times)
        hazard = (np.diff(self.cumulative) / np.diff(self.knots))[:, cell]
        return cell, hazard * (times >= self.knots[0])

    def survival(self, times: FloatArray) -> FloatArray:
        cell, hazard = self._locate(times)
        return np.exp(-self.cumulative[:, cell] - hazard * (times - self.knots[cell]))

    def density(self, times: FloatArray) -> FloatArray:
        return self.survival(times) * self._locate(times)[1]
