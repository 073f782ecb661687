"""The counts of a life table."""

import numpy as np

from recsurv._data.risk_sets import total_at_risk
from recsurv._data.sample import Sample
from recsurv._utils.sorting import TIE_TOLERANCE
from recsurv._utils.typing import FloatArray


def times_of_change(sample: Sample) -> FloatArray:
    """Every time at which somebody enters or leaves."""
    times = np.union1d(sample.entry, sample.time)
    return times[np.diff(times, prepend=-np.inf) > TIE_TOLERANCE * times]


def count_events(
    sample: Sample, times: FloatArray, start: float, weight_unit: float
) -> dict[str, np.ndarray]:
    """The risk set at each of the sorted times, and what has happened since the one before.

    `weight_unit` turns the sample's weights back into the user's.
    """

    def since_previous(when: FloatArray, weights: FloatArray) -> FloatArray:
        line = np.searchsorted(times, when * (1 - TIE_TOLERANCE))
        return np.bincount(line, weights, times.size + 1)[:-1].astype(float)

    counts = {
        "at_risk": total_at_risk(sample, sample.count, times, start),
        "events": since_previous(sample.time, sample.count * sample.event),
        "censored": since_previous(sample.time, sample.count * ~sample.event),
        "entered": since_previous(sample.entry, sample.count),
    }
    table = {"time": times} | {name: sample.as_counts(count) for name, count in counts.items()}
    if sample.has_sampling_weights or weight_unit != 1:
        weights = weight_unit * sample.weight * sample.count
        table["weighted_at_risk"] = total_at_risk(sample, weights, times, start)
        table["weighted_events"] = since_previous(sample.time, weights * sample.event)
    return table
