"""Drawing how a result moves over some assumptions."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from recsurv._plotting.curves import CURVE_LABELS, axes_or_new, draw_curve, shade_band
from recsurv._plotting.labels import extend_legend, line_style, literal
from recsurv._utils.arguments import is_number

_MAX_TIMES_AS_LINES, _MAX_IN_A_LEGEND = 5, 12
_VALUES = ["estimate", "lower", "upper"]


def _text(value: Any) -> str:
    return literal(f"{value:.4g}" if is_number(value) else value)


def _title(argument: str) -> str:
    """A pipeline's prefix is left out."""
    return argument.rpartition("__")[2].replace("_", " ")


def _is_numeric(column: pd.Series) -> bool:
    return column.dtype.kind in "iuf"


def draw_sensitivity(
    ax: Any,
    table: pd.DataFrame,
    varied: Sequence[str],
    quantity: str,
    x: str | None,
    band: bool,
    steps: bool,
    style: dict[str, Any],
) -> Any:
    ax, keys = axes_or_new(ax), [name for name in table if name not in (*_VALUES, "note")]
    texts = pd.DataFrame({name: list(map(_text, table[name])) for name in keys}, table.index)
    if x is None and "time" in keys and table["time"].nunique() > _MAX_TIMES_AS_LINES:
        x = "time"
    moving = [name for name in varied if texts[name].nunique() > 1] or varied
    x = x or next((name for name in moving if _is_numeric(table[name])), moving[0])
    others = [name for name in keys if name != x and texts[name].nunique() > 1]
    labels = texts[others].agg(", ".join, axis=1) if others else pd.Series("", table.index)
    places, ticks = pd.factorize(texts[x])
    before, lines = list(ax.lines), table.groupby(labels, sort=False)
    for k, (label, rows) in enumerate(lines):
        estimate, lower, upper = rows[_VALUES].to_numpy().T
        own = {"label": label or None} | style
        if not _is_numeric(table[x]):
            at = places[rows.index] + 0.5 * ((k + 0.5) / len(lines) - 0.5)
            (line,) = ax.plot(at, estimate, **line_style(own, marker="o", linestyle="none"))
            if band:
                ax.vlines(at, lower, upper, color=line.get_color())
            continue
        at = rows[x].to_numpy(dtype=float)
        if x == "time":
            line = draw_curve(ax, quantity, at, estimate, steps, own)
        else:
            order = np.argsort(at, kind="stable")
            (line,) = ax.plot(at[order], estimate[order], **line_style(own, marker="o"))
        if band:
            shade_band(line, at, lower, upper, alpha=0.2 / len(lines) ** 0.5)
    if not _is_numeric(table[x]):
        ax.set_xticks(range(len(ticks)), list(ticks))
        ax.set_xlim(-0.5, len(ticks) - 0.5)

    what = CURVE_LABELS.get(quantity, _title(quantity).capitalize())
    if "time" in keys and "time" not in (x, *others):
        what += f" at time {texts['time'].iloc[0]}"
    ax.set_xlabel(ax.get_xlabel() or _title(x).capitalize())
    ax.set_ylabel(ax.get_ylabel() or what)
    if others and len(lines) <= _MAX_IN_A_LEGEND:
        extend_legend(ax, before, ", ".join(map(_title, others)), frameon=False)
    return ax
