"""The log-likelihood of some rows, with its derivatives."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from recsurv._typing import BoolArray, FloatArray, IntArray
from recsurv.numerics.likelihood.design import Design
from recsurv.numerics.likelihood.jets import Jet, quietly
from recsurv.numerics.likelihood.lifetime import Baseline
from recsurv.numerics.likelihood.misreports import stretched
from recsurv.numerics.likelihood.newton import Surface
from recsurv.numerics.likelihood.plain_rows import PlainRows
from recsurv.numerics.likelihood.quadrature import Mesh, suits
from recsurv.numerics.likelihood.records import Records, Subjects
from recsurv.numerics.likelihood.regression import Regression
from recsurv.numerics.likelihood.regression_objective import RegressionLikelihood
from recsurv.numerics.likelihood.scheme import Scheme
from recsurv.numerics.sample import totals_by

_ROWS_AT_ONCE = 10_000
_STRETCH_STEP = 0.01


class Likelihood:
    """Any integrals are laid out for one law, and again whenever the parameters stray from it."""

    def __init__(self, model: Baseline, scheme: Scheme, rows: Records, near: FloatArray) -> None:
        self.model, self.scheme, self.rows = model, scheme, rows
        self._plain = PlainRows(scheme, rows)
        self._lay_out(near)

    @quietly
    def _lay_out(self, near: FloatArray) -> None:
        self._mesh: Mesh | None = None
        self._blocks: list[tuple[IntArray, Design, IntArray]] = []
        others = np.flatnonzero(~self._plain.which)
        if not others.size:
            return
        mesh = Mesh.around(self.model, near)
        for block in np.array_split(others, -(-others.size // _ROWS_AT_ONCE)):
            builder, sampled = self.scheme.collect(self.rows.take(block), mesh)
            self._blocks.append((block, builder.build(), sampled))
            if builder.integrates:
                self._mesh = mesh

    def _sums(self, parameters: FloatArray) -> Iterator[tuple[IntArray, Jet, IntArray]]:
        if self._mesh is not None and not suits(self._mesh.marks, self.model, parameters):
            self._lay_out(parameters)
        for block, design, sampled in self._blocks:
            yield block, design.log_sums(self.model, parameters), sampled

    @property
    def impossible(self) -> BoolArray:
        """The rows that the scheme rules out, whatever the law of lifetimes."""
        result = np.zeros(self.rows.count.size, dtype=bool)
        for block, design, sampled in self._blocks:
            empty = design.empty
            result[block] = empty[: sampled.size] | empty[sampled]
        return result

    @quietly
    def _for_each_row(self, parameters: FloatArray, part: str, *shape: int) -> FloatArray:
        result = np.zeros((self.rows.count.size, *shape))
        for rows, signs, jet in self._plain.by_term(self.model, parameters):
            np.add.at(result, rows, (signs * getattr(jet, part).T).T)
        for block, sums, sampled in self._sums(parameters):
            result[block] = getattr(sums, part)[: sampled.size] - getattr(sums, part)[sampled]
        return result

    def by_row(self, parameters: FloatArray) -> FloatArray:
        return self._for_each_row(parameters, "value")

    def gradient_by_row(self, parameters: FloatArray) -> FloatArray:
        return self._for_each_row(parameters, "gradient", parameters.size)

    def _weighed(
        self, parameters: FloatArray, weights: FloatArray
    ) -> Iterator[tuple[FloatArray, Jet]]:
        yield from self._plain.weighed(self.model, parameters, weights)
        for block, sums, sampled in self._sums(parameters):
            signed = -totals_by(sampled, weights[block], sums.value.size)
            signed[: sampled.size] = weights[block]
            yield signed, sums

    @quietly
    def surface(self, parameters: FloatArray, weights: FloatArray) -> Surface:
        size = parameters.size
        value, gradient, information = 0.0, np.zeros(size), np.zeros((size, size))
        for signed, sums in self._weighed(parameters, weights):
            value += float(signed @ sums.value)
            if not np.isfinite(value):
                break
            gradient += signed @ sums.gradient
            information -= sums.curvature(signed)
        return Surface.checked(value, gradient, information)


Model = Baseline | Regression
ModelLikelihood = Likelihood | RegressionLikelihood


def likelihood_of(model: Model, scheme: Scheme, rows: Records, near: FloatArray) -> ModelLikelihood:
    if isinstance(model, Regression):
        assert isinstance(rows, Subjects)
        return RegressionLikelihood(model, scheme, rows, near)
    return Likelihood(model, scheme, rows, near)


class StretchLikelihood:
    """One more parameter: the logarithm of a factor that stretches the error.

    A SciPy law has no derivative in its scale, so this one alone is taken by differences.
    """

    def __init__(self, model: Model, scheme: Scheme, rows: Records) -> None:
        self.model, self.scheme, self.rows = model, scheme, rows

    def _at(self, parameters: FloatArray, steps: int) -> ModelLikelihood:
        error = stretched(self.scheme.error, np.exp(parameters[-1] + steps * _STRETCH_STEP))
        return likelihood_of(
            self.model, replace(self.scheme, error=error), self.rows, parameters[:-1]
        )

    def by_row(self, parameters: FloatArray) -> FloatArray:
        return self._at(parameters, 0).by_row(parameters[:-1])

    def gradient_by_row(self, parameters: FloatArray) -> FloatArray:
        below, above = (self._at(parameters, k).by_row(parameters[:-1]) for k in (-1, 1))
        own = self._at(parameters, 0).gradient_by_row(parameters[:-1])
        return np.column_stack([own, (above - below) / (2 * _STRETCH_STEP)])

    @quietly
    def surface(self, parameters: FloatArray, weights: FloatArray) -> Surface:
        below, here, above = (
            self._at(parameters, k).surface(parameters[:-1], weights) for k in (-1, 0, 1)
        )
        slope = (above.value - below.value) / (2 * _STRETCH_STEP)
        bend = (2 * here.value - above.value - below.value) / _STRETCH_STEP**2
        cross = (below.gradient - above.gradient)[:, np.newaxis] / (2 * _STRETCH_STEP)
        information = np.block([[here.information, cross], [cross.T, bend]])
        return Surface.checked(here.value, np.append(here.gradient, slope), information)


AnyLikelihood = ModelLikelihood | StretchLikelihood


def with_stretch(likelihood: ModelLikelihood, parameters: FloatArray) -> AnyLikelihood:
    """The likelihood of these parameters, which may end with a stretch."""
    if parameters.size == likelihood.model.size:
        return likelihood
    return StretchLikelihood(likelihood.model, likelihood.scheme, likelihood.rows)
