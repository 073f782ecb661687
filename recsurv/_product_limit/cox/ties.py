"""Efron's sum over tied events, for any number of them.

The l-th of d tied events, counted from 0, sees a risk set that has lost the fraction l / d of all
their hazards. A frequency table may tie millions, so long runs of terms are replaced by three each.
"""

from typing import NamedTuple

import numpy as np

from recsurv._utils.arrays import successive, totals_by
from recsurv._utils.typing import FloatArray, IntArray

#: A run is this many times shorter than its distance from the last term, where the sum has its
#: pole. The error is then under 1e-10.
_RUNS_TO_THE_END = 16


class TieMeans(NamedTuple):
    """At each step, means over its terms, with f the fraction lost and r what is left of 1."""

    log: FloatArray  #: log r
    hazard: FloatArray  #: 1 / r
    discount: FloatArray  #: f / r
    square: FloatArray  #: 1 / r^2
    cross: FloatArray  #: f / r^2
    lost_square: FloatArray  #: f^2 / r^2

    @classmethod
    def untied(cls, size: int) -> "TieMeans":
        return cls(*(np.ones(size) if one else np.zeros(size) for one in (0, 1, 0, 1, 0, 0)))


class EfronTerms(NamedTuple):
    step: IntArray
    fraction: FloatArray
    weight: FloatArray  #: these add up to 1 at each step

    @classmethod
    def of(cls, tied: FloatArray) -> "EfronTerms":
        """For these whole numbers of events. A run gets the Gauss rule of equal point masses."""
        listed = [0]
        while listed[-1] < tied.max():
            listed.append(listed[-1] + max(listed[-1] // _RUNS_TO_THE_END, 1))
        edges = np.array(listed, dtype=float)
        runs = np.searchsorted(edges, tied)
        step = np.repeat(np.arange(tied.size), runs)
        run = successive(runs)
        length = np.minimum(edges[run + 1], tied[step]) - edges[run]
        square = np.abs(3 * length**2 - 7) / 20
        side = (length**2 - 1) / (24 * square)
        from_last = edges[run] + (length - 1) / 2 + np.outer([-1, 0, 1], np.sqrt(square))
        weight = np.array([side, 1 - 2 * side, side]) * length / tied[step]
        used = weight > 0
        fraction = (tied[step] - 1 - from_last) / tied[step]
        return cls(np.broadcast_to(step, used.shape)[used], fraction[used], weight[used])

    def means(self, proportion: FloatArray) -> TieMeans:
        """Where the events hold this `proportion` of each risk set's hazard."""
        lost = self.fraction * proportion[self.step]
        inverse, tilted = 1 / (1 - lost), self.fraction / (1 - lost)
        terms = np.log1p(-lost), inverse, tilted, inverse**2, inverse * tilted, tilted**2
        return TieMeans(*(totals_by(self.step, self.weight * x, proportion.size) for x in terms))
