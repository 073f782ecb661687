"""The ways to draw resamples and folds: of subjects, or of a survey's clusters."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import repeat
from typing import Protocol

import numpy as np
from scipy import sparse

from recsurv._sample.design import SurveyDesign
from recsurv._sample.sample import Sample
from recsurv._utils.arrays import run_starts, totals_by
from recsurv._utils.typing import BoolArray, FloatArray, IntArray

_MAX_DRAWN_SINGLY = 3  # subjects a row; past it, one binomial draw a row is faster


class Sampler(Protocol):
    @property
    def units(self) -> FloatArray:
        """How many there are of each thing that is drawn."""

    def draw(self, rng: np.random.Generator, units: FloatArray, size: int) -> FloatArray:
        """A row of units for each resample of these, which may themselves be a resample."""

    def counts(self, units: FloatArray) -> FloatArray:
        """For each row of units, the subjects that each row of the data then stands for."""


def _drawn_one_by_one(units: FloatArray) -> bool:
    return units.sum() <= _MAX_DRAWN_SINGLY * units.size and not np.any(units % 1)


def _tally(drawn: np.ndarray, units: FloatArray) -> FloatArray:
    """From places among the units, listed one by one, to the number of times each was drawn."""
    if np.any(units != 1):
        drawn = np.repeat(np.arange(units.size, dtype=np.uint32), units.astype(int))[drawn]
    counts = np.empty((len(drawn), units.size))
    for resample, own in zip(counts, drawn, strict=True):
        resample[:] = np.bincount(own, minlength=units.size)
    return counts


@dataclass(frozen=True)
class SubjectSampler:
    """Efron's bootstrap. A row of frequency 10 is ten subjects."""

    units: FloatArray

    def draw(self, rng: np.random.Generator, units: FloatArray, size: int) -> FloatArray:
        total = max(round(units.sum()), 1)
        if not _drawn_one_by_one(units):
            return rng.multinomial(total, units / units.sum(), size=size).astype(float)
        return _tally(rng.integers(total, size=(size, total), dtype=np.uint32), units)

    def counts(self, units: FloatArray) -> FloatArray:
        return units


@dataclass(frozen=True)
class GroupSampler(SubjectSampler):
    """The same, with whole groups of rows in the place of subjects."""

    group: IntArray
    count: FloatArray

    def counts(self, units: FloatArray) -> FloatArray:
        return units[:, self.group] * self.count


@dataclass(frozen=True)
class RaoWuSampler:
    """Rao and Wu (1988) draw m - 1 of a stratum's m clusters, and scale them by m / (m - 1)."""

    units: FloatArray  #: clusters, by stratum; each stratum ends with those that hold no subject
    starts: IntArray  #: of the strata
    certain: BoolArray  #: of each unit
    cluster_counts: sparse.csr_matrix  #: rows by units

    @classmethod
    def of(
        cls, design: SurveyDesign, cluster_counts: sparse.csr_matrix, keys: Sequence[FloatArray]
    ) -> "RaoWuSampler":
        """Clusters and strata are put in order of their totals of the rows' positive `keys`.

        So a seed draws the same subjects however the labels are spelled and the rows are ordered.
        """
        strata, totals = design.sizes.size, [cluster_counts.T @ key for key in reversed(keys)]
        held = np.flatnonzero(totals[0] > 0)
        stratum, copies = design.stratum[held], design.copies[held]
        of_strata = [totals_by(stratum, total[held], strata) for total in totals]
        rank = np.argsort(np.lexsort([design.sizes, *of_strata]))

        empty = design.varying_sizes - totals_by(stratum, copies, strata)
        padded = np.flatnonzero((empty > 1e-9) & (of_strata[0] > 0))
        stratum, units = np.append(stratum, padded), np.append(copies, empty[padded])
        within = [np.append(total[held] / copies, padded + np.inf) for total in totals]
        order = np.lexsort([*within, rank[stratum]])
        place = np.zeros(design.stratum.size, dtype=np.int32)  # the rest have no count to place
        place[held] = np.argsort(order)[: held.size]
        counts = sparse.csr_matrix(
            (cluster_counts.data, place[cluster_counts.indices], cluster_counts.indptr),
            (cluster_counts.shape[0], order.size),
        )
        stratum = stratum[order]
        return cls(units[order], run_starts(stratum), design.is_certain[stratum], counts)

    @property
    def can_nest(self) -> bool:
        """Whether a resample has clusters enough to be resampled itself."""
        sizes = np.add.reduceat(self.units, self.starts)
        return bool(np.all((sizes > 2.5) | self.certain[self.starts]))

    def draw(self, rng: np.random.Generator, units: FloatArray, size: int) -> FloatArray:
        sizes = np.add.reduceat(units, self.starts)
        wanted = np.maximum(np.round(sizes).astype(int) - 1, 1)
        if not _drawn_one_by_one(units):
            parts = zip(wanted, np.split(units, self.starts[1:]), strict=True)
            drawn = [rng.multinomial(n, own / own.sum(), size=size) for n, own in parts]
            return np.hstack(drawn).astype(float)
        ends = np.cumsum(sizes).astype(int)
        low, high = np.repeat([ends - sizes.astype(int), ends], wanted, axis=1)
        return _tally(rng.integers(low, high, size=(size, low.size), dtype=np.uint32), units)

    def counts(self, units: FloatArray) -> FloatArray:
        scale = np.add.reduceat(self.units, self.starts) / np.add.reduceat(units, self.starts, 1)
        scale = np.repeat(scale, np.diff(self.starts, append=self.units.size), axis=1)
        factors = np.where(self.certain, 1.0, units / self.units * scale)
        return np.ascontiguousarray((self.cluster_counts @ factors.T).T)


def _row_keys(sample: Sample) -> FloatArray:
    """Arbitrary numbers that depend on nothing but the place of each row in the sorted sample."""
    return 1 + np.random.default_rng(0).random(sample.count.size)


@dataclass(frozen=True)
class Resamples:
    """Resamples that are numbered, so that any worker can draw any of them."""

    sampler: Sampler
    seed: np.random.SeedSequence
    #: Other fits take the same ones in batches of their own, so each needs its own random stream.
    shared: bool = False

    def counts(self, batch: int, numbers: range, inner: int = 0) -> FloatArray:
        """Those of one batch, and after them those of `inner` resamples of each."""
        sampler, drawn, nested = self.sampler, [], []
        for k, size in zip(numbers, repeat(1)) if self.shared else [(batch, len(numbers))]:
            rng = np.random.default_rng(_child(self.seed, k))
            drawn.append(sampler.draw(rng, sampler.units, size))
            nested += [sampler.draw(rng, row, inner) for row in drawn[-1] if inner]
        return sampler.counts(np.vstack(drawn + nested) if self.shared or inner else drawn[0])


def _child(seed: np.random.SeedSequence, k: int) -> np.random.SeedSequence:
    """The k-th of `seed.spawn`, without that method's count of those that it has given."""
    return np.random.SeedSequence(seed.entropy, spawn_key=(*seed.spawn_key, k))


@dataclass(frozen=True)
class TableResamples:
    """The resamples of a whole table, whose rows went into one or more samples.

    The k-th resamples of them all are one resample of the table. Subjects are drawn within each
    sample. A cluster may have subjects in several, and is drawn once for them all.
    """

    samples: Sequence[Sample]
    seed: np.random.SeedSequence
    design: SurveyDesign | None = None  #: the table's, if there are several samples

    def of(self, sample: Sample) -> Resamples:
        k = [own is sample for own in self.samples].index(True)
        if self._of_clusters is not None:
            first = sum(own.count.size for own in self.samples[:k])
            rows = self._of_clusters.cluster_counts[first : first + sample.count.size]
            return Resamples(replace(self._of_clusters, cluster_counts=rows), self.seed, True)
        sampler: Sampler = SubjectSampler(sample.count)
        if sample.design is not None:
            sampler = RaoWuSampler.of(sample.design, sample.cluster_counts, [_row_keys(sample)])
        return Resamples(sampler, _child(self.seed, k) if len(self.samples) > 1 else self.seed)

    @property
    def shares_clusters(self) -> bool:
        return self._of_clusters is not None

    @cached_property
    def _of_clusters(self) -> RaoWuSampler | None:
        """None unless every sample's clusters are the table's. A pipeline may have changed them."""
        if self.design is None or not self.design.has_clusters or len(self.samples) == 1:
            return None
        known, parts = self.design.fingerprints, []
        order = np.argsort(known)
        for sample in self.samples:
            own = sample.design
            if own is None or not (own.has_clusters and np.isin(own.fingerprints, known).all()):
                return None
            place = order[np.searchsorted(known, own.fingerprints, sorter=order)]
            counts = sample.cluster_counts
            entries = counts.data, place[counts.indices], counts.indptr
            parts.append(sparse.csr_matrix(entries, (sample.count.size, known.size)))
            design = replace(self.design, single_cluster=own.single_cluster)
        keys = np.concatenate([_row_keys(sample) for sample in self.samples])
        return RaoWuSampler.of(design, sparse.vstack(parts, "csr"), [keys])


def cluster_ranks(sample: Sample) -> IntArray:
    """Each cluster's place in a haphazard order that the subjects decide. Empty ones end it."""
    scrambled = (sample.cluster_counts.T @ _row_keys(sample)) % 1
    return np.argsort(np.lexsort([scrambled, ~sample.occupied_clusters]))


def fold_counts(sample: Sample, n_folds: int) -> FloatArray:
    """The counts that each fold holds out. Folds split subjects, not rows, but never a cluster.

    They are drawn on the sorted sample from a fixed seed, so that a fit has one answer.
    """
    if sample.design is not None and sample.design.has_clusters:
        return (sample.cluster_counts @ np.eye(n_folds)[cluster_ranks(sample) % n_folds]).T
    subjects = np.maximum(np.round(sample.count), 1)
    drawn = np.random.default_rng(0).multinomial(subjects.astype(int), [1 / n_folds] * n_folds)
    return drawn.T / subjects * sample.count
