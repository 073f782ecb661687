"""Held-out log-likelihoods for the estimators that put their mass on points and intervals."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from recsurv._typing import FloatArray
from recsurv.inference.scores import JoinedSteps
from recsurv.numerics.npmle.layout import Window, windows
from recsurv.numerics.npmle.masses import Masses
from recsurv.numerics.npmle.rows import DatedRecords
from recsurv.numerics.sample import TIE_TOLERANCE, Sample, sums_from

#: The chance that an onset falls after one date, and at or before another.
OnsetChance = Callable[[FloatArray, FloatArray], FloatArray]
_ONSET_CELLS = 32
_TINY = 1e-300


@dataclass(frozen=True)
class SpreadMasses:
    """A law with a density, since masses on points give new rows no likelihood.

    Its hazard is level between about 2 m^(1/3) quantiles of the m exits. A tenth of one subject is
    spread as a heavy-tailed law on the data's scale, so that no stray row is impossible.
    """

    joined: JoinedSteps
    floor: float
    scale: float

    @classmethod
    def of(cls, masses: Masses, begin: float, end: float, size: float) -> "SpreadMasses":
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
        joined = JoinedSteps(np.append(begin, knots), cumulative)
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

    def restricted_mean(self, tau: float) -> float:
        knots = np.append(self.joined.knots[self.joined.knots < tau], tau)
        times = np.interp(
            np.linspace(0, knots.size - 1, 200 * knots.size), np.arange(knots.size), knots
        )
        survival = self.survival(times)
        return float(knots[0] + np.diff(times) @ (survival[:-1] + survival[1:]) / 2)


def score_length_biased(law: SpreadMasses, end: float, rows: Sample) -> FloatArray:
    """Log t f(t) / mean for a prevalent event, and log t S(t) / mean for a censoring."""
    value = np.where(rows.event, law.density(rows.time), law.survival(rows.time))
    length = np.maximum(rows.time, law.floor * law.scale) / law.restricted_mean(end or 1.0)
    return np.log(np.maximum(value * np.where(rows.incident, 1, length), _TINY))


def score_ranges(
    law: SpreadMasses, rows: DatedRecords, start: float, onsets: OnsetChance | None
) -> FloatArray:
    """The log of each row's chance, given that it was sampled and that it outlived `start`."""
    recorded, sampled = windows(rows)
    vague, width = rows.vague, rows.entry_upper - rows.entry
    cells = _ONSET_CELLS if vague.any() else 1
    above, below = np.zeros((2, vague.size))
    for k in range(cells):
        near, far = (rows.entry + width * share / cells for share in (k, k + 1))
        weight = np.full(vague.size, 1e-9)
        if onsets is not None and vague.any():
            last = np.where(rows.onset_open & (k == 0), np.inf, rows.origin - near)
            weight[vague] += onsets((rows.origin - far)[vague], last[vague])
        above += weight * _chance(law, recorded, (near + far) / 2, vague, start)
        below += weight * _chance(law, sampled, (near + far) / 2, vague, start)
    scores = np.log(np.maximum(above, _TINY) / np.maximum(below, _TINY))
    return np.where((rows.time_upper <= start * (1 + TIE_TOLERANCE)) & (start > 0), 0.0, scores)


def _chance(
    law: SpreadMasses, window: Window, entry: FloatArray, vague: np.ndarray, start: float
) -> FloatArray:
    """That of an exit in the window, given the entry; a density if the exit is exact."""
    after = np.where(vague, entry + window.after, -np.inf)
    until = np.where(vague, entry + window.until, np.inf)
    low, high = np.maximum(np.maximum(after, window.least), start), np.minimum(until, window.most)
    point = window.point | (after == until)
    between = np.maximum(law.survival(low) - law.survival(high), 0)
    return np.where(point, law.density(np.where(point, high, 0)) * (low <= high), between)
