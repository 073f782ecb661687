"""The log-likelihood of heaped answers: a sum over the true durations that could give each.

An answer that may be heaped is replaced by copies of its row, moved across the range that rounds to
it. Any other log-likelihood can then take the copies. The heaping's own parameters are profiled
out, so a search sees those of the lifetime model alone, with information that allows for them.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.ndimage import gaussian_filter1d

from recsurv._likelihood.models.lifetime import LifetimeModel
from recsurv._likelihood.models.regression import Regression
from recsurv._likelihood.rows.log_likelihood import LogLikelihood
from recsurv._observation.heaping import Heaping
from recsurv._observation.model import ObservationModel
from recsurv._observation.rounding import detect_rounding
from recsurv._sample.rows import Rows
from recsurv._sample.sample import Sample
from recsurv._utils.arrays import (
    gram,
    group_equal,
    ignore_float_errors,
    ranked,
    run_starts,
    successive,
    totals_by,
)
from recsurv._utils.newton import Derivatives
from recsurv._utils.typing import BoolArray, FloatArray, IntArray

_MAX_COPIES = 12  # for each step; more would follow the curve more closely within it
#: The columns that move with each duration. An earlier onset lengthens all that runs from it.
_MOVED = {
    "entry": ("entry", "entry_upper", "time", "time_upper", "max_time"),
    "forward": ("forward", "forward_upper", "time", "time_upper"),
    "time": ("time", "time_upper"),
}
_PIECES_BELOW_A_TOP_CODE = 6
_POINTS_PER_DEVIATION, _MAX_POINTS = 6, 20_000


def answers_of(rows: Rows, duration: str) -> tuple[FloatArray, FloatArray, BoolArray]:
    """The two ends of this duration, and the rows in which it is an answer that may be heaped."""
    lower, upper = getattr(rows, duration), getattr(rows, f"{duration}_upper")
    answered = {
        "entry": ~rows.incident,
        "forward": rows.onset_unknown & ~rows.total_only,
        "time": rows.event & (rows.total_only | ~rows.uncertain_onset),
    }[duration] & np.isfinite(upper)
    return lower, np.where(answered, upper, lower), answered


def answered_duration(rows: Rows) -> str | None:
    """The backward time if any row has one, and failing that the forward time or the lifetime."""
    return next((name for name in _MOVED if answers_of(rows, name)[2].any()), None)


def heaping_for(sample: Sample, observation: ObservationModel, steps: FloatArray) -> Heaping:
    """The model of these rows' answers, at a first estimate from a smooth of those alone.

    A likelihood that is conditional on the answers can add nothing to it, and keeps the smooth.
    """
    if (duration := answered_duration(sample)) is None:
        raise ValueError("`heaping` needs durations that were given as answers, and has none.")
    lower, upper, answered = answers_of(sample, duration)
    rows, lower, upper = sample.take(answered), lower[answered], upper[answered]
    unit = np.min(upper - lower, where=lower > 0, initial=(upper - lower).max())
    lattice = 0.0 if unit else detect_rounding(Sample.of_durations(lower, True, rows)).step
    heaping = Heaping.of(steps, lower, upper, rows.count, unit or lattice)
    heaping = replace(heaping, duration=duration, lattice=lattice)

    middle, deviation = (lower + upper) / 2, steps[-1] / 2
    spacing = max(deviation / _POINTS_PER_DEVIATION, middle.max() / _MAX_POINTS)
    cell = np.floor(middle / spacing + 1e-6).astype(int)
    binned = totals_by(cell, rows.mass, cell.max() + 2 * _POINTS_PER_DEVIATION)
    smooth = gaussian_filter1d(binned, deviation / spacing) + 1e-9
    marginal = np.array([(np.arange(smooth.size) + 0.5) * spacing, smooth])
    terms = _Terms.of(heaping, rows)
    values = terms.factor * np.interp(terms.times[terms.place], *marginal)
    heaping = terms.fit(heaping, values, rows.count * rows.fitting_weight)[0]
    given = duration == "entry" and observation.conditions_on_entry(rows).any()
    return replace(heaping, marginal=marginal) if given else heaping


@dataclass(frozen=True)
class _Terms:
    """A row's likelihood sums factor * P(step | time) * that of the row moved by `shift`."""

    row: IntArray
    step: IntArray
    shift: FloatArray
    length: FloatArray  #: if above 0, the moved backward time's interval is cut to this
    factor: FloatArray
    place: IntArray  #: among the distinct `times`
    times: FloatArray
    heaped: BoolArray

    @classmethod
    def of(cls, heaping: Heaping, rows: Rows) -> "_Terms":
        lower, upper, answered = answers_of(rows, heaping.duration)
        middle, width = (lower + upper) / 2, np.where(upper > lower, upper - lower, heaping.lattice)
        heapable = heaping.may_be_heaped(lower, upper) & answered
        # An exact time has a density, which is nothing beside the probability of a heap.
        unheaped = np.vstack([(width > 0) | ~heapable.any(axis=0), ~heaping.applies(lower, upper)])
        top = rows.top_coded & (heaping.duration == "entry" and heaping.marginal is None)
        step, row = np.nonzero((unheaped | ~answered) & ~top)
        parts: list[tuple[Any, ...]] = [
            (row, step, 0, 0, 0.5, middle[row] + side * width[row] / 4, False) for side in (-1, 1)
        ]
        # Past the last of these times, any step gives a top-coded answer. Before it, only some do.
        row, sources = np.flatnonzero(top), heaping.sources(lower[top], rows.entry_upper[top])[0]
        last = sources.max(axis=0)
        for k, first in enumerate(sources):
            parts.append((row, k, last - lower[row], 0, 1, last, False))
            own, piece = first < last, (last - first) / _PIECES_BELOW_A_TOP_CODE
            for start in first + piece * np.arange(_PIECES_BELOW_A_TOP_CODE)[:, np.newaxis]:
                shift, time = (start - lower[row])[own], (start + piece / 2)[own]
                parts.append((row[own], k, shift, piece[own], 1, time, False))
        for k, size in enumerate(heaping.steps):
            own = np.flatnonzero(heapable[k])
            pieces = np.round(size / np.maximum(width[own], size / _MAX_COPIES)).astype(int)
            row, piece = np.repeat(own, pieces), size / np.repeat(pieces, pieces)
            order = successive(pieces)
            time = heaping.answers(lower, upper)[row] - size / 2 + (order + 0.5) * piece
            factor = piece / np.where(width[row] > 0, width[row], 1)
            parts.append((row, k + 1, time - middle[row], 0, factor, time, True))
        columns = np.hstack([np.array(np.broadcast_arrays(*part)) for part in parts])
        row, step, *moves, time, heaped = columns[:, np.argsort(columns[0], kind="stable")]
        times, place = ranked(time)
        shift, length, factor = moves
        return cls(
            row.astype(int), step.astype(int), shift, length, factor, place, times, heaped == 1
        )

    def probabilities(self, heaping: Heaping, parameters: FloatArray | None = None) -> FloatArray:
        return heaping.probabilities(self.times, parameters)[..., self.step, self.place]

    def fit(
        self, heaping: Heaping, values: FloatArray, weights: FloatArray
    ) -> tuple[Heaping, FloatArray]:
        """The best heaping and its information, given the rest of each term's value."""
        shape = weights.size, (heaping.steps.size + 1) * self.times.size
        columns = self.step * self.times.size + self.place
        sums = sparse.csr_matrix((values, (self.row, columns)), shape)

        def log_likelihood(parameters: FloatArray) -> FloatArray:
            steps = heaping.probabilities(self.times, parameters).reshape(len(parameters), -1)
            return weights @ np.log(sums @ steps.T + 1e-300)

        return heaping.fitted(log_likelihood)


class _Posterior(NamedTuple):
    by_row: FloatArray
    proportions: FloatArray  #: each term's, of its row's likelihood
    heaping: Heaping
    information: FloatArray | None  #: of the heaping, if that was fitted


class HeapedLikelihood(LogLikelihood):
    """`build` makes the log-likelihood of rows that are not heaped."""

    def __init__(
        self,
        model: LifetimeModel,
        observation: ObservationModel,
        rows: Rows,
        build: Callable[[ObservationModel, Rows], LogLikelihood],
    ) -> None:
        super().__init__(model, observation, rows)
        assert observation.heaping is not None
        self._heaping = self._latest = heaping = observation.heaping
        self._terms = terms = _Terms.of(heaping, rows)
        self._starts = run_starts(terms.row)
        self._last: tuple[tuple[FloatArray, ...], tuple[FloatArray, FloatArray]] | None = None
        plain = replace(observation, heaping=None)
        copies, self._copy = _moved_copies(rows, terms, _MOVED[heaping.duration])
        self._inner = build(plain, copies)
        self._factor = terms.factor * ~self._inner.impossible[self._copy]
        if self._inner.impossible.any() and self._factor.any():
            possible = ~self._inner.impossible
            self._inner = build(plain, copies.take(possible))
            self._copy = np.maximum(np.cumsum(possible) - 1, 0)[self._copy]
        if heaping.marginal is not None:
            # Given the answer, each true backward time has its posterior probability.
            values = self._factor * np.interp(terms.times[terms.place], *heaping.marginal)
            total = self._by_row(values * terms.probabilities(heaping)) + 1e-300
            given = observation.conditions_on_entry(rows)[terms.row]
            self._factor = np.where(given, values / total[terms.row], self._factor)

    def _by_row(self, values: FloatArray) -> FloatArray:
        return np.add.reduceat(values, self._starts)

    @property
    def impossible(self) -> BoolArray:
        return self._by_row(self._factor) == 0

    def _of_copies(self, parameters: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Their values and scores. The last are kept, since all that follows a fit needs them."""
        asked = (
            parameters,
            self.model.offset(self._inner.rows.covariates)
            if isinstance(self.model, Regression)
            else 0,
        )
        if self._last is None or not all(map(np.array_equal, asked, self._last[0])):
            values, scores = self._inner.values_and_scores(parameters)
            self._last = tuple(map(np.copy, asked)), (values, np.nan_to_num(scores, copy=False))
        return self._last[1]

    def _posterior(self, parameters: FloatArray, weights: FloatArray) -> _Posterior:
        """With the heaping fitted to the rows at these parameters."""
        return self._given_copies(self._of_copies(parameters)[0], self._heaping, weights)

    def _given_copies(
        self, by_copy: FloatArray, heaping: Heaping, weights: FloatArray | None
    ) -> _Posterior:
        terms, information = self._terms, None
        logs = np.fmax(by_copy, -np.inf)[self._copy] + np.log(self._factor)
        largest = np.maximum.reduceat(logs, self._starts)
        values = np.nan_to_num(np.exp(logs - largest[terms.row]))
        if weights is not None and heaping.marginal is None:
            heaping, information = terms.fit(self._latest, values, weights)
            self._latest = heaping
        values *= terms.probabilities(heaping)
        total = self._by_row(values)
        return _Posterior(largest + np.log(total), values / total[terms.row], heaping, information)

    def _scores(
        self, parameters: FloatArray, found: _Posterior, weights: FloatArray
    ) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Each row's gradient, the same with the heaping profiled out, and the information that
        is lost by knowing neither the steps nor their probabilities.
        """
        terms, scores = self._terms, self._of_copies(parameters)[1]
        places, shape = (terms.row, self._copy), (weights.size, len(scores))
        mixing = sparse.csr_matrix((found.proportions, places), shape)
        own = mixing @ scores
        lost = gram(scores, weights @ mixing) - gram(own, weights)
        if found.information is None:
            return own, own, lost
        moved, distance = found.heaping.differences()
        up, down = np.log(terms.probabilities(found.heaping, moved) + 1e-300)
        slopes = found.proportions * (up - down) / distance
        of_heaping = np.array([self._by_row(slope) for slope in slopes])
        by_copy = [totals_by(self._copy, weights[terms.row] * s, len(scores)) for s in slopes]
        cross = np.array(by_copy) @ scores - (of_heaping * weights) @ own
        response = np.linalg.solve(found.information, cross)
        return own, own + of_heaping.T @ response, lost + cross.T @ response

    @ignore_float_errors
    def derivatives(self, parameters: FloatArray, weights: FloatArray) -> Derivatives:
        found = self._posterior(parameters, weights)
        value = float(weights @ found.by_row + found.heaping.log_prior(found.heaping.parameters))
        if not np.isfinite(value):
            return Derivatives(-np.inf, np.nan * parameters, np.nan * np.diag(parameters))
        shares = weights[self._terms.row] * found.proportions
        by_copy = totals_by(self._copy, shares, self._inner.rows.count.size)
        known = self._inner.derivatives(parameters, by_copy)
        lost = self._scores(parameters, found, weights)[2]
        return Derivatives.checked(value, known.gradient, known.information - lost)

    @ignore_float_errors
    def by_row(self, parameters: FloatArray, heaping: Heaping | None = None) -> FloatArray:
        return self._given_copies(
            self._inner.by_row(parameters), heaping or self._heaping, None
        ).by_row

    @ignore_float_errors
    def scores(self, parameters: FloatArray) -> FloatArray:
        weights = self.rows.count * self.rows.fitting_weight
        return self._scores(parameters, self._posterior(parameters, weights), weights)[1]

    @ignore_float_errors
    def slopes(self, parameters: FloatArray) -> FloatArray:
        """With the heaping where the last search left it."""
        values, *slopes = self._inner.slopes(parameters)
        found = self._given_copies(values, self._latest, None)
        first, second = np.nan_to_num(slopes)[:, self._copy]
        mean = self._by_row(found.proportions * first)
        bend = self._by_row(found.proportions * (second + first**2)) - mean**2
        return np.array([found.by_row, mean, bend])

    @ignore_float_errors
    def fitted_heaping(self, parameters: FloatArray) -> tuple[Heaping, FloatArray]:
        """The best heaping, and the proportion of the answers that were heaped to each step."""
        rows, terms = self.rows, self._terms
        found = self._posterior(parameters, rows.count * rows.fitting_weight)
        heaped = rows.mass[terms.row] * found.proportions * terms.heaped
        answered = rows.mass[answers_of(rows, found.heaping.duration)[2]].sum()
        by_step = totals_by(terms.step, heaped, found.heaping.steps.size + 1)
        return found.heaping, by_step[1:] / answered


def _moved_copies(rows: Rows, terms: _Terms, moved: tuple[str, ...]) -> tuple[Rows, IntArray]:
    """The distinct rows that the terms need, and each term's place among them."""
    first, kind = group_equal(terms.row, terms.shift, terms.length)
    columns: Any = {name: column[terms.row[first]] for name, column in rows.columns.items()}
    columns |= {name: np.maximum(columns[name] + terms.shift[first], 0) for name in moved}
    length = terms.length[first]
    columns["entry_upper"] = np.where(length > 0, columns["entry"] + length, columns["entry_upper"])
    columns["weight"] = columns["count"] = np.ones(first.size)
    first, merged = group_equal(*(key for c in columns.values() for key in np.atleast_2d(c.T)))
    return Rows(**columns).take(first), merged[kind]
