"""Sorting, ties, sums and quantiles on arrays, as every family of methods needs them."""

from collections.abc import Callable
from functools import wraps
from typing import Literal, ParamSpec, TypeVar

import numpy as np
from scipy.optimize import isotonic_regression

from recsurv._utils.typing import BoolArray, FloatArray, IntArray

#: Times whose relative difference is below this are equal but for rounding error.
TIE_TOLERANCE = 1e-10

_MIN_TO_PACK = 1000
_ALL_BUT_SIGN = 2**63 - 1  # -0.0 is 0
_BLOCK = 4096
_JOINED = 128
_ROUNDING = 16 * np.finfo(float).eps

P = ParamSpec("P")
T = TypeVar("T")


def ignore_float_errors(function: Callable[P, T]) -> Callable[P, T]:
    """Logarithms reach -inf routinely, and callers test their results for NaN."""

    @wraps(function)
    def quiet(*arguments: P.args, **keywords: P.kwargs) -> T:
        with np.errstate(all="ignore"):
            return function(*arguments, **keywords)

    return quiet


def sort_with_order(values: np.ndarray) -> tuple[np.ndarray, IntArray]:
    """The values sorted, and their stable `argsort`: over twice as fast on many durations.

    The bits of a positive float are in the order of its value, and NumPy sorts numbers much faster
    than it finds their order. So each row's number rides in the place of its value's last bits.
    Only the rows that differ in no other bits need a second sort.
    """
    if values.size < _MIN_TO_PACK or values.dtype != np.float64 or not values.min() >= 0:
        order = np.argsort(values, kind="stable")
        return values[order], order
    last_bits = (1 << values.size.bit_length()) - 1
    order = values.view(np.int64) & (_ALL_BUT_SIGN - last_bits)
    order |= np.arange(values.size)
    order.sort()
    as_before = np.append(False, (order[1:] ^ order[:-1]) <= last_bits)
    order &= last_bits
    alike = np.flatnonzero(as_before | np.roll(as_before, -1))
    rows = order[alike]
    order[alike] = rows[np.argsort(values[rows], kind="stable")]
    return values[order], order


def order_of(values: np.ndarray) -> IntArray:
    return sort_with_order(values)[1]


def search_in_order(
    targets: FloatArray, values: FloatArray, side: Literal["left", "right"] = "left"
) -> IntArray:
    """`searchsorted` for values that are sorted too, so that a block of them spans few targets."""
    places = np.empty(values.size, dtype=np.intp)
    for start in range(0, values.size, _BLOCK):
        block = values[start : start + _BLOCK]
        low, high = targets.searchsorted(block[[0, -1]], side)
        np.add(low, targets[low:high].searchsorted(block, side), out=places[start : start + _BLOCK])
    return places


def ranked(values: FloatArray) -> tuple[FloatArray, IntArray]:
    """The distinct values in order, and each value's place among them. None may be NaN."""
    (ordered, order), place = sort_with_order(values), np.empty(values.size, dtype=np.intp)
    new = np.append(True, ordered[1:] != ordered[:-1])[: values.size]
    place[order] = np.cumsum(new) - 1
    return ordered[new], place


def run_starts(*columns: np.ndarray) -> IntArray:
    """Where each run of equal rows begins."""
    changed = np.zeros(columns[0].size, dtype=bool)
    changed[:1] = True
    for column in columns:
        changed[1:] |= column[1:] != column[:-1]
    return np.flatnonzero(changed)


def successive(lengths: IntArray, first: IntArray | int = 0) -> IntArray:
    """For each length, so many successive numbers from its `first`, in one list."""
    return np.arange(lengths.sum()) + np.repeat(first - np.cumsum(lengths) + lengths, lengths)


def merge_near_ties(ordered: FloatArray) -> FloatArray:
    """Each value takes that of the first in its run of near neighbours."""
    close = np.flatnonzero(np.diff(ordered) <= TIE_TOLERANCE * ordered[1:]) + 1
    heads = np.maximum.accumulate(np.where(np.diff(close, prepend=-1) > 1, close - 1, 0))
    merged = ordered.copy()
    merged[close] = ordered[heads]
    return merged


def snap(values: FloatArray, targets: FloatArray) -> FloatArray:
    """Move each value that equals one of the sorted `targets` but for rounding error onto it."""
    if targets.size == 0:
        return values
    nearest = np.searchsorted(targets, values * (1 - 2 * TIE_TOLERANCE))
    target = targets[np.minimum(nearest, targets.size - 1)]
    return np.where(np.abs(target - values) <= TIE_TOLERANCE * target, target, values)


def group_equal(*columns: np.ndarray) -> tuple[IntArray, IntArray]:
    """One row of each distinct kind, in order of the first column, and each row's kind."""
    order = np.arange(columns[0].size)
    opens = order == 0  # a new kind begins here
    for column in (column for column in columns if np.any(column != column[:1])):
        values = column[order]
        if np.all(opens[1:] | (values[1:] == values[:-1])):
            continue
        # Only the rows that are tied so far need sorting.
        tied = np.flatnonzero(~(opens & np.append(opens[1:], True)))
        by_value = tied[order_of(values[tied])]
        kinds = np.cumsum(opens, dtype=np.min_scalar_type(np.count_nonzero(opens)))
        moved = by_value[np.argsort(kinds[by_value], kind="stable")]
        order[tied], values[tied] = order[moved], values[moved]
        opens[1:] |= values[1:] != values[:-1]
        if opens.all():
            break
    kind = np.empty(order.size, dtype=np.intp)
    kind[order] = np.cumsum(opens) - 1
    return np.minimum.reduceat(order, np.flatnonzero(opens)), kind


def sums_from(values: FloatArray) -> FloatArray:
    """Along the last axis, entry k is the sum of entries k onwards; one more entry holds 0."""
    sums = np.zeros((*values.shape[:-1], values.shape[-1] + 1))
    np.cumsum(values[..., ::-1], axis=-1, out=sums[..., -2::-1])
    return sums


def totals_of_runs(values: FloatArray, starts: IntArray) -> FloatArray:
    """Along the last axis, the sum from each start to the next."""
    return values if starts.size == values.shape[-1] else np.add.reduceat(values, starts, axis=-1)


def totals_by(group: IntArray, values: FloatArray, size: int) -> FloatArray:
    return np.bincount(group, values, size).astype(float, copy=False)


def gram(rows: FloatArray, weights: FloatArray) -> FloatArray:
    """The weighted sum of each row's outer product with itself."""
    if not weights.all():
        used = weights != 0
        rows, weights = rows[used], weights[used]
    if len(rows) > _BLOCK:  # a block stays in the cache between the two products
        parts = (slice(start, start + _BLOCK) for start in range(0, len(rows), _BLOCK))
        return np.sum([(rows[k].T * weights[k]) @ rows[k] for k in parts], axis=0)
    return (rows.T * weights) @ rows


def side_by_side(columns: list[FloatArray]) -> FloatArray:
    """`column_stack`, on as many rows at a time as stay in the cache."""
    table = np.empty((len(columns[0]), np.column_stack([own[:0] for own in columns]).shape[1]))
    for rows in (slice(start, start + _BLOCK) for start in range(0, len(table), _BLOCK)):
        table[rows] = np.column_stack([own[rows] for own in columns])
    return table


def extremes(table: FloatArray) -> FloatArray:
    """Each column's least and greatest value, as two rows.

    NumPy is slow to reduce many short rows, so they are first joined into long ones.
    """
    if table.flags.c_contiguous and table.size and (whole := len(table) // _JOINED * _JOINED):
        joined = table[:whole].reshape(whole // _JOINED, -1)
        ends = np.append(joined.min(axis=0), joined.max(axis=0)).reshape(-1, table.shape[1])
        table = np.vstack([ends, table[whole:]])
    return np.array([table.min(axis=0), table.max(axis=0)])


def varies(covariates: FloatArray) -> BoolArray:
    """The columns whose values differ by more than rounding error."""
    low, high = extremes(covariates)
    return high - low > _ROUNDING * np.maximum(high, -low)


def weighted_quantile(
    values: FloatArray, mass: FloatArray, count: FloatArray, p: FloatArray | float
) -> FloatArray:
    """Quantiles of sorted values; with equal mass per subject, those of `numpy.quantile`."""
    upto = np.cumsum(mass)

    def positions(rows: IntArray) -> FloatArray:
        """Those of each row's first and last subject."""
        half_subject = mass[rows] / np.maximum(count[rows], 1) / 2
        ends = upto[rows] - mass[rows] + half_subject, upto[rows] - half_subject
        return np.maximum.accumulate(np.column_stack(ends).ravel())

    first, last = positions(np.array([0, values.size - 1]))[[0, -1]]
    wanted = first + np.asarray(p) * (last - first)
    near = np.add.outer(np.searchsorted(upto, wanted), [-1, 0, 1])
    near = np.unique(np.clip(near, 0, values.size - 1))
    return np.interp(wanted, positions(near), np.repeat(values[near], 2))


def weighted_deviation(values: FloatArray, mass: FloatArray, size: float) -> float:
    """The standard deviation, with the usual n - 1 for a sample of effective size `size`."""
    if values[0] == values[-1]:
        return 0.0
    variance = np.average((values - np.average(values, weights=mass)) ** 2, weights=mass)
    return float(np.sqrt(variance * (size / (size - 1) if size > 1 + 1e-9 else 1)))


def subdivide(edges: FloatArray, pieces: FloatArray) -> FloatArray:
    """Cut each cell into at least this many equal pieces, but no more than 64."""
    position = np.append(0, np.cumsum(np.clip(np.ceil(pieces), 1, 64)))
    return np.interp(np.arange(position[-1] + 1), position, edges)


def trapezoid_weights(knots: FloatArray) -> FloatArray:
    gaps = np.diff(knots, prepend=knots[0], append=knots[-1])
    return (gaps[:-1] + gaps[1:]) / 2


def make_decreasing(curves: FloatArray, weights: FloatArray) -> FloatArray:
    """Each row's nearest non-increasing curve, which has the same weighted sum."""
    result, rows = curves.copy(), np.flatnonzero((np.diff(curves, axis=1) > 0).any(axis=1))
    if not rows.size:
        return result
    # One call serves every row, if each is laid wholly below the one before.
    rising = curves[rows]
    scale = np.abs(rising).max(axis=1, keepdims=True)
    laid_out = (rising / scale - 3 * np.arange(rows.size)[:, np.newaxis]).ravel()
    found = isotonic_regression(laid_out, weights=np.tile(weights, rows.size), increasing=False)
    means = np.add.reduceat((rising * weights).ravel(), found.blocks[:-1]) / found.weights
    pooled = np.repeat(means, np.diff(found.blocks)).reshape(rising.shape)
    result[rows] = np.minimum.accumulate(pooled, axis=1)
    return result


def midpoints(edges: FloatArray) -> FloatArray:
    return (edges[..., :-1] + edges[..., 1:]) / 2


def proportions_between(edges: FloatArray, low: FloatArray, high: FloatArray) -> FloatArray:
    """For each interval, along a new last axis, the proportion of each cell that lies in it."""
    inside = np.minimum(high[..., None], edges[1:]) - np.maximum(low[..., None], edges[:-1])
    return np.maximum(inside, 0) / np.diff(edges)


def sums_below(
    ranks: IntArray, weights: FloatArray, ends: IntArray, limits: IntArray
) -> FloatArray:
    """For each end and limit, the sum of those of the first `end` weights whose rank is below it.

    The rows are split by one bit of their rank at a time, from the highest, as in a wavelet matrix.
    Each query follows the rows that agree with its limit so far, so the time goes as n log n.
    """
    low, high, sums = np.zeros_like(ends), ends, np.zeros(ends.size)
    for bit in reversed(range(int(max(ranks.max(), limits.max())).bit_length())):
        clear, passes = (ranks >> bit) & 1 == 0, (limits >> bit) & 1 == 1
        order = np.append(np.flatnonzero(clear), np.flatnonzero(~clear))
        ranks, weights, before = ranks[order], weights[order], np.append(0, np.cumsum(clear))
        totals = np.append(0.0, np.cumsum(weights[: before[-1]]))
        first, last = before[low], before[high]
        sums += (totals[last] - totals[first]) * passes
        low = np.where(passes, before[-1] + low - first, first)
        high = np.where(passes, before[-1] + high - last, last)
    return sums
