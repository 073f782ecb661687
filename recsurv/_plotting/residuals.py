"""Drawing a regression's residuals."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from recsurv._plotting.curves import axes_or_new, new_panels
from recsurv._plotting.labels import line_style, literal
from recsurv._utils.typing import FloatArray

_GUIDE = {"color": "0.45", "linewidth": 1, "linestyle": "--"}
#: More points than this are drawn as one image, which keeps a vector file small.
_MAX_VECTOR_POINTS = 5000


class Trend(NamedTuple):
    """Residuals against a variable, and their means over groups with the standard errors."""

    x: FloatArray
    residuals: FloatArray
    centers: FloatArray
    means: FloatArray
    errors: FloatArray


def draw_residuals(
    ax: Any,
    trend: Trend,
    level: float,
    labels: tuple[str, str],
    style: dict[str, Any],
    *,
    means: bool = True,
) -> Any:
    ax, size = axes_or_new(ax), trend.x.size
    points = {"linestyle": "none", "marker": "o", "markersize": 3.5, "markeredgewidth": 0}
    points |= {
        "alpha": np.clip(8 / np.sqrt(size), 0.05, 0.6),
        "rasterized": size > _MAX_VECTOR_POINTS,
    }
    ax.plot(trend.x, trend.residuals, **line_style(style, **points))
    ax.axhline(level, **_GUIDE)
    if means:
        ax.errorbar(
            trend.centers, trend.means, 1.96 * trend.errors, color="black", marker="o", markersize=4
        )
    ax.set_xlabel(ax.get_xlabel() or literal(labels[0]))
    ax.set_ylabel(ax.get_ylabel() or literal(labels[1]))
    return ax


def draw_trends(
    axes: Any, panels: Sequence[tuple[str, float, Trend]], style: dict[str, Any]
) -> np.ndarray:
    """Each panel has a coefficient's name, its value, and its scaled residuals over time."""
    if not panels:
        raise ValueError("There is no coefficient to draw.")
    axes = new_panels(len(panels)) if axes is None else np.ravel(axes)
    if axes.size != len(panels):
        raise ValueError(
            f"`axes` must have one for each of the {len(panels)} coefficients; got {axes.size}. "
            "Name those to draw in `covariates`."
        )
    for ax, (name, value, trend) in zip(axes, panels, strict=True):
        draw_residuals(ax, trend, value, ("Time since onset", f"Coefficient of {name}"), style)
    return axes


def draw_cox_snell(
    ax: Any, residuals: FloatArray, hazard: FloatArray, style: dict[str, Any]
) -> Any:
    ax = axes_or_new(ax)
    ax.plot(
        np.append(0, residuals), np.append(0, hazard), **line_style(style, drawstyle="steps-post")
    )
    ax.axline((0, 0), slope=1, **_GUIDE)
    ax.set_xlabel(ax.get_xlabel() or "Cox-Snell residual")
    ax.set_ylabel(ax.get_ylabel() or "Cumulative hazard of the residuals")
    return ax
