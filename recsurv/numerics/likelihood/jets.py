"""Logarithms that carry their first two derivatives through sums and differences."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, wraps
from typing import ParamSpec, TypeVar

import numpy as np
from scipy import linalg, sparse

from recsurv._typing import FloatArray, IntArray
from recsurv.numerics.sample import totals_by

P = ParamSpec("P")
T = TypeVar("T")


def quietly(function: Callable[P, T]) -> Callable[P, T]:
    """Logarithms reach -inf in the ordinary course, and callers test their results for NaN."""

    @wraps(function)
    def quiet(*arguments: P.args, **keywords: P.kwargs) -> T:
        with np.errstate(all="ignore"):
            return function(*arguments, **keywords)

    return quiet


@dataclass(frozen=True)
class Jet:
    """The logarithms of some quantities, as functions of p parameters.

    Derivatives are worked out only when asked for. A likelihood needs no single Hessian but their
    weighted sum, so `curvature` takes a weight for each value and returns one p by p matrix.
    """

    value: FloatArray
    differentiate: Callable[[], FloatArray]
    curvature: Callable[[FloatArray], FloatArray]

    @cached_property
    def gradient(self) -> FloatArray:
        """One row per value."""
        return self.differentiate()


def gram(rows: FloatArray, weights: FloatArray) -> FloatArray:
    """The weighted sum of each row's outer product with itself."""
    if not (used := weights != 0).all():
        rows, weights = rows[used], weights[used]
    return (rows.T * weights) @ rows


def stack(jets: Sequence[Jet]) -> Jet:
    if len(jets) == 1:
        return jets[0]
    ends = np.cumsum([jet.value.size for jet in jets[:-1]])

    def curvature(weights: FloatArray) -> FloatArray:
        parts = zip(jets, np.split(weights, ends), strict=True)
        return np.sum([jet.curvature(part) for jet, part in parts], axis=0)

    value = np.concatenate([jet.value for jet in jets])
    return Jet(value, lambda: np.concatenate([jet.gradient for jet in jets]), curvature)


def mix(jet: Jet, matrix: sparse.csr_matrix) -> Jet:
    """log(matrix @ exp(jet)). Every row of the matrix has an entry, and some may be negative."""
    starts, lengths = matrix.indptr[:-1], np.diff(matrix.indptr)
    logs = jet.value[matrix.indices]
    largest = np.maximum.reduceat(logs, starts)
    terms = matrix.data * np.exp(logs - np.repeat(largest, lengths))
    total = np.add.reduceat(terms, starts)
    terms /= np.repeat(total, lengths)
    shares = sparse.csr_matrix((terms, matrix.indices, matrix.indptr), matrix.shape)

    def curvature(weights: FloatArray) -> FloatArray:
        # With one term the two outer products cancel, so they are not formed.
        several, by_term = weights * (lengths > 1), shares.T
        spread = gram(jet.gradient, by_term @ several) - gram(result.gradient, several)
        return jet.curvature(by_term @ weights) + spread

    result = Jet(largest + np.log(total), lambda: shares @ jet.gradient, curvature)
    return result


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

    return Jet(first.value + np.log(-np.expm1(gap)), differentiate, curvature)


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
        shares = own * solve(placed[:, np.newaxis], True)[:, 0]
        return jet.curvature(shares) + gram(jet.gradient, shares) - gram(result.gradient, weights)

    result = Jet(
        totals[starts], lambda: solve(own[:, np.newaxis] * jet.gradient, False)[starts], curvature
    )
    return result
