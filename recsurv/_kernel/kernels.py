"""Kernels on their textbook scales, their sums over weighted points, and knots for the sums."""

from dataclasses import dataclass
from functools import cache
from typing import NamedTuple, Protocol

import numpy as np
from numpy.polynomial import Polynomial
from scipy import special

from recsurv._utils.arrays import run_starts
from recsurv._utils.state import stored_as
from recsurv._utils.typing import FloatArray

MAX_KNOTS = 2_000_000
_KNOTS_PER_DEVIATION = 8  # more would interpolate more precisely, but slow every bootstrap
_MIN_KNOTS = 64
_BLOCK = 64  # points evaluated together
_SUM_EXACTLY_UPTO = 5_000  # atoms; past this, binning is faster and moves a sum by under 1e-4


class _Shape(NamedTuple):
    power: int | None  #: K is proportional to (1 - u^2)^power on [-1, 1]; None for the Gaussian
    bins: int  #: bins per bandwidth at which binning moves a sum by under 1e-4 of its peak


KERNELS = {
    "gaussian": _Shape(None, 64),
    "epanechnikov": _Shape(1, 512),
    "biweight": _Shape(2, 256),
    "box": _Shape(0, 16384),
}
_GAUSSIAN_REACH = 8.0  # the density there is 1e-14 of its peak


class Smoother(Protocol):
    """What a kernel sum needs of its kernel."""

    @property
    def reach(self) -> float: ...
    @property
    def bins(self) -> int: ...
    @property
    def deviation(self) -> float: ...
    def pdf(self, u: FloatArray) -> FloatArray: ...


@cache
def _polynomial(power: int) -> Polynomial:
    return Polynomial([1, 0, -1]) ** power / special.beta(0.5, power + 1)


@stored_as("kernel")
@dataclass(frozen=True)
class Kernel:
    """A symmetric density: the standard normal, or a polynomial on [-1, 1]."""

    name: str

    @property
    def _power(self) -> int | None:
        return KERNELS[self.name].power

    @property
    def bins(self) -> int:
        return KERNELS[self.name].bins

    @property
    def reach(self) -> float:
        """Beyond this the kernel is zero, or as good as zero."""
        return _GAUSSIAN_REACH if self._power is None else 1.0

    @property
    def deviation(self) -> float:
        return 1.0 if self._power is None else (2 * self._power + 3) ** -0.5

    @property
    def roughness(self) -> float:
        """The integral of K squared."""
        if self._power is None:
            return 0.5 / np.sqrt(np.pi)
        return 2 * float((_polynomial(self._power) ** 2).integ()(1))

    @property
    def gaussian_equivalent(self) -> float:
        """The bandwidth that smooths as much as a Gaussian kernel of bandwidth 1."""
        return (self.roughness / self.deviation**4 / Kernel("gaussian").roughness) ** 0.2

    def pdf(self, u: FloatArray) -> FloatArray:
        if self._power is None:
            return np.exp(-0.5 * u * u) / np.sqrt(2 * np.pi)
        # The margin keeps a point exactly one bandwidth away inside the box in any unit.
        inside = np.abs(u) <= 1 + 1e-12
        return inside * np.maximum(1 - u * u, 0) ** self._power * _polynomial(self._power).coef[0]

    def moment(self, order: int, upto: FloatArray) -> FloatArray:
        """The integral of u^order K(u) from 0 to each limit, which keeps its digits near 0."""
        if self._power is not None:
            integrand = Polynomial.basis(order) * _polynomial(self._power)
            return integrand.integ()(np.clip(upto, -1, 1))
        u, shape = np.clip(upto, -40, 40), (order + 1) / 2
        half = 2 ** (order / 2 - 1) * special.gamma(shape) / np.sqrt(np.pi)
        return np.sign(u) ** (order + 1) * half * special.gammainc(shape, u * u / 2)

    def cdf(self, u: FloatArray) -> FloatArray:
        if self._power is None:
            return special.ndtr(u)
        return _polynomial(self._power).integ(lbnd=-1)(np.clip(u, -1, 1))

    def characteristic(self, t: FloatArray) -> FloatArray:
        """The Fourier transform of the kernel."""
        if self._power is None:
            return np.exp(-0.5 * t * t)
        t = np.maximum(np.abs(t), 1e-8)
        scale = special.factorial2(2 * self._power + 1)
        return scale * special.spherical_jn(self._power, t) / t**self._power


def linear_binning(
    atoms: FloatArray, mass: FloatArray, bandwidth: float, kernel: Smoother
) -> tuple[FloatArray, FloatArray]:
    """Replace very many sorted atoms by fewer, sharing each between its two nearest bin edges.

    Only occupied bins are kept, so an outlier costs two atoms and no resolution.
    """
    if atoms.size <= _SUM_EXACTLY_UPTO:
        return atoms, mass
    step = bandwidth / kernel.bins
    position = (atoms - atoms[0]) / step
    left = np.floor(position)
    starts = run_starts(left)
    occupied = left[starts]
    edges = np.union1d(occupied, occupied + 1)
    if 2 * edges.size > atoms.size:
        return atoms, mass
    column = np.repeat(np.searchsorted(edges, occupied), np.diff(starts, append=atoms.size))
    proportion = position - left
    binned = [
        np.bincount(column, row - right, edges.size) + np.bincount(column + 1, right, edges.size)
        for row, right in zip(mass, mass * proportion, strict=True)
    ]
    return atoms[0] + edges * step, np.array(binned)


def kernel_sums(
    points: FloatArray,
    atoms: FloatArray,
    mass: FloatArray,
    bandwidth: float,
    kernel: Smoother,
    orders: int = 1,
) -> FloatArray:
    """Sum mass * u^k K(u) / h with u = (point - atom) / h, for each k below `orders`.

    The atoms are sorted, and `mass` has one row per resample. The result is indexed by k,
    resample and point.
    """
    sums = np.zeros((orders, mass.shape[0], points.size))
    order, reach = np.argsort(points), kernel.reach * bandwidth * (1 + 1e-9)
    for start in range(0, points.size, _BLOCK):
        block = order[start : start + _BLOCK]
        near = slice(*np.searchsorted(atoms, points[block[[0, -1]]] + [-reach, reach]))
        u = (points[block] - atoms[near, np.newaxis]) / bandwidth
        values = kernel.pdf(u)
        for k in range(orders):
            sums[k][:, block] = mass[:, near] @ (values * u if k else values)
    return sums / bandwidth


def place_knots(
    atoms: FloatArray,
    start: float,
    stop: float,
    bandwidth: float,
    kernel: Smoother,
    *,
    coarse: bool = False,
) -> FloatArray:
    """Even knots from `start` to `stop`, less the stretches that no atom's kernel reaches."""
    spacing = bandwidth * kernel.deviation / _KNOTS_PER_DEVIATION * (1 + coarse)
    cells = max(np.ceil((stop - start) / spacing - 1e-6), _MIN_KNOTS)
    spacing = (stop - start) / cells
    margin = np.ceil(kernel.reach * bandwidth / spacing - 1e-6) + 2

    centers = np.floor((np.concatenate([[start], atoms, [stop]]) - start) / spacing + 1e-6)
    centers = np.clip(centers, 0, cells)
    breaks = np.flatnonzero(np.diff(centers) > 2 * margin)
    first = np.maximum(centers[np.concatenate([[0], breaks + 1])] - margin, 0)
    last = np.minimum(centers[np.concatenate([breaks, [-1]])] + margin, cells)
    if np.sum(last - first + 1) > MAX_KNOTS or stop > 1e14 * spacing:
        raise ValueError(
            f"A bandwidth of {bandwidth:g} is too small for times that reach {stop:g}: the curve "
            f"cannot be held on {MAX_KNOTS:,} knots. Check the unit of `bandwidth`, and look for "
            "huge times."
        )
    steps = np.concatenate([np.arange(a, b + 1) for a, b in zip(first, last, strict=True)])
    return np.where(steps == cells, stop, start + steps * spacing)
