"""The two ways in which a linear predictor, eta, moves a baseline distribution.

Each is a lifetime model with the baseline's parameters. eta is one number, or one for each time
that is asked about, and the jets' slopes are taken in it.
"""

from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np
from scipy import sparse

from recsurv._likelihood.models import lifetime
from recsurv._likelihood.models.jets import FactoredRows, FactoredSlopes, Jet, Slopes, mix, stack
from recsurv._likelihood.models.lifetime import Baseline, CumulativeHazardTable
from recsurv._utils.arrays import gram, ranked, totals_by
from recsurv._utils.typing import FloatArray, IntArray

_MAX_ETA = 200.0  # the square of its exponential is still finite
_MIDDLE_LEVELS = np.array([0.02, 0.05, 0.5, 3, 95])
_AREAS_AT_ONCE = 2000


def hazard_ratio(eta: Any) -> FloatArray:
    return np.exp(np.clip(eta, -_MAX_ETA, _MAX_ETA))


@dataclass(frozen=True)
class _Linked:
    baseline: Baseline
    eta: Any

    @property
    def size(self) -> int:
        return self.baseline.size

    def has_diverged(self, parameters: FloatArray) -> bool:
        return self.baseline.has_diverged(parameters)


class Accelerated(_Linked):
    """Every lifetime is exp(eta) times as long as the baseline's."""

    @property
    def breakpoints(self) -> FloatArray:
        return self.baseline.breakpoints + self.eta

    def grid(self, parameters: FloatArray) -> FloatArray:
        return self.baseline.grid(parameters) + self.eta

    def leverage(self, parameters: FloatArray) -> float:
        """The most that a unit of eta moves the log cumulative hazard, apart from the tails."""
        log_times = CumulativeHazardTable(self.baseline, parameters).reaching(_MIDDLE_LEVELS)
        return float(np.max(np.diff(np.log(_MIDDLE_LEVELS)) / np.diff(log_times)))

    def _rescaled(self, jet: Jet, power: int) -> Jet:
        """From the baseline's jet at the shifted time, for a quantity in this power of time."""

        def compute_slopes() -> Slopes:
            first, second, cross = jet.slopes
            return Slopes(power - first, second, -cross)

        def factor() -> FactoredSlopes:
            first, second, gradient, cross = jet.factored
            cross = [own._replace(table=-own.table) for own in cross]
            return FactoredSlopes(power - first, second, gradient, cross)

        value = jet.value + power * self.eta
        return Jet(value, lambda: jet.gradient, jet.curvature, compute_slopes, factor)

    def log_survival(self, parameters: FloatArray, log_times: FloatArray) -> Jet:
        return self._rescaled(self.baseline.log_survival(parameters, log_times - self.eta), 0)

    def log_density(self, parameters: FloatArray, log_times: FloatArray) -> Jet:
        return self._rescaled(self.baseline.log_density(parameters, log_times - self.eta), -1)

    def log_hazard(self, parameters: FloatArray, log_times: FloatArray) -> FloatArray:
        return self.baseline.log_hazard(parameters, log_times - self.eta) - self.eta

    def log_area_after(self, parameters: FloatArray, log_times: FloatArray) -> Jet:
        if log_times.size > 1 and np.isneginf(log_times).all():  # one mean serves every subject
            mean = Accelerated(self.baseline, 0.0).log_area_after(parameters, log_times[:1])
            jet = mean.take(np.zeros(log_times.size, dtype=np.intp))
            return replace(jet, value=jet.value + self.eta)
        shifted = log_times - self.eta
        area = lifetime.log_area_after(self.baseline, parameters, shifted)

        def compute_slopes() -> Slopes:
            survival = self.baseline.log_survival(parameters, shifted)
            first = -np.exp(shifted + survival.value - area.value)
            cross = first[:, np.newaxis] * (survival.gradient - area.gradient)
            return Slopes(first, first * (1 + survival.slopes.first - first), cross)

        return self._rescaled(replace(area, compute_slopes=compute_slopes), 1)

    def area_before(self, parameters: FloatArray, log_times: FloatArray) -> FloatArray:
        area = lifetime.area_before(self.baseline, parameters, log_times - self.eta)
        return np.exp(np.log(area) + self.eta)

    def log_time_reaching(self, parameters: FloatArray, levels: FloatArray) -> FloatArray:
        distinct, index = ranked(levels)
        return lifetime.log_time_reaching(self.baseline, parameters, distinct)[index] + self.eta


class Proportional(_Linked):
    """The hazard is exp(eta) times the baseline's at every time."""

    @property
    def breakpoints(self) -> FloatArray:
        return self.baseline.breakpoints

    @property
    def _ratio(self) -> FloatArray:
        return hazard_ratio(self.eta)

    def grid(self, parameters: FloatArray) -> FloatArray:
        return self.baseline.grid(parameters)

    def leverage(self, parameters: FloatArray) -> float:
        return 1.0

    def log_survival(self, parameters: FloatArray, log_times: FloatArray) -> Jet:
        return self.at_ranked(parameters, *ranked(log_times), density=False)

    def log_density(self, parameters: FloatArray, log_times: FloatArray) -> Jet:
        return self.at_ranked(parameters, *ranked(log_times), density=True)

    def at_ranked(
        self, parameters: FloatArray, distinct: FloatArray, index: IntArray, *, density: bool
    ) -> Jet:
        """The baseline's survival to the power of the hazard ratio, perhaps times the hazard.

        The log times are `distinct[index]`.
        """
        ratio = np.broadcast_to(self._ratio, index.shape)
        parts = [(ratio, self.baseline.log_survival(parameters, distinct))]
        value = level = ratio * parts[0][1].value[index]
        if density:
            parts.append((np.ones(index.size), self.baseline.hazard_jet(parameters, distinct)))
            value = self.eta + parts[1][1].value[index] + level

        def curvature(weights: FloatArray) -> FloatArray:
            own = (jet.curvature(totals_by(index, k * weights, distinct.size)) for k, jet in parts)
            return np.sum(list(own), axis=0)

        @cache
        def factor() -> FactoredSlopes:
            factors = np.column_stack([k for k, _ in parts])
            table = np.stack([jet.gradient for _, jet in parts], axis=1)
            gradient = FactoredRows(index, factors, table)
            cross = gradient._replace(table=table[:, :1]) if density else gradient
            return FactoredSlopes(level + density, level, gradient, [cross])

        return Jet(
            value, lambda: factor().gradient.dense(), curvature, lambda: factor().dense(), factor
        )

    def log_hazard(self, parameters: FloatArray, log_times: FloatArray) -> FloatArray:
        distinct, index = ranked(log_times)
        return self.baseline.log_hazard(parameters, distinct)[index] + self.eta

    def log_time_reaching(self, parameters: FloatArray, levels: FloatArray) -> FloatArray:
        return lifetime.log_time_reaching(self.baseline, parameters, levels / self._ratio)

    def log_area_after(self, parameters: FloatArray, log_times: FloatArray) -> Jet:
        return self._log_areas(parameters, log_times, onward=True)

    def area_before(self, parameters: FloatArray, log_times: FloatArray) -> FloatArray:
        positive = log_times > -np.inf
        areas = self._log_areas(parameters, np.where(positive, log_times, 0.0), onward=False)
        return np.where(positive, np.exp(areas.value), 0.0)

    def _log_areas(self, parameters: FloatArray, log_times: FloatArray, *, onward: bool) -> Jet:
        """Subjects within a unit of eta share the cells that suit the longest-lived of them."""
        eta = np.broadcast_to(self.eta, log_times.shape)

        def cells(rows: IntArray, at: float) -> FloatArray | None:
            table = CumulativeHazardTable(replace(self, eta=at), parameters)
            return lifetime.area_cells(table, log_times[rows], onward=onward)

        def areas(rows: IntArray) -> list[Jet]:
            low, high = eta[rows[[0, -1]]]
            if (edges := cells(rows, low)) is not None:
                distribution = replace(self, eta=eta[rows])
                return [distribution._on_cells(parameters, log_times[rows], edges, onward)]
            if low == high or cells(rows, high) is None:
                return [Jet.infinite(rows.size, parameters.size)]
            return [jet for half in np.array_split(rows, 2) for jet in areas(half)]

        order = np.argsort(eta, kind="stable")
        cuts = np.flatnonzero(np.diff(np.floor(eta[order] - eta[order[0]]))) + 1
        cuts = np.union1d(cuts, np.arange(_AREAS_AT_ONCE, order.size, _AREAS_AT_ONCE))
        jets = [jet for rows in np.split(order, cuts) for jet in areas(rows)]
        return stack(jets).take(np.argsort(order))

    def _on_cells(
        self, parameters: FloatArray, log_times: FloatArray, edges: FloatArray, onward: bool
    ) -> Jet:
        """The whole cells on one side of each time, and the part of the cell that it lies in."""
        edge = np.clip(np.searchsorted(edges, log_times) - (not onward), 0, edges.size - 1)
        nodes, log_weights = lifetime.gauss_rule(edges[:-1], edges[1:])
        counted = (np.arange(nodes.size) >= edge[:, np.newaxis] * nodes.shape[1]) == onward
        survival = self.baseline.log_survival(parameters, nodes.ravel())
        whole = _sums_of_powers(
            survival, np.where(counted, log_weights.ravel(), -np.inf), self._ratio
        )

        inside = np.flatnonzero(np.isfinite(log_times))
        if inside.size == 0:
            return whole
        ends = np.sort([log_times[inside], edges[edge[inside]]], axis=0)
        nodes, log_weights = lifetime.gauss_rule(*ends)
        owner = np.repeat(inside, nodes.shape[1])
        part = replace(self, eta=self.eta[owner]).log_survival(parameters, nodes.ravel())
        owner = np.append(np.arange(log_times.size), owner)
        weights = np.append(np.ones(log_times.size), np.exp(log_weights))
        return mix(
            stack([whole, part]), sparse.csr_matrix((weights, (owner, np.arange(owner.size))))
        )


def _sums_of_powers(survival: Jet, log_weights: FloatArray, ratio: FloatArray) -> Jet:
    """For each row of weights, the log of the weighted sum of S to the power of its ratio."""
    level = survival.value
    proportions = log_weights + ratio[:, np.newaxis] * level
    largest = proportions.max(axis=1)
    np.exp(proportions - largest[:, np.newaxis], out=proportions)
    total = proportions.sum(axis=1)
    proportions *= (ratio / total)[:, np.newaxis]  # each now carries one factor of the ratio
    gradient = cache(lambda: proportions @ survival.gradient)

    def curvature(weights: FloatArray) -> FloatArray:
        spread = gram(survival.gradient, (weights * ratio) @ proportions) - gram(
            gradient(), weights
        )
        return survival.curvature(weights @ proportions) + spread

    def compute_slopes() -> Slopes:
        first = proportions @ level
        second = first + ratio * (proportions @ level**2) - first**2
        together = ratio[:, np.newaxis] * (proportions @ (level[:, np.newaxis] * survival.gradient))
        return Slopes(first, second, together + gradient() * (1 - first)[:, np.newaxis])

    return Jet(largest + np.log(total), gradient, curvature, compute_slopes)


Link = Accelerated | Proportional
#: By the scale that the coefficients are on.
LINKS: dict[str, type[Link]] = {"time": Accelerated, "hazard": Proportional}
