"""The sums over event times that the weighted log-rank test compares."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from recsurv._data.cohort import Rows
from recsurv._data.sample import spells, sum_over_spells
from recsurv._utils.arrays import snap, sums_from
from recsurv._utils.typing import FloatArray, IntArray

#: A comparison with less than this proportion of the largest variance has none but rounding error.
NO_VARIANCE = 1e-11


@dataclass(frozen=True)
class Weighting:
    """The weight of each event time, from the events and the numbers at risk in all groups."""

    name: str
    p: float
    q: float

    @property
    def uses_survival(self) -> bool:
        return self.name in ("peto-peto", "fleming-harrington")

    def __call__(self, events: FloatArray, at_risk: FloatArray) -> FloatArray:
        if self.name == "peto-peto":
            return np.cumprod(1 - events / (at_risk + 1), dtype=np.float64)
        if self.name == "fleming-harrington":
            before = np.append(1.0, np.cumprod(1 - events / at_risk))[:-1]
            return before**self.p * (1 - before) ** self.q
        return at_risk ** {"logrank": 0, "gehan-wilcoxon": 1, "tarone-ware": 0.5}[self.name]


class RankSums(NamedTuple):
    """One entry for each group. Strata add up."""

    observed: FloatArray
    expected: FloatArray
    score: FloatArray  #: observed less expected, each time by its weight
    covariance: FloatArray


def snapped_spells(rows: Rows, times: FloatArray) -> tuple[IntArray, IntArray]:
    return spells(replace(rows, time=snap(rows.time, times), entry=snap(rows.entry, times)), times)


def rank_sums(
    rows: Rows, group: IntArray, size: int, times: FloatArray, weighting: Weighting, robust: bool
) -> tuple[RankSums, FloatArray | None]:
    """Compare `size` groups at the sorted event `times`. Sampling weights have a mean of 1.

    If the variance is `robust`, also return each subject's influence on the scores.
    """
    (first, stop), mass, influence = snapped_spells(rows, times), rows.total_weight, None
    events, at_risk = np.zeros((2, size, times.size))
    np.add.at(events, (group[rows.event], stop[rows.event] - 1), mass[rows.event])
    for k in np.unique(group):
        members = group == k
        spell = first[members], stop[members]
        # Sums of weights round off; whether anybody is there is read from the number of rows.
        present = sum_over_spells(*spell, np.ones(members.sum()), times.size) > 0
        at_risk[k] = sum_over_spells(*spell, mass[members], times.size) * present
    at_risk = np.maximum(at_risk, events)

    d, y = events.sum(axis=0), at_risk.sum(axis=0)
    # A time that nobody outlives compares nothing, and must not add its rounding error.
    weight, proportion = weighting(d, y) * (d < y * (1 - 1e-12)), at_risk / y
    if robust:
        # A subject's influence: its own event, less its part in every event while it was at risk.
        own, when = np.eye(size)[group], stop[rows.event] - 1
        charges = sums_from(np.vstack([weight, proportion * weight]) * d / y)
        due = (charges[:, first] - charges[:, stop]).T
        influence = due[:, 1:] - own * due[:, :1]
        influence[rows.event] += weight[when, np.newaxis] * (
            own[rows.event] - proportion[:, when].T
        )
        products = (
            influence.T * (mass * rows.weight) @ influence * rows.size / max(rows.size - 1, 1)
        )
    else:
        untied = np.divide(y - d, y - 1, out=np.ones_like(y), where=y > 1).clip(max=1)
        products = -(proportion * weight**2 * d * untied) @ proportion.T
    # The scores add up to 0. Each variance is taken from that, so a lone group's is exactly 0.
    np.fill_diagonal(products, 0)
    covariance = products - np.diag(products.sum(axis=1))
    score = (events - proportion * d) @ weight
    return RankSums(events.sum(axis=1), proportion @ d, score, covariance), influence
