"""The Brier score of survival since entry, with weights that make up for censoring."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from recsurv._data.cohort import Rows
from recsurv._data.sample import sort_and_merge
from recsurv._inference.requests import blocks_of
from recsurv._product_limit.steps import censoring_survival
from recsurv._utils.arrays import TIE_TOLERANCE
from recsurv._utils.typing import FloatArray

#: A subject is scored at a time only if it had this chance of being followed so far. A lower
#: floor would score more subjects, but with weights so large that a few decide the score.
_MIN_FOLLOWED = 0.05


def _follow_up_probability(rows: Rows) -> Callable[[FloatArray], FloatArray]:
    """The probability of not being censored before a span of time since entry is over."""
    follow_up = replace(rows, time=rows.time - rows.entry, entry=0 * rows.entry)
    lost_at, left = censoring_survival(sort_and_merge(follow_up))
    lost_at = lost_at + TIE_TOLERANCE * rows.time.max()
    left = np.append(1.0, left)
    return lambda span: left[np.searchsorted(lost_at, span)]


def brier_scores(rows: Rows, times: FloatArray, survival: FloatArray) -> FloatArray:
    """At each time, the mean squared error over the subjects who had entered; NaN if none had.

    `survival` is rows by times, each given survival to the row's entry. Follow-up is taken to be
    censored on the clock that starts at entry, by one distribution for incident cases and one for
    others.
    """
    errors, weights = np.zeros((2, times.size))
    for kind in (rows.entry == 0, rows.entry > 0):
        if not rows.has_weight[kind].any():
            continue
        followed, members = _follow_up_probability(rows.take(kind)), np.flatnonzero(kind)
        for block in blocks_of(members.size, times.size):
            own = rows.take(members[block])
            entry, exit_ = own.entry[:, np.newaxis], own.time[:, np.newaxis]
            reach, at_exit = followed(times - entry), followed(exit_ - entry)
            scored = ((times > entry) | (entry == 0)) & (reach >= _MIN_FOLLOWED)
            dead = own.event[:, np.newaxis] & (exit_ <= times * (1 + TIE_TOLERANCE))
            alive = ~dead & (exit_ >= times * (1 - TIE_TOLERANCE))
            probability = np.maximum(np.where(dead, at_exit, reach), _MIN_FOLLOWED)
            squares = (alive - survival[members[block]]) ** 2 * (dead | alive) / probability
            errors += own.total_weight @ (squares * scored)
            weights += own.total_weight @ scored
    return np.divide(errors, weights, out=np.full(times.size, np.nan), where=weights > 0)
