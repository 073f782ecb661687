"""A curve and its band."""

from typing import Any

import numpy as np

from recsurv._typing import FloatArray

_LABELS = {
    "survival": "Survival probability",
    "density": "Density",
    "hazard": "Hazard",
    "cumulative_hazard": "Cumulative hazard",
}


def axes_or_new(ax: Any) -> Any:
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError(
            "Plots need matplotlib: install it, or recsurv's `plot` extra."
        ) from error
    return pyplot.subplots(layout="constrained")[1]


def draw_curve(
    ax: Any,
    curve: str,
    times: FloatArray,
    estimate: FloatArray,
    limits: tuple[FloatArray, FloatArray] | None,
    style: dict[str, Any],
) -> Any:
    """Draw on `ax`, or on a new figure, and label the axes that have no label yet."""
    ax, order = axes_or_new(ax), np.argsort(times)
    (line,) = ax.plot(times[order], estimate[order], **style)
    if limits is not None:
        lower, upper = (limit[order] for limit in limits)
        ax.fill_between(times[order], lower, upper, color=line.get_color(), alpha=0.2, linewidth=0)
    ax.set_xlabel(ax.get_xlabel() or "Time since onset")
    ax.set_ylabel(ax.get_ylabel() or _LABELS[curve])
    return ax
