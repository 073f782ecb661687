"""The prevalent cases that a lifetime curve implies: the integral of S against the onset rate."""

import numpy as np

from recsurv._curves.base import Curves
from recsurv._observation.model import MAX_LOG_CHANGE, EntryDistribution
from recsurv._utils.typing import FloatArray

#: As multiples of a median. They are closest where most of the area lies.
_MULTIPLES = np.exp(np.sinh(np.linspace(-3.2, 3.2, 200)))
_GAUSS_NODES = 0.5 + np.array([-0.5, 0.5]) / np.sqrt(3)


def integration_grid(curves: Curves, onsets: EntryDistribution, cuts: FloatArray) -> FloatArray:
    """Times from 0, between which the first of these curves and the onset rate are smooth."""
    scale = curves.quantile(np.array([0.5, 0.1, 0.001]))[0]
    scale = scale[np.isfinite(scale) & (scale > 0)]
    times = np.r_[
        0, (scale[0] if scale.size else 1.0) * _MULTIPLES, curves.knots, cuts, onsets.breaks
    ]
    end = min(onsets.high, MAX_LOG_CHANGE / abs(onsets.trend)) if onsets.trend else onsets.high
    return np.unique(np.clip(times[np.isfinite(times)], 0, end))


def onset_quadrature(onsets: EntryDistribution, grid: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Two nodes in each cell of the grid, in order, and weights that hold the onsets' density."""
    nodes = grid[:-1, np.newaxis] + np.outer(np.diff(grid), _GAUSS_NODES)
    rates = onsets.density(nodes) + 0 * nodes + 1e-300
    masses = onsets.probability(grid[:-1], grid[1:]) / rates.sum(axis=1)
    return nodes.ravel(), (rates * masses[:, np.newaxis]).ravel()
