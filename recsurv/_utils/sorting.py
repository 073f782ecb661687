"""Sorting, ranking and finding ties among many durations, which is most of a large fit's work."""

import numpy as np

from recsurv._utils.typing import FloatArray, IntArray

#: Times whose relative difference is below this are equal but for rounding error.
TIE_TOLERANCE = 1e-10

_MIN_TO_PACK = 1000
_ALL_BUT_SIGN = 2**63 - 1  # -0.0 is 0
_BLOCK = 4096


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


def search_in_order(targets: FloatArray, values: FloatArray) -> IntArray:
    """`searchsorted` for values that are sorted too, so that a block of them spans few targets."""
    places = np.empty(values.size, dtype=np.intp)
    for start in range(0, values.size, _BLOCK):
        block = values[start : start + _BLOCK]
        low, high = targets.searchsorted(block[[0, -1]])
        np.add(low, targets[low:high].searchsorted(block), out=places[start : start + _BLOCK])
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
