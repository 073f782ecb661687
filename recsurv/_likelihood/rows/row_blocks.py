"""Blocks of a regression's rows, each of which gives its rows' log-likelihoods as one jet."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from recsurv._likelihood.models.jets import Jet, Owners, Slopes, difference, quotient, sums_by_owner
from recsurv._likelihood.models.links import Proportional
from recsurv._likelihood.models.regression import Regression
from recsurv._likelihood.rows.closed_form import ClosedFormRows
from recsurv._likelihood.rows.prevalence import log_prevalence_by_subject
from recsurv._likelihood.rows.sums import WeightedSums
from recsurv._observation.model import EntryDistribution
from recsurv._sample.rows import Rows
from recsurv._utils.arrays import ignore_float_errors, ranked
from recsurv._utils.typing import BoolArray, FloatArray, IntArray

_ROWS_AT_ONCE = 12_000  # so that a block stays in the cache

#: A method of the rows' distribution, and the log times at which it is taken. With two rows of
#: those, it is the difference between them.
_Term = tuple[str, FloatArray]


@dataclass(frozen=True)
class RowFormulas:
    """Rows of one kind, each of whose likelihoods is one formula over another."""

    rows: IntArray
    seen: _Term
    sampled: _Term | None  #: None if that is certain

    @classmethod
    @ignore_float_errors
    def of(cls, rows: Rows, kinds: ClosedFormRows, which: BoolArray) -> list["RowFormulas"]:
        numerators = {
            "log_density": kinds.event,
            "log_survival": kinds.censored | kinds.ended,
            "log_area_after": kinds.lost,
        }
        denominators = {
            "log_survival": (kinds.delayed, rows.entry),
            "log_area_after": (kinds.stationary, np.zeros(which.size)),
            "": (~kinds.delayed & ~kinds.stationary, rows.entry),
        }
        formulas = [
            cls(own, (seen, np.log(rows.time[own])), (given, np.log(at[own])) if given else None)
            for seen, above in numerators.items()
            for given, (below, at) in denominators.items()
            for own in _in_blocks(np.flatnonzero(above & below & which))
        ]
        for own in _in_blocks(np.flatnonzero(kinds.left)):
            ends = np.log([rows.entry[own], rows.time_upper[own]])
            formulas.append(cls(own, ("log_survival", ends), ("log_survival", ends[0])))
        return formulas

    def log_likelihoods(
        self,
        model: Regression,
        baseline: FloatArray,
        predictors: list[FloatArray],
        onsets: EntryDistribution,
    ) -> Jet:
        distribution = model.distribution(*(own[self.rows] for own in predictors))

        def evaluate(method: str, log_times: FloatArray) -> Jet:
            jets = [
                getattr(distribution, method)(baseline, own) for own in np.atleast_2d(log_times)
            ]
            return difference(*jets) if len(jets) == 2 else jets[0]

        seen = evaluate(*self.seen)
        return seen if self.sampled is None else quotient(seen, evaluate(*self.sampled))


def _in_blocks(rows: IntArray) -> list[IntArray]:
    return np.array_split(rows, -(-rows.size // _ROWS_AT_ONCE)) if rows.size else []


@dataclass(frozen=True)
class RowSums:
    """For each of some rows, the sum for what it shows and then that for its being sampled.

    No two rows share a term, since no two need share a distribution.
    """

    rows: IntArray
    #: For densities, survivals, intervals and areas: each term's sum, its weight there, and its
    #: one or two log times.
    kinds: list[tuple[Owners, FloatArray, FloatArray]]

    @classmethod
    def of(
        cls, rows: IntArray, sums: sparse.csr_matrix, kinds: IntArray, ends: FloatArray
    ) -> "RowSums":
        """`kinds` and `ends` describe the columns of `sums`."""
        kind = kinds.take(sums.indices)
        terms = [
            (
                Owners(np.diff(np.searchsorted(m, sums.indptr))),
                sums.data[m],
                ends[: 1 + (k == 2)].take(sums.indices[m], axis=1),
            )
            for k, m in enumerate(np.flatnonzero(kind == k) for k in range(4))
        ]
        return cls(rows, terms)

    @cached_property
    def _ranked(self) -> list[list[tuple[FloatArray, IntArray]]]:
        """Under proportional hazards, the baseline is needed only at the distinct times."""
        return [[ranked(end) for end in ends] for _, _, ends in self.kinds[:3]]

    def log_likelihoods(
        self,
        model: Regression,
        baseline: FloatArray,
        predictors: list[FloatArray],
        onsets: EntryDistribution,
    ) -> Jet:
        jets, predictors = [], [np.repeat(own[self.rows], 2) for own in predictors]
        for kind, (owner, _, ends) in enumerate(self.kinds):
            if not ends.size:
                continue
            link = model.distribution(*map(owner.each, predictors))
            if kind == 3 and onsets.trend:
                jets.append(log_prevalence_by_subject(link, baseline, onsets))
                continue
            if kind < 3 and isinstance(link, Proportional):
                at_ends = [
                    link.at_ranked(baseline, *end, density=kind == 0) for end in self._ranked[kind]
                ]
            else:
                formulas = link.log_density, *[link.log_survival] * 2, link.log_area_after
                at_ends = [formulas[kind](baseline, end) for end in ends]
            jets.append(difference(*at_ends) if len(at_ends) == 2 else at_ends[0])
        terms = [(owner, weights) for owner, weights, _ in self.kinds if weights.size]
        return _ratios(sums_by_owner(jets, terms))


def columns_of(weighted_sums: WeightedSums) -> tuple[IntArray, FloatArray]:
    """The kind of each column of the sums, and its two log times."""
    parts = (
        weighted_sums.densities,
        weighted_sums.survivals,
        weighted_sums.intervals,
        weighted_sums.areas,
    )
    kinds = np.repeat(np.arange(4), [part.shape[-1] for part in parts])
    return kinds, np.hstack([np.broadcast_to(part, (2, part.shape[-1])) for part in parts])


def _ratios(sums: Jet) -> Jet:
    """Each even sum over the one that follows it."""

    def ratio(logs: FloatArray) -> FloatArray:
        return logs[::2] - logs[1::2]

    return Jet(
        ratio(sums.value),
        lambda: ratio(sums.gradient),
        lambda weights: sums.curvature(np.outer(weights, [1, -1]).ravel()),
        lambda: Slopes(*map(ratio, sums.slopes)),
    )
