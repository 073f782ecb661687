"""Sorting many durations, which is most of the work of a large fit."""

import numpy as np

from recsurv._typing import FloatArray, IntArray

_FEWEST_FOR_RADIX = 3000


def order_of(values: np.ndarray) -> IntArray:
    """A stable `argsort`, over twice as fast on many durations.

    The bits of a positive float are in the order of its value, and NumPy sorts 16-bit integers by
    counting. Two such passes leave next to nothing for the last, which settles every case.
    """
    if values.size < _FEWEST_FOR_RADIX or values.dtype != np.float64:
        return np.argsort(values, kind="stable")
    bits = np.maximum(values.view(np.int64), 0)
    bits -= np.min(bits, where=bits > 0, initial=bits.max()) - 1
    np.maximum(bits, 0, out=bits)
    bits >>= max(int(bits.max()).bit_length() - 32, 0)
    order = np.argsort(bits.astype(np.uint16), kind="stable")
    order = order[np.argsort((bits >> 16).astype(np.uint16)[order], kind="stable")]
    return order[np.argsort(values[order], kind="stable")]


def ranked(values: FloatArray) -> tuple[FloatArray, IntArray]:
    """The distinct values in order, and each value's place among them. None may be NaN."""
    order, place = order_of(values), np.empty(values.size, dtype=np.intp)
    ordered = values[order]
    new = np.append(True, ordered[1:] != ordered[:-1])[: values.size]
    place[order] = np.cumsum(new) - 1
    return ordered[new], place
