"""The likelihood matrices of Turnbull's and Sun's estimators, under any distribution of onsets."""

from dataclasses import dataclass

import numpy as np

from recsurv._data.cohort import Rows
from recsurv._npmle.masses import LikelihoodMatrices
from recsurv._npmle.mixture.matrices import LazyMatrix, MixtureMatrix, RepeatedRowMatrix
from recsurv._npmle.mixture.piecewise_linear import PiecewiseLinearMatrix
from recsurv._npmle.mixture.reduction import hitting_set, undominated_columns
from recsurv._npmle.rows import in_steps, longest_lifetime
from recsurv._npmle.uniform_onsets import (
    AT,
    CandidateLifetimes,
    ExitWindow,
    corners_of,
    uniform_onsets,
    windows,
)
from recsurv._utils.typing import Distribution, FloatArray, IntArray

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
    uniform = [uniform_onsets(rows, window, corners) for window in used]

    kept = corners.column(corners.values, AT) if step else np.arange(corners.times.size)
    if step:
        uniform = [matrix.columns(kept) for matrix in uniform]
    ones = np.broadcast_to(1.0, kept.size)
    matrices: list[MixtureMatrix] = [*uniform, RepeatedRowMatrix(ones, rows.count.size)][:2]
    if nonuniform:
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
    steps = np.flatnonzero(seen.rises | seen.falls | sampled.rises | sampled.falls)
    needed = hitting_set(seen.first, seen.stop, a.shape[1])
    if needed.size > MAX_DISTINCT_LIFETIMES:
        raise ValueError(
            f"These rows need {needed.size:,} distinct lifetimes, over the limit of "
            f"{MAX_DISTINCT_LIFETIMES:,} with an `onset_distribution`. Round the dates, or "
            "leave the onsets uniform: across narrow intervals the distribution hardly matters."
        )
    corners, most = np.union1d(steps - 1, steps), _MAX_ENTRIES // a.shape[0]
    if corners.size > most:
        corners = np.union1d(*undominated_columns(seen, sampled))
        spaced = np.linspace(0, corners.size - 1, max(most, GRID_POINTS))
        corners = corners[spaced.astype(int)]
    ends = [a.shape[1] - 1, seen.last_rise.max()]
    return np.unique(np.concatenate([grid, corners, needed, ends]))


def probability_between(
    distribution: Distribution, low: FloatArray, high: FloatArray
) -> FloatArray:
    """P(low < onset <= high), from whichever tail keeps its digits."""
    probability, late = np.zeros(low.shape), low > distribution.median()
    probability[late] = distribution.sf(low[late]) - distribution.sf(high[late])
    probability[~late] = distribution.cdf(high[~late]) - distribution.cdf(low[~late])
    return np.maximum(probability, 0)


def onset_probability(distribution: Distribution, rows: Rows, unit: float = 1.0) -> FloatArray:
    """That of each row's interval, with durations counted in `unit`."""
    return probability_between(
        distribution, rows.origin - unit * rows.entry_upper, rows.origin - unit * rows.entry
    )


@dataclass(frozen=True)
class _KnownOnsetEntries:
    distribution: Distribution
    rows: Rows
    unit: float
    window: ExitWindow
    uniform: (
        PiecewiseLinearMatrix  #: the same under uniform onsets, which is 0 wherever this must be
    )
    total: FloatArray

    def __call__(self, which: IntArray, columns: IntArray) -> FloatArray:
        ends, rows = self.uniform.ends[:, which], self.rows
        inside = (ends[0] <= columns) & (columns < ends[-1])
        # Only where the window cuts the onset's interval does the distribution matter.
        whole = (self.uniform.level[1, which] == 1) & (ends[1] <= columns) & (columns < ends[2])
        exact = self.window.after == self.window.until
        i, j = np.nonzero(inside & rows.uncertain_onset[which] & ~(whole & ~exact[which]))
        row, time = which[i, 0], self.uniform.times[columns[j]]
        low = np.maximum(self.window.after[row] - time, -rows.entry_upper[row])
        high = np.minimum(self.window.until[row] - time, -rows.entry[row])
        low, high = (rows.origin[row] + self.unit * end for end in (low, high))
        probability, point = np.zeros(row.size), exact[row]
        probability[~point] = probability_between(self.distribution, low[~point], high[~point])
        if point.any():
            probability[point] = np.nan_to_num(self.distribution.pdf(high[point]), posinf=0)
        entries = inside.astype(float)
        entries[i, j] = probability / self.total[row]
        return entries


def known_onsets(
    distribution: Distribution,
    rows: Rows,
    unit: float,
    window: ExitWindow,
    uniform: PiecewiseLinearMatrix,
) -> LazyMatrix:
    probabilities = _KnownOnsetEntries(
        distribution, rows, unit, window, uniform, onset_probability(distribution, rows, unit)
    )
    return LazyMatrix(probabilities, *map(np.arange, uniform.shape))
