"""A curve, with its band, censoring marks and numbers at risk."""

from collections.abc import Callable
from typing import Any

import numpy as np

from recsurv._utils.typing import FloatArray

_LABELS = {
    "survival": "Survival probability",
    "density": "Density",
    "hazard": "Hazard",
    "cumulative_hazard": "Cumulative hazard",
    "remaining_life": "Expected remaining life",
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
    steps: bool,
    style: dict[str, Any],
) -> Any:
    """Draw on `ax`, or on a new figure, label the axes that have no label yet; return the line."""
    ax, order = axes_or_new(ax), np.argsort(times, kind="stable")
    if steps and not {"drawstyle", "ds"} & style.keys():
        style = style | {"drawstyle": "steps-post"}
    (line,) = ax.plot(times[order], estimate[order], **style)
    # A cropped scale exaggerates a fall. This widens the automatic limits and leaves set ones.
    ax.update_datalim([(0, 0), (0, 1 if curve == "survival" else 0)], updatex=False)
    ax.set_xlabel(ax.get_xlabel() or "Time since onset")
    ax.set_ylabel(ax.get_ylabel() or _LABELS[curve])
    return line


def shade_band(
    line: Any, times: FloatArray, lower: FloatArray, upper: FloatArray, alpha: float = 0.2
) -> None:
    """Shade between two bounds in the manner of a line that is drawn already."""
    order = np.argsort(times)
    times, lower, upper = times[order], lower[order], upper[order]
    if line.get_drawstyle() == "steps-post":
        # Matplotlib's own steps would leave out the one that leads to an infinite bound.
        times, lower, upper = np.repeat(times, 2)[1:], *np.repeat([lower, upper], 2, axis=1)[:, :-1]
    line.axes.fill_between(times, lower, upper, color=line.get_color(), alpha=alpha, linewidth=0)


def mark_censorings(line: Any, times: FloatArray, heights: FloatArray) -> None:
    if times.size:
        line.axes.plot(times, heights, linestyle="none", marker="|", color=line.get_color())


def add_at_risk_row(line: Any, count: Callable[[FloatArray], FloatArray], start: float) -> None:
    from recsurv._plotting.at_risk import AtRiskTable  # it subclasses a matplotlib class

    AtRiskTable.under(line.axes).add_row(line, count, start)


def style_of_each(groups: list[Any], style: dict[str, Any]) -> list[dict[str, Any]]:
    """Label each group's style with its name. A value that is a dict holds one for each group."""
    styles = []
    for group in groups:
        own = {"label": ", ".join(map(str, group if isinstance(group, tuple) else [group]))}
        for name, value in style.items():
            if isinstance(value, dict) and group not in value:
                raise ValueError(f"`{name}` has no value for the group {group!r}.")
            own[name] = value[group] if isinstance(value, dict) else value
        styles.append(own)
    return styles
