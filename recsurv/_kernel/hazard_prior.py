"""A cubic spline for the log hazard in log time, and a prior on the slope of that curve.

Time is x = log(t / m), with m the median recurrence time. The slope at x is

    (k - 1) expit(-x) + r a(x) W(x).

So the hazard begins as that of a Weibull distribution of shape k, and levels off. W is a Gaussian
process, which lets the data bend it anywhere. Its amplitude a(x) fades at very short times, of
which a cross-section holds too few to show a bend. The constants were set on
`benchmarks/accuracy.py --seed 1`, and on steep and nearly equal lifetimes.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg, special
from scipy.interpolate import BSpline

from recsurv._utils.newton import Penalty
from recsurv._utils.typing import FloatArray


class _Component(NamedTuple):
    shape: float  #: the mean of k
    deviation: float  #: of k
    roughness: float
    odds: float = 1.0
    length: float = 0.5  #: at d times this distance, W has Matern's correlation (1 + d) exp(-d)
    levels_off: bool = True  #: if not, the mean slope is k - 1 throughout


#: Nine components serve most lifetimes; lower shapes there would allow for more brief ones, which
#: lowers the curve and widens its intervals. The other three count only if the data plainly call
#: for them. Each one's search starts from the one before.
_COMPONENTS = (
    _Component(0.4, 0.2, 0.25, 0.02, levels_off=False),  # a hazard that falls steeply throughout
    _Component(1.0, 0.01, 0.01, 0.1),  # a constant hazard
    *(_Component(k, k / 4, r) for r in (0.7, 2.0, 6.0) for k in (0.65, 1.3, 2.6)),
    _Component(15.0, 5.0, 20.0, 0.1, 0.07, levels_off=False),  # lifetimes that are nearly equal
)
#: The amplitude is halfway down at this x, and fades to this. More of it at short times finds a
#: group of brief lifetimes sooner, but widens every interval.
_FADES_AT, _FADES_TO = -3.5, 0.1
_LEVEL_DEVIATION = 3.0  # of the log hazard at m, which leaves it all but free

#: Knots are even in asinh((x - center) / width). They are closest at twice the median, since equal
#: lifetimes would all end there.
_CENTER, _WIDTH, _KNOT_SPACING = np.log(2), 0.3, 0.21
_CELLS_PER_KNOT = 4
_SHORTEST = 1e-7  # medians; below this the hazard is level


@dataclass(frozen=True)
class HazardPrior:
    """The hazard is per median, so its coefficients are the same in every unit of time."""

    origin: float  #: where the lifetimes begin
    median: float  #: of their recurrence times, counted from there
    end: float  #: no lifetime is longer
    size: float  #: of the sample; a large one gets more knots

    @property
    def _offset(self) -> float:
        """Only at onset can the hazard have a pole, so the scale is nearly linear anywhere else."""
        return float(np.clip(self.origin, _SHORTEST * self.median, self.median))

    @property
    def _spacing(self) -> float:
        return _KNOT_SPACING * float(np.clip(self.size / 2000, 1, 1000)) ** -0.1

    def log_time(self, times: FloatArray) -> FloatArray:
        return np.log((times - self.origin + self._offset) / self.median)

    def _place(self, times: FloatArray) -> FloatArray:
        """The scale on which the knots are the whole numbers."""
        return np.arcsinh((self.log_time(times) - _CENTER) / _WIDTH) / self._spacing

    def _log_time_at(self, places: FloatArray) -> FloatArray:
        return _CENTER + _WIDTH * np.sinh(places * self._spacing)

    def edges(self, last: float) -> FloatArray:
        """Cells that resolve the spline from the origin to the end. One edge is at `last`."""
        bounds = self._place(np.array([self.origin, last, self.end]))
        seen, later = np.maximum(np.ceil(_CELLS_PER_KNOT * np.diff(bounds) - 1e-6), 4).astype(int)
        places = np.interp(np.arange(seen + later + 1), [0, seen, seen + later], bounds)
        edges = self.median * np.exp(self._log_time_at(places))
        edges += self.origin - self._offset
        edges[[0, seen]] = self.origin, last
        return edges

    @cached_property
    def _knots(self) -> FloatArray:
        first, last = self._place(np.array([self.origin, self.end]))
        places = np.arange(np.floor(first + 1e-6), np.ceil(last) + 1)
        return np.pad(self._log_time_at(places), 3, mode="edge")

    def basis(self, times: FloatArray) -> FloatArray:
        """Times by B-splines."""
        return BSpline.design_matrix(self.log_time(times), self._knots, 3, True).toarray()

    @cached_property
    def centers(self) -> FloatArray:
        """The x at which each coefficient has most effect, which is its Greville abscissa."""
        return np.convolve(self._knots, np.ones(3) / 3, "valid")[1:-1]

    def components(self) -> Iterator[tuple[Penalty, float]]:
        """The prior is a mixture of these normal ones on the coefficients, with these odds."""
        x = self.centers
        slopes = np.diff(np.eye(x.size), axis=0) / np.diff(x)[:, np.newaxis]
        level = np.eye(x.size)[np.argmin(np.abs(x))] / _LEVEL_DEVIATION
        at = (x[1:] + x[:-1]) / 2
        early = special.expit(-at)
        amplitude = _FADES_TO + (1 - _FADES_TO) * special.expit(at - _FADES_AT)
        for shape, deviation, roughness, odds, length, levels_off in _COMPONENTS:
            # Where the slope does not level off, its early and late values vary apart.
            free = np.array([early] if levels_off else [early, 1 - early])
            distance = np.abs(at[:, np.newaxis] - at) / length
            process = np.outer(amplitude, amplitude) * (1 + distance) * np.exp(-distance)
            covariance = deviation**2 * free.T @ free + roughness**2 * process
            factor = np.linalg.cholesky(covariance)
            trend = (shape - 1) * free.sum(axis=0)
            white = linalg.solve_triangular(factor, np.c_[slopes, trend], lower=True)
            yield Penalty(np.vstack([white[:, :-1], level]), np.append(white[:, -1], 0)), odds
