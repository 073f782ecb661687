"""The components of the kernel mixture that deconvolution fits."""

from dataclasses import dataclass

import numpy as np

from recsurv._kernel.kernels import Kernel
from recsurv._utils.state import stored_as
from recsurv._utils.typing import FloatArray

MAX_COMPONENTS = 3_000
_CENTERS_PER_DEVIATION = 3  # more would place modes more finely, but slow the solver


@stored_as("kernel_basis")
@dataclass(frozen=True)
class KernelBasis:
    """Kernels from `origin` to `last`, each a density on the times after `origin`.

    A kernel at `anchor`, where lifetimes begin, has the stated bandwidth. Further off, where
    data are thinner, kernels widen: to 1.4 times that at three times the `spread`. Each has
    its mirror image subtracted, so that it is 0 at the origin; two more, cut off at the origin,
    let the density start above 0. If `open_ended`, a last component outlives all the data.
    """

    kernel: Kernel
    bandwidth: float
    origin: float
    anchor: float
    spread: float
    last: float
    open_ended: bool

    @property
    def _deviation(self) -> float:
        return self.bandwidth * self.kernel.deviation

    @property
    def _stretch(self) -> float:
        return max(3 * self.spread, 4 * self._deviation)

    def _widths(self, centers: FloatArray) -> FloatArray:
        return self.bandwidth * np.hypot(1, (centers - self.anchor) / self._stretch)

    def _spaced(self, stop: float, per_deviation: float) -> FloatArray:
        """Points from the origin to `stop`, so many to each local standard deviation."""
        ends = np.arcsinh((np.array([self.origin, stop]) - self.anchor) / self._stretch)
        deviations = (ends[1] - ends[0]) * self._stretch / self._deviation
        if deviations * _CENTERS_PER_DEVIATION > MAX_COMPONENTS:
            raise ValueError(
                f"A bandwidth of {self.bandwidth:g} is too small for times that reach "
                f"{self.last:g}: it needs over {MAX_COMPONENTS:,} kernels. Check its unit."
            )
        cells = max(int(np.ceil(deviations * per_deviation - 1e-6)), int(4 * per_deviation))
        points = self.anchor + self._stretch * np.sinh(np.linspace(ends[0], ends[1], cells + 1))
        points[[0, -1]] = self.origin, stop
        return points

    def nodes(self, per_deviation: float, stop: float | None = None) -> FloatArray:
        """Points that resolve every component, by default to where the last has died away."""
        if stop is None:
            widest = self._widths(np.array([self.origin, self.last])).max()
            stop = self.last + min(self.kernel.reach, 7) * float(widest) * 1.05
        return self._spaced(stop, per_deviation)

    def tabulate(self, times: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The density and survival of each component (columns) at each time (rows)."""
        inner = self._spaced(self.last, _CENTERS_PER_DEVIATION)[1:]
        width = self._widths(np.concatenate([[self.origin] * 2, inner]))
        center = np.concatenate([[-width[0] * self.kernel.deviation / 2, 0], inner - self.origin])
        mirrored = center > 0

        x = np.concatenate([[0.0], times - self.origin])[:, np.newaxis]
        direct, image = (center - x) / width, (-center - x) / width
        density = (self.kernel.pdf(direct) - mirrored * self.kernel.pdf(image)) / width
        survival = self.kernel.cdf(direct) - mirrored * self.kernel.cdf(image)
        density, survival = (np.maximum(v[1:], 0) / survival[0] for v in (density, survival))
        if self.open_ended:
            density = np.column_stack([density, np.zeros(times.size)])
            survival = np.column_stack([survival, np.ones(times.size)])
        return density, survival
