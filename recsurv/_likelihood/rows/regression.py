"""The log-likelihood of rows that each have a distribution of their own.

Under proportional hazards, on rows with an exact entry and exit, it factors. A row's log-likelihood
is event * (eta + log h(time)) - exp(eta) (H(time) - H(entry)). The baseline enters only through h
and H, so a step of the search evaluates it on a lattice, whatever the rows. With u for that last
term, taken up to the look, one who left between the entry and a look has log(1 - exp(-u)).
"""

from collections.abc import Iterator
from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy import sparse

from recsurv._likelihood.models.cure import family_of
from recsurv._likelihood.models.jets import Jet
from recsurv._likelihood.models.links import hazard_ratio
from recsurv._likelihood.models.regression import CureRegression, Regression
from recsurv._likelihood.rows.closed_form import ClosedFormRows
from recsurv._likelihood.rows.integrator import QuadratureIntegrator
from recsurv._likelihood.rows.lattice import LatticeTerms
from recsurv._likelihood.rows.log_likelihood import LogLikelihood
from recsurv._likelihood.rows.regions import Mesh, mesh_is_adequate
from recsurv._likelihood.rows.row_blocks import RowFormulas, RowSums, columns_of
from recsurv._observation.model import ObservationModel
from recsurv._sample.rows import Rows
from recsurv._utils.arrays import gram, ignore_float_errors
from recsurv._utils.newton import Derivatives
from recsurv._utils.typing import BoolArray, FloatArray, IntArray

_ROWS_AT_ONCE = 10_000
_TERMS_AT_ONCE = 25_000
#: Rows share a mesh if their log cumulative hazards lie within this much. A wider spread
#: needs fewer meshes, but fits each row less closely.
_SPREAD_ON_A_MESH = 0.6

_FACTORED_ROWS_AT_ONCE = 20_000
_LOGIT_STEP = 1e-5


class RegressionLikelihood(LogLikelihood):
    """Integrals are built for groups of similar rows, and again if the parameters move far."""

    model: Regression

    def __init__(
        self, model: Regression, observation: ObservationModel, rows: Rows, near: FloatArray
    ) -> None:
        super().__init__(model, observation, rows)
        self._integrator = QuadratureIntegrator(observation)
        self._standardized = model.standardized(rows.covariates)
        self._size = model.baseline.size + model.axes.shape[1]  # the parameters that jets cover
        self._last: tuple[tuple[FloatArray, ...], Derivatives] | None = None
        self._prepare(near)

    def _prepare(self, near: FloatArray) -> None:
        observation, rows = self.observation, self.rows
        self._impossible = np.zeros(rows.count.size, dtype=bool)
        self._kinds = kinds = ClosedFormRows.of(observation, rows)
        closed = kinds.which & ~(kinds.stationary & bool(observation.entry.trend))
        self._formulas = RowFormulas.of(rows, kinds, closed)
        self._others = np.flatnonzero(~closed & ~kinds.left)
        self._meshes: list[tuple[IntArray, FloatArray]] = []
        self._blocks: list[RowSums] = []
        if self._others.size:
            self._build(*self._split(near))

    @property
    def impossible(self) -> BoolArray:
        return self._impossible

    def _split(self, parameters: FloatArray) -> tuple[FloatArray, FloatArray]:
        baseline, effects = self.model.split(parameters)
        linear = self._standardized @ effects if effects.size else np.zeros(self.rows.count.size)
        return baseline, linear + self.model.offset(self.rows.covariates)

    @ignore_float_errors
    def _build(self, baseline: FloatArray, eta: FloatArray) -> None:
        self._meshes, self._blocks = [], []
        waiting: list[tuple[IntArray, sparse.csr_matrix, IntArray, FloatArray]] = []
        order = self._others[np.argsort(eta[self._others], kind="stable")]
        place = eta[order] * self.model.distribution(0.0).leverage(baseline) / _SPREAD_ON_A_MESH
        cuts = np.flatnonzero(np.diff(np.floor(place - place[0]))) + 1
        groups = np.split(
            order, np.union1d(cuts, range(_ROWS_AT_ONCE, order.size, _ROWS_AT_ONCE)).astype(int)
        )
        for rows in groups:
            middle = self.model.distribution(eta[rows[[0, -1]]].mean())
            mesh = Mesh.around(middle, baseline, self.observation.entry.growth)
            builder, sampled = self._integrator.integrate(self.rows.take(rows), mesh)
            weighted_sums, pairs = builder.build(), np.column_stack([np.arange(rows.size), sampled])
            self._impossible[rows] = weighted_sums.empty[pairs].any(axis=1)
            if builder.integrates:
                self._meshes.append((rows, mesh.reference_times))
            waiting.append((rows, weighted_sums.matrix[pairs.ravel()], *columns_of(weighted_sums)))
            if rows is groups[-1] or sum(part[1].nnz for part in waiting) >= _TERMS_AT_ONCE:
                self._add_blocks(*zip(*waiting, strict=True))
                waiting = []

    def _add_blocks(self, *parts: tuple) -> None:
        """Join small groups and cut large ones, so that each block has about as many terms."""
        sums = sparse.block_diag(parts[1], format="csr")
        rows, kinds, ends = (np.concatenate(parts[k], axis=-1) for k in (0, 2, 3))
        terms = np.linspace(0, sums.nnz, max(sums.nnz // _TERMS_AT_ONCE, 1) + 1)
        for a, b in pairwise(np.unique(np.searchsorted(sums.indptr[::2], terms))):
            self._blocks.append(RowSums.of(rows[a:b], sums[2 * a : 2 * b], kinds, ends))

    def _meshes_are_adequate(self, baseline: FloatArray, eta: FloatArray) -> bool:
        reference_times = np.repeat(
            [reference_times for _, reference_times in self._meshes], 2, axis=0
        )
        extremes = [(eta[rows].min(), eta[rows].max()) for rows, _ in self._meshes]
        return mesh_is_adequate(
            reference_times,
            self.model.distribution(np.repeat(extremes, reference_times.shape[1])),
            baseline,
        )

    def _predictors(self, parameters: FloatArray, eta: FloatArray) -> list[FloatArray]:
        """The arguments of the model's `distribution`, for every row."""
        return [eta]

    def _jets(self, parameters: FloatArray) -> Iterator[tuple[IntArray, Jet]]:
        return self._jets_of(self._formulas, parameters)

    def _jets_of(
        self, formulas: list[RowFormulas], parameters: FloatArray
    ) -> Iterator[tuple[IntArray, Jet]]:
        """Those of these `formulas`, and of all the rows that have none."""
        baseline, eta = self._split(parameters)
        if self._meshes and not self._meshes_are_adequate(baseline, eta):
            self._build(baseline, eta)
        predictors = self._predictors(parameters, eta)
        blocks: list[RowFormulas | RowSums] = [*formulas, *self._blocks]
        for block in blocks:
            yield (
                block.rows,
                block.log_likelihoods(self.model, baseline, predictors, self.observation.entry),
            )

    @ignore_float_errors
    def by_row(self, parameters: FloatArray) -> FloatArray:
        values = np.empty(self.rows.count.size)
        for rows, jet in self._jets(parameters):
            values[rows] = jet.value
        return values

    @ignore_float_errors
    def slopes(self, parameters: FloatArray) -> FloatArray:
        value, first, second = result = np.empty((3, self.rows.count.size))
        for rows, jet in self._jets(parameters):
            value[rows], first[rows], second[rows] = jet.value, jet.slopes.first, jet.slopes.second
        return result

    def scores(self, parameters: FloatArray) -> FloatArray:
        return self.values_and_scores(parameters)[1]

    @ignore_float_errors
    def values_and_scores(self, parameters: FloatArray) -> tuple[FloatArray, FloatArray]:
        values, gradients = np.empty(size := self.rows.count.size), np.empty((size, self._size))
        for rows, jet in self._jets(parameters):
            by_effect = jet.slopes.first[:, np.newaxis] * self._standardized[rows]
            values[rows], gradients[rows] = jet.value, np.hstack([jet.gradient, by_effect])
        return values, gradients

    def derivatives(self, parameters: FloatArray, weights: FloatArray) -> Derivatives:
        """The last are kept, since a search under one penalty begins where another ended."""
        asked = parameters, weights, self.model.offset(self.rows.covariates)
        if self._last is None or not all(map(np.array_equal, asked, self._last[0])):
            self._last = tuple(map(np.copy, asked)), self._derivatives(parameters, weights)
        return self._last[1]

    def _derivatives(self, parameters: FloatArray, weights: FloatArray) -> Derivatives:
        return self._total(self._jets(parameters), weights)

    @ignore_float_errors
    def _total(self, jets: Iterator[tuple[IntArray, Jet]], weights: FloatArray) -> Derivatives:
        size = self._size
        value, gradient, hessian = 0.0, np.zeros(size), np.zeros((size, size))
        for rows, jet in jets:
            own, covariates = weights[rows], self._standardized.take(rows, axis=0)
            value += float(own @ jet.value)
            if not np.isfinite(value):
                break
            first, second, by_baseline, cross = jet.summed(own, covariates)
            gradient += np.append(by_baseline, (own * first) @ covariates)
            of_baseline, of_effects = jet.curvature(own), gram(covariates, own * second)
            hessian += np.block([[of_baseline, cross], [cross.T, of_effects]])
        return Derivatives.checked(value, gradient, -hessian)

    @ignore_float_errors
    def approximate_errors(self, parameters: FloatArray) -> FloatArray:
        """Standard errors of the coefficients, even short of a maximum.

        The baseline is held, but for an intercept.
        """
        bends = self.rows.count * self.rows.fitting_weight
        for rows, jet in self._jets(parameters):
            bends[rows] *= np.nan_to_num(np.abs(jet.slopes.second), posinf=0.0)
        centered = self._standardized - bends @ self._standardized / max(bends.sum(), 1e-300)
        ridge = self.model.ridge_root
        curvature, turn = np.linalg.eigh(gram(centered, bends) + ridge.T @ ridge)
        return np.sqrt((self.model.axes @ turn) ** 2 @ (1 / np.maximum(curvature, 1e-12)))


class CureLikelihood(RegressionLikelihood):
    """A row's cure effects act only through its logit, as the last of the baseline's parameters
    does. So its derivatives in them are those in that parameter, times its covariates.
    """

    model: CureRegression

    def _predictors(self, parameters: FloatArray, eta: FloatArray) -> list[FloatArray]:
        return [eta, self._standardized @ self.model.cure_effects(parameters)]

    def values_and_scores(self, parameters: FloatArray) -> tuple[FloatArray, FloatArray]:
        values, own = super().values_and_scores(parameters)
        return values, np.hstack([own, own[:, [self.model.baseline.size - 1]] * self._standardized])

    @ignore_float_errors
    def _derivatives(self, parameters: FloatArray, weights: FloatArray) -> Derivatives:
        own, logit = super()._derivatives(parameters, weights), self.model.baseline.size - 1
        if not np.isfinite(own.value):
            return Derivatives(-np.inf, np.nan * parameters, np.nan * np.diag(parameters))
        # A jet has second derivatives only in total, so each row's are differences of its scores.
        step = _LOGIT_STEP * np.eye(parameters.size)[logit]
        up, down = (
            own[1] for own in map(super().values_and_scores, parameters + np.array([step, -step]))
        )
        first, second = (up + down)[:, logit] / 2, (up - down) / (2 * _LOGIT_STEP)
        cross = -(second.T * weights) @ self._standardized
        of_cure = -gram(self._standardized, weights * second[:, logit])
        gradient = np.append(own.gradient, (weights * first) @ self._standardized)
        information = np.block([[own.information, cross], [cross.T, of_cure]])
        return Derivatives.checked(own.value, gradient, information)


class ProportionalLikelihood(RegressionLikelihood):
    """Only the totals of the rows in closed form use the lattice. Each row's own value is exact."""

    def __init__(
        self, model: Regression, observation: ObservationModel, rows: Rows, near: FloatArray
    ) -> None:
        super().__init__(model, observation, rows, near)
        self._weights, self._events = np.empty(0), np.empty((2, 0))

    @cached_property
    def _spells(self) -> tuple[FloatArray, list[tuple[slice, sparse.csr_matrix]]]:
        """Log times, and for each run of rows, the matrix that takes a function there to its change
        from each row's entry to its exit.
        """
        terms = LatticeTerms.split(1, self._kinds.which, self.rows.time)
        terms += LatticeTerms.split(1, self._kinds.left, self.rows.time_upper)
        terms += LatticeTerms.split(-1, self._kinds.delayed | self._kinds.left, self.rows.entry)
        nodes, size = np.concatenate([own.nodes for own in terms]), self.rows.count.size
        step = max(_FACTORED_ROWS_AT_ONCE, 2 * nodes.size)
        runs = [slice(start, min(start + step, size)) for start in range(0, size, step)]
        matrices = (sparse.hstack([own.interpolation(run) for own in terms], "csr") for run in runs)
        return nodes, list(zip(runs, matrices, strict=True))

    @ignore_float_errors
    def _derivatives(self, parameters: FloatArray, weights: FloatArray) -> Derivatives:
        (baseline, effects), (nodes, runs) = self.model.split(parameters), self._spells
        # Log times and their weights, which a search keeps from step to step.
        if not np.array_equal(self._weights, weights):
            terms = LatticeTerms.split(1, self._kinds.event, self.rows.time)
            self._weights = weights.copy()
            none = np.zeros((2, int(not terms)))  # a node of no weight stands in for no events
            self._events = np.hstack([none, *(own.on_nodes(weights) for own in terms)])
        event_nodes, at_events = self._events
        hazard = family_of(self.model.baseline).hazard_jet(baseline, event_nodes)
        survival = self.model.baseline.log_survival(baseline, nodes)
        value, score = at_events @ hazard.value, np.zeros(effects.size)
        at_risk, tilted = np.zeros(nodes.size), np.zeros((nodes.size, effects.size))
        information, of_leavers = np.zeros((effects.size,) * 2), np.zeros((parameters.size,) * 2)
        for run, spells in runs:
            covariates, observed = self._standardized[run], weights[run] * self._kinds.event[run]
            ratio, fall = hazard_ratio(eta := covariates @ effects), -(spells @ survival.value)
            risk, left = weights[run] * ratio, np.flatnonzero(self._kinds.left[run])
            value += observed @ eta - np.delete(risk * fall, left).sum()
            if left.size:  # their slope in u is the odds of staying, where the others' is -1
                u, own = ratio[left] * fall[left], weights[run][left]
                value += own @ np.log(-np.expm1(-u))
                risk[left] *= -(odds := 1 / np.expm1(u))
                by_baseline = -ratio[left, np.newaxis] * (spells[left] @ survival.gradient)
                slopes = np.hstack([by_baseline, u[:, np.newaxis] * covariates[left]])
                of_leavers += gram(slopes, own * odds * (1 + odds))
            expected = risk * fall
            score += (observed - expected) @ covariates
            information += gram(covariates, expected)
            at_risk += risk @ spells
            tilted += spells.T @ (risk[:, np.newaxis] * covariates)
        gradient = np.append(at_events @ hazard.gradient + at_risk @ survival.gradient, score)
        of_baseline = hazard.curvature(at_events) + survival.curvature(at_risk)
        cross = survival.gradient.T @ tilted
        hessian = np.block([[of_baseline, cross], [cross.T, -information]]) - of_leavers
        others = self._total(self._jets_of([], parameters), weights)
        return Derivatives.checked(
            float(value) + others.value, gradient + others.gradient, others.information - hessian
        )
