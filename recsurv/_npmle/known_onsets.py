"""The probability of each row at each lifetime, when onsets follow a known distribution."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from recsurv._data.cohort import Rows
from recsurv._npmle.mixture.matrices import MAX_STORED, LazyMatrix, MixtureMatrix
from recsurv._npmle.mixture.piecewise_linear import PiecewiseLinearMatrix
from recsurv._npmle.mixture.variable_band import VariableBandMatrix
from recsurv._npmle.tail_table import TailTable, between_tails, probability_between, tails_at
from recsurv._npmle.uniform_onsets import ExitWindow
from recsurv._utils.arrays import successive
from recsurv._utils.typing import BoolArray, Distribution, FloatArray, IntArray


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
        dates = self._bounds[:2, self.rows.uncertain_onset]
        return TailTable(self.distribution, dates, self.uniform.shape[0] * self.uniform.shape[1])

    @cached_property
    def _bounds(self) -> FloatArray:
        """Each onset's first and last date, their tails, and the probability between."""
        dates = _onset_dates(self.rows, self.unit)
        tails = tails_at(self.distribution, self.distribution.median(), dates)
        return np.vstack([dates, tails, between_tails(*tails)])

    def stored(self, which: IntArray, columns: IntArray) -> VariableBandMatrix:
        ends, times = np.searchsorted(columns, self.uniform.ends[:, which]), self.uniform.times
        times = self.unit * times[columns]

        def fill(rows: slice, part: VariableBandMatrix) -> None:
            for pieces, chosen, formula in self._formulas:
                own = np.flatnonzero(chosen[which[rows]])
                first, stop = ends[pieces, rows][:, own]
                if (lengths := stop - first).any():
                    column = successive(lengths, first)
                    values = formula(which[rows][own], lengths, times.take(column))
                    column += np.repeat(part.offsets[own], lengths)
                    part.values[column] = values

        return VariableBandMatrix.filled(ends[0], ends[-1], columns.size, fill)

    def __call__(self, which: IntArray, columns: IntArray) -> FloatArray:
        order = slice(None, None, -1 if columns.size > 1 and columns[0] > columns[1] else 1)
        return self.stored(which, columns[order]).dense()[:, order]

    @cached_property
    def _formulas(self) -> list[tuple[slice, BoolArray, Callable[..., FloatArray | float]]]:
        """The two ends of a piece, the rows, and the formula for their entries along it.

        Only where the window of exits cuts the onset's interval does the distribution matter.
        """
        exact = (self.window.after == self.window.until) & self.rows.uncertain_onset
        whole = ~exact & (self.uniform.level[1] == 1)
        return [
            (slice(0, 2), ~exact, partial(self._probabilities, cuts=(True, False))),
            (slice(1, 3), whole, lambda *_: 1.0),
            (slice(1, 3), ~exact & ~whole, partial(self._probabilities, cuts=(True, True))),
            (slice(2, 4), ~exact, partial(self._probabilities, cuts=(False, True))),
            (slice(0, 4, 3), exact, self._densities),
        ]

    def _onsets(
        self, exit_: FloatArray, row: IntArray, lengths: IntArray, time: FloatArray
    ) -> FloatArray:
        """The dates from which these lifetimes would end at each row's `exit_`."""
        return np.repeat(self.rows.origin[row] + self.unit * exit_[row], lengths) - time

    def _densities(self, row: IntArray, lengths: IntArray, time: FloatArray) -> FloatArray:
        last, total = (np.repeat(self._bounds[k, row], lengths) for k in (1, 4))
        dates = np.minimum(self._onsets(self.window.until, row, lengths, time), last)
        return np.nan_to_num(self.distribution.pdf(dates), posinf=0) / total

    def _probabilities(
        self, row: IntArray, lengths: IntArray, time: FloatArray, cuts: tuple[bool, bool]
    ) -> FloatArray:
        """`cuts` says whether the window cuts off early onsets, and late ones."""
        tails = []
        for k, within in enumerate((np.maximum, np.minimum)):
            if cuts[k]:
                dates = self._onsets(self.window[:2][k], row, lengths, time)
                within(dates, np.repeat(self._bounds[k, row], lengths), out=dates)
                tails.append(self._table(dates))
            else:
                tails.append(np.repeat(self._bounds[2 + k, row], lengths))
        return between_tails(*tails) / np.repeat(self._bounds[4, row], lengths)


def known_onsets(
    distribution: Distribution,
    rows: Rows,
    unit: float,
    window: ExitWindow,
    uniform: PiecewiseLinearMatrix,
) -> MixtureMatrix:
    entries = _KnownOnsetEntries(distribution, rows, unit, window, uniform)
    everything = map(np.arange, uniform.shape)
    if np.sum(uniform.ends[-1] - uniform.ends[0]) > MAX_STORED:
        return LazyMatrix(entries, *everything)
    return entries.stored(*everything)
