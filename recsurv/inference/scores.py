"""Held-out log-likelihoods that stay finite, and that ties cannot fool."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from recsurv._state import stored_as
from recsurv._typing import FloatArray, IntArray
from recsurv.curves.grid import GridCurves
from recsurv.curves.step import StepCurves
from recsurv.intake import gone_by
from recsurv.numerics.onset_error import Reporting
from recsurv.numerics.product_limit import span_at_risk
from recsurv.numerics.rounding import Grain
from recsurv.numerics.sample import TIE_TOLERANCE, Sample

#: Where a rounded time is tried within its cell. Uneven, so that no other lattice lines up.
_WITHIN_CELL = (-0.41, -0.19, 0.03, 0.22, 0.38)
_FEWEST_AT_LAST_KNOT = 10


class Law(Protocol):
    def survival(self, times: FloatArray) -> FloatArray: ...
    def density(self, times: FloatArray) -> FloatArray: ...


@dataclass(frozen=True)
class RecurrenceLaw:
    """The law of recurrence times, with density S / mean, that lifetime curves imply."""

    lifetimes: GridCurves

    @property
    def _area(self) -> FloatArray:
        """The mean, but for the paper's estimators, whose density need not integrate to 1."""
        seen = self.lifetimes.restricted_mean(np.array([self.lifetimes.end]))
        if np.isinf(self.lifetimes.data_end):
            return seen
        return np.maximum(seen, self.lifetimes.mean()[:, np.newaxis])

    def density(self, times: FloatArray) -> FloatArray:
        return self.lifetimes.survival(times) / self._area

    def survival(self, times: FloatArray) -> FloatArray:
        return 1 - self.lifetimes.restricted_mean(times) / self._area


@dataclass(frozen=True)
class JoinedSteps:
    """A step curve with a density: its hazard is level between a few of its own steps."""

    knots: FloatArray
    cumulative: FloatArray  #: the cumulative hazard at each knot

    @classmethod
    def of(cls, steps: StepCurves, sample: Sample) -> "JoinedSteps":
        """Join the middles of the steps at about 2 m^(1/3) quantiles of the m events.

        The last knot is where few remain at risk, since their large steps would swamp the cell.
        The knots come from the sample and not from the curve, so no guard can move them.
        """
        _, last = span_at_risk(sample, _FEWEST_AT_LAST_KNOT)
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


@stored_as("scorer")
@dataclass(frozen=True)
class Scorer:
    """What scoring learns from the training sample, none of which depends on the bandwidth.

    A curve is floored by a tenth of one subject, spread as a heavy-tailed law on the data's
    scale, so that one stray row cannot cost an infinite score.
    """

    grain: Grain
    scale: float
    floor: float

    @classmethod
    def of(cls, sample: Sample, grain: Grain) -> "Scorer":
        median = sample.time[np.searchsorted(np.cumsum(sample.mass), 0.5 - 1e-9)]
        return cls(
            grain, float(median or sample.time[-1] or 1), 0.1 / max(sample.effective_size, 1)
        )

    def _survival(self, law: Law, t: FloatArray) -> FloatArray:
        return np.fmax(law.survival(t), self.floor * self.scale / (self.scale + t))

    def _density(self, law: Law, t: FloatArray) -> FloatArray:
        return np.fmax(law.density(t), self.floor * self.scale / (self.scale + t) ** 2)

    def exact(self, law: Law, rows: Sample, end: float, widths: FloatArray) -> FloatArray:
        """Log f(time) / S(entry) for events, and log S(time) / S(entry) for censored rows."""

        def log_likelihood(rows: Sample) -> FloatArray:
            value = self._survival(law, rows.time)
            value[:, rows.event] = self._density(law, rows.time[rows.event])
            return np.log(value / self._survival(law, rows.entry) if rows.entry.any() else value)

        return _mean_over_cells(log_likelihood, rows, end, widths)

    def since_entry(
        self, law: Law, rows: Sample, first_entry: float, start: float, end: float
    ) -> FloatArray:
        """Score rows under a curve given survival to `start`; earlier exits score 0."""
        # The same cells for every bandwidth: none begins before the training data could see.
        rows = replace(rows, entry=np.maximum(rows.entry, np.minimum(first_entry, rows.time)))
        scores = self.exact(law, rows, end, self.grain.width_at(rows.time))
        return np.where(gone_by(rows, start), 0.0, scores)

    def misreported(self, curves: GridCurves, rows: Sample, reporting: Reporting) -> FloatArray:
        """The log-likelihood of each exit given its reported entry, whose onset is in error.

        Conditioning makes it one score for every method and every sampling assumption.
        """
        entry = reporting.entry
        if entry.distribution is None:
            entry = replace(entry, high=np.inf, tilt=0.0)
        reporting = replace(reporting, entry=entry, conditional=True)
        # The table is a proper distribution where a deconvolved formula is not.
        law = replace(curves, density_formula=None)
        span = law.end - law.knots[0]
        nodes = np.concatenate([law.knots, law.end + span * np.geomspace(1e-6, 1e3, 60)])
        density, survival = self._density(law, nodes).T, self._survival(law, nodes).T

        def log_likelihood(rows: Sample) -> FloatArray:
            numerator, denominator = reporting.terms(rows, nodes, density, survival)
            ratio = np.divide(numerator, denominator, out=0 * numerator, where=denominator > 0)
            # What is left to floor is a report that the error law rules out under any curve.
            return np.log(np.maximum(ratio.T, 1e-12 * self.floor / self.scale**rows.event))

        return _mean_over_cells(log_likelihood, rows, np.inf, self.grain.width_at(rows.time))


def mean_score(scores: FloatArray, weights: FloatArray) -> float:
    if not weights.any():
        raise ValueError("There is nothing to score: every row has zero weight.")
    return float(scores @ (weights / weights.sum()))


def _mean_over_cells(
    log_likelihood: Callable[[Sample], FloatArray], rows: Sample, end: float, widths: FloatArray
) -> FloatArray:
    """Score a rounded or heaped event by its mean log-likelihood over the cell it stands for.

    At the recorded value alone, a spike on each tie would win. This mean is the expected score
    of the time before rounding, and spikes lose it heavily.
    """
    result = log_likelihood(rows)
    rounded = rows.event & (widths > 0)
    if rounded.any():
        rows, half = rows.take(rounded), widths[rounded] / 2
        low = np.maximum(rows.time - half, rows.entry)
        high = np.minimum(rows.time + half, np.maximum(end, rows.time))
        inside = (replace(rows, time=low + (0.5 + x) * (high - low)) for x in _WITHIN_CELL)
        result[:, rounded] = sum(map(log_likelihood, inside)) / len(_WITHIN_CELL)
    return result
