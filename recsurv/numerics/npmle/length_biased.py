"""The layout of Vardi's estimator: a prevalent case is sampled in proportion to its lifetime."""

import numpy as np

from recsurv.numerics.mixture.pieces import Pieces
from recsurv.numerics.npmle.masses import Layout
from recsurv.numerics.sample import Sample


def lay_out_length_biased(sample: Sample) -> Layout:
    """Each distinct time gives two columns: at it, and just after it.

    A censored prevalent case may exit at its own time, as in Vardi (1989), unless that is 0. A
    censored incident case outlives its time.
    """
    values, rank = np.unique(sample.time, return_inverse=True)
    times, size = np.repeat(values, 2), 2 * values.size
    first = 2 * rank + (sample.censored & sample.incident)
    if values[0] == 0:  # mass at 0 would cost nothing, and no prevalent case can have it
        first = np.where(sample.censored, np.maximum(first, 2 - sample.incident.all()), first)
    a = Pieces.boxes(times, first, np.where(sample.event, first + 1, size))
    incident = sample.incident[np.newaxis].astype(float)
    ends = np.array([np.where(sample.incident, 0, 2 * (values[0] == 0)), np.full(rank.size, size)])
    return Layout(
        a,
        Pieces(times, ends, incident, 1 - incident, 0 * incident),
        times,
        np.arange(size) % 2 == 1,
    )
