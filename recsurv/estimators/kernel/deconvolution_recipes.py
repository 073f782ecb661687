"""The two ways in which `DeconvolvedKDE` turns counts into curves."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar

import numpy as np

from recsurv._state import stored_as
from recsurv._typing import Distribution, FloatArray
from recsurv.curves.grid import GridCurves
from recsurv.estimators.kernel.smoothing_recipe import SmoothingRecipe
from recsurv.inference.scores import Scorer
from recsurv.numerics.boundary import KernelSmooth
from recsurv.numerics.deconvolution import NODES_PER_DEVIATION, MixtureProblem, choose_bandwidth
from recsurv.numerics.fourier import TabulatedKernel, deconvolution_kernel, reference_bandwidth
from recsurv.numerics.kernel_basis import KernelBasis
from recsurv.numerics.kernels import Kernel
from recsurv.numerics.mixture.solver import MixtureFit
from recsurv.numerics.onset_error import Reporting
from recsurv.numerics.product_limit import ProductLimit
from recsurv.numerics.rounding import Grain
from recsurv.numerics.sample import Sample
from recsurv.numerics.smoothing import condense, place_knots


def mark_incident(rows: Sample, reporting: Reporting, zeros_are_incident: bool) -> Sample:
    """Count an entry of 0 as an incident case where it cannot be an onset reported late."""
    can_be_late = reporting.error.points[0] < 0 and not reporting.truncated
    if zeros_are_incident or not can_be_late:
        return replace(rows, incident=rows.entry == 0)
    return replace(rows, incident=rows.incident & (rows.entry == 0))


def true_end(sample: Sample, reporting: Reporting, origin: float) -> float:
    """Where follow-up ends on the scale of true durations; infinite if no mass is left there."""
    if not sample.ends_censored:
        return np.inf
    error = reporting.error
    return max(float(sample.time[-1]) - error.quantile(0.5), origin + error.spread / 2)


class _ScoredAsReported:
    """One score for both methods, so that a search can compare them."""

    reporting: Reporting
    zeros_are_incident: bool

    def log_likelihood(self, curves: GridCurves, rows: Sample, scorer: Scorer) -> FloatArray:
        rows = mark_incident(rows, self.reporting, self.zeros_are_incident)
        return scorer.misreported(curves, rows, self.reporting)


@stored_as("mixture_recipe")
@dataclass(frozen=True)
class MixtureRecipe(_ScoredAsReported):
    vectorised: ClassVar[bool] = False

    sample: Sample
    basis: KernelBasis
    reporting: Reporting
    zeros_are_incident: bool
    tail: str
    tol: float
    max_iter: int
    weights: FloatArray | None = None  #: the sample's own, from which a resample starts

    @property
    def kernel(self) -> Kernel:
        return self.basis.kernel

    def with_bandwidth(self, bandwidth: float) -> "MixtureRecipe":
        return replace(self, basis=replace(self.basis, bandwidth=bandwidth), weights=None)

    def automatic_bandwidth(self, grain: Grain) -> float:
        if self.sample.time[0] == self.sample.time[-1]:
            return 0.0
        return choose_bandwidth(self.sample, self.reporting, self.basis, grain.least_bandwidth)

    def fitted(self) -> tuple["MixtureRecipe", MixtureFit]:
        """The sample's own fit, and the recipe that starts from it."""
        fit = self.solve(self.sample.count)
        return replace(self, weights=fit.weights), fit

    @cached_property
    def _problem(self) -> MixtureProblem:
        return MixtureProblem.build(self.sample, self.reporting, self.basis)

    def solve(self, counts: FloatArray) -> MixtureFit:
        return self._problem.solve(counts, self.weights, tol=self.tol, max_iter=self.max_iter)

    def curves(self, counts: FloatArray) -> GridCurves:
        fits = [self.solve(row) for row in counts]
        return self.mix(np.array([fit.weights * (1 if fit.converged else np.nan) for fit in fits]))

    def curves_beside(
        self, rougher: "MixtureRecipe", counts: FloatArray
    ) -> tuple[GridCurves, GridCurves]:
        return self.curves(counts), rougher.curves(counts)

    def mix(self, weights: FloatArray) -> GridCurves:
        data_end = true_end(self.sample, self.reporting, self.basis.origin)
        knots = self.basis.nodes(2 * NODES_PER_DEVIATION, data_end if data_end < np.inf else None)
        density, survival = (weights @ table.T for table in self.basis.tabulate(knots))
        survival = np.minimum.accumulate(survival / survival[:, :1], axis=1)
        if np.isinf(data_end):
            survival[:, -1] *= 0
        return GridCurves.through(knots, survival, -density, tail=self.tail, data_end=data_end)


@stored_as("fourier_recipe")
@dataclass(frozen=True)
class FourierRecipe(_ScoredAsReported, SmoothingRecipe):
    error: Distribution
    reporting: Reporting
    zeros_are_incident: bool
    tail: str

    def bandwidth_from(self, fit: ProductLimit, grain: Grain) -> float:
        jumps = self.jumps(fit)
        spread, size = jumps.spread, jumps.effective_size
        return spread and reference_bandwidth(self.error, self.reporting.error, spread, size)

    @cached_property
    def deconvolving(self) -> tuple[TabulatedKernel, bool]:
        """The deconvolution kernel, and whether it exists without a ridge."""
        law, size = self.reporting.error, self.sample.effective_size
        return deconvolution_kernel(self.kernel, self.bandwidth, self.error, law, size)

    def curves_from(self, fit: ProductLimit, *, coarse: bool = False) -> GridCurves:
        kernel = self.deconvolving[0]
        atoms = fit.times - self.reporting.error.quantile(0.5)
        data_end = true_end(self.sample, self.reporting, 0.0)
        last = max(atoms[-1], 0) + kernel.reach * self.bandwidth
        if data_end < np.inf and self.tail != "gill":
            last = data_end
        return GridCurves.from_density(
            KernelSmooth(
                *condense(atoms, fit.jumps, self.bandwidth, kernel), self.bandwidth, kernel
            ),
            place_knots(atoms, 0.0, last, self.bandwidth, kernel, coarse=coarse),
            fit.mass_left,
            leaks=True,
            tail=self.tail,
            data_end=data_end,
        )
