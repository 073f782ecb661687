"""The likelihood matrices of Turnbull's and Sun's estimators, under any distribution of onsets."""

from typing import Any

import numpy as np

from recsurv._data.cohort import Rows
from recsurv._npmle.known_onsets import known_onsets
from recsurv._npmle.masses import LikelihoodMatrices
from recsurv._npmle.mixture.matrices import MixtureMatrix, RepeatedRowMatrix
from recsurv._npmle.mixture.piecewise_linear import PiecewiseLinearMatrix
from recsurv._npmle.mixture.reduction import hitting_set, undominated_columns
from recsurv._npmle.rows import in_steps, longest_lifetime
from recsurv._npmle.uniform_onsets import (
    AT,
    CandidateLifetimes,
    corners_of,
    uniform_onsets,
    windows,
)
from recsurv._utils.typing import Distribution, IntArray

#: Under a known distribution of onsets the gradient can peak between corners, so an even grid is
#: tried too.
GRID_POINTS = 500
#: Every entry must then be worked out. Past so many, the corners are thinned, down to as many.
_MAX_ENTRIES = 2_000_000
MAX_DISTINCT_LIFETIMES = 1000


def build_matrices(
    rows: Rows, step: float = 0.0, distribution: Distribution = None
) -> LikelihoodMatrices:
    """With a `step`, all times are its multiples. Without a `distribution`, onsets are uniform."""
    rows, unit = (in_steps(rows, step), step) if step else (rows, 1.0)
    nonuniform = distribution is not None and rows.uncertain_onset.any()
    untruncated = not (rows.truncated.any() or np.any(rows.entry_upper[~rows.incident] > 0))
    used = windows(rows)[: 1 if untruncated else 2]
    corner_times = np.concatenate([corners_of(rows, window) for window in used])
    grid = np.linspace(0, longest_lifetime(rows), GRID_POINTS + 1) if nonuniform else np.zeros(1)
    if step:
        grid = np.round(grid)
        corners = CandidateLifetimes.among(
            corner_times - 1, corner_times, corner_times + 1, grid, np.ones(1)
        )
    else:
        corners = CandidateLifetimes.among(corner_times, grid)
    del corner_times
    uniform = [uniform_onsets(rows, window, corners) for window in used]

    kept: Any = slice(None)
    if step:
        kept = corners.column(corners.values, AT)
        uniform = [matrix.columns(kept) for matrix in uniform]
    ones = np.broadcast_to(1.0, uniform[0].shape[1])
    matrices: list[MixtureMatrix] = [*uniform, RepeatedRowMatrix(ones, rows.count.size)][:2]
    if nonuniform:
        kept = np.arange(corners.times.size)[kept]
        tried = _worth_trying(
            uniform[0], matrices[1], np.searchsorted(kept, corners.column(grid, AT))
        )
        kept, matrices = kept[tried], [matrix.columns(tried) for matrix in matrices]
        for k, window in enumerate(used):
            if k == 0 or uniform[k].sloping:  # otherwise sampling does not depend on the onset
                matrices[k] = known_onsets(
                    distribution, rows, unit, window, uniform[k].columns(tried)
                )
    a, b = (matrix.cheapest() if nonuniform else matrix for matrix in matrices)
    times = corners.times[kept] * unit if step or nonuniform else corners.times
    return LikelihoodMatrices(a, b, times, corners.after[kept], corners.infinite * unit)


def _worth_trying(a: PiecewiseLinearMatrix, b: MixtureMatrix, grid: IntArray) -> IntArray:
    seen, sampled = a.changes_by_row(), b.changes_by_row()
    steps = seen.rises | seen.falls | sampled.rises | sampled.falls
    needed = hitting_set(seen.first, seen.stop, a.shape[1])
    if needed.size > MAX_DISTINCT_LIFETIMES:
        raise ValueError(
            f"These rows need {needed.size:,} distinct lifetimes, over the limit of "
            f"{MAX_DISTINCT_LIFETIMES:,} with an `onset_distribution`. Round the dates, or "
            "leave the onsets uniform: across narrow intervals the distribution hardly matters."
        )
    corners, most = np.flatnonzero(steps | np.roll(steps, -1)), _MAX_ENTRIES // a.shape[0]
    if corners.size > most:
        corners = np.flatnonzero(np.bincount(np.append(*undominated_columns(seen, sampled))))
        spaced = np.linspace(0, corners.size - 1, max(most, GRID_POINTS))
        corners = corners[spaced.astype(int)]
    ends = [a.shape[1] - 1, seen.last_rise.max()]
    return np.unique(np.concatenate([grid, corners, needed, ends]))
