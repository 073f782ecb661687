"""A line for each subject of a cohort."""

from typing import Any

import numpy as np

from recsurv._io.cohort_format import parse_with_gaps
from recsurv._io.groups import cohort_with_groups, read_groups
from recsurv._report.plots.curves import axes_or_new, extend_legend, style_of_each
from recsurv._sample.rows import ParsedCohort
from recsurv._utils.docstrings import documented
from recsurv._utils.typing import FloatArray, IntArray, TableLike
from recsurv._utils.validation import check_choice, check_count

_KEY_COLOR = "0.35"
_BEFORE = {"linestyle": (0, (1, 1.5))}
_MARKS = {
    "Event": {"marker": "o"},
    "Censored": {"marker": "o", "markerfacecolor": "white"},
    "Onset unknown": {"marker": "<"},
}


@documented()
def plot_lifelines(
    cohort: TableLike,
    ax: Any = None,
    *,
    by: Any = None,
    align: str = "auto",
    sort: str = "entry",
    max_rows: int | None = 60,
    color: Any = None,
) -> Any:
    """Draw a line for each subject, from onset to exit.

    A line is dotted before recruitment and solid during follow-up. It ends in a filled circle for
    an event, and an open one for a censoring. A row with more weight has a thicker line.

    Parameters
    ----------
    cohort : table or array-like
        A cohort, read by column name (see `as_cohort`). Rows may lack an onset or follow-up.
    $ax
    by : column name, list of names, or array-like, optional
        Keep groups together, each in its own colour.
    align : {"auto", "onset", "recruitment"}, default="auto"
        What lies at time 0. "auto" is the onset, unless some are unknown.
    sort : {"entry", "time", "forward", "none"}, default="entry"
        The order of the lines, from the top.
    max_rows : int or None, default=60
        Of more rows than this, so many are taken evenly through that order. The axis says so.
    color : matplotlib color or dict, optional
        One color, or one for each group.

    $returns_axes

    See Also
    --------
    KaplanMeier.plot : Draw a survival curve with its numbers at risk.

    Examples
    --------
    >>> from recsurv import plot_lifelines
    >>> ax = plot_lifelines({"entry": [1, 2, 0.5], "time": [3, 6, 2], "event": [1, 0, 1]})
    >>> ax.get_xlabel()
    'Time since onset'
    """
    check_choice("align", align, ("auto", "onset", "recruitment"))
    check_choice("sort", sort, ("entry", "time", "forward", "none"))
    if max_rows is not None:
        check_count("max_rows", max_rows, 1)
    frame = cohort_with_groups(cohort, {"by": by})
    groups = read_groups(frame, by, "by")
    rows = parse_with_gaps(groups.rest)
    unknown = np.isnan(rows.entry).any()
    if align == "onset" and unknown:
        raise ValueError("Some onsets are unknown, so use `align='recruitment'`.")
    at_onset = align != "recruitment" and not unknown
    shown = _choose(rows, groups.codes, sort, max_rows)

    ax = axes_or_new(ax)
    before = list(ax.lines)
    recruited = rows.entry if at_onset else np.zeros(len(frame))
    # Lines thin as they grow many, so that they stay apart.
    widths = min(1.5, 90 / shown.size) * np.sqrt(
        rows.total_weight / rows.total_weight[shown].mean()
    ).clip(0.4, 3)
    for code, style in enumerate(style_of_each(groups.labels, {"color": color})):
        heights = np.flatnonzero(groups.codes[shown] == code)
        own = shown[heights]
        (line,) = ax.plot(
            [], [], color=style["color"], label=style["label"] if by is not None else None
        )
        _draw_lines(ax, rows, own, heights, recruited[own], widths[own], line.get_color())

    left_out = f" ({shown.size:,} of {len(frame):,} rows)" * (shown.size < len(frame))
    ax.set(ylim=(shown.size, -1), yticks=[], ylabel=ax.get_ylabel() or f"Subjects{left_out}")
    ax.set_xlabel(ax.get_xlabel() or f"Time since {'onset' if at_onset else 'recruitment'}")
    _add_legend(ax, before, rows, shown)
    return ax


def _choose(rows: ParsedCohort, groups: IntArray, sort: str, max_rows: int | None) -> IntArray:
    """The rows to draw, from the top. One that weighs nothing stands for nobody."""
    keys = {"entry": rows.entry, "forward": rows.forward, "time": rows.time}
    order = np.lexsort([groups] if sort == "none" else [rows.forward, keys[sort], groups])
    order = order[rows.total_weight[order] > 0]
    if order.size == 0:
        raise ValueError("There is nothing to draw: every row has zero weight.")
    return order[
        np.linspace(0, order.size - 1, min(order.size, max_rows or order.size)).round().astype(int)
    ]


def _marked(rows: ParsedCohort, which: IntArray) -> dict[str, np.ndarray]:
    followed, event = ~np.isnan(rows.forward[which]), rows.event[which]
    return dict(
        zip(_MARKS, (followed & event, followed & ~event, np.isnan(rows.entry[which])), strict=True)
    )


def _draw_lines(
    ax: Any,
    rows: ParsedCohort,
    which: IntArray,
    heights: IntArray,
    recruited: FloatArray,
    widths: FloatArray,
    color: Any,
) -> None:
    onset, exit = recruited - rows.entry[which], recruited + rows.forward[which]
    for low, high, style in ((onset, recruited, _BEFORE), (recruited, exit, {})):
        some = high > low
        if some.any():
            ax.hlines(
                heights[some], low[some], high[some], color=color, linewidth=widths[some], **style
            )
    for name, some in _marked(rows, which).items():
        if some.any():
            x, size = recruited if name == "Onset unknown" else exit, 2.8 * np.median(widths)
            ax.plot(x[some], heights[some], ls="none", color=color, markersize=size, **_MARKS[name])


def _add_legend(ax: Any, before: list[Any], rows: ParsedCohort, shown: IntArray) -> None:
    """Beside the axes, where it hides no line, if a layout engine will make room there."""
    from matplotlib.lines import Line2D

    entries: dict[str, Any] = {}
    if np.any(rows.entry[shown] > 0):
        entries["Before recruitment"] = _BEFORE
    if np.any(rows.forward[shown] > 0):
        entries["Followed"] = {}
    for name, some in _marked(rows, shown).items():
        if some.any():
            entries[name] = _MARKS[name] | {"linestyle": "none", "markersize": 5}
    key = [Line2D([], [], color=_KEY_COLOR, label=name, **style) for name, style in entries.items()]
    managed = ax.get_figure().figure.get_layout_engine() is not None
    place = {"loc": "upper left", "bbox_to_anchor": (1, 1), "frameon": False} if managed else {}
    extend_legend(ax, before, key=key, **place)
