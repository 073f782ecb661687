"""From terms to a sparse matrix on the distinct quantities that a model must evaluate."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from recsurv._likelihood.models.jets import Jet, difference, mix, stack
from recsurv._likelihood.models.lifetime import LifetimeDistribution, log_area_after
from recsurv._likelihood.rows.lattice import (
    TO_WEIGHTS,
    locate_in_cells,
    nodes_between,
    nodes_of,
    powers_of,
)
from recsurv._likelihood.rows.prevalence import log_integral_after
from recsurv._likelihood.rows.regions import Mesh, Terms
from recsurv._observation.model import EntryDistribution
from recsurv._utils.arrays import group_equal, ranked, run_starts, totals_by
from recsurv._utils.typing import BoolArray, FloatArray, IntArray


@dataclass(frozen=True)
class WeightedSums:
    """Weighted sums of densities, survivals, intervals and areas, in that order."""

    densities: FloatArray  #: all four hold log times
    survivals: FloatArray
    intervals: FloatArray  #: two rows
    areas: FloatArray
    matrix: sparse.csr_matrix

    def log_sums(
        self, model: LifetimeDistribution, parameters: FloatArray, onsets: EntryDistribution
    ) -> Jet:
        jets = []
        if self.densities.size:
            jets.append(model.log_density(parameters, self.densities))
        if self.survivals.size:
            jets.append(model.log_survival(parameters, self.survivals))
        if self.intervals.size:
            jets.append(difference(*(model.log_survival(parameters, x) for x in self.intervals)))
        if self.areas.size and onsets.trend:
            jets.append(log_integral_after(model, parameters, self.areas, onsets=onsets))
        elif self.areas.size:
            jets.append(log_area_after(model, parameters, self.areas))
        return mix(stack(jets), self.matrix)

    @property
    def empty(self) -> BoolArray:
        """The sums that are 0 under every distribution."""
        return abs(self.matrix) @ np.ones(self.matrix.shape[1]) == 0


class SumsBuilder:
    """Collects the terms of `size` sums.

    The terms of an integral are many, and differ from row to row. They are moved onto the mesh's
    nodes by interpolation, so that a model is evaluated at a few hundred times whatever the rows.
    """

    def __init__(self, size: int, mesh: Mesh) -> None:
        self.size, self.mesh = size, mesh
        self.integrates = False
        self._terms: list[Terms] = []
        self._areas: list[Terms] = []

    def add(self, terms: Terms) -> None:
        self._terms.append(terms)

    def add_areas(self, terms: Terms) -> None:
        """These stand for the area under S from `lower` on, times any trend of the onsets."""
        self._areas.append(terms)

    def add_integrals(self, terms: Terms) -> None:
        self.integrates = True
        first, last = self.mesh.edges[[0, -1]]
        open_, point = np.isinf(terms.upper), terms.lower == terms.upper
        # Before the mesh S is 1 to seven digits, and past it 0 to forty.
        lower = np.where(open_, np.maximum(terms.lower, first), terms.lower)
        inside = (lower >= first) & (lower <= last)
        inside &= (terms.upper <= last) | open_ | (lower < self.mesh.safe)
        self.add(terms.only(~inside))
        for rows, times, sign, density in (
            (inside & point, lower, 1, True),
            (inside & ~point, lower, 1, False),
            (inside & ~point & (terms.upper <= last), terms.upper, -1, False),
        ):
            if rows.any():
                self._interpolate(
                    terms.owner[rows], sign * terms.weight[rows], times[rows], density
                )

    def _interpolate(
        self, owner: IntArray, weight: FloatArray, times: FloatArray, density: bool
    ) -> None:
        nodes = np.exp(nodes_between(self.mesh.log_edges))
        cell, proportion = locate_in_cells(self.mesh.log_edges, np.log(times))
        runs = run_starts(owner, cell)
        moments = np.add.reduceat(powers_of(2 * proportion - 1, weight), runs, axis=1)
        weights, columns = moments.T @ TO_WEIGHTS, nodes_of(cell[runs])
        owners, row = np.unique(owner[runs], return_inverse=True)
        places = (columns + nodes.size * row[:, np.newaxis]).ravel()
        summed, used = totals_by(places, weights.ravel(), 0), np.flatnonzero(np.bincount(places))
        row, column = np.divmod(used, nodes.size)
        at = nodes[column]
        self.add(Terms(owners[row], summed[used], at, at, at if density else at + np.inf))

    def build(self) -> WeightedSums:
        # A sum with no term is of a record that cannot arise. It gets a weight of 0 on S(0).
        empty = np.ones(self.size, dtype=bool)
        for part in (*self._terms, *self._areas):
            empty[part.owner] = False
        zeros = np.zeros(empty.sum())
        nothing = Terms(np.flatnonzero(empty), zeros, zeros, zeros, zeros + np.inf)
        terms = Terms.join([*self._terms, nothing])
        point, open_ = terms.lower == terms.upper, np.isinf(terms.upper)
        kinds = [terms.only(rows) for rows in (point, open_, ~point & ~open_)]
        kinds.append(Terms.join([terms.take(slice(0)), *self._areas]))

        times, columns, width = [], [], 0
        for kind in kinds:
            if kind is kinds[2]:
                first, column = group_equal(kind.lower, kind.upper)
                distinct = np.array([kind.lower[first], kind.upper[first]])
            else:
                distinct, column = ranked(kind.lower)
            with np.errstate(divide="ignore"):
                times.append(np.log(distinct))
            columns.append(width + column)
            width += distinct.shape[-1]
        terms = Terms.join(kinds)
        places = terms.owner, np.concatenate(columns)
        matrix = sparse.csr_matrix((terms.weight, places), (self.size, width))
        return WeightedSums(times[0], times[1], times[2], times[3], matrix)
