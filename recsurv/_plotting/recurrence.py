"""Backward against forward times. A curve is two rows: times, and the survival from each on."""

from typing import Any

import numpy as np

from recsurv._plotting.curves import axes_or_new, draw_curve, style_of_each
from recsurv._utils.typing import FloatArray

_PROPORTIONS = np.arange(1, 100) / 100


def draw_survival(ax: Any, backward: FloatArray, forward: FloatArray, style: dict[str, Any]) -> Any:
    ax = axes_or_new(ax)
    ax.set_xlabel(ax.get_xlabel() or "Time before or after recruitment")
    ax.set_ylabel(ax.get_ylabel() or "Proportion of times that are longer")
    styles = style_of_each(["Backward", "Forward"], style)
    for (times, survival), own in zip((backward, forward), styles, strict=True):
        draw_curve(ax, "survival", times, survival, True, own)
    ax.legend(frameon=False)
    return ax


def draw_quantiles(
    ax: Any, backward: FloatArray, forward: FloatArray, style: dict[str, Any]
) -> Any:
    """Only as far as follow-up reaches."""
    ax, levels = axes_or_new(ax), 1 - _PROPORTIONS + 1e-12
    levels = levels[levels >= forward[1, -1]]
    x, y = (times[np.searchsorted(-survival, -levels)] for times, survival in (forward, backward))
    ax.plot(x, y, **{"linestyle": "none", "marker": "o", "markersize": 3} | style)
    ax.axline((0, 0), slope=1, color="0.6", linewidth=1, zorder=1)
    ax.set_xlabel(ax.get_xlabel() or "Quantile of the forward times")
    ax.set_ylabel(ax.get_ylabel() or "Quantile of the backward times")
    return ax
