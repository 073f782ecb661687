"""Rows whose onsets follow a known distribution within their intervals."""

from dataclasses import dataclass

import numpy as np

from recsurv._data.cohort import Rows
from recsurv._npmle.mixture.matrices import LazyMatrix
from recsurv._npmle.mixture.piecewise_linear import PiecewiseLinearMatrix
from recsurv._npmle.uniform_onsets import ExitWindow
from recsurv._utils.typing import Distribution, FloatArray, IntArray


def probability_between(
    distribution: Distribution, low: FloatArray, high: FloatArray
) -> FloatArray:
    """P(low < onset <= high), from whichever tail keeps its digits."""
    probability, late = np.zeros(low.shape), low > distribution.median()
    probability[late] = distribution.sf(low[late]) - distribution.sf(high[late])
    probability[~late] = distribution.cdf(high[~late]) - distribution.cdf(low[~late])
    return np.maximum(probability, 0)


def onset_probability(distribution: Distribution, rows: Rows, unit: float = 1.0) -> FloatArray:
    """That of each row's interval, with durations counted in `unit`."""
    return probability_between(
        distribution, rows.origin - unit * rows.entry_upper, rows.origin - unit * rows.entry
    )


@dataclass(frozen=True)
class _KnownOnsetEntries:
    distribution: Distribution
    rows: Rows
    unit: float
    window: ExitWindow
    uniform: (
        PiecewiseLinearMatrix  #: the same under uniform onsets, which is 0 wherever this must be
    )
    total: FloatArray

    def __call__(self, which: IntArray, columns: IntArray) -> FloatArray:
        ends, rows = self.uniform.ends[:, which], self.rows
        inside = (ends[0] <= columns) & (columns < ends[-1])
        # Only where the window cuts the onset's interval does the distribution matter.
        whole = (self.uniform.level[1, which] == 1) & (ends[1] <= columns) & (columns < ends[2])
        exact = self.window.after == self.window.until
        i, j = np.nonzero(inside & rows.uncertain_onset[which] & ~(whole & ~exact[which]))
        row, time = which[i, 0], self.uniform.times[columns[j]]
        low = np.maximum(self.window.after[row] - time, -rows.entry_upper[row])
        high = np.minimum(self.window.until[row] - time, -rows.entry[row])
        low, high = (rows.origin[row] + self.unit * end for end in (low, high))
        probability, point = np.zeros(row.size), exact[row]
        probability[~point] = probability_between(self.distribution, low[~point], high[~point])
        if point.any():
            probability[point] = np.nan_to_num(self.distribution.pdf(high[point]), posinf=0)
        entries = inside.astype(float)
        entries[i, j] = probability / self.total[row]
        return entries


def known_onsets(
    distribution: Distribution,
    rows: Rows,
    unit: float,
    window: ExitWindow,
    uniform: PiecewiseLinearMatrix,
) -> LazyMatrix:
    probabilities = _KnownOnsetEntries(
        distribution, rows, unit, window, uniform, onset_probability(distribution, rows, unit)
    )
    return LazyMatrix(probabilities, *map(np.arange, uniform.shape))
