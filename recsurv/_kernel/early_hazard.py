"""A smooth hazard that can follow a pole at 0, for the intervals of a density under delayed entry.

No kernel of one width can, and few are at risk so early. So a Weibull hazard is fitted to the first
events, and multiplied by a kernel's ratio of the observed events to those that it expects. That
kernel narrows in proportion to the time as it nears 0.
"""

import numpy as np
from scipy import special

from recsurv._data.sample import Sample, sum_at_risk
from recsurv._kernel.kernels import Kernel, kernel_sums
from recsurv._product_limit.steps import ProductLimit
from recsurv._utils.arrays import midpoints, run_starts, totals_of_runs
from recsurv._utils.typing import FloatArray

#: Near 0 the kernel's standard deviation is this many times t / events^(1/5). A smaller factor
#: follows the hazard more closely, and widens the intervals. The Weibull is fitted to this
#: proportion of the events. Both were set on `benchmarks/smooth_coverage.py`.
_LOG_BANDWIDTH, _EARLY_PROPORTION = 3.0, 0.3
_MIN_EARLY_EVENTS = 20
_SHAPES = np.geomspace(0.15, 8, 60)
_CELLS_PER_DEVIATION, _MAX_CELLS = 3, 600
_FIRST_TIME = 1e-6  # of the median
_WIDENS_AT = 3.0  # medians; there the kernel has doubled, so that a long tail takes few cells
_PRIOR_EVENTS = 0.5  # under the kernel, so that the Weibull prevails where nobody is at risk


def hazard_with_weibull_start(
    sample: Sample,
    counts: FloatArray,
    fit: ProductLimit,
    *,
    deviation: float,
    spacing: float,
    min_at_risk: float,
) -> tuple[FloatArray, FloatArray, FloatArray]:
    """Knots, and at each the hazard and the cumulative hazard of every row of `counts`.

    `fit` holds their steps, `deviation` is the kernel's away from 0, and `spacing` that of ties.
    """
    seen = np.cumsum(sample.count * sample.event)
    early = min(max(_EARLY_PROPORTION * seen[-1], _MIN_EARLY_EVENTS), seen[-1])
    last_early, median = sample.time[np.searchsorted(seen, np.array([early, seen[-1] / 2]) - 1e-9)]
    median = median or sample.time[-1]
    times = np.geomspace(_FIRST_TIME * median, sample.time[-1], 2000)
    stretched = _WIDENS_AT * median * np.log1p(times / (_WIDENS_AT * median)) / deviation
    stretched += np.log(times + spacing) / (_LOG_BANDWIDTH * seen[-1] ** -0.2)
    # Where ties are far apart the kernel is wide, but the Weibull still needs its knots.
    ruler = _CELLS_PER_DEVIATION * stretched + np.log(times)
    cells = int(min(np.ptp(ruler), _MAX_CELLS))
    edges = np.interp(np.linspace(ruler[0], ruler[-1], cells + 1), ruler, times)
    places = np.interp(edges, times, stretched)

    weights = counts * sample.weight
    scale = sample.fitting_weight[0] / sample.weight[0]
    at_risk = scale * midpoints(sum_at_risk(sample, weights, edges))
    if min_at_risk:
        at_risk *= midpoints(sum_at_risk(sample, counts, edges)) >= min_at_risk
    cell = np.clip(np.searchsorted(edges, fit.times * (1 - 1e-9)) - 1, 0, cells - 1)
    events, starts = np.zeros_like(at_risk), run_starts(cell)
    events[:, cell[starts]] = scale * totals_of_runs(fit.hazard * fit.exposed, starts)

    first = slice(max(np.searchsorted(edges, last_early * (1 - 1e-9)), 1))
    logs = np.log(edges / edges[first.stop])
    shape = _weibull_shape(events[:, first], at_risk[:, first], logs[: first.stop + 1])
    start = np.exp(np.minimum(shape * logs, 200))
    expected = at_risk * np.diff(start)
    level = events[:, first].sum(1, keepdims=True) / (
        expected[:, first].sum(1, keepdims=True) + 1e-300
    )
    both = np.vstack([events, level * expected])
    sums = kernel_sums(places, midpoints(places), both, 1.0, Kernel("gaussian"))[0]
    # Far from 0 the Weibull is no guide, and only scales what the kernel finds.
    observed, expected = np.split(sums + _PRIOR_EVENTS * (logs < 0) / np.sqrt(2 * np.pi), 2)
    ratio = level * np.divide(
        observed, expected, out=np.zeros_like(observed), where=expected > 1e-12
    )
    steps = np.hstack([ratio[:, :1] * start[:, :1], midpoints(ratio) * np.diff(start)])
    hazard = ratio * shape * start / edges
    return (
        np.append(0.0, edges),
        np.hstack([hazard[:, :1], hazard]),
        np.pad(np.cumsum(steps, axis=1), ((0, 0), (1, 0))),
    )


def _weibull_shape(events: FloatArray, at_risk: FloatArray, logs: FloatArray) -> FloatArray:
    """A column of means over the shapes, by their profile likelihood on cells with these edges."""
    steps = np.diff(np.exp(np.outer(_SHAPES, logs))).T
    profile = events @ np.log(steps)
    profile -= events.sum(axis=1, keepdims=True) * np.log(at_risk @ steps + 1e-300)
    return special.softmax(profile, axis=1) @ _SHAPES[:, np.newaxis]
