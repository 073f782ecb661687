"""The layout of Turnbull's and Sun's estimators, in continuous time or on a lattice."""

import numpy as np

from recsurv._typing import Distribution, IntArray
from recsurv.numerics.mixture.designs import Design, Repeated
from recsurv.numerics.mixture.pieces import Pieces
from recsurv.numerics.mixture.reduction import piercing, unbeaten
from recsurv.numerics.npmle.layout import AT, Corners, corners_of, uniform_onsets, windows
from recsurv.numerics.npmle.masses import Layout
from recsurv.numerics.npmle.onset_law import known_onsets
from recsurv.numerics.npmle.rows import DatedRecords

#: Under a known law of onsets the gradient can peak between corners, so an even grid is tried too.
POINTS_UNDER_A_LAW = 500
#: Every entry must then be worked out. Past so many, the corners are thinned, down to as many.
_MOST_ENTRIES = 2_000_000
MOST_DISTINCT_UNDER_A_LAW = 1000


def lay_out(rows: DatedRecords, step: float = 0.0, law: Distribution = None) -> Layout:
    """With a `step`, all times are its multiples. Without a `law`, onsets are uniform."""
    rows, unit = (rows.in_steps(step), step) if step else (rows, 1.0)
    shaped = law is not None and rows.vague.any()
    untruncated = not (rows.truncated.any() or np.any(rows.entry_upper[~rows.incident] > 0))
    used = windows(rows)[: 1 if untruncated else 2]
    marks = np.concatenate([corners_of(rows, window) for window in used])
    grid = np.linspace(0, rows.longest, POINTS_UNDER_A_LAW + 1) if shaped else np.zeros(1)
    if step:
        grid = np.round(grid)
        corners = Corners.among(marks - 1, marks, marks + 1, grid, np.ones(1))
    else:
        corners = Corners.among(marks, grid)
    uniform = [uniform_onsets(rows, window, corners) for window in used]

    kept = corners.column(corners.values, AT) if step else np.arange(corners.times.size)
    if step:
        uniform = [design.columns(kept) for design in uniform]
    ones = np.broadcast_to(1.0, kept.size)
    designs: list[Design] = [*uniform, Repeated(ones, rows.count.size)][:2]
    if shaped:
        tried = _worth_trying(
            uniform[0], designs[1], np.searchsorted(kept, corners.column(grid, AT))
        )
        kept, designs = kept[tried], [design.columns(tried) for design in designs]
        for k, window in enumerate(used):
            if k == 0 or uniform[k].sloping:  # otherwise sampling does not depend on the onset
                designs[k] = known_onsets(law, rows, unit, window, uniform[k].columns(tried))
    a, b = (design.cheapest() if shaped else design for design in designs)
    times = corners.times[kept] * unit if step or shaped else corners.times
    return Layout(a, b, times, corners.after[kept], corners.endless * unit)


def _worth_trying(a: Pieces, b: Design, grid: IntArray) -> IntArray:
    seen, sampled = a.profile(), b.profile()
    steps = np.flatnonzero(seen.rises | seen.falls | sampled.rises | sampled.falls)
    needed = piercing(seen.first, seen.stop, a.shape[1])
    if needed.size > MOST_DISTINCT_UNDER_A_LAW:
        raise ValueError(
            f"These rows need {needed.size:,} distinct lifetimes, over the limit of "
            f"{MOST_DISTINCT_UNDER_A_LAW:,} with an `onset_distribution`. Round the dates, or "
            "leave the onsets uniform: across narrow intervals the law hardly matters."
        )
    corners, most = np.union1d(steps - 1, steps), _MOST_ENTRIES // a.shape[0]
    if corners.size > most:
        corners = np.union1d(*unbeaten(seen, sampled))
        spaced = np.linspace(0, corners.size - 1, max(most, POINTS_UNDER_A_LAW))
        corners = corners[spaced.astype(int)]
    ends = [a.shape[1] - 1, seen.last_rise.max()]
    return np.unique(np.concatenate([grid, corners, needed, ends]))
