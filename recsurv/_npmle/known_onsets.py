"""The probability of each row at each lifetime, when onsets follow a known distribution."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from recsurv._data.cohort import Rows
from recsurv._npmle.mixture.matrices import LazyMatrix
from recsurv._npmle.mixture.piecewise_linear import PiecewiseLinearMatrix
from recsurv._npmle.tail_table import TailTable
from recsurv._npmle.uniform_onsets import ExitWindow
from recsurv._utils.arrays import successive
from recsurv._utils.typing import Distribution, FloatArray, IntArray


def probability_between(
    distribution: Distribution, low: FloatArray, high: FloatArray
) -> FloatArray:
    """P(low < onset <= high), from whichever tail keeps its digits."""
    probability, late = np.zeros(low.shape), low > distribution.median()
    probability[late] = distribution.sf(low[late]) - distribution.sf(high[late])
    probability[~late] = distribution.cdf(high[~late]) - distribution.cdf(low[~late])
    return np.maximum(probability, 0)


def _onset_dates(rows: Rows, unit: float) -> FloatArray:
    """Each onset's first and last date, as two rows, with durations counted in `unit`."""
    return rows.origin - unit * np.array([rows.entry_upper, rows.entry])


def onset_probability(distribution: Distribution, rows: Rows) -> FloatArray:
    """That of each row's interval."""
    return probability_between(distribution, *_onset_dates(rows, 1.0))


@dataclass(frozen=True)
class _KnownOnsetEntries:
    distribution: Distribution
    rows: Rows
    unit: float
    window: ExitWindow
    #: The same under uniform onsets, which is 0 wherever this must be.
    uniform: PiecewiseLinearMatrix

    @cached_property
    def _table(self) -> TailTable:
        dates = _onset_dates(self.rows, self.unit)[:, self.rows.uncertain_onset]
        return TailTable(self.distribution, dates, self.uniform.shape[0] * self.uniform.shape[1])

    @cached_property
    def _bounds(self) -> FloatArray:
        """Each onset's first and last date, their tails, and the probability between."""
        dates = _onset_dates(self.rows, self.unit)
        total = probability_between(self.distribution, *dates)
        return np.vstack([dates, [self._table.exact(own) for own in dates], total])

    def __call__(self, which: IntArray, columns: IntArray) -> FloatArray:
        if columns.size > 1 and columns[0] > columns[1]:
            return self(which, columns[::-1])[:, ::-1]
        ends, window = np.searchsorted(columns, self.uniform.ends[:, which]), self.window
        times, entries = self.uniform.times[columns], np.zeros((which.size, columns.size))
        exact = (window.after == window.until)[which] & self.rows.uncertain_onset[which]
        # Only where the window cuts the onset's interval does the distribution matter.
        whole = ~exact & (self.uniform.level[1, which] == 1)
        pieces = ((0, ~exact), (1, ~exact & ~whole), (2, ~exact))
        for k, chosen, fill in (
            (slice(1, 3), whole, None),
            *((slice(k, k + 2), own, self._probabilities) for k, own in pieces),
            (slice(None, None, 3), exact, self._densities),
        ):
            (first, stop), own = ends[k][:, chosen], np.flatnonzero(chosen)
            if not (lengths := stop - first).any():
                continue
            column = successive(lengths, first)
            values = 1.0 if fill is None else fill(which[own], lengths, times[column])
            entries.ravel()[column + np.repeat(own * columns.size, lengths)] = values
        return entries

    def _onsets(
        self, exit_: FloatArray, row: IntArray, lengths: IntArray, time: FloatArray
    ) -> FloatArray:
        """The dates from which these lifetimes would end at each row's `exit_`."""
        return np.repeat(self.rows.origin[row] + self.unit * exit_[row], lengths) - self.unit * time

    def _densities(self, row: IntArray, lengths: IntArray, time: FloatArray) -> FloatArray:
        last, total = (np.repeat(self._bounds[k, row], lengths) for k in (1, 4))
        dates = np.minimum(self._onsets(self.window.until, row, lengths, time), last)
        return np.nan_to_num(self.distribution.pdf(dates), posinf=0) / total

    def _probabilities(self, row: IntArray, lengths: IntArray, time: FloatArray) -> FloatArray:
        first, last, low, high, total = np.repeat(self._bounds[:, row], lengths, axis=1)
        for tails, exit_, bound, within in (
            (low, self.window.after, first, np.greater),
            (high, self.window.until, last, np.less),
        ):
            dates = self._onsets(exit_, row, lengths, time)
            if (cut := within(dates, bound)).all():
                tails[:] = self._table(dates)
            elif cut.any():
                tails[cut] = self._table(dates[cut])
        return TailTable.between(low, high) / total


def known_onsets(
    distribution: Distribution,
    rows: Rows,
    unit: float,
    window: ExitWindow,
    uniform: PiecewiseLinearMatrix,
) -> LazyMatrix:
    entries = _KnownOnsetEntries(distribution, rows, unit, window, uniform)
    return LazyMatrix(entries, *map(np.arange, uniform.shape))
