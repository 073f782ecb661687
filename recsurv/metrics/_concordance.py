"""Harrell's concordance under delayed entry, in n log n steps."""

import numpy as np

from recsurv._data.cohort import Rows
from recsurv._utils.arrays import run_starts
from recsurv._utils.typing import FloatArray, IntArray


def concordant_pairs(rows: Rows, predicted: FloatArray) -> tuple[float, float]:
    """The weight of the pairs that are in the predicted order, and that of all comparable pairs.

    An event is compared with everyone who was at risk at its time and outlived it. A tie in the
    predictions counts a half.
    """
    weight, rank = rows.total_weight, np.unique(predicted, return_inverse=True)[1]
    late, events = np.flatnonzero(rows.entry > 0), np.flatnonzero(rows.event)
    # Going back in time, a subject joins the comparison at its exit and leaves it at its entry.
    # At one time, the censorings and entries come first, then the events' questions, then they.
    subject = np.concatenate([np.arange(rank.size), late, events])
    time = np.concatenate([rows.time, rows.entry[late], rows.time[events]])
    turn = np.concatenate([2 * rows.event, np.zeros(late.size), np.ones(events.size)])
    change = np.concatenate([weight, -weight[late], np.zeros(events.size)])
    order = np.lexsort((turn, -time))
    asking = (weight[subject] * (turn == 1))[order]
    higher, tied = _earlier_by_rank(rank[subject[order]], change[order], asking)
    return higher + tied / 2, float(asking @ np.cumsum(change[order]))


def _earlier_by_rank(rank: IntArray, change: FloatArray, asking: FloatArray) -> tuple[float, float]:
    """Sum `asking` times every earlier `change` of a higher rank; and the same for equal ranks.

    Two ranks first differ at one bit. Sorting stably on each bit, from the top, keeps together
    those that agree so far, still in their order.
    """

    def earlier(values: FloatArray, group: IntArray) -> FloatArray:
        before, starts = np.cumsum(values) - values, run_starts(group)
        return before - np.repeat(before[starts], np.diff(starts, append=group.size))

    higher = 0.0
    for bit in reversed(range(int(rank.max()).bit_length())):
        is_set = (rank >> bit & 1).astype(bool)
        higher += float((asking * ~is_set) @ earlier(change * is_set, rank >> bit + 1))
        order = np.argsort(is_set, kind="stable")
        rank, change, asking = rank[order], change[order], asking[order]
    return higher, float(asking @ earlier(change, rank))
