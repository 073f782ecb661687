"""The plug-in bandwidth of a kernel hazard: Zelinka's (2010) formula 4, estimated."""

import numpy as np
from scipy import linalg
from scipy.ndimage import gaussian_filter1d
from scipy.special import softmax

from recsurv._data.risk_sets import span_at_risk
from recsurv._data.sample import Sample
from recsurv._kernel.kernels import Kernel
from recsurv._product_limit.steps import ProductLimit
from recsurv._utils.typing import FloatArray

#: The error is judged where this many are at risk, and this proportion of the most that ever are.
#: Further out its integral diverges, and a narrower range would ignore more of the hazard's shape.
_MIN_AT_RISK, _MIN_PROPORTION_AT_RISK = 5, 0.05
#: More bins resolve sharper features, but the pilot's time grows as their cube.
_MIN_BINS, _MAX_BINS = 30, 250
_ORDER = 3  # of the differences that the pilot penalizes, so that curvature itself costs nothing
#: With no curvature in sight, an Epanechnikov kernel spans the range and no more.
_WIDEST = 0.5 / Kernel("epanechnikov").gaussian_equivalent


def optimal_bandwidth(variance: float, roughness: float, kernel: Kernel) -> float:
    """Formula 4. `variance` integrates hazard / at risk, and `roughness` the squared hazard''."""
    return float((variance * kernel.roughness / (kernel.deviation**4 * roughness)) ** 0.2)


def plugin_bandwidth(sample: Sample, fit: ProductLimit, step: float) -> float:
    """For a Gaussian kernel; 0 if all events share a time. `step` is that of rounded times."""
    counted = fit.hazard[0] > 0
    if counted.sum() < 2:
        return 0.0
    peak = fit.at_risk.max()
    low, high = span_at_risk(
        sample, min(max(_MIN_AT_RISK, _MIN_PROPORTION_AT_RISK * peak), peak / 2)
    )
    bins = int(np.clip(2 * np.sqrt(fit.events.sum()), _MIN_BINS, _MAX_BINS))
    width = (high - low) / bins
    if step and width:  # bins that hold unequal numbers of lattice points would look rough
        width = step * np.ceil(width / step - 1e-9)
        bins = int((high - low) / width + 1e-9)
    edges = low + width * np.arange(bins + 1)

    events = sample.take(sample.event)
    own_time = np.searchsorted(fit.times, events.time)
    cell = np.searchsorted(edges * (1 + 1e-9), events.time) * counted[own_time]
    inside, weight = (cell > 0) & (cell <= bins), events.count * events.weight
    if bins < _ORDER + 2 or not inside.any():
        return _WIDEST * (high - low or sample.time[-1] - low)
    variance = np.sum((weight * events.weight / fit.exposed[0, own_time] ** 2)[inside])

    # From here the range is the unit of time, in which high powers cannot overflow.
    length = edges[-1] - low
    exposure, squares = (_exposure(sample, edges, power) / length for power in (1, 2))
    rates = np.bincount(cell[inside] - 1, weight[inside], bins) / exposure
    roughness = _pilot_roughness(rates, exposure**2 / squares)
    return length * min(optimal_bandwidth(variance, roughness, Kernel("gaussian")), _WIDEST)


def _exposure(sample: Sample, edges: FloatArray, power: int) -> FloatArray:
    """The time at risk in each bin, under this power of the weights, and never quite 0."""
    weight, bins = sample.count * sample.weight**power, edges.size - 1

    def time_before(ends: FloatArray) -> FloatArray:
        ends = np.clip(ends, edges[0], edges[-1])
        cell = np.minimum(np.searchsorted(edges, ends, "right"), bins) - 1
        whole = weight.sum() - np.cumsum(np.bincount(cell, weight, bins))
        return whole * np.diff(edges) + np.bincount(cell, weight * (ends - edges[cell]), bins)

    exposure = time_before(sample.time) - time_before(sample.entry)
    return np.maximum(exposure, 1e-4 * exposure.max())


def _pilot_roughness(rates: FloatArray, exposure: FloatArray) -> float:
    """The integral of the squared second derivative of a Whittaker smooth of rates on [0, 1].

    Its logarithm is averaged over penalties by their restricted likelihood. Heaps are allowed to
    add noise beyond Poisson's, or they would be taken for curvature.
    """
    bins = rates.size
    events, exposed = gaussian_filter1d([rates * exposure, exposure], 0.06 * bins)
    level = np.maximum(events / exposed, np.average(rates, weights=exposure) / 4)
    noise = np.sqrt(level / exposure)

    # In this basis the scaled rates are independent, and a penalty shrinks each on its own.
    _, singular, basis = linalg.svd(np.diff(np.diag(noise), _ORDER, axis=0))
    stiffness, scores = np.append(singular**2, np.zeros(_ORDER)), basis @ (rates / noise)
    penalties = np.geomspace(0.01 / singular[0] ** 2, 100 / singular[-1] ** 2, 80)
    costs = np.outer(penalties, stiffness)
    kept, removed = 1 / (1 + costs), (costs / (1 + costs))[:, :-_ORDER]
    residual = removed @ scores[:-_ORDER] ** 2
    dispersion = np.maximum(residual / singular.size, 1)
    likelihood = (
        np.log(removed / dispersion[:, np.newaxis]).sum(axis=1) - residual / dispersion
    ) / 2

    curvature = np.diff((kept * scores) @ basis * noise, 2) * bins**2
    return float(np.exp(softmax(likelihood) @ np.log(np.mean(curvature**2, axis=1) + 1e-300)))
