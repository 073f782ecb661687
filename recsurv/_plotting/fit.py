"""Drawing the durations as observed against those that a model implies."""

from typing import Any, NamedTuple

import numpy as np

from recsurv._plotting.curves import axes_or_new
from recsurv._plotting.labels import extend_legend, line_style
from recsurv._utils.typing import FloatArray


class Histogram(NamedTuple):
    edges: FloatArray
    observed: FloatArray  #: the subjects that are known to lie in each bin
    shared: FloatArray  #: those that are censored or in wider intervals, as the model places them
    expected: FloatArray
    duration: str  #: its name
    outside: float  #: the proportion of the subjects that lie in no bin


def _draw_expected(ax: Any, histogram: Histogram, style: dict[str, Any]) -> Any:
    style = line_style(style, drawstyle="steps-post", label="Implied by the model")
    (line,) = ax.plot(
        histogram.edges, np.append(histogram.expected, histogram.expected[-1]), **style
    )
    ax.set_ylabel(ax.get_ylabel() or "Subjects")
    ax.update_datalim([(0, 0)], updatex=False)
    return line


def draw_fit(ax: Any, histogram: Histogram, style: dict[str, Any]) -> Any:
    """Bars under a line. Another model of the same rows adds its line alone."""
    ax, edges = axes_or_new(ax), histogram.edges
    before, bars = list(ax.lines), []
    drawn = [bar.datavalues for bar in ax.containers if bar.get_label() == "Observed"]
    if not any(
        len(each) == len(edges) - 1 and np.allclose(each, histogram.observed) for each in drawn
    ):
        place = {"x": edges[:-1], "width": np.diff(edges), "align": "edge", "linewidth": 0}
        bars.append(ax.bar(height=histogram.observed, color="0.62", label="Observed", **place))
        if histogram.shared.any():
            place |= {"bottom": histogram.observed, "label": "Censored or coarser, shared out"}
            bars.append(ax.bar(height=histogram.shared, color="0.86", **place))
            for patch in bars[-1]:  # or the axis would end at the highest base
                patch.sticky_edges.y.clear()
    _draw_expected(ax, histogram, style)
    tallest = max(np.max(histogram.observed + histogram.shared), histogram.expected.max())
    ax.update_datalim([(0, 1.25 * tallest)], updatex=False)  # room for the legend
    ax.autoscale_view()
    hidden = f" ({histogram.outside:.0%} lie further out)" * (histogram.outside >= 0.005)
    ax.set_xlabel(ax.get_xlabel() or histogram.duration + hidden)
    extend_legend(ax, before, key=bars, frameon=False)
    return ax


def draw_fit_of_group(ax: Any, histogram: Histogram, style: dict[str, Any]) -> None:
    """Bars would hide each other, so the observed counts are points in the line's color."""
    color, edges = _draw_expected(ax, histogram, style).get_color(), histogram.edges
    counts = histogram.observed + histogram.shared
    ax.plot((edges[:-1] + edges[1:]) / 2, counts, "o", color=color, markersize=3)
    ax.set_xlabel(ax.get_xlabel() or f"{histogram.duration} (points observed, lines implied)")
