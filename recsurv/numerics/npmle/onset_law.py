"""Rows whose onsets follow a known law within their intervals."""

from dataclasses import dataclass

import numpy as np

from recsurv._typing import Distribution, FloatArray, IntArray
from recsurv.numerics.mixture.designs import Computed
from recsurv.numerics.mixture.pieces import Pieces
from recsurv.numerics.npmle.layout import Window
from recsurv.numerics.npmle.rows import DatedRecords


def chance_between(law: Distribution, low: FloatArray, high: FloatArray) -> FloatArray:
    """P(low < onset <= high), from whichever tail keeps its digits."""
    chance, late = np.zeros(low.shape), low > law.median()
    chance[late] = law.sf(low[late]) - law.sf(high[late])
    chance[~late] = law.cdf(high[~late]) - law.cdf(low[~late])
    return np.maximum(chance, 0)


def chance_of_onset(law: Distribution, rows: DatedRecords, unit: float = 1.0) -> FloatArray:
    """That of each row's interval, with durations counted in `unit`."""
    return chance_between(
        law, rows.origin - unit * rows.entry_upper, rows.origin - unit * rows.entry
    )


@dataclass(frozen=True)
class _Chances:
    law: Distribution
    rows: DatedRecords
    unit: float
    window: Window
    uniform: Pieces  #: the same under uniform onsets, which is 0 wherever this must be
    total: FloatArray

    def __call__(self, which: IntArray, columns: IntArray) -> FloatArray:
        ends, rows = self.uniform.ends[:, which], self.rows
        inside = (ends[0] <= columns) & (columns < ends[-1])
        # Only where the window cuts the onset's interval does the law matter.
        whole = (self.uniform.level[1, which] == 1) & (ends[1] <= columns) & (columns < ends[2])
        exact = self.window.after == self.window.until
        i, j = np.nonzero(inside & rows.vague[which] & ~(whole & ~exact[which]))
        row, time = which[i, 0], self.uniform.times[columns[j]]
        low = np.maximum(self.window.after[row] - time, -rows.entry_upper[row])
        high = np.minimum(self.window.until[row] - time, -rows.entry[row])
        low, high = (rows.origin[row] + self.unit * end for end in (low, high))
        chance, point = np.zeros(row.size), exact[row]
        chance[~point] = chance_between(self.law, low[~point], high[~point])
        if point.any():
            chance[point] = np.nan_to_num(self.law.pdf(high[point]), posinf=0)
        entries = inside.astype(float)
        entries[i, j] = chance / self.total[row]
        return entries


def known_onsets(
    law: Distribution, rows: DatedRecords, unit: float, window: Window, uniform: Pieces
) -> Computed:
    chances = _Chances(law, rows, unit, window, uniform, chance_of_onset(law, rows, unit))
    return Computed(chances, *map(np.arange, uniform.shape))
