"""The result of a sensitivity analysis, and its figure."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from recsurv._report.plots.curves import (
    CURVE_LABELS,
    axes_or_new,
    draw_curve,
    extend_legend,
    line_style,
    literal,
    shade_band,
)
from recsurv._utils.docstrings import documented
from recsurv._utils.validation import check_choice, check_flag, is_number

_MAX_TIMES_AS_LINES, _MAX_IN_A_LEGEND = 5, 12
_VALUES = ["estimate", "lower", "upper"]


@documented()
@dataclass(frozen=True, eq=False)
class SensitivityResult:
    """A result with its confidence interval, under each of some assumptions.

    `sensitivity` returns one.

    Parameters
    ----------
    varied : tuple of str
        The names of the arguments that were varied.
    quantity : str
        The curve or the statistic that was estimated, or "coefficient".
    confidence_level : float
        The probability with which each interval is meant to cover the truth, if its setting holds.
    steps : bool
        Whether the curves are step functions.
    table : DataFrame
        What `to_frame` gives a copy of.

    See Also
    --------
    sensitivity : Refit a model under each of some assumptions.

    Examples
    --------
    >>> from recsurv import LengthBiasedNPMLE, sensitivity
    >>> vary = {"onset_growth": [0, 0.5]}
    >>> result = sensitivity(LengthBiasedNPMLE(), [1, 2, 4, 4], vary=vary, times=[1], n_resamples=9)
    >>> result.to_frame()[["onset_growth", "time", "estimate"]].round(2)
       onset_growth  time  estimate
    0           0.0   1.0      0.50
    1           0.5   1.0      0.61
    """

    varied: tuple[str, ...]
    quantity: str
    confidence_level: float
    steps: bool
    table: pd.DataFrame = field(repr=False)

    def to_frame(self) -> pd.DataFrame:
        """Convert the results to a table.

        Returns
        -------
        DataFrame
            A column for each varied argument, with a distribution as text; any group, `subject`,
            `time` or `feature`; `estimate`, `lower` and `upper`; and a `note` of why a setting has
            none.
        """
        return self.table.copy()

    def plot(self, ax: Any = None, *, x: str | None = None, band: bool = True, **style: Any) -> Any:
        """Draw the results against an assumption, or each setting's curve against time.

        Parameters
        ----------
        $ax
        x : str, optional
            A varied argument or "time", for the horizontal axis. The rest tell the lines apart. By
            default it is "time" if there are more than five, and otherwise the first argument
            that takes numbers, or the first of all.
        band : bool, default=True
            Whether to draw the confidence intervals.
        $style

        $returns_axes
        """
        check_flag("band", band)
        if x is not None:
            check_choice("x", x, [*self.varied, *{"time"} & set(self.table)])
        return draw_sensitivity(
            ax, self.table, self.varied, self.quantity, x, band, self.steps, style
        )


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
    what = CURVE_LABELS.get(quantity, _title(quantity).capitalize())
    if "time" in keys and "time" not in (x, *others):
        what += f" at time {texts['time'].iloc[0]}"
    ax.set_ylabel(ax.get_ylabel() or what)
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

    ax.set_xlabel(ax.get_xlabel() or _title(x).capitalize())
    if others and len(lines) <= _MAX_IN_A_LEGEND:
        extend_legend(ax, before, ", ".join(map(_title, others)), frameon=False)
    return ax
