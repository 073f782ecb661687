"""The mixture solver: maximise sum_i c_i [log(a_i . w) - log(b_i . w)] over the simplex.

Each step is a constrained Newton step: a non-negative least squares problem in the rows' scores,
then a line search. It stops on the optimality conditions: no component's gradient is positive.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, optimize

from recsurv._typing import FloatArray, IntArray

_ALL_COMPONENTS_UPTO = 80  # past this, a step moves only the support and the gradient's peaks
_DAMPING = 1e-9


@dataclass(frozen=True)
class MixtureFit:
    weights: FloatArray
    log_likelihood: float
    n_iter: int
    converged: bool


def maximise_mixture(
    a: FloatArray,
    b: FloatArray,
    counts: FloatArray,
    start: FloatArray,
    *,
    tol: float = 1e-6,
    max_iter: int = 200,
) -> MixtureFit:
    """Maximise from `start`, at which every row must have a positive likelihood.

    `a` and `b` have one row per observation and one column per component. `tol` bounds each
    component's gradient, relative to its expected share of the sample.
    """
    present = counts > 0
    a, b, share = a[present], b[present], counts[present] / counts.sum()

    def objective(w: FloatArray) -> float:
        with np.errstate(divide="ignore", invalid="ignore"):
            return float(share @ np.log((a @ w) / (b @ w)))

    w = start / start.sum()
    value, n_iter, converged = objective(w), 0, False
    while np.isfinite(value):
        numerator, denominator = a @ w, b @ w
        exposure = (share / denominator) @ b
        gradient = (share / numerator) @ a - exposure
        exposure = np.maximum(exposure, 1e-9 * exposure.max())
        converged = bool(np.max(gradient / exposure) <= tol)
        if converged or n_iter == max_iter:
            break
        n_iter += 1

        moving = _working_set(w, gradient / exposure)
        scores = a[:, moving] / numerator[:, None] - b[:, moving] / denominator[:, None]
        target = np.zeros_like(w)
        scale = exposure[moving]
        target[moving] = _newton_target(scores / scale, share, w[moving] * scale) / scale

        slope = gradient @ (target - w)
        for step in 0.5 ** np.arange(40):
            trial = w + step * (target - w)
            if (reached := objective(trial)) >= value + step * slope / 3 - 1e-15:
                break
        else:
            break
        w, value = trial / trial.sum(), reached
    return MixtureFit(w, value * float(counts.sum()), n_iter, converged)


def _working_set(w: FloatArray, gradient: FloatArray) -> IntArray:
    if w.size <= _ALL_COMPONENTS_UPTO:
        return np.arange(w.size)
    padded = np.pad(gradient, 1, constant_values=-np.inf)
    peaks = (gradient > 0) & (gradient >= padded[:-2]) & (gradient >= padded[2:])
    return np.flatnonzero(np.convolve((w > 0) | peaks, np.ones(3), "same"))


def _newton_target(scores: FloatArray, share: FloatArray, current: FloatArray) -> FloatArray:
    """Minimise sum_i share_i (scores_i . v - 1)^2 + (sum v - 1)^2 over v >= 0.

    The objective ignores the scale of the weights; the second term fixes it. Neighbouring
    components are nearly collinear, so the step is lightly damped towards `current`.
    """
    gram = (scores.T * share) @ scores + 1
    norms = np.sqrt(np.diag(gram))
    root = linalg.cholesky(gram / norms / norms[:, None] + _DAMPING * np.eye(norms.size))
    pull = (share @ scores + 1) / norms + _DAMPING * current * norms
    wanted = linalg.solve_triangular(root, pull, trans="T")
    try:
        solution = optimize.nnls(root, wanted, maxiter=30 * norms.size)[0]
    except (RuntimeError, linalg.LinAlgError):
        solution = optimize.lsq_linear(root, wanted, bounds=(0, np.inf), method="bvls").x
    return np.maximum(solution, 0) / norms
