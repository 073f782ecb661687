"""Held-out log-likelihoods that stay finite, and that a spike at each tie cannot win."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from recsurv._data.cohort import Rows
from recsurv._data.rounding import Rounding
from recsurv._data.sample import Sample
from recsurv._utils.typing import FloatArray

#: No row's log-likelihood is reported as further from 0 than this.
MIN_SCORE = float(np.log(np.finfo(float).tiny))
#: Where a rounded time is tried within its interval. They are uneven, so as to meet no lattice.
_WITHIN_INTERVAL = (-0.41, -0.19, 0.03, 0.22, 0.38)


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
        median = sample.time[np.searchsorted(np.cumsum(sample.mass), 0.5 - 1e-9)]
        return cls(
            rounding, float(median or sample.time[-1] or 1), 0.1 / max(sample.effective_size, 1)
        )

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
