"""The log-rank test's p-value from permutations of the groups' labels, within any strata."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import stats

from recsurv._data.cohort import ParsedCohort, Rows
from recsurv._data.sample import sort_and_merge
from recsurv._inference.options import IntervalOptions
from recsurv._product_limit.rank_sums import NO_VARIANCE, Weighting, snapped_spells
from recsurv._utils.arrays import sums_from, totals_by
from recsurv._utils.typing import BoolArray, FloatArray, IntArray
from recsurv._utils.warnings import ReliabilityWarning, warn

MAX_SUBJECTS = 100_000
_VALUES_PER_BATCH = 1_000_000
#: Groups are said to differ in their entries or their censoring at this level.
LEVEL_OF_A_WARNING = 0.001


def refuse_unexchangeable(rows: ParsedCohort) -> None:
    """`rows` are those that the test uses."""
    if rows.design is not None or np.ptp(rows.weight) or np.any(rows.count % 1):
        raise ValueError(
            "`method='permutation'` needs subjects who could have been in any group. Under "
            "sampling weights, fractional frequencies or a survey design they could not."
        )
    if rows.size > MAX_SUBJECTS:
        raise ValueError(f"`method='permutation'` takes at most {MAX_SUBJECTS:,} subjects.")


def warn_of_unequal_entries(rows: Rows, group: IntArray, strata: Sequence[IntArray]) -> None:
    """By Kruskal and Wallis's test, on the ranks within each stratum."""
    subjects = [np.repeat(own, rows.count[own].astype(int)) for own in strata]
    ranks = np.concatenate([stats.rankdata(rows.entry[own]) / (own.size + 1) for own in subjects])
    group = group[np.concatenate(subjects)]
    parts = [ranks[group == k] for k in np.unique(group)]
    if np.ptp(ranks) > 1e-9 and stats.kruskal(*parts).pvalue < LEVEL_OF_A_WARNING:
        warn_of_unequal("entry times")


def warn_of_unequal(what: str) -> None:
    warn(
        f"The groups differ in their {what}. Permutations take those to be alike, so this p-value "
        "is not exact, and like the chi-square's it holds only in large samples.",
        ReliabilityWarning,
    )


@dataclass(frozen=True)
class _Stratum:
    """Its subjects, one by one, in an order that depends on neither the rows' nor the labels."""

    first: IntArray
    stop: IntArray
    event: BoolArray
    sizes: IntArray  #: of the groups
    weighting: Weighting

    @classmethod
    def of(cls, rows: Rows, group: IntArray, size: int, weighting: Weighting) -> "_Stratum":
        pooled = sort_and_merge(rows)
        first, stop = snapped_spells(rows, np.unique(pooled.time[pooled.event]))
        order = np.lexsort([rows.event, first, stop])
        order = np.repeat(order, rows.count[order].astype(int))
        sizes = totals_by(group, rows.count, size).astype(int)
        return cls(first[order], stop[order], rows.event[order], sizes, weighting)

    def sums(self, groups: IntArray) -> tuple[FloatArray, FloatArray]:
        """The scores and their hypergeometric covariance, for each row of `groups`."""
        shape = len(groups), self.sizes.size, self.stop.max() + 1
        cells = (np.arange(shape[0])[:, np.newaxis] * shape[1] + groups) * shape[2]

        def tally(places: IntArray, which: BoolArray | slice = slice(None)) -> FloatArray:
            counts = np.bincount((cells + places)[:, which].ravel(), minlength=np.prod(shape))
            return counts.reshape(shape)[..., 1:].astype(float)

        events = tally(self.stop, self.event)
        at_risk = sums_from(tally(self.stop) - tally(self.first))[..., :-1]
        d, y = events[0].sum(axis=0), at_risk[0].sum(axis=0)
        weight, proportion = self.weighting(d, y) * (d < y), at_risk / y
        spread = proportion * (weight**2 * d * (y - d) / np.maximum(y - 1, 1))
        own = spread.sum(axis=2)[..., np.newaxis] * np.eye(shape[1])
        return (events - proportion * d) @ weight, own - spread @ proportion.swapaxes(1, 2)


def permutation_pvalue(
    statistic: float,
    strata: Sequence[tuple[Rows, IntArray]],
    size: int,
    weighting: Weighting,
    options: IntervalOptions,
) -> float:
    """Each stratum comes as its rows and their groups, of which there are `size` in all.

    Every permutation gets its own covariance, which keeps the test valid in large samples where
    censoring differs between the groups (Neuhaus 1993). The data count as one more permutation.
    """
    parts = [_Stratum.of(rows, group, size, weighting) for rows, group in strata]
    parts.sort(key=lambda p: (p.stop.tolist(), p.first.tolist(), p.event.tolist()))
    by_size = np.lexsort([part.sizes for part in parts])
    labels = [np.repeat(by_size, part.sizes[by_size]) for part in parts]
    batch = max(_VALUES_PER_BATCH // (size * max(size, *map(len, labels))), 1)
    rng, as_large = np.random.default_rng(options.seeds(1)[0]), 0
    for done in range(0, options.n_resamples, batch):
        repeats = min(batch, options.n_resamples - done), 1
        sums = [
            part.sums(rng.permuted(np.tile(own, repeats), axis=1))
            for part, own in zip(parts, labels, strict=True)
        ]
        score, covariance = (np.sum(each, axis=0) for each in zip(*sums, strict=True))
        inverse = np.linalg.pinv(covariance, NO_VARIANCE, hermitian=True)
        permuted = np.einsum("pi,pij,pj->p", score, inverse, score)
        as_large += int(np.count_nonzero(permuted >= statistic * (1 - 1e-9) - 1e-12))
    return (as_large + 1) / (options.n_resamples + 1)
