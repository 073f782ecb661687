"""Intervals that are symmetric on one of five scales of S = exp(-H), written in terms of H."""

import numpy as np

from recsurv._utils.typing import FloatArray

#: For the cumulative hazard, "linear" and "log" name scales of H itself.
_SCALE_OF_SURVIVAL = {"linear": "log", "log": "log-log"}


def scale_of_survival(method: str, curve: str) -> str:
    return _SCALE_OF_SURVIVAL.get(method, method) if curve == "cumulative_hazard" else method


def cumulative_hazard_bounds(
    cumulative: FloatArray, margin: FloatArray, scale: str
) -> tuple[FloatArray, FloatArray]:
    """The lower and upper bounds of H, from a `margin` on H carried to this scale of S.

    Where S is 0 or the margin is, both are the estimate. Elsewhere only the "linear" and "log"
    scales allow S = 1.
    """
    lower, upper = cumulative.copy(), cumulative.copy()
    open_ = (margin > 0) & np.isfinite(cumulative)
    with np.errstate(divide="ignore", over="ignore"):
        for limit, sign in ((lower, -1), (upper, 1)):
            limit[open_] = _moved(cumulative[open_], sign * margin[open_], scale)
    return np.clip(lower, 0, cumulative), np.maximum(upper, cumulative)


def _moved(cumulative: FloatArray, change: FloatArray, scale: str) -> FloatArray:
    """H after a move that the delta method equates with adding `change` to it."""
    if scale == "linear":
        return cumulative - np.log(np.maximum(1 - change, 0))
    if scale == "log":
        return cumulative + change
    if scale == "log-log":
        return cumulative * np.exp(change / cumulative)
    failed = -np.expm1(-cumulative)
    if scale == "logit":
        return np.logaddexp(0, cumulative + np.log(failed) + change / failed)
    root = np.exp(-cumulative / 2)
    angle = np.arcsin(root) - change / 2 * root / np.sqrt(failed)
    return -2 * np.log(np.sin(np.clip(angle, 0, np.pi / 2)))
