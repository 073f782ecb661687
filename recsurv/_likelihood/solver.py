"""Maximizing a log-likelihood over its rows, and the covariance of the estimate."""

from dataclasses import dataclass

import numpy as np

from recsurv._likelihood.log_likelihood import LogLikelihood
from recsurv._utils.arrays import gram
from recsurv._utils.newton import (
    NOISE_PER_SUBJECT,
    Derivatives,
    OptimizeResult,
    Penalty,
    newton_maximize,
)
from recsurv._utils.state import stored_as
from recsurv._utils.typing import FloatArray

_LARGE_GROUP = 3000


@stored_as("solver")
@dataclass(frozen=True)
class NewtonSolver:
    tol: float
    max_iter: int
    max_step: FloatArray | float

    def maximize(
        self,
        likelihood: LogLikelihood,
        start: FloatArray,
        penalty: Penalty | None = None,
        counts: FloatArray | None = None,
    ) -> OptimizeResult:
        """Fit the likelihood's rows, with their own counts unless a resample's are given."""
        model, rows = likelihood.model, likelihood.rows
        weights = (rows.count if counts is None else counts) * rows.fitting_weight
        penalty = penalty and penalty.over(start.size)
        max_step = self.max_step
        if np.ndim(max_step):  # the error's log scale may follow the model's parameters
            max_step = np.append(max_step, np.ones(start.size - model.size))

        def search(
            start: FloatArray, weights: FloatArray, *, scoring: bool = False
        ) -> OptimizeResult:
            def objective(parameters: FloatArray) -> Derivatives:
                derivatives = likelihood.derivatives(parameters, weights)
                if scoring:
                    scores = likelihood.scores(parameters)
                    derivatives = derivatives._replace(information=gram(scores, weights))
                return derivatives if penalty is None else penalty.applied(derivatives, parameters)

            return newton_maximize(
                objective,
                start,
                tol=max(self.tol, NOISE_PER_SUBJECT * weights.sum()),
                max_iter=self.max_iter,
                max_step=max_step,
                has_diverged=lambda parameters: model.has_diverged(parameters[: model.size]),
            )

        # A few groups of very many subjects leave a narrow ridge that only the penalty resolves.
        # Fewer subjects find the place along it. Just off it the Hessian is useless, but the
        # scores' outer products are not.
        if penalty is not None and weights.sum() > _LARGE_GROUP * max(weights.size, 10):
            for subjects in (_LARGE_GROUP, 30 * _LARGE_GROUP):
                start = search(start, weights * min(subjects / weights.sum(), 1)).parameters
            if (found := search(start, weights, scoring=True)).converged:
                return found
        return search(start, weights)


def covariance_of(
    likelihood: LogLikelihood,
    parameters: FloatArray,
    information: FloatArray,
    penalty: Penalty | None = None,
    meat: FloatArray | None = None,
) -> FloatArray:
    """The inverse of the information, or under sampling weights or a design the sandwich.

    A penalty counts as a prior, so the covariance allows for the bias that it may cause. The `meat`
    of a nearby fit spares a pass over the rows.
    """
    inverse = np.linalg.inv(information).astype(float)
    if likelihood.rows.is_simple_random:
        return inverse
    meat = meat_of(likelihood, parameters) if meat is None else meat
    if penalty is not None:
        meat = meat + penalty.over(parameters.size).precision
    return inverse @ meat @ inverse


def meat_of(likelihood: LogLikelihood, parameters: FloatArray) -> FloatArray:
    """The covariance of the total score, from the spread of the rows' own."""
    rows, scores = likelihood.rows, likelihood.scores(parameters)
    scores -= rows.mass @ scores
    scores *= rows.fitting_weight[:, np.newaxis]
    return rows.covariance_of_totals(scores)
