"""The rows that need no integral, whose log-likelihood is one logarithm less another.

Their total is a weighted sum of a few smooth functions of log time. In a large sample it is taken
from those functions' values on a fine lattice, so that a step of the search costs nothing per row.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from recsurv._likelihood.models.jets import Jet
from recsurv._likelihood.models.lifetime import Baseline, LifetimeDistribution, log_area_after
from recsurv._likelihood.rows.lattice import LatticeTerms
from recsurv._likelihood.rows.log_likelihood import SumOfLogs
from recsurv._likelihood.rows.prevalence import log_integral_after
from recsurv._observation.model import EntryDistribution, ObservationModel
from recsurv._sample.rows import Rows
from recsurv._utils.arrays import ignore_float_errors
from recsurv._utils.typing import BoolArray, FloatArray

_Formula = Callable[[LifetimeDistribution, FloatArray, FloatArray], Jet]
_TIMES_AT_ONCE = 10_000
#: A lattice would lose the digits of the hazard between two times that are closer than this ratio.
_NEARLY_ALL = 0.9999


class ClosedFormRows(NamedTuple):
    """Exact or right-censored rows with true onsets, and recurrence times.

    Under a known `entry_distribution`, only those that do not depend on it.
    """

    event: BoolArray  #: an exact lifetime
    censored: BoolArray
    ended: BoolArray  #: an exact recurrence time
    lost: BoolArray  #: a censored one
    delayed: BoolArray  #: conditioned on having lasted until its entry
    stationary: BoolArray  #: divided by the size of the prevalent population
    #: Gone between an exact entry and one look. It is no term of a sum, so not among `which`.
    left: BoolArray

    @classmethod
    def of(cls, observation: ObservationModel, rows: Rows) -> "ClosedFormRows":
        usable = ~rows.truncated & (observation.error is None)
        if rows.censoring_chance is not None:
            usable &= rows.censoring_chance == 0
        known = observation.entry.known
        stationary = ~rows.incident & (not observation.conditional and known is None)
        given, open_ = observation.conditions_on_entry(rows), np.isinf(rows.time_upper)
        usable &= given | ~rows.windowed
        timed = usable & (rows.entry == rows.entry_upper) & (open_ | (rows.time == rows.time_upper))
        timed &= given | stationary | (rows.incident & (rows.entry == 0))
        forward = usable & stationary & rows.onset_unknown & open_ & (rows.time == rows.forward)
        ended = forward & (rows.forward == rows.forward_upper)
        lost = forward & np.isinf(rows.forward_upper)
        delayed = timed & given & (rows.entry > 0)
        stationary &= timed | ended | lost
        left = (
            usable
            & ~open_
            & (rows.time == rows.entry_upper)
            & (rows.time < _NEARLY_ALL * rows.time_upper)
        )
        left &= (rows.entry == rows.entry_upper) & (given | (rows.incident & (rows.entry == 0)))
        return cls(timed & ~open_, timed & open_, ended, lost, delayed, stationary, left)

    @property
    def which(self) -> BoolArray:
        return self.event | self.censored | self.ended | self.lost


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
    """That of the `ClosedFormRows`, with no covariates."""

    def __init__(self, model: Baseline, observation: ObservationModel, rows: Rows) -> None:
        super().__init__(model, observation, rows)
        kinds, onsets = ClosedFormRows.of(observation, rows), observation.entry
        event, censored, ended, lost, delayed, stationary, _ = kinds
        self.which = kinds.which
        self._terms: dict[_Formula, list[LatticeTerms]] = {}
        self._add(_log_density, 1, event, rows.time)
        self._add(_log_survival, 1, censored | (ended & onsets.flat), rows.time)
        self._add(_log_survival, -1, delayed, rows.entry)
        area: _Formula = log_area_after
        if onsets.trend:
            # A forward time v ends a lifetime t whose onset has the density p(t - v) = p(t) / p(v).
            area = partial(log_integral_after, onsets=onsets)
            self._add(partial(log_integral_after, onsets=onsets, density=True), 1, ended, rows.time)
            self._add(partial(_log_onsets, onsets), -1, ended | lost, rows.time)
            self._add(partial(_log_onsets, onsets), 1, (event | censored) & stationary, rows.entry)
        self._add(area, 1, lost, rows.time)
        self._add(area, -1, stationary, 0 * rows.time)
        self._weights, self._on_nodes = np.empty(0), dict[_Formula, FloatArray]()

    def _add(self, formula: _Formula, sign: float, rows: BoolArray, times: FloatArray) -> None:
        if terms := LatticeTerms.split(sign, rows, times):
            self._terms.setdefault(formula, []).extend(terms)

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
