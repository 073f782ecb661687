"""The deconvolution kernel of McVittie (2017, section 4.2).

It is the inverse Fourier transform of phi_K(t) / phi_error(t / h). The kernel is tabulated once,
centered on the error's median, and summed over the data themselves: they are never moved to a
grid, which is what skews a direct FFT estimate.
"""

from dataclasses import dataclass

import numpy as np
from scipy import fft

from recsurv._kernel.deconvolution.grid_integrator import ErrorQuantiles
from recsurv._kernel.kernels import Kernel
from recsurv._utils.state import stored_as
from recsurv._utils.typing import Distribution, FloatArray

_TABLE_POINTS = 2**14
#: The most that any frequency's noise may be amplified. More would admit smaller bandwidths, whose
#: estimates are mostly noise.
_MAX_GAIN = 1e4
#: In bandwidths. Past this, the table has under three points across the kernel.
_MAX_ERROR_WIDTH = 200


@stored_as("tabulated_kernel")
@dataclass(frozen=True)
class TabulatedKernel:
    """A signed kernel, given at even points across [-reach, reach]."""

    values: FloatArray
    reach: float
    deviation: float
    bins: int

    def pdf(self, u: FloatArray) -> FloatArray:
        """The parabola through the three nearest points."""
        last = self.values.size - 1
        position = np.clip((u / self.reach + 1) * (last / 2), 1, last - 1)
        nearest = np.rint(position).astype(int)
        before, at, after = (self.values[nearest + k] for k in (-1, 0, 1))
        x = position - nearest
        return (at + x * (after - before + x * (after - 2 * at + before)) / 2) * (
            abs(u) < self.reach
        )


def error_characteristic(
    error: Distribution, quantiles: ErrorQuantiles, t: FloatArray
) -> np.ndarray:
    """The characteristic function of the error less its median."""
    name, median = error.dist.name, quantiles.quantile(0.5)
    if name == "norm":
        return np.exp(-0.5 * (t * error.std()) ** 2)
    if name == "laplace":
        return 1 / (1 + error.var() * t**2 / 2)
    if name in ("expon", "gamma", "erlang", "chi2"):
        low = error.support()[0]
        scale = error.var() / (error.mean() - low)
        return np.exp(1j * t * (low - median)) * (1 - 1j * scale * t) ** -(error.var() / scale**2)
    if name == "uniform":
        return np.sinc(t * np.ptp(error.support()) / (2 * np.pi))
    widths = np.diff(quantiles.points)
    middles, mass = quantiles.points[:-1] + widths / 2 - median, np.diff(quantiles.levels)
    blocks = np.array_split(t[:, np.newaxis], t.size // 1024 + 1)
    pieces = (np.exp(1j * s * middles) * np.sinc(s * widths / (2 * np.pi)) for s in blocks)
    return np.concatenate([piece @ mass for piece in pieces])


def deconvolution_kernel(
    kernel: Kernel, bandwidth: float, error: Distribution, quantiles: ErrorQuantiles, size: float
) -> tuple[TabulatedKernel, bool]:
    """Tabulate the kernel, and say whether it exists. If not, the division has a ridge."""
    error_width = (quantiles.quantile(0.9) - quantiles.quantile(0.1)) / bandwidth
    if error_width > _MAX_ERROR_WIDTH:
        raise ValueError(
            f"A bandwidth of {bandwidth:g} is too small for the Fourier method, whose limit is "
            f"{bandwidth * error_width / _MAX_ERROR_WIDTH:.3g}: 1/{_MAX_ERROR_WIDTH} of the range "
            "between the error's 10% and 90% points. Check the unit of `bandwidth`."
        )
    half_length = 32 * max(kernel.deviation, error_width / 2)
    step = 2 * half_length / _TABLE_POINTS
    t = 2 * np.pi * fft.rfftfreq(_TABLE_POINTS, step)
    smoothing = kernel.characteristic(t)
    live = np.abs(smoothing) > 1e-250
    phi = error_characteristic(error, quantiles, t[live] / bandwidth)
    # A compact kernel's corners would ring; this rounds them over a few points of the table.
    taper = 1.0 if kernel.name == "gaussian" else np.exp(-0.5 * (1.5 * step * t) ** 2)

    def transform(inverse: np.ndarray) -> tuple[FloatArray, bool]:
        ratio = np.zeros(t.size, dtype=complex)
        ratio[live] = smoothing[live] * inverse
        values = fft.fftshift(fft.irfft(np.conj(ratio * taper), _TABLE_POINTS)) / step
        gain, eighth = np.abs(ratio[live]), _TABLE_POINTS // 8
        dies_away = (
            np.abs(np.roll(values, eighth)[: 2 * eighth]).max() < 1e-3 * np.abs(values).max()
        )
        bounded = gain.max() < _MAX_GAIN and gain[3 * gain.size // 4 :].max() < 0.1
        return values[1:], bool(bounded and dies_away)

    with np.errstate(all="ignore"):
        values, exists = transform(1 / phi)
    if not exists:
        # 1 / phi, tapered where |phi| is below the sampling noise of an empirical one.
        values, _ = transform(np.conj(phi) / np.maximum(np.abs(phi) ** 2, 1 / max(size, 4)))
    center = values.size // 2
    felt = np.flatnonzero(np.abs(values) > 1e-10 * np.abs(values).max())
    half = int(min(np.abs(felt - center).max() + 2, center))
    values = values[center - half : center + half + 1]
    return TabulatedKernel(values, half * step, kernel.deviation / 2, 2 * kernel.bins), exists


def reference_bandwidth(
    error: Distribution, quantiles: ErrorQuantiles, spread: float, size: float
) -> float:
    """The Gaussian bandwidth with the least integrated squared error for normal lifetimes.

    `spread` is that of the reported times. The error's part is taken out of it.
    """
    lifetime_variance = max(spread**2 - quantiles.spread**2, spread**2 / 4)
    plain = 1.06 * np.sqrt(lifetime_variance) * size**-0.2
    candidates = np.geomspace(plain, 3 * (plain + quantiles.spread), 60)[:, np.newaxis]
    t = np.linspace(0, 10 / plain, 1000)
    smoothing = np.exp(-0.5 * (candidates * t) ** 2)
    gain = smoothing / np.maximum(np.abs(error_characteristic(error, quantiles, t)), 1e-100)
    bias = (1 - smoothing) ** 2 * np.exp(-lifetime_variance * t**2)
    return float(candidates[np.argmin((bias + gain**2 / size).sum(axis=1)), 0])
