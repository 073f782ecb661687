"""Held-out log-likelihoods for the estimators that put their mass on points and intervals."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from recsurv._curves.scores import PiecewiseExponential
from recsurv._npmle.masses import Masses
from recsurv._npmle.uniform_onsets import ExitWindow, windows
from recsurv._observation.model import EntryDistribution
from recsurv._sample.rows import Rows
from recsurv._utils.arrays import TIE_TOLERANCE, midpoints, sums_from
from recsurv._utils.typing import FloatArray

#: The probability that an onset falls after one date, and at or before another.
OnsetProbability = Callable[[FloatArray, FloatArray], FloatArray]
_ONSET_CELLS = 32
_TINY = 1e-300


@dataclass(frozen=True)
class SmoothedMasses:
    """A distribution with a density, since masses on points give new rows no likelihood.

    Its hazard is level between about 2 m^(1/3) quantiles of the m exits. A tenth of one subject is
    spread as a heavy-tailed distribution on the data's scale, so that no stray row is impossible.
    """

    joined: PiecewiseExponential
    floor: float
    scale: float

    @classmethod
    def of(cls, masses: Masses, begin: float, end: float, size: float) -> "SmoothedMasses":
        later = sums_from(masses.mass)[1:]
        level = later + masses.mass / 2 * (masses.lower == masses.upper)
        usable = np.flatnonzero(np.isfinite(masses.upper) & (masses.upper > begin))
        knots, survival = np.array([end if end > begin else begin + 1]), np.ones(1)
        floor = 0.1 / max(size, 1)
        if usable.size:
            exits = np.cumsum(masses.subjects[usable])
            cells = np.ceil(2 * np.cbrt(size * exits[-1] / masses.subjects.sum()) - 1e-6)
            wanted = exits[-1] * (np.arange(1, cells + 1) / cells - 1e-6)
            chosen = usable[np.searchsorted(exits, wanted)]
            knots, distinct = np.unique(masses.upper[chosen], return_index=True)
            # A class that empties the curve keeps a sliver, or its hazard would be infinite.
            least = masses.mass[chosen] / (1 + masses.subjects[chosen]) / 10
            survival = np.where(later[chosen] > 0, level[chosen], np.maximum(level[chosen], least))
            survival = survival[distinct]
        cumulative = np.append(0.0, -np.log(survival))[np.newaxis]
        joined = PiecewiseExponential(np.append(begin, knots), cumulative)
        return cls(joined, floor, float(knots[knots.size // 2]))

    def survival(self, times: FloatArray) -> FloatArray:
        t = np.clip(times, 0, 1e200 * self.scale)
        spare = self.floor * self.scale / (self.scale + t)
        return (1 - self.floor) * self.joined.survival(t)[0] + spare

    def density(self, times: FloatArray) -> FloatArray:
        reach = self.scale + np.maximum(times, 0)
        spare = self.floor * (self.scale / reach) / reach
        return (1 - self.floor) * self.joined.density(np.maximum(times, 0))[0] + spare * (
            times >= 0
        )

    def prevalence(self, tau: float, onsets: EntryDistribution) -> float:
        """The area up to `tau` under the survival times the density of onsets."""
        knots = np.append(self.joined.knots[self.joined.knots < tau], tau)
        times = np.interp(
            np.linspace(0, knots.size - 1, 200 * knots.size), np.arange(knots.size), knots
        )
        areas = np.diff(onsets.probability(0.0, times), prepend=0)
        return float(areas @ np.append(1, midpoints(self.survival(times))))


def score_length_biased(
    distribution: SmoothedMasses, end: float, rows: Rows, onsets: EntryDistribution
) -> FloatArray:
    """Log t f(t) / mean for a prevalent event, and log t S(t) / mean for a censoring.

    Under a changing onset rate, the onsets in the last t take the place of t.
    """
    value = np.where(rows.event, distribution.density(rows.time), distribution.survival(rows.time))
    length = onsets.probability(0.0, np.maximum(rows.time, distribution.floor * distribution.scale))
    length /= distribution.prevalence(end or 1.0, onsets)
    return np.log(np.maximum(value * np.where(rows.incident, 1, length), _TINY))


def score_ranges(
    distribution: SmoothedMasses, rows: Rows, start: float, onsets: OnsetProbability | None
) -> FloatArray:
    """The log of each row's probability, given that it was sampled and that it outlived `start`."""
    recorded, sampled = windows(rows)
    uncertain_onset, width = rows.uncertain_onset, rows.entry_upper - rows.entry
    cells = _ONSET_CELLS if uncertain_onset.any() else 1
    above, below = np.zeros((2, uncertain_onset.size))
    for k in range(cells):
        near, far = (rows.entry + width * proportion / cells for proportion in (k, k + 1))
        weight = np.full(uncertain_onset.size, 1e-9)
        if onsets is not None and uncertain_onset.any():
            last = np.where(rows.onset_open & (k == 0), np.inf, rows.origin - near)
            weight[uncertain_onset] += onsets(
                (rows.origin - far)[uncertain_onset], last[uncertain_onset]
            )
        above += weight * _probability(
            distribution, recorded, (near + far) / 2, uncertain_onset, start
        )
        below += weight * _probability(
            distribution, sampled, (near + far) / 2, uncertain_onset, start
        )
    scores = np.log(np.maximum(above, _TINY) / np.maximum(below, _TINY))
    return np.where((rows.time_upper <= start * (1 + TIE_TOLERANCE)) & (start > 0), 0.0, scores)


def _probability(
    distribution: SmoothedMasses,
    window: ExitWindow,
    entry: FloatArray,
    uncertain_onset: np.ndarray,
    start: float,
) -> FloatArray:
    """That of an exit in the window, given the entry; a density if the exit is exact."""
    after = np.where(uncertain_onset, entry + window.after, -np.inf)
    until = np.where(uncertain_onset, entry + window.until, np.inf)
    low, high = np.maximum(np.maximum(after, window.least), start), np.minimum(until, window.most)
    point = window.point | (after == until)
    between = np.maximum(distribution.survival(low) - distribution.survival(high), 0)
    return np.where(point, distribution.density(np.where(point, high, 0)) * (low <= high), between)
