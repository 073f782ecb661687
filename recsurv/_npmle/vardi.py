"""Vardi's masses for prevalent cases alone, by a primal-dual interior point method.

With d events and c censorings at times that are sampled in proportion to L, the masses w maximize

    sum d log w + sum c log S - n sum L w,

where S holds their upper sums. That is concave, and its curvature in S is tridiagonal. So a step
costs a few passes over the times, with none of the general solver's search for a support.
"""

import numpy as np
from scipy.linalg import lapack

from recsurv._utils.arrays import sums_from
from recsurv._utils.typing import FloatArray

_EM_STEPS, _MAX_STEPS = 4, 40
#: A time with no event is given a barrier, as a proportion of an event, that falls to this. Any
#: lower, and the factorization would lose the curvature of the times that do have events.
_LAST_BARRIER = 1e-10


def vardi_masses(
    events: FloatArray, censored: FloatArray, lengths: FloatArray
) -> FloatArray | None:
    """The masses, in any scale; or None if the search fails. Somebody must exit at every time."""
    exits = events + censored
    exposure, barred = exits.sum() * lengths, censored * (events == 0)
    w = exits / exposure
    for _ in range(_EM_STEPS):
        w = (events + 0.1 * barred + w * np.cumsum(censored / sums_from(w)[:-1])) / exposure
    barrier = 0.01
    dual = (events + 0.1 * barred) / w  # at the maximum, it makes up the gradient in each mass to 0

    for _ in range(_MAX_STEPS):
        survival, wanted, stiffness = sums_from(w)[:-1], (events + barrier * barred) / w, dual / w
        pull = censored / survival
        diagonal = stiffness + pull / survival
        diagonal[1:] += stiffness[:-1]
        gradient = pull + np.diff(wanted - exposure, prepend=0.0)
        *_, move, failed = lapack.dptsv(diagonal, -stiffness[:-1], gradient)
        if failed:
            return None
        change = -np.diff(move, append=0.0)
        dual_change = wanted - dual - stiffness * change
        if barrier == _LAST_BARRIER and np.max(np.abs(change) * exposure / exits) < 1e-7:
            return w * (w * exposure > 1e-6 * barred)
        # Each goes all the way, or nearly to where the first of its values would reach 0.
        step, dual_step = (
            1 / max(-np.min(own) / 0.995, 1) for own in (change / w, dual_change / dual)
        )
        w, dual = w + step * change, dual + dual_step * dual_change
        barrier = max(barrier * max(1 - min(step, dual_step), 0.01), _LAST_BARRIER)
    return None
