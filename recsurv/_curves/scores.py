"""Held-out log-likelihoods that stay finite, and that a spike at each tie cannot win."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from recsurv._curves.step import StepCurves
from recsurv._observation.rounding import Rounding
from recsurv._sample.rows import Rows
from recsurv._sample.sample import Sample, span_at_risk
from recsurv._utils.arrays import TIE_TOLERANCE
from recsurv._utils.typing import FloatArray, IntArray

#: No row's log-likelihood is reported as further from 0 than this.
MIN_SCORE = float(np.log(np.finfo(float).tiny))
#: Where a rounded time is tried within its interval. They are uneven, so as to meet no lattice.
_WITHIN_INTERVAL = (-0.41, -0.19, 0.03, 0.22, 0.38)

#: The last piece starts while this many are at risk. Fewer would follow the tail further, but
#: let a few large steps decide its hazard.
_MIN_AT_LAST_KNOT = 10


class HasDensity(Protocol):
    def survival(self, times: FloatArray) -> FloatArray: ...
    def density(self, times: FloatArray) -> FloatArray: ...


@dataclass(frozen=True)
class HeldOutLikelihood:
    """What scoring learns from the training sample, none of which depends on the bandwidth.

    A curve is floored by a tenth of one subject, spread as a heavy-tailed distribution on the
    data's scale, so that one stray row cannot cost an infinite score.
    """

    rounding: Rounding
    scale: float
    floor: float

    @classmethod
    def of(cls, sample: Sample, rounding: Rounding) -> "HeldOutLikelihood":
        scale = sample.median_time or float(sample.time[-1] or 1)
        return cls(rounding, scale, 0.1 / max(sample.effective_size, 1))

    def floored_survival(self, distribution: HasDensity, t: FloatArray) -> FloatArray:
        return np.fmax(distribution.survival(t), self.floor * self.scale / (self.scale + t))

    def floored_density(self, distribution: HasDensity, t: FloatArray) -> FloatArray:
        return np.fmax(distribution.density(t), self.floor * self.scale / (self.scale + t) ** 2)

    def exact(
        self, distribution: HasDensity, rows: Rows, end: float, widths: FloatArray
    ) -> FloatArray:
        """Log f(time) / S(entry) for events, and log S(time) / S(entry) for censored rows."""

        def log_likelihood(rows: Rows) -> FloatArray:
            value = self.floored_survival(distribution, rows.time)
            value[:, rows.event] = self.floored_density(distribution, rows.time[rows.event])
            return np.log(
                value / self.floored_survival(distribution, rows.entry)
                if rows.entry.any()
                else value
            )

        return mean_over_rounding(log_likelihood, rows, end, widths)

    def since_entry(
        self, distribution: HasDensity, rows: Rows, first_entry: float, start: float, end: float
    ) -> FloatArray:
        """Score rows under a curve given survival to `start`; earlier exits score 0."""
        # The same cells for every bandwidth: none begins before the training data could see.
        rows = replace(rows, entry=np.maximum(rows.entry, np.minimum(first_entry, rows.time)))
        scores = self.exact(distribution, rows, end, self.rounding.width_at(rows.time))
        return np.where(rows.exits_by(start), 0.0, scores)


def mean_score(scores: FloatArray, weights: FloatArray) -> float:
    if not weights.any():
        raise ValueError("There is nothing to score: every row has zero weight.")
    return float(scores @ (weights / weights.sum()))


def mean_over_rounding(
    log_likelihood: Callable[[Rows], FloatArray], rows: Rows, end: float, widths: FloatArray
) -> FloatArray:
    """Score a rounded or heaped event by its mean log-likelihood over its rounding interval.

    At the recorded value alone, a spike on each tie would win. This mean is the expected score
    of the time before rounding, and spikes lose it heavily.
    """
    result = log_likelihood(rows)
    rounded = rows.event & (widths > 0)
    if rounded.any():
        rows, half = rows.take(rounded), widths[rounded] / 2
        low = np.maximum(rows.time - half, rows.entry)
        high = np.minimum(rows.time + half, np.maximum(end, rows.time))
        inside = (replace(rows, time=low + (0.5 + x) * (high - low)) for x in _WITHIN_INTERVAL)
        result[:, rounded] = sum(map(log_likelihood, inside)) / len(_WITHIN_INTERVAL)
    return result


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
