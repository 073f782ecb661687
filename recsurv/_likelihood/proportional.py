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
from recsurv._utils.typing import BoolArray, FloatArray

_Lattice = tuple[FloatArray, sparse.csr_matrix]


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


def _on_lattice(*parts: tuple[float, BoolArray, FloatArray]) -> _Lattice:
    """Log times, and the matrix that takes a function there to each row's signed sum of it."""
    terms = [each for part in parts for each in LatticeTerms.split(*part)]
    matrices = [each.interpolation(parts[0][1].size) for each in terms]
    return np.concatenate([each.nodes for each in terms]), sparse.hstack(matrices, format="csr")


class ProportionalLikelihood(RegressionLikelihood):
    """Only the totals use the lattice. Each row's own value and score are exact."""

    @cached_property
    def _lattices(self) -> tuple[BoolArray, _Lattice, _Lattice]:
        """The event flags, the events' times, and the spells at risk."""
        kinds, rows = ClosedFormRows.of(self.observation, self.rows), self.rows
        events = _on_lattice((1, kinds.event, rows.time))
        spells = _on_lattice((1, kinds.which, rows.time), (-1, kinds.delayed, rows.entry))
        return kinds.event, events, spells

    @ignore_float_errors
    def _derivatives(self, parameters: FloatArray, weights: FloatArray) -> Derivatives:
        event, (event_nodes, events), (nodes, spells) = self._lattices
        (baseline, eta), covariates = self._split(parameters), self._standardized
        hazard = family_of(self.model.baseline).hazard_jet(baseline, event_nodes)
        survival = self.model.baseline.log_survival(baseline, nodes)
        risk = weights * hazard_ratio(eta)
        at_events, at_risk = weights @ events, risk @ spells
        observed, expected = weights * event, -risk * (spells @ survival.value)
        value = at_events @ hazard.value + observed @ eta - expected.sum()
        gradient = np.append(
            at_events @ hazard.gradient + at_risk @ survival.gradient,
            (observed - expected) @ covariates,
        )
        of_baseline = hazard.curvature(at_events) + survival.curvature(at_risk)
        cross = survival.gradient.T @ (spells.T @ (risk[:, np.newaxis] * covariates))
        hessian = np.block([[of_baseline, cross], [cross.T, -gram(covariates, expected)]])
        return Derivatives.checked(float(value), gradient, -hessian)
