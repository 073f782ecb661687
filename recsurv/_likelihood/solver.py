"""Maximizing a likelihood, less any quadratic penalty."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from recsurv._likelihood.jets import gram
from recsurv._likelihood.log_likelihood import Derivatives, LogLikelihood
from recsurv._likelihood.newton import OptimizeResult, newton_maximize
from recsurv._utils.state import stored_as
from recsurv._utils.typing import FloatArray

_RELATIVE_NOISE = 1e-12
_LARGE_GROUP = 3000


@stored_as("penalty")
@dataclass(frozen=True)
class Penalty:
    """Half the squared length of `root` @ parameters - `target`."""

    root: FloatArray
    target: FloatArray

    @property
    def precision(self) -> FloatArray:
        return self.root.T @ self.root

    def beside(self, later: "Penalty") -> "Penalty":
        """This penalty on the first parameters, and the other on those that follow."""
        return Penalty(
            linalg.block_diag(self.root, later.root), np.append(self.target, later.target)
        )

    def over(self, size: int) -> "Penalty":
        """The same penalty, where more parameters follow that it leaves free."""
        extra = size - self.root.shape[1]
        return Penalty(np.pad(self.root, ((0, 0), (0, extra))), self.target) if extra else self

    def applied(self, derivatives: Derivatives, parameters: FloatArray) -> Derivatives:
        residual = self.root @ parameters - self.target
        return Derivatives(
            derivatives.value - float(residual @ residual) / 2,
            derivatives.gradient - residual @ self.root,
            derivatives.information + self.precision,
        )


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
                # With millions of subjects, rounding error alone promises more than a fixed `tol`.
                tol=max(self.tol, _RELATIVE_NOISE * weights.sum()),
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
) -> FloatArray:
    """The inverse of the information, or under sampling weights the sandwich.

    A penalty counts as a prior, so the covariance allows for the bias that it may cause.
    """
    inverse, rows = np.linalg.inv(information).astype(float), likelihood.rows
    if not rows.has_sampling_weights:
        return inverse
    scores = likelihood.scores(parameters)
    meat = gram(scores - rows.mass @ scores, rows.count * rows.fitting_weight**2)
    if penalty is not None:
        meat += penalty.over(parameters.size).precision
    return inverse @ meat @ inverse
