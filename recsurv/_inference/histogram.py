"""A histogram of the recorded durations, beside the counts that a fit expects in its bins."""

from typing import Any

import numpy as np
from scipy.ndimage import gaussian_filter1d

from recsurv._data.rounding import off_lattice
from recsurv._inference.fitter import FitResult
from recsurv._inference.recorded import BACKWARD, FORWARD, LIFETIME, RecordedDurations
from recsurv._plotting.fit import Histogram
from recsurv._utils.arrays import midpoints, order_of, ranked, totals_by
from recsurv._utils.typing import FloatArray

_NAMES = {LIFETIME: "Time since onset", BACKWARD: "Backward time", FORWARD: "Forward time"}
#: The least and the usual proportion of the durations that ended. All would squeeze these into a
#: corner.
_SHOWN = np.array([0.8, 0.975])
_MAX_BINS, _MAX_STEPS_SHOWN = 60, 120
_CELLS_PER_BIN = 6
#: The rows whose own distributions are worked out; fewer if each needs an integral of its own.
_MAX_ROWS, _MAX_ROWS_WITH_ERROR = 3000, 150


def fit_histogram(result: FitResult) -> Histogram:
    """A row that spans several bins is shared out among them as the fit would have it."""
    rows, observation = RecordedDurations.of(result), result.fitter.observation
    bins, step = _bins(rows)
    size, curves = bins.size - 1, result.fitter.curves_from_onset(result.curves)
    edges = np.interp(np.arange(size * _CELLS_PER_BIN + 1) / _CELLS_PER_BIN, range(size + 1), bins)
    edges = np.union1d(edges, np.append(0, edges[1] * 0.5 ** np.arange(1, 20)))
    edges = np.append(edges, edges[-1] * np.geomspace(1.03, 1e4, 120))
    centers = midpoints(edges)
    slow = observation.error is not None and rows.covariates.size

    def bin_of(times: FloatArray) -> Any:
        """Times outside the bins go to one more."""
        place = np.searchsorted(bins, times, "right") - 1
        return np.where(place < 0, size, place)

    def in_cells(some: RecordedDurations, *, as_seen: bool) -> FloatArray:
        some = some.thinned(_MAX_ROWS_WITH_ERROR if slow else _MAX_ROWS)
        return some.subjects @ some.distributions(curves, observation, edges, as_seen=as_seen)

    slack = np.where(rows.upper > rows.lower, 1e-6 * (bins[1] - bins[0]), 0)
    first = bin_of(rows.lower + slack)
    seen = first == bin_of(rows.upper - slack)
    observed = totals_by(first[seen], rows.subjects[seen], size + 1)
    shared = totals_by(bin_of(centers), in_cells(rows.take(~seen), as_seen=True), size + 1)
    masses, answers = in_cells(rows, as_seen=False)[np.newaxis], centers[np.newaxis]
    if (heaping := observation.heaping) is not None and heaping.marginal is None:
        # Only the rows that were seen in one bin can show a heap.
        deviation = heaping.steps[-1] / 2 / np.diff(bins).max()
        own, others = gaussian_filter1d([observed[:-1], shared[:-1]], deviation)
        local = np.append(own / np.maximum(own + others, 1e-300), 0)[bin_of(centers)]
        heaped = heaping.probabilities(centers)[1:] * local
        masses = masses * np.vstack([1 - heaped.sum(axis=0), heaped])
        steps = heaping.steps[:, np.newaxis]
        rounded = np.round(centers / steps) * steps + (0.5 - heaping.proportion_below) * step
        answers = np.vstack([centers, rounded])
    expected = totals_by(bin_of(answers.ravel()), masses.ravel(), size + 1)
    name = _NAMES.get(rows.kind[0], "Length-biased lifetime")
    return Histogram(
        bins,
        observed[:-1],
        shared[:-1],
        expected[:-1],
        name if np.all(rows.kind == rows.kind[0]) else "Duration as recorded",
        float((observed[-1] + shared[-1]) / rows.subjects.sum()),
    )


def _bins(rows: RecordedDurations) -> tuple[FloatArray, float]:
    """Their edges, and the width of the finest rounding interval. They follow any lattice."""
    ended = np.isfinite(rows.upper)
    ended = ended if ended.any() else ~ended
    lower, subjects = rows.lower[ended], rows.subjects[ended]
    upper = np.where(np.isfinite(rows.upper[ended]), rows.upper[ended], lower)
    typical = lower + np.minimum(upper - lower, np.median(upper - lower))
    order = order_of(typical)
    bulk, most = typical[
        order[np.searchsorted(np.cumsum(subjects[order]), _SHOWN * subjects.sum())]
    ]
    low = float(np.where(rows.kind == LIFETIME, rows.entry[:, 0], rows.start).min())
    high = max(float(most), low * 1.001) or float(upper.max()) or 1.0
    wanted = int(np.clip(2.5 * subjects.sum() ** (1 / 3), 5, _MAX_BINS))

    width = np.min(upper - lower, where=lower > 0, initial=high)
    finest = (upper - lower <= width * (1 + 1e-6)) & (lower > 0)
    values = ranked(lower[finest])[0]
    step = float(width or np.diff(values, prepend=0).min(initial=high))
    tied = values.size and subjects[finest].sum() > max(1.5 * values.size, subjects.sum() / 10)
    if not tied or high - low > 1e5 * step or off_lattice(values - values[0], step).any():
        return np.linspace(low, high * (1 + 1e-9), wanted + 1), float(width) * (width < high)
    if bulk - low < _MAX_STEPS_SHOWN * step:  # heaps show only if each value has a bar
        high = min(high, max(1.25 * bulk, low + _MAX_STEPS_SHOWN / 2 * step))
    length = step * (
        1 if bulk - low < _MAX_STEPS_SHOWN * step else np.ceil((high - low) / wanted / step)
    )
    origin = values[0] - step / 2 * (not width)
    origin -= length * np.ceil((origin - low) / length - 1e-6)
    edges = origin + length * np.arange((high - origin) // length + 2)
    return np.maximum(edges, 0), float(width)
