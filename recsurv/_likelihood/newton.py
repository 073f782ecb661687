"""Newton's method for a maximum, safe where the objective is not concave."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from recsurv._likelihood.log_likelihood import Derivatives
from recsurv._utils.typing import FloatArray

#: A short step may lose this much, which is within the error of integrals and differences.
_ALLOWED_LOSS = 1e-4
_SHORT_STEP = 0.004  # of the longest; a looser one could take a slow divergence for a maximum
_FLAT_STEPS = 8  # steps with no gain, after which the search gives up; more would cost time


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
