"""Bandwidth rules. Each scales with the unit of time, and counts subjects, not rows."""

import numpy as np
from scipy.fft import dct

from recsurv._data.sample import Sample
from recsurv._product_limit.steps import Jumps
from recsurv._utils.arrays import weighted_deviation

RULES = ("auto", "cv", "devroye", "plugin", "scott", "silverman")
_DEVROYE = (15 * np.e * np.sqrt(2 * np.pi) / 8) ** 0.2
_PLUGIN_BINS = 4096
#: The factor of `recurrence_rule`. A larger one lowers the variance of g(0), but adds bias where
#: the curve is steep. It was set on `benchmarks/accuracy.py`.
_RECURRENCE_FACTOR = 2


def devroye(sample: Sample) -> float:
    """Zhang, Asgharian and Wolfson's rule, on all observed times and alike for every kernel."""
    size = sample.effective_size
    return _DEVROYE * weighted_deviation(sample.time, sample.mass, size) * size**-0.2


def silverman(jumps: Jumps) -> float:
    return 0.9 * jumps.spread * jumps.effective_size**-0.2


def scott(jumps: Jumps) -> float:
    return 1.06 * jumps.spread * jumps.effective_size**-0.2


def plugin(jumps: Jumps) -> float:
    """The two-stage direct plug-in rule, with reflection.

    A cosine series reflects the data at both ends, so that a density which starts high is not
    taken for a sharply curved one. Where it starts low, reflection changes nothing.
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
    third = roughness(3, (30 / (root * 105 / (32 * np.sqrt(np.pi)) * n)) ** (1 / 9))
    second = roughness(2, (6 / (root * third * n)) ** (1 / 7))
    # No density of this spread calls for much more than the oversmoothing bound of 1.144.
    return spread * n**-0.2 * min((0.5 / np.sqrt(np.pi) / second) ** 0.2, 1.5)


def recurrence_rule(jumps: Jumps, size: float, last_time: float) -> float:
    """The bandwidth of the local log-linear fit to recurrence times.

    The whole curve is divided by the density at 0, so the scale comes from the short times: the
    geometric mean of the lower quartile and the median. Where follow-up ends before a quantile,
    an exponential curve through its last point stands in.
    """
    seen = min(float(jumps.mass.sum()), 1.0)

    def quantile(p: float) -> float:
        if p >= seen:
            return last_time * np.log1p(-p) / np.log1p(-seen)
        return float(jumps.quantile(p / seen))

    scale = np.sqrt(quantile(0.25) * quantile(0.5)) or quantile(0.5) or jumps.deviation
    return float(_RECURRENCE_FACTOR * scale * size**-0.2)
