"""Held-out log-likelihoods that stay finite, and that ties cannot fool."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from recsurv._state import stored_as
from recsurv._typing import FloatArray
from recsurv.curves import GridCurves
from recsurv.numerics.onset_error import Reporting
from recsurv.numerics.rounding import Grain
from recsurv.numerics.sample import Sample

#: Where a rounded time is tried within its cell. Uneven, so that no other lattice lines up.
_WITHIN_CELL = (-0.41, -0.19, 0.03, 0.22, 0.38)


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
