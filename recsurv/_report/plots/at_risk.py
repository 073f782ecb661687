"""The table of numbers at risk under a time axis."""

from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.text import Text
from matplotlib.transforms import Bbox, IdentityTransform

from recsurv._utils.typing import FloatArray

_LINE_SPACING = 1.45  # in font sizes


class AtRiskTable(Artist):
    """One row per curve, one column per tick.

    The cells are counted whenever they are drawn, so they stay right and aligned whatever is
    later done to the limits, ticks or scale of the axis.
    """

    axes: Any

    def __init__(self) -> None:
        super().__init__()
        self._rows: list[tuple[Any, Callable[[FloatArray], FloatArray], float]] = []
        self.set_clip_on(False)

    @classmethod
    def under(cls, ax: Any) -> "AtRiskTable":
        """The table that the axes have, or else a new one."""
        for artist in ax.artists:
            if isinstance(artist, cls):
                return artist
        table = cls()
        ax.add_artist(table)
        return table

    def add_row(self, line: Any, count: Callable[[FloatArray], FloatArray], start: float) -> None:
        """Add a row with the label and colour of `line`, left blank before `start`."""
        self._rows.append((line, count, start))
        self.stale = True
        if self.axes.get_figure().figure.get_layout_engine() is None:
            self._make_room()

    def cells(self, renderer: Any = None) -> list[Text]:
        """The heading, then each row's counts and label, placed in display coordinates."""
        ax = self.axes
        low, high = sorted(ax.get_xlim())
        ticks, slack = np.asarray(ax.get_xticks(), dtype=float), 1e-10 * (high - low)
        ticks = ticks[(ticks >= low - slack) & (ticks <= high + slack)]
        columns = ax.get_xaxis_transform().transform(np.column_stack([ticks, 0 * ticks]))[:, 0]
        size = ax.xaxis.get_major_ticks(1)[0].label1.get_fontsize()
        em = size * ax.get_figure().dpi / 72
        axis = ax.xaxis.get_tightbbox(renderer)
        top = min(ax.bbox.y0, np.inf if axis is None else axis.y0) - 0.2 * em

        def cell(x: float, row: int, words: str, align: Any, color: Any) -> Text:
            y = top - em * (1 + _LINE_SPACING * row)
            text = Text(x, y, words, color=color, horizontalalignment=align, fontsize=size)
            text.set(transform=IdentityTransform(), figure=ax.get_figure())
            return text

        cells = [cell(ax.bbox.x0, 0, "Number at risk", "left", ax.xaxis.label.get_color())]
        for row, (line, count, start) in enumerate(self._rows, 1):
            begun = ticks >= start - slack
            for x, number in zip(columns[begun], count(ticks[begun].clip(start)), strict=True):
                cells.append(cell(x, row, f"{round(number, 1):,.12g}", "center", line.get_color()))
        left = min(text.get_window_extent(renderer).x0 for text in cells) - em
        for row, (line, *_) in enumerate(self._rows, 1):
            if not line.get_label().startswith("_"):
                cells.append(cell(left, row, line.get_label(), "right", line.get_color()))
        return cells

    def draw(self, renderer: Any) -> None:
        if self.get_visible():
            for text in self.cells(renderer):
                text.draw(renderer)
        self.stale = False

    def get_window_extent(self, renderer: Any = None) -> Bbox:
        return Bbox.union([text.get_window_extent(renderer) for text in self.cells(renderer)])

    def _make_room(self) -> None:
        """Shrink the axes until the table lies in their own part of the figure.

        Without a layout engine, nothing else would keep it on the page or off the next axes.
        """
        ax, figure = self.axes, self.axes.get_figure()
        slot = ax.get_subplotspec()
        if slot is None:  # placed by hand
            return
        to_figure = figure.transSubfigure.inverted()
        table, box = self.get_window_extent().transformed(to_figure), ax.get_position()
        own = slot.get_position(figure)
        left = 0.01 if slot.is_first_col() else own.x0 - 0.04
        bottom = 0.02 if slot.is_last_row() else own.y0 - 0.02
        x0 = min(box.x0 + max(left - table.x0, 0), own.x0 + own.width / 2)
        y0 = min(box.y0 + max(bottom - table.y0, 0), own.y0 + 0.7 * own.height)
        ax.set_position(Bbox.from_extents(x0, y0, box.x1, box.y1))
        ax.set_in_layout(True)  # so that a later tight_layout still sees the axes
