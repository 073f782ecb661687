"""The rows that need no integral, whose log-likelihood is one logarithm less another.

Their total is a weighted sum of a few smooth functions of log time. In a large sample it is taken
from those functions' values on a fine lattice, so that a step of the search costs nothing per row.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from scipy import sparse

from recsurv._data.cohort import Rows
from recsurv._data.observation import EntryDistribution, ObservationModel
from recsurv._likelihood import polynomials
from recsurv._likelihood.jets import Jet
from recsurv._likelihood.lifetime import Baseline, LifetimeDistribution, log_area_after
from recsurv._likelihood.log_likelihood import SumOfLogs
from recsurv._likelihood.prevalence import log_integral_after
from recsurv._utils.arrays import ignore_float_errors, ranked, totals_by
from recsurv._utils.typing import BoolArray, FloatArray, IntArray

_Formula = Callable[[LifetimeDistribution, FloatArray, FloatArray], Jet]
#: In log time. On such a cell a Weibull distribution of shape 50 is a polynomial to eight digits.
_WIDEST_CELL = 0.03
_CELLS_TO_A_QUARTILE_RANGE = 30
_MAX_CELLS = 1_000_000
_TIMES_AT_ONCE = 10_000
_STEPS_IN_A_CELL = 32  # more would make a row's score more precise, but outgrow the cache


@dataclass(frozen=True)
class _Terms:
    """Each is `sign` times a formula's logarithm at one time, in the likelihood of one row."""

    sign: float
    rows: IntArray
    log_times: FloatArray

    @cached_property
    def _lattice(self) -> tuple[FloatArray, IntArray, FloatArray | None]:
        """The nodes; each time's cell and its place there, or with no place, its own node."""
        x = self.log_times
        if x.size > _TIMES_AT_ONCE and np.isfinite(x).all() and (span := np.ptp(x)) > 0:
            middle = np.ptp(np.quantile(x[:: x.size // 1000], [0.25, 0.75]))
            width = min(_WIDEST_CELL, middle / _CELLS_TO_A_QUARTILE_RANGE)
            width = max(width, span / _MAX_CELLS)
            position = (x - x.min()) / width
            cell = position.astype(np.intp)
            used = np.bincount(cell) > 0
            if (polynomials.DEGREE + 1) * used.sum() < x.size / 2:
                within = polynomials.nodes_between(np.arange(2.0))
                nodes = x.min() + width * np.add.outer(np.flatnonzero(used), within)
                return nodes.ravel(), (np.cumsum(used) - 1)[cell], 2 * (position - cell) - 1
        return (*ranked(x), None)

    def on_nodes(self, weights: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Log times and weights that give the same sum as these weights of the rows."""
        nodes, cell, place = self._lattice
        weights = self.sign * weights[self.rows]
        if place is None:
            return nodes, totals_by(cell, weights, nodes.size)
        moments = np.empty((nodes.size // (polynomials.DEGREE + 1), polynomials.DEGREE + 1))
        for power in range(polynomials.DEGREE + 1):
            moments[:, power] = np.bincount(cell, weights)
            weights *= place
        return nodes, (moments @ polynomials.TO_WEIGHTS).ravel()

    @property
    def nodes(self) -> FloatArray:
        return self._lattice[0]

    def on_rows(self, gradients: FloatArray, size: int) -> tuple[sparse.csr_matrix, FloatArray]:
        """From the nodes' gradients, two matrices whose product has those of `size` rows."""
        (_, cell, place), table = self._lattice, self.sign * gradients
        entries, columns = np.ones((cell.size, 1)), cell[:, np.newaxis]
        if place is not None:  # the polynomials are tabulated, and joined by parabolas
            points = np.linspace(-1, 1, _STEPS_IN_A_CELL + 1)
            weights = polynomials.weights_at(points)
            table = (weights @ table.reshape(-1, weights.shape[1], table.shape[1])).reshape(
                -1, table.shape[1]
            )
            position = (place + 1) * (_STEPS_IN_A_CELL / 2)
            step = np.clip(np.rint(position), 1, _STEPS_IN_A_CELL - 1).astype(np.intp)
            x = position - step
            entries = np.column_stack([x * (x - 1) / 2, 1 - x * x, x * (x + 1) / 2])
            columns = np.add.outer(cell * points.size + step, [-1, 0, 1])
        starts = np.cumsum(np.bincount(self.rows + 1, minlength=size + 1)) * entries.shape[1]
        shape = size, len(table)
        return sparse.csr_matrix((entries.ravel(), columns.ravel(), starts), shape), table


def _log_density(model: LifetimeDistribution, parameters: FloatArray, log_times: FloatArray) -> Jet:
    return model.log_density(parameters, log_times)


def _log_survival(
    model: LifetimeDistribution, parameters: FloatArray, log_times: FloatArray
) -> Jet:
    return model.log_survival(parameters, log_times)


def _log_onsets(
    onsets: EntryDistribution,
    _: LifetimeDistribution,
    parameters: FloatArray,
    log_times: FloatArray,
) -> Jet:
    size = parameters.size
    return Jet(
        onsets.trend * np.exp(log_times),
        lambda: np.zeros((log_times.size, size)),
        lambda _: np.zeros((size, size)),
    )


class ClosedFormLikelihood(SumOfLogs):
    """Exact or right-censored rows with true onsets, and recurrence times.

    Under a known `entry_distribution`, only those that do not depend on it.
    """

    def __init__(self, model: Baseline, observation: ObservationModel, rows: Rows) -> None:
        super().__init__(model, observation, rows)
        usable = ~rows.truncated & (observation.error is None)
        onsets = observation.entry
        stationary = ~rows.incident & (not observation.conditional and onsets.known is None)
        given, open_ = observation.conditions_on_entry(rows), np.isinf(rows.time_upper)
        timed = usable & (rows.entry == rows.entry_upper) & (open_ | (rows.time == rows.time_upper))
        timed &= given | stationary | (rows.incident & (rows.entry == 0))
        forward = usable & stationary & rows.onset_unknown & open_ & (rows.time == rows.forward)
        ended, lost = (
            forward & (rows.forward == rows.forward_upper),
            forward & np.isinf(rows.forward_upper),
        )
        self.which: BoolArray = timed | ended | lost

        self._terms: dict[_Formula, list[_Terms]] = {}
        self._add(_log_density, 1, timed & ~open_, rows.time)
        self._add(_log_survival, 1, timed & open_ | (ended & onsets.flat), rows.time)
        self._add(_log_survival, -1, timed & given & (rows.entry > 0), rows.entry)
        area: _Formula = log_area_after
        if onsets.trend:
            # A forward time v ends a lifetime t whose onset has the density p(t - v) = p(t) / p(v).
            area = partial(log_integral_after, onsets=onsets)
            self._add(partial(log_integral_after, onsets=onsets, density=True), 1, ended, rows.time)
            self._add(partial(_log_onsets, onsets), -1, ended | lost, rows.time)
            self._add(partial(_log_onsets, onsets), 1, timed & stationary, rows.entry)
        self._add(area, 1, lost, rows.time)
        self._add(area, -1, self.which & stationary, 0 * rows.time)
        self._weights, self._on_nodes = np.empty(0), dict[_Formula, FloatArray]()

    def _add(self, formula: _Formula, sign: float, rows: BoolArray, times: FloatArray) -> None:
        """A time of 0 has no place on a lattice of logarithms, so such terms stand apart."""
        for part in map(np.flatnonzero, (rows & (times > 0), rows & (times == 0))):
            if part.size:
                with np.errstate(divide="ignore"):
                    terms = _Terms(sign, part, np.log(times[part]))
                self._terms.setdefault(formula, []).append(terms)

    @ignore_float_errors
    def scores(self, parameters: FloatArray) -> FloatArray:
        parts = []
        for formula, groups in self._terms.items():
            nodes = np.concatenate([terms.nodes for terms in groups])
            blocks = np.array_split(nodes, nodes.size // _TIMES_AT_ONCE + 1)
            left = np.vstack([formula(self.model, parameters, own).gradient for own in blocks])
            for terms in groups:
                own, left = np.split(left, [terms.nodes.size])
                parts.append(terms.on_rows(own, self.rows.count.size))
        matrices, tables = zip(*parts, strict=True)
        return sparse.hstack(matrices, format="csr") @ np.vstack(tables)

    @ignore_float_errors
    def by_row(self, parameters: FloatArray) -> FloatArray:
        result = np.zeros(self.rows.count.size)
        for formula, groups in self._terms.items():
            rows = np.concatenate([terms.rows for terms in groups])
            signs = np.concatenate([np.full(terms.rows.size, terms.sign) for terms in groups])
            log_times = np.concatenate([terms.log_times for terms in groups])
            for start in range(0, rows.size, _TIMES_AT_ONCE):
                some = slice(start, start + _TIMES_AT_ONCE)
                jet = formula(self.model, parameters, log_times[some])
                np.add.at(result, rows[some], signs[some] * jet.value)
        return result

    def _weighted_terms(
        self, parameters: FloatArray, weights: FloatArray
    ) -> Iterator[tuple[FloatArray, Jet]]:
        if not np.array_equal(self._weights, weights):  # a search keeps them from step to step
            self._weights = weights.copy()
            for formula, groups in self._terms.items():
                pairs = np.hstack([terms.on_nodes(weights) for terms in groups])
                self._on_nodes[formula] = pairs[:, pairs[1] != 0]
        for formula, (nodes, signed) in self._on_nodes.items():
            for start in range(0, nodes.size, _TIMES_AT_ONCE):
                part = slice(start, start + _TIMES_AT_ONCE)
                yield signed[part], formula(self.model, parameters, nodes[part])
