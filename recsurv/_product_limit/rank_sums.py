"""The sums that the weighted log-rank test compares, and their permutation distribution."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import stats

from recsurv._intervals.base import IntervalOptions
from recsurv._sample.rows import ParsedCohort, Rows
from recsurv._sample.sample import sort_and_merge, spells, sum_over_spells
from recsurv._utils import thresholds
from recsurv._utils.arrays import snap, sums_from, totals_by
from recsurv._utils.typing import BoolArray, FloatArray, IntArray
from recsurv._utils.validation import seed_sequence, warn
from recsurv.exceptions import PValueWarning

#: A comparison with less than this proportion of the largest variance has none but rounding error.
NO_VARIANCE = 1e-11

MAX_SUBJECTS = 100_000
_VALUES_PER_BATCH = 1_000_000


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
    if np.ptp(ranks) > 1e-9 and stats.kruskal(*parts).pvalue < thresholds.UNEQUAL_GROUPS_LEVEL:
        warn_of_unequal("entry times")


def warn_of_unequal(what: str) -> None:
    warn(
        f"The groups differ in their {what}. Permutations take those to be alike, so this p-value "
        "is not exact, and like the chi-square's it holds only in large samples.",
        PValueWarning,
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
    rng, as_large = np.random.default_rng(seed_sequence(options.random_state).spawn(1)[0]), 0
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


def fixed_scores_pvalue(
    scores: FloatArray,
    rows: Rows,
    group: IntArray,
    strata: Sequence[IntArray],
    options: IntervalOptions,
) -> float:
    """The same for a test that adds up, in each group, a score that each subject keeps."""
    size, parts = group.max() + 1, []
    observed, covariance = np.zeros(size), np.zeros((size, size))
    for members in (np.repeat(own, rows.count[own].astype(int)) for own in strata if own.size):
        own, sizes = (
            scores[members] - scores[members].mean(),
            np.bincount(group[members], None, size),
        )
        observed += totals_by(group[members], own, size)
        spread = own @ own / max(own.size - 1, 1)
        covariance += spread * (np.diag(sizes) - np.outer(sizes, sizes) / own.size)
        parts.append((np.sort(own), np.repeat(np.eye(size), sizes, axis=0)))
    inverse = np.linalg.pinv(covariance, NO_VARIANCE, hermitian=True)
    rng, as_large = np.random.default_rng(seed_sequence(options.random_state).spawn(1)[0]), 0
    batch = max(_VALUES_PER_BATCH // int(rows.size), 1)
    for done in range(0, options.n_resamples, batch):
        repeats = min(batch, options.n_resamples - done), 1
        totals = sum(rng.permuted(np.tile(own, repeats), axis=1) @ labels for own, labels in parts)
        permuted = np.sum(totals @ inverse * totals, axis=1)
        as_large += int(np.count_nonzero(permuted >= observed @ inverse @ observed - 1e-9))
    return (as_large + 1) / (options.n_resamples + 1)
