"""Newton's method for a penalized likelihood, safe where that is not concave."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from recsurv._likelihood.jets import gram
from recsurv._likelihood.log_likelihood import Derivatives, LogLikelihood
from recsurv._utils.state import stored_as
from recsurv._utils.typing import FloatArray

#: A short step may lose this much, which is within the error of integrals and differences.
_ALLOWED_LOSS = 1e-4
_SHORT_STEP = 0.004  # of the longest; a looser one could take a slow divergence for a maximum
_FLAT_STEPS = 8  # steps with no gain, after which the search gives up; more would cost time

_RELATIVE_NOISE = 1e-12
_LARGE_GROUP = 3000


@dataclass(frozen=True)
class OptimizeResult:
    parameters: FloatArray
    derivatives: Derivatives
    converged: bool
    n_iter: int


def _inverse(information: FloatArray) -> tuple[FloatArray, bool]:
    """Also whether the objective is concave. If not, its curvature is made so."""
    scale = np.sqrt(np.abs(np.diag(information))) + 1e-100
    curvature, axes = np.linalg.eigh(information / np.outer(scale, scale))
    axes /= scale[:, np.newaxis]
    return axes / np.maximum(np.abs(curvature), 1e-14) @ axes.T, bool(curvature[0] > 1e-14)


def _advance(
    objective: Callable[[FloatArray], Derivatives],
    point: FloatArray,
    here: Derivatives,
    inverse: FloatArray,
    step: FloatArray,
    short: bool,
) -> tuple[FloatArray, Derivatives] | None:
    """Shorten the step until it gains.

    A straight step falls off a curved ridge, so each one that fails is first bent back, by the
    part of the gradient at its end that the curvature here did not foresee.
    """
    slack = (_ALLOWED_LOSS + 1e-11 * abs(here.value)) * short
    for _ in range(20):
        needed, move = here.value + 1e-4 * (step @ here.gradient) - slack, step
        for _ in range(3):
            there = objective(point + move)
            if there.value > needed:
                return point + move, there
            if not np.isfinite(there.value):
                break
            bend = inverse @ (there.gradient - here.gradient + here.information @ step)
            if not np.abs(bend).max() < np.abs(step).max():
                break
            move = move + bend
        step = step / 3
    return None


def newton_maximize(
    objective: Callable[[FloatArray], Derivatives],
    start: FloatArray,
    *,
    tol: float,
    max_iter: int,
    max_step: FloatArray | float,
    has_diverged: Callable[[FloatArray], bool],
) -> OptimizeResult:
    """Iterate until the objective is concave, and the next step is short and gains under `tol`.

    A small gain alone will not do: a likelihood with no maximum flattens out while its parameters
    diverge in steps that never shrink.
    """
    point, here, flat = start, objective(start), 0
    for n_iter in range(1, max_iter + 1):
        if not np.isfinite(here.value) or has_diverged(point):
            break
        inverse, concave = _inverse(here.information)
        step = inverse @ here.gradient
        gain, length = step @ here.gradient / 2, np.abs(step / max_step).max()
        if concave and gain < tol and length < _SHORT_STEP:
            return OptimizeResult(point + step, here, True, n_iter)
        flat = flat + 1 if gain < tol else 0
        if flat > _FLAT_STEPS:
            break
        step /= max(length, 1)
        reached = _advance(objective, point, here, inverse, step, length < _SHORT_STEP)
        if reached is None:
            break
        point, here = reached
    return OptimizeResult(point, here, False, n_iter)


@stored_as("penalty")
@dataclass(frozen=True)
class Penalty:
    """Half the squared length of `root` @ parameters - `target`."""

    root: FloatArray
    target: FloatArray

    @property
    def precision(self) -> FloatArray:
        return self.root.T @ self.root

    def times(self, factor: float) -> "Penalty":
        return Penalty(self.root * factor**0.5, self.target * factor**0.5)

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
