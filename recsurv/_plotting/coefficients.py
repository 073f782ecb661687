"""A regression's ratios, one to a line."""

from typing import Any

import numpy as np

from recsurv._plotting.curves import axes_or_new
from recsurv._utils.typing import FloatArray


def draw_ratios(
    ax: Any,
    names: list[str],
    ratio: FloatArray,
    lower: FloatArray,
    upper: FloatArray,
    label: str,
    style: dict[str, Any],
) -> Any:
    """The first feature is at the top. An unbounded interval runs to the edge of the axes."""
    ax, place = axes_or_new(ax), np.arange(len(names))
    from matplotlib import ticker

    ax.set_xscale("log")
    ax.axvline(1, color="0.6", linewidth=0.8, zorder=0)
    defaults = {"marker": "o"} | ({} if "ls" in style else {"linestyle": "none"})
    (points,) = ax.plot(ratio, place, **defaults | style)
    shown = np.concatenate([[1.0], ratio, lower, upper])
    shown = np.log(shown[(shown > 1e-100) & (shown < 1e100)])
    edges = np.exp([shown.min(), shown.max()] + np.array([-0.05, 0.05]) * (np.ptp(shown) or 1))
    ax.hlines(place, np.clip(lower, *edges), np.clip(upper, *edges), color=points.get_color())

    if np.ptp(shown) < np.log(8):  # too short for powers of ten to mark
        ax.xaxis.set_major_locator(ticker.MaxNLocator(6))
    elif np.ptp(shown) < np.log(1000):
        ax.xaxis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
    ax.xaxis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
    ax.xaxis.set_minor_locator(ticker.NullLocator())
    ax.set_yticks(place, names)
    ax.set_ylim(len(names) - 0.5, -0.5)
    ax.set_xlabel(ax.get_xlabel() or label)
    return ax
