"""The sums of the log-rank test for times in intervals, from the pooled NPMLE (Sun 1996).

A subject's score is the mean of the usual one over the lifetimes that its interval allows, less the
mean over those that could have been sampled. The variance is that of what the scores of the pooled
hazard do not explain, so it holds even if the groups were seen at different times.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, cast

import numpy as np

from recsurv._base.estimator import fit_result
from recsurv._npmle.fitter import MassFitter
from recsurv._npmle.turnbull import Turnbull
from recsurv._product_limit.rank_sums import RankSums, Weighting
from recsurv._sample.rows import Rows
from recsurv._utils.arrays import TIE_TOLERANCE, sums_from, totals_by
from recsurv._utils.typing import FloatArray, IntArray
from recsurv._utils.validation import held_back


@dataclass(frozen=True)
class _Pooled:
    """The masses, and for each row the range of them that was seen and that could have been."""

    mass: FloatArray
    seen: IntArray
    sampled: IntArray

    @classmethod
    def of(cls, rows: Rows) -> "_Pooled":
        table = {"time_lower": rows.time, "time_upper": rows.time_upper, "entry": rows.entry}
        table |= {
            "max_time": rows.max_time,
            "frequency": rows.count,
            "sampling_weight": rows.weight,
        }
        if rows.entry.any() or rows.truncated.any():
            # One row may leave the others no mass. One subject's worth of untruncated ones cannot.
            whole: Any = {"entry": 0 * rows.entry, "max_time": rows.max_time + np.inf}
            whole = table | whole | {"frequency": rows.count / rows.size}
            table = {name: np.append(column, whole[name]) for name, column in table.items()}
        with held_back():  # its warnings are of a curve that nobody asked for
            masses = cast(MassFitter, fit_result(Turnbull().fit(table)).fitter).masses

        def passed(times: FloatArray) -> IntArray:
            return np.searchsorted(masses.last * (1 - TIE_TOLERANCE), times, "right")

        upper = passed(np.minimum(rows.time_upper, rows.max_time))
        lower = np.where(rows.time == rows.time_upper, upper - 1, passed(rows.time))
        first = np.where(rows.entry > 0, passed(rows.entry), 0)
        return cls(masses.mass, np.array([lower, upper]), np.array([first, passed(rows.max_time)]))

    @property
    def at_risk(self) -> FloatArray:
        return sums_from(self.mass)[:-1]

    def scores(self, weights: FloatArray) -> FloatArray:
        """Rows by weightings. Each row of `weights` has a value for each mass."""
        own = weights - np.cumsum(weights * self.mass / self.at_risk, axis=1)
        sums, survival = sums_from(own * self.mass), sums_from(self.mass)

        def mean(first: IntArray, stop: IntArray) -> FloatArray:
            return (sums[:, first] - sums[:, stop]) / np.fmax(
                survival[first] - survival[stop], 1e-300
            )

        return (mean(*self.seen) - mean(*self.sampled)).T


def interval_rank_sums(
    rows: Rows, group: IntArray, size: int, weighting: Weighting, strata: Sequence[IntArray]
) -> tuple[RankSums, FloatArray]:
    """The sums over the strata, and each row's score. Sampling weights have a mean of 1."""
    (scores, plain), influences = np.zeros((2, group.size)), np.zeros((group.size, size))
    for members in (own for own in strata if rows.event[own].any()):
        own = rows.take(members)
        pooled, subjects = _Pooled.of(own), own.total_weight.sum()
        weights = weighting(subjects * pooled.mass, subjects * pooled.at_risk)
        # The pooled hazard is free in so many stretches of time, as a histogram's would be.
        stretches = int(np.cbrt(own.effective_size))
        stretch = ((1 - pooled.at_risk + pooled.mass / 2) * stretches).astype(int)
        free = pooled.scores(np.vstack([weights, np.equal.outer(np.unique(stretch), stretch)]))
        scores[members], plain[members] = free[:, 0], free[:, 1:].sum(axis=1)

        tested, root = free[:, :1] * np.eye(size)[group[members]], np.sqrt(own.mass)[:, np.newaxis]
        slopes, _, rank, _ = np.linalg.lstsq(root * free, root * tested, rcond=1e-9)
        influences[members] = (tested - free @ slopes) / np.sqrt(max(1 - rank / own.size, 0.5))
    covariance = rows.covariance_of_totals(influences * rows.weight[:, np.newaxis])
    observed, excess, score = (
        totals_by(group, rows.total_weight * own, size) for own in (rows.event, plain, scores)
    )
    return RankSums(observed, observed - excess, score, covariance), scores
