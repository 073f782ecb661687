"""Sorting many durations, which is most of the work of a large fit."""

import numpy as np

from recsurv._typing import FloatArray, IntArray

_FEWEST_TO_PACK = 1000
_ALL_BUT_SIGN = 2**63 - 1  # -0.0 is 0
_BLOCK = 4096


def sort_with_order(values: np.ndarray) -> tuple[np.ndarray, IntArray]:
    """The values sorted, and their stable `argsort`: over twice as fast on many durations.

    The bits of a positive float are in the order of its value, and NumPy sorts numbers much faster
    than it finds their order. So each row's number rides in the place of its value's last bits.
    Only the rows that differ in no other bits need a second sort.
    """
    if values.size < _FEWEST_TO_PACK or values.dtype != np.float64 or not values.min() >= 0:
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
