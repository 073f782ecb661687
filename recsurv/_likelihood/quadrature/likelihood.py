"""The log-likelihood by quadrature, on a mesh that follows the fitted distribution."""

from collections.abc import Iterator

import numpy as np

from recsurv._data.cohort import Rows
from recsurv._data.observation import ObservationModel
from recsurv._likelihood.jets import Jet, ignore_float_errors
from recsurv._likelihood.lifetime import Baseline
from recsurv._likelihood.log_likelihood import SumOfLogs
from recsurv._likelihood.quadrature.integrator import QuadratureIntegrator
from recsurv._likelihood.quadrature.regions import Mesh, mesh_is_adequate
from recsurv._likelihood.quadrature.sums import WeightedSums
from recsurv._utils.arrays import totals_by
from recsurv._utils.typing import BoolArray, FloatArray, IntArray

_ROWS_AT_ONCE = 10_000


class QuadratureLikelihood(SumOfLogs):
    """The integrals are built for some parameters, and again if the search moves far from them."""

    def __init__(
        self,
        model: Baseline,
        observation: ObservationModel,
        rows: Rows,
        which: BoolArray,
        near: FloatArray,
    ) -> None:
        super().__init__(model, observation, rows)
        self._integrator, self._which = QuadratureIntegrator(observation), np.flatnonzero(which)
        self._build(near)

    @ignore_float_errors
    def _build(self, near: FloatArray) -> None:
        self._mesh: Mesh | None = None
        self._blocks: list[tuple[IntArray, WeightedSums, IntArray]] = []
        mesh = Mesh.around(self.model, near)
        for block in np.array_split(self._which, -(-self._which.size // _ROWS_AT_ONCE)):
            builder, sampled = self._integrator.integrate(self.rows.take(block), mesh)
            self._blocks.append((block, builder.build(), sampled))
            if builder.integrates:
                self._mesh = mesh

    def _sums(self, parameters: FloatArray) -> Iterator[tuple[IntArray, Jet, IntArray]]:
        if self._mesh is not None and not mesh_is_adequate(
            self._mesh.reference_times, self.model, parameters
        ):
            self._build(parameters)
        for block, weighted_sums, sampled in self._blocks:
            yield block, weighted_sums.log_sums(self.model, parameters), sampled

    @property
    def impossible(self) -> BoolArray:
        """The rows that the observation model rules out, whatever the lifetimes."""
        result = np.zeros(self.rows.count.size, dtype=bool)
        for block, weighted_sums, sampled in self._blocks:
            empty = weighted_sums.empty
            result[block] = empty[: sampled.size] | empty[sampled]
        return result

    def _add_by_row(self, result: FloatArray, parameters: FloatArray, part: str) -> None:
        for block, sums, sampled in self._sums(parameters):
            result[block] = getattr(sums, part)[: sampled.size] - getattr(sums, part)[sampled]

    def _weighted_terms(
        self, parameters: FloatArray, weights: FloatArray
    ) -> Iterator[tuple[FloatArray, Jet]]:
        for block, sums, sampled in self._sums(parameters):
            signed = -totals_by(sampled, weights[block], sums.value.size)
            signed[: sampled.size] = weights[block]
            yield signed, sums
