"""A kernel density estimate as a formula, with the textbook corrections at its edges."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.integrate import simpson

from recsurv._kernel.kernels import Kernel, Smoother, kernel_sums, linear_binning
from recsurv._utils.state import stored_as
from recsurv._utils.typing import FloatArray

TEXTBOOK_BOUNDARIES = ("reflect", "transform", "linear", "none")
BOUNDARIES = ("auto", *TEXTBOOK_BOUNDARIES)

# The endpoint kernel 12 (1 + u) (1/2 + u) on [-1, 0]: its second moment, and its roughness.
_ENDPOINT_MOMENT, _ENDPOINT_ROUGHNESS = -1 / 10, 24 / 5


@stored_as("kernel_smooth")
@dataclass(frozen=True)
class KernelSmooth:
    """Kernel smooths of weighted atoms, one per row of `mass`, to be evaluated anywhere."""

    atoms: FloatArray
    mass: FloatArray
    bandwidth: float
    kernel: Smoother
    #: If given, each atom has an image across this point, moved by `log_slope` and `cubic`.
    mirror: float | None = None
    log_slope: FloatArray | None = None
    cubic: float = 1.0
    #: Edges at which Jones's linear kernel applies, in its positive form if `positive`.
    lower: float = -np.inf
    upper: float = np.inf
    positive: bool = False
    #: The proportion by which each smooth is raised at the lower and at the upper edge.
    lift: FloatArray | None = None

    def scaled(self, factors: FloatArray) -> "KernelSmooth":
        return replace(self, mass=self.mass * factors[:, np.newaxis])

    def __call__(self, points: FloatArray) -> FloatArray:
        corrected = np.isfinite(self.lower) or np.isfinite(self.upper)
        sums = self._sums(points, orders=2 if corrected else 1)
        return self._corrected(points, sums) if corrected else sums[0]

    def _corrected(self, points: FloatArray, sums: FloatArray) -> FloatArray:
        assert isinstance(self.kernel, Kernel)
        ends = (points - self.lower) / self.bandwidth, (points - self.upper) / self.bandwidth
        a0, a1, a2 = (
            self.kernel.moment(k, ends[0]) - self.kernel.moment(k, ends[1]) for k in range(3)
        )
        linear = (a2 * sums[0] - a1 * sums[1]) / (a0 * a2 - a1**2)
        if not self.positive:
            return linear
        # Jones and Foster: the same bias to first order, but never negative.
        plain = sums[0] / a0
        ratio = np.divide(linear, plain, out=np.ones_like(plain), where=plain > 0)
        density = plain * np.exp(np.minimum(ratio - 1, 10))
        if self.lift is not None:
            for edge, lift in zip((self.lower, self.upper), self.lift, strict=True):
                density *= 1 + np.outer(lift, self._nearness(points - edge))
        return density

    def _nearness(self, distance: FloatArray) -> FloatArray:
        """A smooth weight that is 1 at an edge, and 0 from five kernel deviations on."""
        return (
            np.maximum(1 - (distance / (5 * self.bandwidth * self.kernel.deviation)) ** 2, 0) ** 2
        )

    def balanced(self) -> "KernelSmooth":
        """Take whatever mass the correction at an edge adds back out near that edge.

        A boundary kernel gives an atom at the edge several times its mass. Left to an overall
        rescaling, one early jump would shift the whole survival curve.
        """
        assert isinstance(self.kernel, Kernel)
        depth = min(8 * self.bandwidth * self.kernel.deviation, self.upper - self.lower)
        inward = np.linspace(0, depth, 129)
        lift = np.zeros((2, len(self.mass)))
        for k, (edge, sign) in enumerate([(self.lower, 1), (self.upper, -1)]):
            if np.isfinite(edge):
                points = edge + sign * inward
                sums = self._sums(points, orders=2)
                density = self._corrected(points, sums)
                own_half = inward <= (self.upper - self.lower) / 2
                added = simpson((density - sums[0]) * own_half, x=inward)
                spilt = self.mass @ self.kernel.cdf(sign * (edge - self.atoms) / self.bandwidth)
                nearby = simpson(density * self._nearness(inward), x=inward)
                np.divide(spilt - added, nearby, out=lift[k], where=nearby > 1e-9)
        return replace(self, lift=np.clip(lift, -0.95, 10))

    def _sums(self, points: FloatArray, orders: int) -> FloatArray:
        def add(atoms: FloatArray, mass: FloatArray) -> FloatArray:
            return kernel_sums(points, atoms, mass, self.bandwidth, self.kernel, orders)

        sums = add(self.atoms, self.mass)
        if self.mirror is None:
            return sums
        y, mass = self.atoms[::-1] - self.mirror, self.mass[:, ::-1]
        if self.log_slope is None:
            return sums + add(self.mirror - y, mass)
        for row, d in enumerate(self.log_slope):
            images = self.mirror - (y + d * y**2 + self.cubic * d**2 * y**3)
            sums[:, [row]] += add(images, mass[[row]])
        return sums


def corrected_smooth(
    atoms: FloatArray,
    mass: FloatArray,
    bandwidth: float,
    kernel: Kernel,
    boundary: str,
    *,
    origin: float = 0.0,
    upper: float = np.inf,
    size: float = 1.0,
    slope: FloatArray | float | None = None,
    cubic: float = 1.0,
) -> KernelSmooth:
    """Smooth with the named correction at `origin`, and a linear one at a finite `upper`.

    The transform uses the known `slope` of the log density at the origin, or else estimates it
    from a sample of this `size`.
    """
    smooth = KernelSmooth(
        *linear_binning(atoms, mass, bandwidth, kernel), bandwidth, kernel, upper=upper
    )
    if boundary == "auto":
        return replace(smooth, lower=origin, positive=True).balanced()
    if boundary == "linear":
        return replace(smooth, lower=origin)
    if boundary == "reflect":
        return replace(smooth, mirror=origin)
    if boundary == "transform":
        if slope is None:
            log_slope = log_slope_at_origin(atoms - origin, mass, bandwidth, kernel, size)
        else:
            log_slope = np.full(mass.shape[0], slope, dtype=float)
        return replace(smooth, mirror=origin, log_slope=log_slope, cubic=cubic)
    return smooth


def log_slope_at_origin(
    atoms: FloatArray, mass: FloatArray, bandwidth: float, kernel: Kernel, size: float
) -> FloatArray:
    """Zhang, Karunamuni and Jones's estimate of g'(0) / g(0), from g at h and at 0."""
    at_bandwidth = kernel_sums(np.array([bandwidth]), atoms, mass, bandwidth, kernel)[0, :, 0]
    ratio = kernel.deviation**4 * _ENDPOINT_ROUGHNESS / (_ENDPOINT_MOMENT**2 * kernel.roughness)
    width = bandwidth * ratio**0.2
    u = -np.minimum(atoms / width, 1)
    at_zero = mass @ (12 * (1 + u) * (0.5 + u)) / width
    # The endpoint kernel can give a negative density. The floor has the unit of one.
    floor = 1 / (size**2 * bandwidth)
    return np.log(np.maximum(at_bandwidth, floor) / np.maximum(at_zero, floor)) / bandwidth
