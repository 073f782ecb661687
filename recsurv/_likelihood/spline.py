"""A cubic spline for the log hazard, in x = log(1 + t / offset). Past its end the hazard is level.

Its parameters are the coefficients of B-splines for the logarithm of the hazard times `unit`, so
they are the same in every unit of time.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.interpolate import BSpline

from recsurv._likelihood import polynomials
from recsurv._likelihood.jets import Jet, Slopes
from recsurv._likelihood.lifetime import LEVELS
from recsurv._utils.arrays import gram, subdivide
from recsurv._utils.state import stored_as
from recsurv._utils.typing import FloatArray

_CELLS_PER_KNOT = 2
_MAX_LOG_HAZARD = 250.0
#: A subject at very low risk reaches the usual levels only when the baseline reaches these.
_LATE_LEVELS = np.append(LEVELS, np.exp([20, 40, 80, 160, 240]))


@stored_as("hazard_spline")
@dataclass(frozen=True)
class HazardSpline:
    unit: float
    offset: float
    knots: FloatArray  #: values of x, from 0

    @property
    def size(self) -> int:
        return self.knots.size + 2

    @cached_property
    def _basis(self) -> BSpline:
        return BSpline(np.pad(self.knots, 3, mode="edge"), np.eye(self.size), 3)

    @property
    def centers(self) -> FloatArray:
        """The time at which each coefficient has most effect, which is its Greville abscissa."""
        return self.offset * np.expm1(np.convolve(self._basis.t, np.ones(3) / 3, "valid")[1:-1])

    @cached_property
    def _edges(self) -> FloatArray:
        """The cells on which the hazard is integrated."""
        return subdivide(self.knots, np.full(self.knots.size - 1, _CELLS_PER_KNOT))

    @cached_property
    def _table(self) -> tuple[FloatArray, FloatArray, FloatArray]:
        """At the cells' nodes: the basis, log(dt / dx) in units, and the weights that integrate
        from 0 to the start of each cell.
        """
        nodes, widths = polynomials.nodes_between(self._edges), np.diff(self._edges)
        cells, whole = np.arange(widths.size), np.zeros((widths.size + 1, nodes.size))
        rule = widths[:, np.newaxis] * polynomials.TO_INTEGRAL.sum(axis=0)
        whole[cells[:, np.newaxis] + 1, polynomials.nodes_of(cells)] = rule
        stretch = nodes + np.log(self.offset / self.unit)
        return self._basis(nodes), stretch, np.cumsum(whole, axis=0)[:-1]

    def _log_times(self, x: FloatArray) -> FloatArray:
        return np.log(self.offset * np.expm1(x))

    def _x(self, log_times: FloatArray) -> FloatArray:
        return np.logaddexp(0, log_times - np.log(self.offset))

    @property
    def breakpoints(self) -> FloatArray:
        return self._log_times(self.knots[1:])

    def has_diverged(self, parameters: FloatArray) -> bool:
        return bool(parameters.max() > 10 * _MAX_LOG_HAZARD)

    def grid(self, parameters: FloatArray) -> FloatArray:
        inside = self._log_times(self._edges[1:])
        after = np.logaddexp(inside[-1], np.log(_LATE_LEVELS) + np.log(self.unit) - parameters[-1])
        return np.concatenate([inside[0] - np.array([400, 20, 4, 2, 1]), inside, after])

    def log_hazard(self, parameters: FloatArray, log_times: FloatArray) -> FloatArray:
        x = np.minimum(self._x(log_times), self.knots[-1])
        return BSpline.construct_fast(self._basis.t, parameters, 3)(x) - np.log(self.unit)

    def _hazard_gradient(self, log_times: FloatArray) -> FloatArray:
        return self._basis(np.minimum(self._x(log_times), self.knots[-1]))

    def _hazard_slopes(self, parameters: FloatArray, log_times: FloatArray) -> Slopes:
        """Those of the log hazard, which is level past the last knot."""
        x = self._x(log_times)
        pace = np.where(x < self.knots[-1], -np.expm1(-x), 0.0)  # dx / d log t
        x = np.minimum(x, self.knots[-1])
        cross = self._basis(x, nu=1) * pace[:, np.newaxis]
        first, bend = cross @ parameters, BSpline.construct_fast(self._basis.t, parameters, 3)(x, 2)
        return Slopes(first, bend * pace**2 + first * (1 - pace), cross)

    def hazard_jet(self, parameters: FloatArray, log_times: FloatArray) -> Jet:
        return Jet(
            self.log_hazard(parameters, log_times),
            lambda: self._hazard_gradient(log_times),
            lambda _: np.zeros((self.size, self.size)),
            lambda: self._hazard_slopes(parameters, log_times),
        )

    def log_density(self, parameters: FloatArray, log_times: FloatArray) -> Jet:
        survival = self.log_survival(parameters, log_times)
        hazard = self.hazard_jet(parameters, log_times)
        return Jet(
            survival.value + hazard.value,
            lambda: survival.gradient + hazard.gradient,
            survival.curvature,
            lambda: Slopes(*map(np.add, survival.slopes, hazard.slopes)),
        )

    def log_survival(self, parameters: FloatArray, log_times: FloatArray) -> Jet:
        """The cumulative hazard at any time is a weighted sum of the hazards at the nodes."""
        basis, stretch, before = self._table
        x, end = self._x(log_times), self.knots[-1]
        cell, proportion = polynomials.locate(self._edges, np.minimum(x, end))
        nodes = polynomials.nodes_of(cell)
        part = polynomials.powers(proportion, proportion * np.diff(self._edges)[cell]).T
        part = part @ polynomials.TO_INTEGRAL
        part[:, -1] += np.expm1(np.clip(x - end, 0, _MAX_LOG_HAZARD))
        rates = np.exp(np.minimum(basis @ parameters, _MAX_LOG_HAZARD) + stretch)
        part *= rates[nodes]

        def differentiate() -> FloatArray:
            starts = np.arange(0, part.size + 1, part.shape[1])
            within = sparse.csr_matrix((part.ravel(), nodes.ravel(), starts), (x.size, rates.size))
            return -((before * rates) @ basis)[cell] - within @ basis

        def curvature(weights: FloatArray) -> FloatArray:
            within = np.bincount(nodes.ravel(), (weights[:, np.newaxis] * part).ravel(), rates.size)
            return -gram(basis, within + np.bincount(cell, weights, len(before)) @ before * rates)

        def compute_slopes() -> Slopes:
            first = -np.exp(log_times + self.log_hazard(parameters, log_times))
            second = first * (1 + self._hazard_slopes(parameters, log_times).first)
            return Slopes(first, second, first[:, np.newaxis] * self._hazard_gradient(log_times))

        # Where the hazard leaps, its polynomial can dip below 0; by then it no longer matters.
        cumulative = (before @ rates)[cell] + np.maximum(part.sum(axis=1), 0)
        return Jet(-cumulative, differentiate, curvature, compute_slopes)
