"""A cubic spline for the log hazard, in x = log(1 + t / offset). Past its end the hazard is level.

Its parameters are the coefficients of B-splines for the logarithm of the hazard times `unit`, so
they are the same in every unit of time.
"""

from dataclasses import dataclass
from functools import cache, cached_property
from math import factorial

import numpy as np
from scipy import sparse
from scipy.interpolate import BSpline

from recsurv._likelihood.models.jets import FactoredRows, FactoredSlopes, Jet
from recsurv._likelihood.models.lifetime import LEVELS
from recsurv._likelihood.rows.lattice import (
    DEGREE,
    TO_INTEGRAL,
    locate_in_cells,
    nodes_between,
    nodes_of,
    powers_of,
)
from recsurv._utils.arrays import gram, subdivide
from recsurv._utils.state import stored_as
from recsurv._utils.typing import FloatArray, IntArray

_CELLS_PER_KNOT = 2
_POWERS = DEGREE + 2  # of an integral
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
    def _table(self) -> tuple[FloatArray, FloatArray, sparse.csr_matrix]:
        """At the cells' nodes: the basis, and log(dt / dx) in units. Then the matrix from a
        function at the nodes to its integral from 0, as each cell's coefficients.
        """
        nodes, widths = nodes_between(self._edges), np.diff(self._edges)
        integrals = np.zeros((widths.size + 1, _POWERS, nodes.size))
        for cell, own in enumerate(nodes_of(np.arange(widths.size))):
            integrals[cell, 1:][:, own] = widths[cell] * TO_INTEGRAL
            integrals[cell + 1, 0] = integrals[cell].sum(axis=0)
        integrals[-1, 1, -1] = 1
        stretch = nodes + np.log(self.offset / self.unit)
        return self._basis(nodes), stretch, sparse.csr_matrix(integrals.reshape(-1, nodes.size))

    @cached_property
    def _cubics(self) -> FloatArray:
        """The basis and its first two derivatives in x, by cell, power and B-spline."""
        starts, widths = self._edges[:-1], np.diff(self._edges)[:, np.newaxis]
        cubics = np.zeros((3, widths.size + 1, _POWERS, self.size))
        for order in range(3):
            for k in range(4 - order):
                cubics[order, :-1, k] = self._basis(starts, order + k) * widths**k / factorial(k)
        cubics[0, -1, 0, -1] = 1
        return cubics

    def _log_times(self, x: FloatArray) -> FloatArray:
        return np.log(self.offset * np.expm1(x))

    def _x(self, log_times: FloatArray) -> FloatArray:
        logs = log_times - np.log(self.offset)  # `logaddexp` is several times slower
        return np.log1p(np.exp(np.minimum(logs, 40))) + np.maximum(logs - 40, 0)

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

    def hazard_jet(self, parameters: FloatArray, log_times: FloatArray) -> Jet:
        return self._jet(parameters, log_times, hazard=True, survival=False)

    def log_density(self, parameters: FloatArray, log_times: FloatArray) -> Jet:
        return self._jet(parameters, log_times, hazard=True, survival=True)

    def log_survival(self, parameters: FloatArray, log_times: FloatArray) -> Jet:
        return self._jet(parameters, log_times, hazard=False, survival=True)

    def _place(self, x: FloatArray) -> tuple[IntArray, FloatArray]:
        """Each x's cell, and the powers of the fraction of it that lies before x.

        After the end comes one more cell, in which the first power is the time since then.
        """
        end = self.knots[-1]
        cell, proportion = locate_in_cells(self._edges, np.minimum(x, end))
        powers = np.ones((_POWERS, x.size))
        powers[1:] = powers_of(proportion, proportion)
        if (late := np.flatnonzero(x > end)).size:
            cell[late], powers[2:, late] = self._edges.size - 1, 0
            powers[1, late] = np.expm1(np.minimum(x[late] - end, _MAX_LOG_HAZARD))
        return cell, powers

    def _jet(
        self, parameters: FloatArray, log_times: FloatArray, *, hazard: bool, survival: bool
    ) -> Jet:
        """In each cell, the log hazard and the cumulative hazard are polynomials.

        The second is a weighted sum of the hazards at the nodes.
        """
        (basis, stretch, integrals), cubics, x = self._table, self._cubics, self._x(log_times)
        cell, powers = self._place(x)
        rates = np.exp(np.minimum(basis @ parameters, _MAX_LOG_HAZARD) + stretch)

        def evaluate(coefficients: FloatArray) -> FloatArray:
            return np.einsum(
                "kn,kn->n", coefficients.T.take(cell, axis=1), powers[: coefficients.shape[1]]
            )

        log_hazard = cache(lambda: evaluate(cubics[0, :, :4] @ parameters) - np.log(self.unit))
        value = log_hazard() if hazard else np.zeros(x.size)
        if survival:
            # Where the hazard leaps, its polynomial can dip below 0; by then it no longer matters.
            terms = (integrals @ rates).reshape(-1, _POWERS)
            value = value - np.maximum(evaluate(terms), terms[:, 0].take(cell))

        @cache
        def gradients() -> FactoredRows:
            table = cubics[0] * hazard
            if survival:
                table = table - (integrals @ (rates[:, np.newaxis] * basis)).reshape(table.shape)
            return FactoredRows(cell, np.ascontiguousarray(powers.T), table)

        def curvature(weights: FloatArray) -> FloatArray:
            if not survival:
                return np.zeros((self.size, self.size))
            moments = np.array([np.bincount(cell, weights * p, len(cubics[0])) for p in powers])
            return -gram(basis, moments.T.ravel() @ integrals * rates)

        @cache
        def factored() -> FactoredSlopes:
            pace = -np.expm1(-x)  # dx / d log t
            rise = evaluate(cubics[1, :, :3] @ parameters) * pace  # of the log hazard
            (first, second), cross = np.zeros((2, x.size)), []
            if hazard:
                bend = evaluate(cubics[2, :, :2] @ parameters)
                first, second = rise, bend * pace**2 + rise * (1 - pace)
                cross.append(gradients()._replace(table=cubics[1, :, :3], scale=pace))
            if survival:
                fall = -np.exp(log_times + log_hazard())
                first, second = first + fall, second + fall * (1 + rise)
                cross.append(gradients()._replace(table=cubics[0, :, :4], scale=fall))
            return FactoredSlopes(first, second, gradients(), cross)

        return Jet(
            value, lambda: gradients().dense(), curvature, lambda: factored().dense(), factored
        )
