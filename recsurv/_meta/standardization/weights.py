"""How much of the population each row stands for: the inverse of its chance of being sampled.

Given its entry, a subject is sampled with probability S(entry | x). Where entries are modelled by a
density p, the chance is in proportion to the integral of p S, which at a constant rate is the mean.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import ndimage, sparse

from recsurv._intervals.fitter import FitResult, Fitter
from recsurv._likelihood.curves import CureCurves
from recsurv._meta.prevalence import integration_grid, onset_quadrature
from recsurv._meta.standardization.curves import by_subject
from recsurv._observation.model import EntryDistribution
from recsurv._utils import thresholds
from recsurv._utils.arrays import (
    group_equal,
    ignore_float_errors,
    ranked,
    run_starts,
    sums_from,
    totals_by,
)
from recsurv._utils.typing import BoolArray, FloatArray, IntArray

_INCIDENT, _GIVEN_ENTRY, _MODELLED = range(3)
#: A curve is smooth in the linear predictor, so it is worked out for this many subjects and
#: interpolated for the rest. That moves a probability by about 1e-6.
_NODES = 1000
FEWER_NODES = 200  # for integrals and derivatives, which cost more and need fewer digits
_STRATA_APART = 1e4
#: Where recent onsets are favoured, a row's weight is multiplied by this power of the proportion
#: who enter later. Powers of 1 and 4 did about as well.
_TAPER_POWER = 2


def _risks(curves: Any, covariates: FloatArray) -> tuple[FloatArray, IntArray]:
    """One number that decides each subject's curve, and any stratum, which the number holds."""
    if not hasattr(curves, "log_ratios"):
        return curves.risk_scores(covariates), np.zeros(len(covariates), dtype=np.intp)
    stratum, (risks,) = curves.log_ratios(covariates)
    return risks + _STRATA_APART * stratum, stratum


@dataclass(frozen=True)
class Nodes:
    """A few of the subjects, between whose curves those of the others lie."""

    everyone: FloatArray  #: the covariates
    chosen: IntArray
    kind: IntArray | None = None  #: the node that each subject equals, if all equal one

    @classmethod
    def of(cls, curves: Any, covariates: FloatArray, size: int = _NODES) -> "Nodes":
        """They are spaced evenly both in value and in rank."""
        if isinstance(curves, CureCurves):  # a subject has two linear predictors
            return cls(covariates, *group_equal(*covariates.T))
        risks, stratum = _risks(curves, covariates)
        values, place = ranked(risks)
        subjects = np.empty(values.size, dtype=np.intp)
        subjects[place] = np.arange(place.size)
        if values.size <= size:
            return cls(covariates, subjects)
        first = run_starts(stratum[subjects])
        gaps = np.diff(values, prepend=values[0])
        gaps[first] = 0
        ruler = np.cumsum(gaps / (gaps.sum() or 1) + 1 / values.size)
        evenly = np.searchsorted(ruler, np.linspace(0, ruler[-1], size, endpoint=False))
        return cls(covariates, subjects[np.unique(np.r_[evenly, first, first - 1] % values.size)])

    @cached_property
    def covariates(self) -> FloatArray:
        return self.everyone[self.chosen]

    def interpolation(self, curves: Any) -> sparse.csr_matrix:
        """Subjects by nodes, under this fit or one near it."""
        size, shape = len(self.everyone), (len(self.everyone), self.chosen.size)
        if self.kind is not None:
            return sparse.csr_matrix((np.ones(size), self.kind, np.arange(size + 1)), shape)
        risks = _risks(curves, self.everyone)[0]
        order = np.argsort(risks[self.chosen])
        place = np.interp(risks, risks[self.chosen[order]], np.arange(order.size))
        below = place.astype(np.intp)
        columns = np.column_stack([order[below], order.take(below + 1, mode="clip")])
        weights = np.column_stack([1 - (place - below), place - below])
        return sparse.csr_matrix((weights.ravel(), columns.ravel(), 2 * np.arange(size + 1)), shape)


@dataclass(frozen=True)
class SelectionWeights:
    """Those of a regression's rows, under any fit to them."""

    fitter: Fitter
    curves: Any  #: its own fit, from onset
    start: float  #: that of the population's curve
    factors: FloatArray  #: which multiply the rows' weights under every fit
    shares_of_kinds: FloatArray
    favours_recent_onsets: bool = False

    @classmethod
    def of(cls, regression: FitResult) -> "SelectionWeights":
        fitter, curves, rows = regression.fitter, regression.curves, regression.fitter.sample
        if start := fitter.start:
            fitter, curves = replace(fitter, start=0.0), fitter.curves_from_onset(curves)
        plain = cls(fitter, curves, start, np.ones(rows.count.size), np.ones(3))
        masses, given = plain.own_masses, plain.kind == _GIVEN_ENTRY
        if given.any() and plain.effective_size(given) < (
            thresholds.UNEVEN_WEIGHTS * rows.only(given).effective_size
        ):
            # The weights recover the covariates of each date's onsets, so any date may count less.
            entries, place = ranked(rows.entry)
            later = sums_from(totals_by(place, rows.mass * given, entries.size))
            taper = np.where(given, (later[place] / later[0]) ** _TAPER_POWER, 1.0)
            plain, masses = (
                replace(plain, factors=taper, favours_recent_onsets=True),
                masses * taper,
            )
        if not np.ptp(plain.kind):
            return plain
        # Each kind of row shows the whole population, so it counts by its effective size.
        totals, squares = (totals_by(plain.kind, x, 3) for x in (masses, masses**2 / rows.count))
        return replace(plain, shares_of_kinds=totals**2 / np.where(squares > 0, squares, 1))

    @cached_property
    def kind(self) -> IntArray:
        rows = self.fitter.sample
        given = self.fitter.observation.conditions_on_entry(rows)
        return np.select([rows.incident, given], [_INCIDENT, _GIVEN_ENTRY], _MODELLED)

    @cached_property
    def own_masses(self) -> FloatArray:
        return self.masses(self.curves, self.fitter.sample.count)

    def effective_size(self, among: BoolArray | bool = True) -> float:
        """Kish's, of those who last to `start`."""
        rows, masses = self.fitter.sample, self.own_masses * among
        if self.start:
            own = self.curves.of(rows.covariates, np.arange(masses.size))
            masses *= own.survival(np.full(masses.size, self.start))[0]
        return float(masses.sum() ** 2 / np.sum(masses**2 / rows.count))

    def thinned(self, size: int) -> tuple["SelectionWeights", IntArray]:
        """Those of at most so many rows, drawn evenly through the population; and those rows."""
        levels = (np.arange(size) + 0.5) / size
        kept, drawn = np.unique(np.cumsum(self.own_masses).searchsorted(levels), return_counts=True)
        fitter = replace(self.fitter, sample=self.fitter.sample.take(kept))
        factors = self.factors[kept] * drawn / self.own_masses[kept]
        return replace(self, fitter=fitter, factors=factors), kept

    @ignore_float_errors
    def masses(self, curves: Any, counts: FloatArray) -> FloatArray:
        """Each row's share of the population, under one fit to these counts."""
        logs, masses = np.log(counts * self.factors * self.fitter.sample.weight), 0 * counts
        for kind, own in self._members.items():
            if kind == _MODELLED:
                logs[own] -= self._log_prevalence(curves, self.fitter.onsets(curves))
            else:
                logs[own] -= self._log_chance(curves, own)
            weights = np.where(counts[own] > 0, np.exp(logs[own] - np.nanmax(logs[own])), 0)
            masses[own] = np.nan_to_num(self.shares_of_kinds[kind] * weights / weights.sum())
        return masses / masses.sum()

    @cached_property
    def _members(self) -> dict[int, IntArray | slice]:
        kinds = np.unique(self.kind).tolist()
        return {k: np.flatnonzero(self.kind == k) if kinds[1:] else slice(None) for k in kinds}

    def _log_chance(self, curves: Any, which: IntArray | slice) -> FloatArray:
        """That of outlasting the entry, and of ending before any right truncation."""
        rows = self.fitter.sample.take(which)
        own = curves.of(rows.covariates, np.arange(rows.time.size))
        entry = (rows.entry + rows.entry_upper) / 2 if rows.has_intervals else rows.entry
        spent = np.where((entry > 0) & ~rows.incident, own.cumulative_hazard(entry)[0], 0.0)
        if not (rows.has_intervals and rows.truncated.any()):
            return -spent
        latest = np.minimum(rows.max_time, entry + rows.max_forward)
        seen = -np.expm1(spent - own.cumulative_hazard(latest)[0])
        return np.log(np.where(rows.truncated, seen, 1)) - spent

    @cached_property
    def _nodes(self) -> Nodes:
        rows = self.fitter.sample.take(self._members[_MODELLED])
        means_do = self.fitter.observation.entry.flat and not rows.windowed.any()
        return Nodes.of(self.curves, rows.covariates, _NODES if means_do else FEWER_NODES)

    def _log_prevalence(self, curves: Any, onsets: EntryDistribution) -> FloatArray:
        nodes, which = self._nodes, self._members[_MODELLED]
        low, high = (end[which] for end in self.fitter.sample.window)
        between, whole = nodes.interpolation(curves), not low.any() and np.isinf(high).all()
        if onsets.flat and whole:
            means = by_subject(curves, nodes.covariates, "remaining_life", np.zeros(1))
            return between @ np.log(means[:, 0])
        ends = np.unique([low, high])
        grid = integration_grid(self.curves, onsets, ends[:: ends.size // 100 + 1])
        times, weights = onset_quadrature(onsets, grid)
        areas = by_subject(curves, nodes.covariates, "survival", times) * weights
        areas = np.cumsum(np.pad(areas, ((0, 0), (1, 0))), axis=1)[:, ::2]
        if whole:
            return between @ np.log(areas[:, -1])
        pairs = between.tocoo()

        def area_to(end: FloatArray) -> FloatArray:
            place = np.interp(end, grid, np.arange(grid.size))[pairs.row]
            return ndimage.map_coordinates(areas, [pairs.col, place], order=1, mode="nearest")

        return totals_by(pairs.row, pairs.data * np.log(area_to(high) - area_to(low)), low.size)
