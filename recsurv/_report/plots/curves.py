"""Drawing estimates: curves with their bands, a regression's ratios, and recurrence times."""

import re
from collections.abc import Callable
from typing import Any

import numpy as np

from recsurv._utils.typing import FloatArray

CURVE_LABELS = {
    "survival": "Survival probability",
    "density": "Density",
    "hazard": "Hazard",
    "cumulative_hazard": "Cumulative hazard",
    "cumulative_incidence": "Cumulative incidence",
    "remaining_life": "Expected remaining life",
}

#: A band stretches the axis to at most this many times the top of its curve.
_BAND_IN_VIEW = 3.0
_DRAWSTYLES = {True: "steps-post", False: "default"}
_PROPORTIONS = np.arange(1, 100) / 100

_AMOUNTS = r"[^$\\]*(\$\d[^$\\]*)+"


def axes_or_new(ax: Any) -> Any:
    return new_panels(1)[0] if ax is None else ax


def new_panels(size: int) -> np.ndarray:
    """A new figure's axes, in rows of up to three."""
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError(
            "Plots need matplotlib: install it, or recsurv's `plot` extra."
        ) from error
    columns = min(size, 3)
    rows = -(-size // columns)
    figure = pyplot.figure(
        layout="constrained", figsize=(4 * columns, 3.2 * rows) if size > 1 else None
    )
    return np.array([figure.add_subplot(rows, columns, k + 1) for k in range(size)])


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
    style = line_style(style, drawstyle=_DRAWSTYLES[steps])
    (line,) = ax.plot(times[order], estimate[order], **style)
    # A cropped scale exaggerates a fall. This widens the automatic limits and leaves set ones.
    ax.update_datalim([(0, 0), (0, 1 if curve == "survival" else 0)], updatex=False)
    ax.set_xlabel(ax.get_xlabel() or "Time since onset")
    ax.set_ylabel(ax.get_ylabel() or CURVE_LABELS[curve])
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
    ax, heights = line.axes, np.asarray(line.get_ydata())
    top = ax.dataLim.y1
    ax.fill_between(times, lower, upper, color=line.get_color(), alpha=alpha, linewidth=0)
    # A hazard's band can run to 1e18 where there are few data, and would flatten the curve.
    highest = _BAND_IN_VIEW * heights[np.isfinite(heights)].max(initial=0)
    if highest > 0:
        ax.dataLim.y1 = min(ax.dataLim.y1, max(top, highest))


def draw_stacked(
    ax: Any,
    times: FloatArray,
    incidences: list[FloatArray],
    causes: list[Any],
    style: dict[str, Any],
) -> Any:
    """The first cause is at the bottom, and the space above the last is the survival."""
    ax, below = axes_or_new(ax), np.zeros(times.size)
    before = list(ax.lines)
    ax.set_ylabel(ax.get_ylabel() or "Cumulative incidence, stacked")
    for incidence, own in zip(incidences, style_of_each(causes, style), strict=True):
        line = draw_curve(ax, "survival", times, below + incidence, True, own)
        shade_band(line, times, below, below := below + incidence, alpha=0.55)
    ax.update_datalim([(0, 1)], updatex=False)
    extend_legend(ax, before, "Cause", frameon=False, loc="upper left", reverse=True)
    return ax


def mark_censorings(line: Any, times: FloatArray, heights: FloatArray) -> None:
    if times.size:
        line.axes.plot(times, heights, linestyle="none", marker="|", color=line.get_color())


def add_at_risk_row(line: Any, count: Callable[[FloatArray], FloatArray], start: float) -> None:
    from recsurv._report.plots.at_risk import AtRiskTable  # it subclasses a matplotlib class

    AtRiskTable.under(line.axes).add_row(line, count, start)


def draw_contrasts(
    ax: Any, table: Any, title: str, ratio: bool, steps: bool, style: dict[str, Any]
) -> Any:
    """A line for each group and any cause, which the table's index holds before the time."""
    ax, keys = axes_or_new(ax), table.index.droplevel(-1)
    before, labels = list(ax.lines), list(keys.unique())
    ax.axhline(float(ratio), color="0.6", linewidth=0.8, zorder=0)
    for label, own in zip(labels, style_of_each(labels, style), strict=True):
        rows = table[[key == label for key in keys]].sort_index(level=-1)
        times, own = rows.index.get_level_values(-1), line_style(own, drawstyle=_DRAWSTYLES[steps])
        (line,) = ax.plot(times, rows["estimate"], **own)
        ends = {"step": "post" if steps else None, "color": line.get_color(), "linewidth": 0}
        ax.fill_between(times, rows["lower"], rows["upper"], alpha=0.2, **ends)
    if ratio:  # a band may run to any height where a curve is near 0
        ax.set_yscale("log")
        logs = np.log(table[["estimate", "lower", "upper"]].where(lambda x: (x > 0) & (x < np.inf)))
        reach = logs["estimate"].abs().max() + np.log(_BAND_IN_VIEW)
        shown = np.append(logs.clip(-reach, reach).to_numpy(), [-0.01, 0.01])
        shown = shown[~np.isnan(shown)]
        ax.set_ylim(np.exp([shown.min(), shown.max()] + 0.05 * np.ptp(shown) * np.array([-1, 1])))
        _mark_ratios(ax.yaxis, np.ptp(shown))
    ax.set_xlabel(ax.get_xlabel() or "Time since onset")
    ax.set_ylabel(ax.get_ylabel() or literal(title))
    extend_legend(ax, before, ", ".join(map(str, keys.names)), frameon=False)
    return ax


def _mark_ratios(axis: Any, log_range: float) -> None:
    from matplotlib import ticker

    if log_range < np.log(8):  # too short for powers of ten to mark
        axis.set_major_locator(ticker.MaxNLocator(6))
    elif log_range < np.log(1000):
        axis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
    axis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
    axis.set_minor_locator(ticker.NullLocator())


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
    ax.set_xscale("log")
    ax.axvline(1, color="0.6", linewidth=0.8, zorder=0)
    (points,) = ax.plot(ratio, place, **line_style(style, marker="o", linestyle="none"))
    shown = np.concatenate([[1.0], ratio, lower, upper])
    shown = np.log(shown[(shown > 1e-100) & (shown < 1e100)])
    edges = np.exp([shown.min(), shown.max()] + np.array([-0.05, 0.05]) * (np.ptp(shown) or 1))
    ax.hlines(place, np.clip(lower, *edges), np.clip(upper, *edges), color=points.get_color())
    _mark_ratios(ax.xaxis, np.ptp(shown))
    ax.set_yticks(place, list(map(literal, names)))
    ax.set_ylim(len(names) - 0.5, -0.5)
    ax.set_xlabel(ax.get_xlabel() or label)
    return ax


def draw_survival(ax: Any, backward: FloatArray, forward: FloatArray, style: dict[str, Any]) -> Any:
    ax = axes_or_new(ax)
    ax.set_xlabel(ax.get_xlabel() or "Time before or after recruitment")
    ax.set_ylabel(ax.get_ylabel() or "Proportion of times that are longer")
    styles, before = style_of_each(["Backward", "Forward"], style), list(ax.lines)
    for (times, survival), own in zip((backward, forward), styles, strict=True):
        draw_curve(ax, "survival", times, survival, True, own)
    extend_legend(ax, before, frameon=False)
    return ax


def draw_quantiles(
    ax: Any, backward: FloatArray, forward: FloatArray, style: dict[str, Any]
) -> Any:
    """Only as far as follow-up reaches."""
    ax, levels = axes_or_new(ax), 1 - _PROPORTIONS + 1e-12
    levels = levels[levels >= forward[1, -1]]
    x, y = (times[np.searchsorted(-survival, -levels)] for times, survival in (forward, backward))
    ax.plot(x, y, **line_style(style, linestyle="none", marker="o", markersize=3))
    ax.axline((0, 0), slope=1, color="0.6", linewidth=1, zorder=1)
    ax.set_xlabel(ax.get_xlabel() or "Quantile of the forward times")
    ax.set_ylabel(ax.get_ylabel() or "Quantile of the backward times")
    return ax


def literal(text: Any) -> str:
    """Text to be drawn as written. Dollar signs would start a formula, and a legend skips a label
    that begins with an underscore unless a space of no width comes first.
    """
    escaped = str(text).replace("$", r"\$")
    return "\u200b" * escaped.startswith("_") + escaped


def line_style(style: dict[str, Any], **defaults: Any) -> dict[str, Any]:
    """A line's style over its defaults, with aliases such as `ms` under their full names."""
    from matplotlib import cbook, lines

    style = defaults | cbook.normalize_kwargs(style, lines.Line2D)
    # A label that the caller wrote may be a formula, but not if each dollar sign starts an amount.
    if isinstance(label := style.get("label"), str) and re.fullmatch(_AMOUNTS, label):
        style["label"] = literal(label)
    return style


def style_of_each(groups: list[Any], style: dict[str, Any]) -> list[dict[str, Any]]:
    """Label each group's style with its name. A value that is a dict holds one for each group."""
    styles = []
    for group in groups:
        own = {"label": ", ".join(map(literal, group if isinstance(group, tuple) else [group]))}
        for name, value in style.items():
            if isinstance(value, dict) and group not in value:
                raise ValueError(f"`{name}` has no value for the group {group!r}.")
            own[name] = value[group] if isinstance(value, dict) else value
        styles.append(own)
    return styles


def extend_legend(
    ax: Any, before: list[Any], title: Any = None, key: Any = (), **options: Any
) -> None:
    """Add the lines drawn since `before`, and any `key`, to the legend. One that is there already
    keeps its entries, title, frame and place.
    """
    old, title = ax.get_legend(), None if title is None else literal(title)
    handles, labels = ax.get_legend_handles_labels()
    if old is not None:
        new = [k for k, handle in enumerate(handles) if handle in ax.lines and handle not in before]
        handles = [*old.legend_handles, *(handles[k] for k in new)]
        labels = [*(text.get_text() for text in old.get_texts()), *(labels[k] for k in new)]
        title = old.get_title().get_text() or None
        anchor = old.get_bbox_to_anchor().transformed(ax.transAxes.inverted())
        # Matplotlib has no public way to ask for a legend's place.
        options = {"loc": getattr(old, "_loc", "best"), "bbox_to_anchor": anchor}
        options |= {"frameon": old.get_frame_on(), "prop": old.prop}
    key = [handle for handle in key if handle.get_label() not in labels]
    labels += [handle.get_label() for handle in key]
    ax.legend([*handles, *key], labels, title=title, **options)
