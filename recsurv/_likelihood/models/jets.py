"""Logarithms that carry their first two derivatives through sums and differences."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, cached_property, reduce
from itertools import combinations_with_replacement, pairwise
from operator import add
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from recsurv._utils.arrays import gram, totals_by
from recsurv._utils.typing import FloatArray, IntArray

_FEW_CELLS = 256


@dataclass(frozen=True)
class Owners:
    """Which sum each term belongs to, where the terms of a sum follow each other."""

    lengths: IntArray  #: by sum; may be 0

    @cached_property
    def starts(self) -> IntArray:
        return np.append(0, np.cumsum(self.lengths))

    def each(self, by_sum: np.ndarray) -> np.ndarray:
        """Its sum's value for each term."""
        return np.repeat(by_sum, self.lengths)

    def totals(self, by_term: FloatArray) -> FloatArray:
        return self._reduced(np.add, by_term, 0.0)

    def largest(self, by_term: FloatArray) -> FloatArray:
        return self._reduced(np.maximum, by_term, -np.inf)

    def _reduced(self, operation: np.ufunc, by_term: FloatArray, empty: float) -> FloatArray:
        result, some = np.full(self.lengths.size, empty), self.lengths > 0
        result[some] = operation.reduceat(by_term, self.starts[:-1][some])
        return result


class FactoredRows(NamedTuple):
    """Row i is `scale[i]` times `factors[i]` times the matrix `table[cell[i]]`.

    Any factors beyond that matrix's rows are not used, so that several tables can share them.
    """

    cell: IntArray
    factors: FloatArray
    table: FloatArray
    scale: FloatArray | float = 1.0

    @classmethod
    def of(cls, rows: FloatArray) -> "FactoredRows":
        """Any rows, as their own factors."""
        return cls(np.zeros(len(rows), dtype=np.intp), rows, np.eye(rows.shape[1])[np.newaxis])

    @property
    def _stacked(self) -> FloatArray:
        return self.table.reshape(-1, self.table.shape[-1])

    @property
    def _used(self) -> FloatArray:
        return self.factors[:, : self.table.shape[1]]

    def _runs(self, weights: FloatArray | float, starts: IntArray) -> sparse.csr_array:
        """Times `_stacked`, it gives the weighted sums of the runs of rows from `starts`."""
        (cells, width, _), entries = self.table.shape, self._used
        if np.ndim(weights):
            entries = entries * np.reshape(weights, (-1, 1))
        columns = np.arange(cells * width, dtype=np.int32).reshape(cells, width).take(self.cell, 0)
        structure = columns.ravel(), (width * starts).astype(np.int32)
        return sparse.csr_array((entries.ravel(), *structure), (starts.size - 1, cells * width))

    def dense(self) -> FloatArray:
        return self._runs(self.scale, np.arange(self.cell.size + 1)) @ self._stacked

    def total(self, weights: FloatArray) -> FloatArray:
        """The weighted sum of the rows."""
        if len(self.table) == 1:
            return (weights * self.scale) @ self._used @ self._stacked
        return self.sums(Owners(np.array([weights.size])), weights)[0]

    def totals(self, weights: FloatArray, columns: FloatArray) -> FloatArray:
        """The weighted sum of each row's outer product with its row of `columns`."""
        weights = weights * self.scale
        if len(self.table) == 1:
            return self._stacked.T @ ((self._used.T * weights) @ columns)
        return self._stacked.T @ (self._runs(weights, np.arange(weights.size + 1)).T @ columns)

    def sums(self, owners: Owners, weights: FloatArray) -> FloatArray:
        """Each owner's weighted sum of its rows."""
        (cells, width, _), weights = self.table.shape, weights * self.scale
        size, length = owners.lengths.size, self.cell.size
        if cells > max(3 * length / size, 1):
            return self._runs(weights, owners.starts) @ self._stacked
        # An owner has several rows in a cell, so their factors are added up first.
        place = owners.each(np.arange(size, dtype=np.int32) * cells)
        place += self.cell
        structure = place, np.arange(length + 1, dtype=np.int32)
        totals = sparse.csc_array((weights, *structure), (size * cells, length)) @ self.factors
        return totals[:, :width].reshape(size, -1) @ self._stacked

    def gram(self, weights: FloatArray) -> FloatArray:
        """The weighted sum of each row's outer product with itself."""
        (cells, width, size), weights = self.table.shape, weights * self.scale**2
        squares, factors = np.zeros((cells, width, width)), self._used
        if cells == 1:
            squares[0] = gram(factors, weights)
        elif cells <= _FEW_CELLS and width > 2:
            used = np.flatnonzero(weights)
            cell = self.cell[used].astype(np.uint8)
            used, ends = used[np.argsort(cell, kind="stable")], np.cumsum(np.bincount(cell))
            for square, (low, high) in zip(squares, pairwise(np.append(0, ends)), strict=False):
                own = used[low:high]
                square += gram(factors.take(own, axis=0), weights[own])
        else:
            for j, k in combinations_with_replacement(range(width), 2):
                products = weights * factors[:, j] * factors[:, k]
                squares[:, j, k] = squares[:, k, j] = np.bincount(self.cell, products, cells)
        return self._stacked.T @ (squares @ self.table).reshape(-1, size)


class Slopes(NamedTuple):
    """Derivatives in one more variable, of which each value has its own.

    For a lifetime model that is the log time, and under covariates the linear predictor.
    """

    first: FloatArray
    second: FloatArray
    cross: FloatArray  #: of the gradient, with one row per value


class FactoredSlopes(NamedTuple):
    """The slopes, with the gradient, in a form that spares a row of p numbers for each value."""

    first: FloatArray
    second: FloatArray
    gradient: FactoredRows
    cross: list[FactoredRows]  #: these add up

    def dense(self) -> Slopes:
        return Slopes(self.first, self.second, reduce(add, (own.dense() for own in self.cross)))


class SummedSlopes(NamedTuple):
    """The slopes, with weighted sums in the place of all that has a row of p numbers."""

    first: FloatArray
    second: FloatArray
    gradient: FloatArray
    cross: FloatArray  #: one sum for each of some columns, which multiply the weights


@dataclass(frozen=True)
class Jet:
    """The logarithms of some quantities, as functions of p parameters.

    Derivatives are worked out only when asked for. A likelihood needs no single Hessian but their
    weighted sum, so `curvature` takes a weight for each value and returns one p by p matrix.
    """

    value: FloatArray
    differentiate: Callable[[], FloatArray]
    curvature: Callable[[FloatArray], FloatArray]
    compute_slopes: Callable[[], Slopes] | None = None
    factor: Callable[[], FactoredSlopes] | None = None
    compute_sums: Callable[[FloatArray, FloatArray], SummedSlopes] | None = None

    @classmethod
    def infinite(cls, size: int, n_parameters: int) -> "Jet":
        """Infinite values, which have no derivatives."""
        value, unknown = np.full(size, np.inf), np.full((size, n_parameters), np.nan)
        slopes = Slopes(unknown[:, 0], unknown[:, 0], unknown)
        return cls(value, lambda: unknown, lambda _: unknown.T @ unknown, lambda: slopes)

    @cached_property
    def gradient(self) -> FloatArray:
        """One row per value."""
        return self.differentiate()

    @cached_property
    def slopes(self) -> Slopes:
        assert self.compute_slopes is not None
        return self.compute_slopes()

    @cached_property
    def factored(self) -> FactoredSlopes:
        if self.factor is not None:
            return self.factor()
        first, second, cross = self.slopes
        return FactoredSlopes(
            first, second, FactoredRows.of(self.gradient), [FactoredRows.of(cross)]
        )

    def summed(self, weights: FloatArray, columns: FloatArray) -> SummedSlopes:
        if self.compute_sums is not None:
            return self.compute_sums(weights, columns)
        first, second, gradient, cross = self.factored
        crosses = reduce(add, (rows.totals(weights, columns) for rows in cross))
        return SummedSlopes(first, second, gradient.total(weights), crosses)

    def take(self, index: IntArray) -> "Jet":
        """These values, each as often as it is named."""
        return Jet(
            self.value[index],
            lambda: self.gradient[index],
            lambda weights: self.curvature(totals_by(index, weights, self.value.size)),
            lambda: Slopes(*(part[index] for part in self.slopes)),
        )


def quotient(first: Jet, second: Jet) -> Jet:
    """log(exp(first) / exp(second))."""
    return Jet(
        first.value - second.value,
        lambda: first.gradient - second.gradient,
        lambda weights: first.curvature(weights) - second.curvature(weights),
        lambda: Slopes(*map(np.subtract, first.slopes, second.slopes)),
        compute_sums=lambda *by: SummedSlopes(
            *map(np.subtract, first.summed(*by), second.summed(*by))
        ),
    )


def stack(jets: Sequence[Jet]) -> Jet:
    if len(jets) == 1:
        return jets[0]
    ends = np.cumsum([jet.value.size for jet in jets[:-1]])

    def curvature(weights: FloatArray) -> FloatArray:
        parts = zip(jets, np.split(weights, ends), strict=True)
        return np.sum([jet.curvature(part) for jet, part in parts], axis=0)

    return Jet(
        np.concatenate([jet.value for jet in jets]),
        lambda: np.concatenate([jet.gradient for jet in jets]),
        curvature,
        lambda: Slopes(*map(np.concatenate, zip(*(jet.slopes for jet in jets), strict=True))),
    )


def interpolate(jet: Jet, matrix: sparse.csr_matrix) -> Jet:
    """matrix @ jet: weighted sums of the logarithms themselves."""
    return Jet(
        matrix @ jet.value,
        lambda: matrix @ jet.gradient,
        lambda weights: jet.curvature(matrix.T @ weights),
        lambda: Slopes(*(matrix @ part for part in jet.slopes)),
    )


def mix(jet: Jet, matrix: sparse.csr_matrix) -> Jet:
    """log(matrix @ exp(jet)). Every row of the matrix has an entry, and some may be negative."""
    starts, lengths = matrix.indptr[:-1], np.diff(matrix.indptr)
    logs = jet.value[matrix.indices]
    largest = np.maximum.reduceat(logs, starts)
    terms = matrix.data * np.exp(logs - np.repeat(largest, lengths))
    total = np.add.reduceat(terms, starts)
    terms /= np.repeat(total, lengths)
    proportions = sparse.csr_matrix((terms, matrix.indices, matrix.indptr), matrix.shape)
    gradient = cache(lambda: proportions @ jet.gradient)

    def curvature(weights: FloatArray) -> FloatArray:
        # With one term the two outer products cancel, so they are not formed.
        several, by_term = weights * (lengths > 1), proportions.T
        spread = gram(jet.gradient, by_term @ several) - gram(gradient(), several)
        return jet.curvature(by_term @ weights) + spread

    def compute_slopes() -> Slopes:
        first, second, cross = jet.slopes
        mean = proportions @ first
        excess = first[matrix.indices] - np.repeat(mean, lengths)
        tilted = sparse.csr_matrix((terms * excess, matrix.indices, matrix.indptr), matrix.shape)
        return Slopes(
            mean, proportions @ second + tilted @ first, proportions @ cross + tilted @ jet.gradient
        )

    return Jet(largest + np.log(total), gradient, curvature, compute_slopes)


def sums_by_owner(jets: Sequence[Jet], terms: Sequence[tuple[Owners, FloatArray]]) -> Jet:
    """As `mix`, where each value is a term of one sum alone, and so can stay factored.

    For each jet, `terms` has its values' sums, and their weights there.
    """
    owners = [owner for owner, _ in terms]
    largest = np.max([o.largest(jet.value) for jet, o in zip(jets, owners, strict=True)], axis=0)
    scaled = [
        w * np.exp(jet.value - o.each(largest)) for jet, (o, w) in zip(jets, terms, strict=True)
    ]
    total = reduce(add, map(Owners.totals, owners, scaled))
    #: Each jet, with its terms' sums and their proportions of those.
    parts = [(j, o, own / o.each(total)) for j, o, own in zip(jets, owners, scaled, strict=True)]

    def added(of_part: Callable[[Jet, Owners, FloatArray], FloatArray]) -> FloatArray:
        return reduce(add, (of_part(*part) for part in parts))

    gradient = cache(lambda: added(lambda jet, owner, p: jet.factored.gradient.sums(owner, p)))

    def curvature(weights: FloatArray) -> FloatArray:
        # With one term the two outer products cancel, so they are not formed.
        several = weights * (sum(owner.lengths for owner in owners) > 1)
        spread = added(lambda jet, owner, p: jet.factored.gradient.gram(owner.each(several) * p))
        own = added(lambda jet, owner, p: jet.curvature(owner.each(weights) * p))
        return own + (spread - gram(gradient(), several))

    def compute_slopes() -> Slopes:
        mean = added(lambda jet, owner, p: owner.totals(p * jet.factored.first))
        second, cross = np.zeros(total.size), np.zeros(())
        for jet, owner, p in parts:
            own = jet.factored
            tilted = p * (own.first - owner.each(mean))
            second += owner.totals(p * own.second + tilted * own.first)
            for rows in own.cross:
                if rows is own.gradient:  # one product serves both
                    tilted += p
                else:
                    cross = cross + rows.sums(owner, p)
            cross = cross + own.gradient.sums(owner, tilted)
        return Slopes(mean, second, cross)

    return Jet(largest + np.log(total), gradient, curvature, compute_slopes)


def difference(first: Jet, second: Jet) -> Jet:
    """log(exp(first) - exp(second)), precise however close the two are."""
    gap = second.value - first.value
    odds = 1 / np.expm1(-gap)

    def differentiate() -> FloatArray:
        return first.gradient + odds[:, np.newaxis] * (first.gradient - second.gradient)

    def curvature(weights: FloatArray) -> FloatArray:
        return (
            first.curvature(weights * (1 + odds))
            - second.curvature(weights * odds)
            - gram(first.gradient - second.gradient, weights * odds * (1 + odds))
        )

    def compute_slopes() -> Slopes:
        own = first.slopes
        apart = Slopes(*(a - b for a, b in zip(own, second.slopes, strict=True)))
        pull = odds * (1 + odds) * apart.first
        return Slopes(
            own.first + odds * apart.first,
            own.second + odds * apart.second - pull * apart.first,
            own.cross
            + odds[:, np.newaxis] * apart.cross
            - pull[:, np.newaxis] * (first.gradient - second.gradient),
        )

    return Jet(first.value + np.log(-np.expm1(gap)), differentiate, curvature, compute_slopes)


def sums_onward(jet: Jet, log_weights: FloatArray, starts: IntArray) -> Jet:
    """The logarithm of the weighted sum of exp(jet), from each of `starts` to the end."""
    logs = jet.value + log_weights
    totals = np.logaddexp.accumulate(logs[::-1])[::-1]
    own, rest = np.exp(logs - totals), np.exp(np.diff(totals))

    # Each sum's gradient is a weighted mean of its first term's and the next sum's. Solving that
    # recurrence as a bidiagonal system cannot underflow, as a plain cumulative sum would.
    def solve(right: FloatArray, transposed: bool) -> FloatArray:
        bands = np.array([np.append(0.0, -rest), np.ones(logs.size)])
        return linalg.lapack.dtbtrs(bands, right, trans="T" if transposed else "N")[0]

    def curvature(weights: FloatArray) -> FloatArray:
        placed = totals_by(starts, weights, logs.size)
        proportions = own * solve(placed[:, np.newaxis], True)[:, 0]
        return (
            jet.curvature(proportions) + gram(jet.gradient, proportions) - gram(gradient(), weights)
        )

    gradient = cache(lambda: solve(own[:, np.newaxis] * jet.gradient, False)[starts])
    return Jet(totals[starts], gradient, curvature)
