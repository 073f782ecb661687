"""Maximising a likelihood, less any quadratic penalty."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from recsurv._state import stored_as
from recsurv._typing import FloatArray
from recsurv.numerics.likelihood.jets import gram
from recsurv.numerics.likelihood.newton import Maximum, Surface, maximise
from recsurv.numerics.likelihood.objective import AnyLikelihood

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

    def applied(self, surface: Surface, parameters: FloatArray) -> Surface:
        residual = self.root @ parameters - self.target
        return Surface(
            surface.value - float(residual @ residual) / 2,
            surface.gradient - residual @ self.root,
            surface.information + self.precision,
        )


@stored_as("solver")
@dataclass(frozen=True)
class Solver:
    tol: float
    max_iter: int
    longest_step: FloatArray | float

    def climb(
        self,
        likelihood: AnyLikelihood,
        start: FloatArray,
        penalty: Penalty | None = None,
        counts: FloatArray | None = None,
    ) -> Maximum:
        """Fit the likelihood's rows, with their own counts unless a resample's are given."""
        model, rows = likelihood.model, likelihood.rows
        weights = (rows.count if counts is None else counts) * rows.fitting_weight
        penalty = penalty and penalty.over(start.size)
        longest_step = self.longest_step
        if np.ndim(longest_step):  # a stretch of the error may follow the model's parameters
            longest_step = np.append(longest_step, np.ones(start.size - model.size))

        def search(start: FloatArray, weights: FloatArray, *, scoring: bool = False) -> Maximum:
            def objective(parameters: FloatArray) -> Surface:
                surface = likelihood.surface(parameters, weights)
                if scoring:
                    scores = likelihood.gradient_by_row(parameters)
                    surface = surface._replace(information=gram(scores, weights))
                return surface if penalty is None else penalty.applied(surface, parameters)

            return maximise(
                objective,
                start,
                # With millions of subjects, rounding error alone promises more than a fixed `tol`.
                tol=max(self.tol, _RELATIVE_NOISE * weights.sum()),
                max_iter=self.max_iter,
                longest_step=longest_step,
                has_run_off=lambda parameters: model.has_run_off(parameters[: model.size]),
            )

        # A few groups of very many subjects leave a narrow ridge that only the penalty settles.
        # Fewer subjects find the place along it. Just off it the Hessian is useless, but the
        # scores' outer products are not.
        if penalty is not None and weights.sum() > _LARGE_GROUP * max(weights.size, 10):
            for subjects in (_LARGE_GROUP, 30 * _LARGE_GROUP):
                start = search(start, weights * min(subjects / weights.sum(), 1)).parameters
            if (found := search(start, weights, scoring=True)).converged:
                return found
        return search(start, weights)


def covariance_of(
    likelihood: AnyLikelihood,
    parameters: FloatArray,
    information: FloatArray,
    penalty: Penalty | None = None,
) -> FloatArray:
    """The inverse of the information, or under sampling weights the sandwich.

    A penalty counts as a prior, so the covariance allows for the bias that it may cause.
    """
    inverse, rows = np.linalg.inv(information).astype(float), likelihood.rows
    if not rows.surveyed:
        return inverse
    scores = likelihood.gradient_by_row(parameters)
    filling = gram(scores - rows.mass @ scores, rows.count * rows.fitting_weight**2)
    if penalty is not None:
        filling += penalty.over(parameters.size).precision
    return inverse @ filling @ inverse
