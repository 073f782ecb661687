"""The probability of each row at each lifetime, when onsets follow a known distribution.

For millions of points its probabilities come from a table. They go through *tails*: F up to the
median, and then F - 1, so that both keep their digits.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from recsurv._npmle.mixture.matrices import MAX_STORED, LazyMatrix, MixtureMatrix
from recsurv._npmle.mixture.piecewise_linear import PiecewiseLinearMatrix
from recsurv._npmle.mixture.variable_band import VariableBandMatrix
from recsurv._npmle.uniform_onsets import ExitWindow
from recsurv._sample.rows import Rows
from recsurv._utils.arrays import ignore_float_errors, successive
from recsurv._utils.typing import BoolArray, Distribution, FloatArray, IntArray

_CELLS = 8192
_POINTS_WORTH_A_TABLE = 2_000_000
_TOLERANCE = 1e-13  # relative
_NODES = np.array([0, 0.25, 0.75, 1])
_CHECKED = np.array([0.1, 0.5, 0.9])


def tails_at(distribution: Distribution, median: float, x: FloatArray) -> FloatArray:
    tails, late = np.empty(x.shape), x > median
    if late.any():  # SciPy is slow even with nothing to do
        tails[late] = -distribution.sf(x[late])
    if not late.all():
        tails[~late] = distribution.cdf(x[~late])
    return tails


def between_tails(low: FloatArray, high: FloatArray) -> FloatArray:
    """The probability between two points, from their tails."""
    probability = high - low
    probability += np.signbit(high).view(np.int8) - np.signbit(low).view(np.int8)
    return np.maximum(probability, 0, out=probability)


def probability_between(
    distribution: Distribution, low: FloatArray, high: FloatArray
) -> FloatArray:
    """P(low < onset <= high)."""
    return between_tails(*tails_at(distribution, distribution.median(), np.array([low, high])))


class TailTable:
    """A cubic on each cell. A cell that no cubic fits, as at a kink, is left to SciPy."""

    @ignore_float_errors
    def __init__(self, distribution: Distribution, span: FloatArray, n_points: int) -> None:
        self._exact = partial(tails_at, distribution, distribution.median())
        self._cubics, span = None, span[np.isfinite(span)]
        if n_points < _POINTS_WORTH_A_TABLE or not hasattr(distribution, "pdf") or not span.size:
            return
        self._first, self._width = span.min(), np.ptp(span) / _CELLS or 1.0
        nodes, checked = (
            self._exact(self._first + self._width * np.add.outer(own, np.arange(_CELLS)))
            for own in (_NODES, _CHECKED)
        )
        cubics = np.linalg.solve(np.vander(_NODES), nodes - nodes[0])
        cubics[-1] = nodes[0]
        fits = np.abs(np.vander(_CHECKED, 4) @ cubics - checked) <= _TOLERANCE * np.abs(checked)
        cubics[:, ~fits.all(axis=0)] = np.nan
        self._cubics = np.pad(cubics, [(0, 0), (1, 1)], constant_values=np.nan)

    def __call__(self, x: FloatArray) -> FloatArray:
        if self._cubics is None:
            return self._exact(x)
        place = np.clip((x - self._first) / self._width + 1, 0, _CELLS + 1)
        cell = place.astype(np.intp)
        place -= cell
        tails = self._cubics[0].take(cell)
        for coefficients in self._cubics[1:]:
            tails *= place
            tails += coefficients.take(cell)
        # Past the last date that has any probability, the sign of 0 must tell the tail.
        if (left := np.flatnonzero(~(np.abs(tails) > 0))).size:
            tails[left] = self._exact(x[left])
        return tails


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
