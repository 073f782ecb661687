"""Bandwidth rules for a density and a hazard. Each scales with the unit, and counts subjects."""

import numpy as np
from scipy import linalg
from scipy.fft import dct
from scipy.ndimage import gaussian_filter1d
from scipy.special import softmax

from recsurv._kernel.kernels import Kernel
from recsurv._product_limit.steps import Jumps, ProductLimit
from recsurv._sample.sample import Sample, span_at_risk
from recsurv._utils.arrays import weighted_deviation
from recsurv._utils.typing import FloatArray

RULES = ("auto", "cv", "devroye", "plugin", "scott", "silverman")
_DEVROYE = (15 * np.e * np.sqrt(2 * np.pi) / 8) ** 0.2
_PLUGIN_BINS, _MAX_NARROWINGS = 4096, 50
#: The normal density of the first stage may be this many times as wide as the result implies. At 1
#: the rule follows the noise of the first steps. It was set on `benchmarks/accuracy.py --seed 1`.
_REFERENCE_SLACK = 2.0

#: The error is judged where this many are at risk, and this proportion of the most that ever are.
#: Further out its integral diverges, and a narrower range would ignore more of the hazard's shape.
_MIN_AT_RISK, _MIN_PROPORTION_AT_RISK = 5, 0.05
#: More bins resolve sharper features, but the pilot's time grows as their cube.
_MIN_BINS, _MAX_BINS = 30, 250
_ORDER = 3  # of the differences that the pilot penalizes, so that curvature itself costs nothing
#: With no curvature in sight, an Epanechnikov kernel spans the range and no more.
_WIDEST = 0.5 / Kernel("epanechnikov").gaussian_equivalent


def devroye(sample: Sample) -> float:
    """Zhang, Asgharian and Wolfson's rule, on all observed times and alike for every kernel."""
    size = sample.independent_size
    return _DEVROYE * weighted_deviation(sample.time, sample.mass, size) * size**-0.2


def silverman(jumps: Jumps) -> float:
    return 0.9 * jumps.spread * jumps.effective_size**-0.2


def scott(jumps: Jumps) -> float:
    return 1.06 * jumps.spread * jumps.effective_size**-0.2


def plugin(jumps: Jumps, *, solve: bool = False) -> float:
    """The two-stage direct plug-in rule, with reflection; or the rule that `solve`s its equation.

    A cosine series reflects the data at both ends, so that a density which starts high is not
    taken for a sharply curved one. Where it starts low, reflection changes nothing.

    The first stage takes the density to be normal, and far-apart modes make that far too wide. So,
    like Sheather and Jones (1991), one can ask that the pilots agree with the result: the normal
    density is narrowed until it is near one that would call for the bandwidth that it leads to.
    """
    spread, n = jumps.spread, jumps.effective_size
    if spread == 0:
        return 0.0
    lower, upper = jumps.quantile(np.array([0.25, 0.75]))
    low = max(jumps.times[0] - spread / 100, lower - 20 * spread)
    length = min(jumps.times[-1] + spread / 100, upper + 20 * spread) - low
    position = np.floor((jumps.times - low) / length * _PLUGIN_BINS + 1e-6)
    inside = (position >= 0) & (position < _PLUGIN_BINS)
    binned = np.bincount(position[inside].astype(int), jumps.mass[inside], _PLUGIN_BINS)
    power = (dct(binned / jumps.mass.sum())[1:] / 2) ** 2
    length /= spread  # work in units of the spread, where high powers cannot overflow
    frequency = np.pi * np.arange(1, _PLUGIN_BINS) / length

    def roughness(derivative: int, pilot: float) -> float:
        damping = np.exp(-0.5 * (frequency * pilot) ** 2)
        return max(2 / length * np.sum(frequency ** (2 * derivative) * power * damping), 1e-12)

    root = np.sqrt(2 * np.pi)
    scale, normal_reference = 1.0, (4 / 3 / n) ** 0.2
    for _ in range(_MAX_NARROWINGS if solve else 1):
        third = roughness(3, scale * (30 / (root * 105 / (32 * np.sqrt(np.pi)) * n)) ** (1 / 9))
        second = roughness(2, (6 / (root * third * n)) ** (1 / 7))
        # No density of this spread calls for much more than the oversmoothing bound of 1.144.
        bandwidth = n**-0.2 * min((0.5 / np.sqrt(np.pi) / second) ** 0.2, 1.5)
        if (narrower := _REFERENCE_SLACK * bandwidth / normal_reference) > 0.99 * scale:
            break
        scale = narrower
    return spread * bandwidth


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
    roughness = _pilot_roughness(rates, exposure**2 / squares / sample.design_effect)
    variance *= sample.design_effect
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
