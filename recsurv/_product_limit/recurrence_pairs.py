"""Addona and Wolfson's comparison of backward with forward times, in n log n steps."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from recsurv._utils.arrays import sums_from, totals_by
from recsurv._utils.sorting import TIE_TOLERANCE, ranked
from recsurv._utils.typing import BoolArray, FloatArray, IntArray

TIES = ("auto", "published", "rounded", "discrete")
_BIAS_WORTH_CORRECTING = 0.2  # standard errors; it lifts a level of 5% to 5.5%


class Comparison(NamedTuple):
    #: W: the probability that a backward time is seen to be the longer, less the reverse.
    excess: float
    std_error: float
    ties: str

    @property
    def standardized(self) -> float:
        return self.excess / self.std_error if self.std_error > 0 else np.nan


@dataclass(frozen=True)
class RecurrencePairs:
    """Each row's backward and forward time."""

    backward: FloatArray
    forward: FloatArray
    event: BoolArray
    weight: FloatArray
    count: FloatArray

    def compare(self, ties: str = "auto") -> Comparison:
        """W is the mean over all pairs (i, j) of d_j [a_i > v_j] - [a_i < v_j].

        Its variance is that of each subject's two means, over the others' forward times and over
        their backward times, added together.
        """
        if ties == "auto":
            published, rounded = self.compare("published"), self.compare("rounded")
            bias = abs(published.excess - rounded.excess)
            return rounded if bias > _BIAS_WORTH_CORRECTING * published.std_error else published
        mass = self.count * self.weight / (self.count @ self.weight)
        backward, forward, size = self._ranks

        def tally(ranks: IntArray, values: FloatArray) -> tuple[FloatArray, ...]:
            """The totals below, at and above each rank."""
            at = totals_by(ranks, values, size)
            return np.cumsum(at) - at, at, sums_from(at)[1:]

        below, at, above = (totals[forward] for totals in tally(backward, mass))
        # An event in the rounding interval of its censoring time can outrank a backward time, but a
        # backward time there cannot outrank the censoring. This proportion of such ties makes up
        # for it.
        event, hidden = self.event, 1.0 * ~self.event * (ties != "published")
        if ties == "rounded":
            hidden *= above / np.maximum(2 * above + at, 1e-300)
            if not event[last := forward == forward.max()].all():
                # Follow-up may have ended anywhere in its last interval, so nothing there counts.
                event, hidden = event & ~last, hidden * ~last
        by_forward = event * above - below - hidden * at
        by_backward = (
            tally(forward, mass * event)[0]
            - tally(forward, mass)[2]
            - totals_by(forward, mass * hidden, size)
        )[backward]
        excess = float(mass @ by_forward)
        variance = np.sum((mass * (by_forward + by_backward - 2 * excess)) ** 2 / self.count)
        return Comparison(excess, float(np.sqrt(variance)) * (variance > 1e-24), ties)

    @cached_property
    def _ranks(self) -> tuple[IntArray, IntArray, int]:
        """Either time may be a difference, whose rounding error is on the scale of their sum."""
        values, rank = ranked(np.append(self.backward, self.forward))
        slack = TIE_TOLERANCE * values + 1e-14 * np.max(self.backward + self.forward)
        merged = np.cumsum(np.diff(values, prepend=-np.inf) > slack) - 1
        backward, forward = np.split(merged[rank], 2)
        return backward, forward, int(merged[-1]) + 1
