"""The solver's iterate with its line search, and Newton steps from it by dense algebra."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations_with_replacement, product

import numpy as np
from scipy import linalg, optimize

from recsurv._npmle.mixture.matrices import MixtureMatrix, RepeatedRowMatrix
from recsurv._npmle.mixture.piecewise_linear import PiecewiseLinearMatrix
from recsurv._utils.typing import FloatArray, IntArray

#: With fewer rows the entries themselves are cheap, and they lose no digits.
MANY_ROWS = 30_000
_ROWS_AT_ONCE = 25_000

_STEPS = 0.5 ** np.arange(40)
_DEEPEST_FALL = -1 + 1e-6  # of a row's likelihood; any closer to all of it may be rounding error

_ALL_COMPONENTS_UPTO = 80  # past this, a step moves only the support and the gradient's peaks
_DAMPING = 1e-9


def has_corners(a: MixtureMatrix, b: MixtureMatrix) -> bool:
    """Whether `by_corners` applies, and is worth it."""
    sloping = isinstance(a, PiecewiseLinearMatrix) and a.sloping and a.shape[0] > MANY_ROWS
    return sloping and isinstance(b, PiecewiseLinearMatrix | RepeatedRowMatrix)


def by_entries(
    a: MixtureMatrix, b: MixtureMatrix, above: FloatArray, below: FloatArray
) -> FloatArray:
    """A row's scores are its row of `a` times `above`, less its row of `b` times `below`."""
    total = np.zeros((a.shape[1],) * 2)
    for (rows, seen), (_, sampled) in zip(a.blocks(), b.blocks(), strict=True):
        scores = seen * above[rows, np.newaxis]
        scores -= sampled * below[rows, np.newaxis]
        total += scores.T @ scores
    return total


def by_corners(
    a: PiecewiseLinearMatrix, b: MixtureMatrix, above: FloatArray, below: FloatArray
) -> FloatArray:
    """The same at a cost that does not grow with the columns.

    A row is a sum of lines that each start at a corner. So the product of two of its entries is a
    sum over pairs of corners, and a cumulative sum in two directions gathers those of all rows.
    """
    size, times = a.shape[1] + 1, a.times
    tables, sums = np.zeros((2, 2, size * size)), np.zeros((2, size))
    for start in range(0, a.shape[0], _ROWS_AT_ONCE):
        rows = slice(start, start + _ROWS_AT_ONCE)
        corners = a.rows(rows).corners(above[rows])
        if isinstance(b, PiecewiseLinearMatrix):
            corners += b.rows(rows).corners(-below[rows])
        else:
            for (column, line), k in product(corners, range(2)):
                sums[k] += np.bincount(column, line[k] * below[rows], size)
        for first, second in combinations_with_replacement(corners, 2):
            cell, line = first[0] * size + second[0], first[1] / (1 + (first is second))
            for j, k in product(range(2), repeat=2):
                tables[j, k] += np.bincount(cell, line[j] * second[1][k], size * size)
    powers = np.array([np.ones(times.size), times])
    pairs = tables.reshape(2, 2, size, size)
    for axis in (2, 3):
        np.cumsum(pairs, axis, out=pairs)
    half = np.einsum("jkpq,jp,kq->pq", pairs[..., :-1, :-1], powers, powers)
    if isinstance(b, RepeatedRowMatrix):
        seen = np.sum(sums.cumsum(axis=1)[:, :-1] * powers, axis=0)
        half += np.outer(b.row, b.row * (below @ below) / 2 - seen)
    return half + half.T


@dataclass(frozen=True)
class Iterate:
    a: MixtureMatrix
    b: MixtureMatrix
    proportion: FloatArray  #: each row's part of the sample
    w: FloatArray

    def at(self, w: FloatArray) -> "Iterate":
        return replace(self, w=w / w.sum())

    @cached_property
    def numerator(self) -> FloatArray:
        return self.a.dot(self.w)

    @cached_property
    def denominator(self) -> FloatArray:
        return self.b.dot(self.w)

    @property
    def possible(self) -> bool:
        return bool(self.numerator.min() > 0 and self.denominator.min() > 0)

    @property
    def value(self) -> float:
        """The mean log-likelihood."""
        with np.errstate(divide="ignore", invalid="ignore"):
            return float(self.proportion @ np.log(self.numerator / self.denominator))

    @cached_property
    def exposure(self) -> FloatArray:
        """Each component's expected proportion of the sample, for a unit of weight."""
        return np.maximum(self.b.spread(self.proportion / self.denominator), 1e-100)

    @cached_property
    def gradient(self) -> FloatArray:
        return self.a.spread(self.proportion / self.numerator) - self.exposure

    def self_consistent(self) -> "Iterate":
        """One EM step. It never loses likelihood, and rescales a weight by any factor at once."""
        return self.at(self.w * np.maximum(1 + self.gradient / self.exposure, 0))

    def search(self, path: Callable[[float], FloatArray]) -> "Iterate":
        """The furthest of path(1), path(1/2), ... to gain a third of what the gradient promises.

        The gain comes from the change itself, so that one far below the rounding error of the
        likelihood still counts. With no gain the result is this same point.
        """
        for step in _STEPS:
            trial = path(step)
            change = trial - self.w
            above = self.a.dot(change) / self.numerator
            below = self.b.dot(change) / self.denominator
            if min(above.min(), below.min()) > _DEEPEST_FALL:
                gain = self.proportion @ (np.log1p(above) - np.log1p(below))
                if gain > 0 and gain >= self.proportion @ (above - below) / 3:
                    return self.at(trial)
                if not np.abs(above - below).max() > 1e-14:
                    break
        return self

    def towards(self, target: FloatArray) -> "Iterate":
        return self.search(lambda step: (1 - step) * self.w + step * target)


def working_set(w: FloatArray, gradient: FloatArray) -> IntArray:
    if w.size <= _ALL_COMPONENTS_UPTO:
        return np.arange(w.size)
    padded = np.concatenate([[-np.inf], gradient, [-np.inf]])
    peaks = (gradient > 0) & (gradient >= padded[:-2]) & (gradient >= padded[2:])
    if np.count_nonzero(peaks) > np.count_nonzero(w) + 10:  # a rough gradient
        return support_and_peaks(w, gradient)
    return np.flatnonzero(np.convolve((w > 0) | peaks, np.ones(3), "same"))


def support_and_peaks(w: FloatArray, gradient: FloatArray) -> IntArray:
    """The components in use, and between each two the one that gains most, if any does."""
    starts, unused = np.union1d(0, np.flatnonzero(w)), np.where(w > 0, 0, gradient)
    highest = np.repeat(np.maximum.reduceat(unused, starts), np.diff(starts, append=w.size))
    return np.flatnonzero((w > 0) | ((unused > 0) & (unused == highest)))


def constrained_step(iterate: Iterate, moving: IntArray, scale: FloatArray) -> Iterate:
    """Minimize sum_i share_i (scores_i . v - 1)^2 + (sum v - 1)^2 over v >= 0, and go towards it.

    v is the weights times `scale`. The likelihood ignores their total; the second term fixes it.
    Neighbouring components are nearly collinear, so the step is lightly damped.
    """
    scale, root_proportion = scale[moving], np.sqrt(iterate.proportion)
    above, below = (root_proportion / part for part in (iterate.numerator, iterate.denominator))
    a, b = (
        d if moving.size == iterate.w.size else d.columns(moving) for d in (iterate.a, iterate.b)
    )

    def factored(products: Callable[..., FloatArray]) -> tuple[FloatArray, FloatArray]:
        gram = 1 + products(a, b, above, below) / scale / scale[:, np.newaxis]
        norms = np.sqrt(np.abs(np.diag(gram)))
        return norms, linalg.cholesky(gram / norms / norms[:, None] + _DAMPING * np.eye(len(gram)))

    try:
        norms, root = factored(by_corners if has_corners(a, b) else by_entries)
    except linalg.LinAlgError:  # the cumulative sums lost too many digits
        norms, root = factored(by_entries)
    pull = (iterate.gradient[moving] / scale + 1) / norms + _DAMPING * iterate.w[
        moving
    ] * scale * norms
    wanted = linalg.solve_triangular(root, pull, trans="T")
    try:
        solution = optimize.nnls(root, wanted, maxiter=30 * norms.size)[0]
    except (RuntimeError, linalg.LinAlgError):
        solution = optimize.lsq_linear(root, wanted, bounds=(0, np.inf), method="bvls").x
    target = np.zeros_like(iterate.w)
    target[moving] = np.maximum(solution, 0) / norms / scale
    return iterate.towards(target)


def exact_step(iterate: Iterate) -> Iterate:
    """Newton's step on the support with the likelihood's own curvature.

    Under truncation the scores give that only roughly, and the likelihood need not be concave.
    It then rises along any axis that curves upwards, so the step follows that too.
    """
    support = np.flatnonzero(iterate.w)
    w = iterate.w[support]
    squares = []
    for matrix, total in ((iterate.a, iterate.numerator), (iterate.b, iterate.denominator)):
        factor, square = np.sqrt(iterate.proportion) / total, np.zeros((w.size, w.size))
        for rows, block in matrix.columns(support).blocks():
            scaled = block * factor[rows, np.newaxis] * w
            square += scaled.T @ scaled
        squares.append(square)
    expected, norms = iterate.exposure[support] * w, np.sqrt(np.diag(squares[0] + squares[1]))
    if not norms.all():
        return iterate
    curvature = squares[0] - squares[1] + np.outer(expected, expected)
    bends, axes = linalg.eigh(curvature / norms / norms[:, np.newaxis])
    along = (
        (iterate.gradient[support] * w / norms) @ axes / np.maximum(np.abs(bends), _DAMPING**1.5)
    )
    relative = axes @ along / norms
    target = np.zeros_like(iterate.w)
    target[support] = w * np.maximum(1 + relative / max(-relative.min(), 1), 0)
    return iterate.towards(target)
