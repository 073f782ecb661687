"""The bins of a histogram of durations, which may be exact, rounded or grouped."""

import numpy as np

from recsurv._observation.rounding import off_lattice
from recsurv._utils.arrays import order_of, ranked
from recsurv._utils.typing import FloatArray

#: The least and the usual proportion of the durations that is shown. All would squeeze these into a
#: corner.
_SHOWN = np.array([0.8, 0.975])
_MAX_BINS, _MAX_STEPS_SHOWN = 60, 120
#: A bin hides too much if it holds this many times the average, which an exponential's first does
#: not. It is halved up to so many times.
_OVERFULL, _MAX_HALVINGS = 5, 4


def finest_width(lower: FloatArray, upper: FloatArray) -> float:
    """That of the rounding intervals, which is 0 among exact times. The first may be cut at 0."""
    return float(np.min(upper - lower, where=lower > 0, initial=np.max(upper - lower)))


def choose_bins(
    lower: FloatArray, upper: FloatArray, subjects: FloatArray, low: float, number: int | None
) -> FloatArray:
    """The edges, from `low` on, for durations between these bounds. They follow any lattice."""
    width, classes = finest_width(lower, upper), np.union1d(lower, upper)
    adjacent = np.all(np.searchsorted(classes, upper) - np.searchsorted(classes, lower) == 1)
    uneven = classes.size <= 3 or np.any(upper - lower > width * (1 + 1e-6))
    if number is None and adjacent and uneven and classes.size <= _MAX_BINS:
        return classes  # grouped data keep their own

    typical = lower + np.minimum(upper - lower, np.median(upper - lower))
    order = order_of(typical)
    ranks = np.searchsorted(np.cumsum(subjects[order]), _SHOWN * subjects.sum())
    bulk, most = typical[order[ranks]]
    high = max(float(most), low * 1.001) or float(upper.max()) or 1.0
    step, origin = _lattice(lower, upper, subjects, high)
    wanted = number or int(np.clip(2.5 * subjects.sum() ** (1 / 3), 5, _MAX_BINS))

    def overfull(edges: FloatArray) -> np.ndarray:
        held = np.histogram((lower + typical) / 2, edges, weights=subjects)[0]
        return (held > _OVERFULL * subjects.sum() / wanted) & (number is None and bulk > low)

    if number is None and bulk - low < _MAX_STEPS_SHOWN * step:  # heaps need a bar for each value
        high, length = min(high, max(1.25 * bulk, low + _MAX_STEPS_SHOWN / 2 * step)), step
    else:
        if overfull(np.linspace(low, high, wanted + 1)).any():  # a long tail gives way to the bulk
            high = min(high, low + 1.25 * (bulk - low))
        length = (high - low) / wanted
    if step:
        length = step * max(np.ceil(length / step - 1e-9), 1)
        origin -= length * np.ceil((origin - low) / length - 1e-6)
        edges = np.maximum(origin + length * np.arange((high - origin) // length + 2), 0)
    else:
        edges = np.linspace(low, high * (1 + 1e-9), wanted + 1)
    for _ in range(_MAX_HALVINGS):
        half = np.diff(edges) / 2
        half = step * np.floor(half / step + 1e-6) if step else half
        edges = np.union1d(edges, (edges[1:] - half)[overfull(edges) & (half > 0)])
    return edges


def _lattice(
    lower: FloatArray, upper: FloatArray, subjects: FloatArray, high: float
) -> tuple[float, float]:
    """The step of the finest durations and one edge between two of them; or zeros, if few tie."""
    width = min(finest_width(lower, upper), high)
    finest = (upper - lower <= width * (1 + 1e-6)) & (lower > 0)
    values = ranked(lower[finest])[0]
    step = float(width or np.diff(values, prepend=0).min(initial=high))
    tied = values.size and subjects[finest].sum() > max(1.5 * values.size, subjects.sum() / 10)
    if not tied or high > 1e5 * step or off_lattice(values - values[0], step).any():
        return 0.0, 0.0
    return step, values[0] - step / 2 * (not width)
