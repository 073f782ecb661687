"""Proportional hazards on rows with an exact entry and exit, where the likelihood factors.

A row's log-likelihood is event * (eta + log h(time)) - exp(eta) (H(time) - H(entry)). The baseline
enters only through h and H, so a step of the search evaluates it on a lattice, whatever the rows.
"""

from functools import cached_property

import numpy as np
from scipy import sparse

from recsurv._data.cohort import Rows
from recsurv._data.observation import ObservationModel
from recsurv._likelihood.closed_form import ClosedFormRows
from recsurv._likelihood.cure import CureMixture, family_of
from recsurv._likelihood.lattice import LatticeTerms
from recsurv._likelihood.links import hazard_ratio
from recsurv._likelihood.regression import Regression
from recsurv._likelihood.regression_likelihood import RegressionLikelihood
from recsurv._utils.arrays import gram, ignore_float_errors
from recsurv._utils.newton import Derivatives
from recsurv._utils.typing import FloatArray

_ROWS_AT_ONCE = 20_000


def regression_likelihood(
    model: Regression, observation: ObservationModel, rows: Rows, near: FloatArray
) -> RegressionLikelihood:
    """The faster of the two that suits the model and its rows."""
    factors = model.link == "hazard" and not isinstance(model.baseline, CureMixture)
    if factors:
        kinds = ClosedFormRows.of(observation, rows)
        factors = bool(kinds.which.all() and kinds.event.any() and not kinds.stationary.any())
    kind = ProportionalLikelihood if factors else RegressionLikelihood
    return kind(model, observation, rows, near)


class ProportionalLikelihood(RegressionLikelihood):
    """Only the totals use the lattice. Each row's own value and score are exact."""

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
        terms += LatticeTerms.split(-1, self._kinds.delayed, self.rows.entry)
        nodes, size = np.concatenate([own.nodes for own in terms]), self.rows.count.size
        step = max(_ROWS_AT_ONCE, 2 * nodes.size)
        runs = [slice(start, min(start + step, size)) for start in range(0, size, step)]
        matrices = (sparse.hstack([own.interpolation(run) for own in terms], "csr") for run in runs)
        return nodes, list(zip(runs, matrices, strict=True))

    def _weighted_events(self, weights: FloatArray) -> FloatArray:
        """Log times and their weights, which a search keeps from step to step."""
        if not np.array_equal(self._weights, weights):
            terms = LatticeTerms.split(1, self._kinds.event, self.rows.time)
            self._weights = weights.copy()
            self._events = np.hstack([own.on_nodes(weights) for own in terms])
        return self._events

    @ignore_float_errors
    def _derivatives(self, parameters: FloatArray, weights: FloatArray) -> Derivatives:
        (baseline, effects), (nodes, runs) = self.model.split(parameters), self._spells
        event_nodes, at_events = self._weighted_events(weights)
        hazard = family_of(self.model.baseline).hazard_jet(baseline, event_nodes)
        survival = self.model.baseline.log_survival(baseline, nodes)
        value, score = at_events @ hazard.value, np.zeros(effects.size)
        at_risk, tilted = np.zeros(nodes.size), np.zeros((nodes.size, effects.size))
        information = np.zeros((effects.size, effects.size))
        for run, spells in runs:
            covariates, observed = self._standardized[run], weights[run] * self._kinds.event[run]
            risk = weights[run] * hazard_ratio(eta := covariates @ effects)
            expected = -risk * (spells @ survival.value)
            value += observed @ eta - expected.sum()
            score += (observed - expected) @ covariates
            information += gram(covariates, expected)
            at_risk += risk @ spells
            tilted += spells.T @ (risk[:, np.newaxis] * covariates)
        gradient = np.append(at_events @ hazard.gradient + at_risk @ survival.gradient, score)
        of_baseline = hazard.curvature(at_events) + survival.curvature(at_risk)
        cross = survival.gradient.T @ tilted
        hessian = np.block([[of_baseline, cross], [cross.T, -information]])
        return Derivatives.checked(float(value), gradient, -hessian)
