"""Fitted lifetime distributions: evaluate, invert, integrate."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.special import exprel

from recsurv._state import stored_as
from recsurv._typing import FloatArray
from recsurv.numerics.boundary import KernelSmooth
from recsurv.numerics.sample import sums_from
from recsurv.numerics.smoothing import make_decreasing, trapezoid_weights

TAILS = ("gill", "efron", "exponential")
CURVES = ("survival", "density", "hazard", "cumulative_hazard")
_QUANTILE_TOLERANCE = 1e-12


@stored_as("grid_curves")
@dataclass(frozen=True)
class GridCurves:
    """A batch of survival curves on shared knots. Every result has one row per curve.

    A curve is 1 up to the first knot, a cubic through its values and slopes between knots, and
    after the last knot follows `tail`: "gill" stays level, "efron" drops to 0, and "exponential"
    falls at `tail_rate`.
    """

    knots: FloatArray
    values: FloatArray
    slopes: FloatArray
    tail: str
    tail_rate: FloatArray
    #: Results past this time are extrapolated. Infinite if the data leave no mass unplaced.
    data_end: float
    #: The means, where the data give them whatever the tail.
    known_mean: FloatArray | None = None
    #: Exact formulas, which take the place of the table where a curve is evaluated.
    survival_formula: KernelSmooth | None = None
    density_formula: KernelSmooth | None = None

    @classmethod
    def through(
        cls,
        knots: FloatArray,
        values: FloatArray,
        slopes: FloatArray | None = None,
        tail_rate: FloatArray | None = None,
        **fields: Any,
    ) -> "GridCurves":
        """Join tabulated values with slopes limited against overshoot. Failed curves hold NaN.

        By default the exponential tail is the one that starts from 1 at the first knot.
        """
        if slopes is None:
            slopes = CubicSpline(knots, np.nan_to_num(values), axis=1)(knots, 1)
        secants = np.pad(np.diff(values, axis=1) / np.diff(knots), ((0, 0), (1, 1)), mode="edge")
        before, after = secants[:, :-1], secants[:, 1:]
        low = 3 * np.minimum(np.maximum(before, after), 0)
        high = 3 * np.maximum(np.minimum(before, after), 0)
        if tail_rate is None:
            tail_rate = -np.log(np.clip(values[:, -1], 1e-300, 1)) / (knots[-1] - knots[0])
        return cls(knots, values, np.clip(slopes, low, high), tail_rate=tail_rate, **fields)

    @classmethod
    def from_density(
        cls,
        smooth: KernelSmooth,
        knots: FloatArray,
        mass_left: FloatArray,
        *,
        leaks: bool = False,
        **fields: Any,
    ) -> "GridCurves":
        """Integrate a density formula into curves that fall from 1 to `mass_left`.

        If the formula `leaks` below the first knot, that mass is placed just after it. Otherwise
        what is off in the formula's total is spread in proportion, in the formula itself too if
        it is the positive form, which no textbook fixes.
        """
        density, middles = smooth(knots), smooth((knots[:-1] + knots[1:]) / 2)
        cells = np.diff(knots) * (density[:, :-1] + 4 * middles + density[:, 1:]) / 6
        ahead = sums_from(cells)
        total, scale = ahead[:, 0], np.ones_like(mass_left)
        if not leaks:
            np.divide(1 - mass_left, total, out=scale, where=total > 0)
        ahead = make_decreasing(ahead * scale[:, np.newaxis], trapezoid_weights(knots))
        values = np.minimum(mass_left[:, np.newaxis] + np.maximum(ahead, 0), 1)
        formula = smooth.scaled(scale) if smooth.positive else smooth
        slopes = -density * scale[:, np.newaxis]
        return cls.through(knots, values, slopes, density_formula=formula, **fields)

    @property
    def end(self) -> float:
        return float(self.knots[-1])

    def survival(self, times: FloatArray) -> FloatArray:
        if self.survival_formula is None:
            cell, x = self._locate(times)
            c0, c1, c2, c3 = self._cubics(cell)
            inside = c0 + x * (c1 + x * (c2 + x * c3))
        else:
            inside = self.survival_formula(np.clip(times, self.knots[0], self.end))
        result = np.where(times > self.end, self._tail_survival(times), np.maximum(inside, 0))
        return np.where(times <= self.knots[0], self._ones, result)

    def density(self, times: FloatArray) -> FloatArray:
        if self.density_formula is None:
            cell, x = self._locate(times)
            _, c1, c2, c3 = self._cubics(cell)
            inside = 0.0 - (c1 + x * (2 * c2 + 3 * x * c3)) / np.diff(self.knots)[cell]
            inside = np.where(
                self.values[:, cell + 1] > self.values[:, cell], inside, inside.clip(0)
            )
        else:
            inside = np.maximum(self.density_formula(np.clip(times, self.knots[0], self.end)), 0)
        past = self._tail_survival(times) * self._tail_hazard
        return np.where(times < self.knots[0], 0.0, np.where(times > self.end, past, inside))

    def hazard(self, times: FloatArray) -> FloatArray:
        """Infinite where nobody survives."""
        survival = self.survival(times)
        result = np.full_like(survival, np.inf)
        return np.divide(self.density(times), survival, out=result, where=survival != 0)

    def cumulative_hazard(self, times: FloatArray) -> FloatArray:
        with np.errstate(divide="ignore"):
            return 0.0 - np.log(self.survival(times))

    def quantile(self, p: FloatArray) -> FloatArray:
        """The first time at which S <= 1 - p; infinite if there is none."""
        level = 1 - p + _QUANTILE_TOLERANCE
        lowest = np.minimum.accumulate(self.values, axis=1)
        reached = np.array([np.searchsorted(-row, -level) for row in lowest])
        cell = np.clip(reached - 1, 0, self.knots.size - 2)
        c0, c1, c2, c3 = self._cubics(cell)
        x = np.zeros_like(c0)
        for half in 0.5 ** np.arange(1, 46):
            trial = x + half
            x = np.where(c0 + trial * (c1 + trial * (c2 + trial * c3)) > level, trial, x)
        inside = self.knots[cell] + x * np.diff(self.knots)[cell]
        with np.errstate(divide="ignore", invalid="ignore"):
            wait = np.log(self.values[:, -1:] / (1 - p)) / self._tail_hazard
        past = self.end + (0.0 if self.tail == "efron" else wait)
        result = np.where(reached == self.knots.size, past, inside)
        return np.where(p == 0, 0.0, result) * self._ones

    def restricted_mean(self, tau: FloatArray) -> FloatArray:
        """The area under the curve from 0 to each tau."""
        inside = self._areas_ahead[:, :1] - self._area_to_end(tau)
        return np.minimum(tau, self.knots[0]) + inside + self._tail_area(np.maximum(tau, self.end))

    def mean(self) -> FloatArray:
        if self.known_mean is not None:
            return self.known_mean
        return self.remaining_life(np.zeros(1))[:, 0]

    def remaining_life(self, at: FloatArray) -> FloatArray:
        """The mean time left to those alive at each time; 0 where there are none.

        A level tail has no finite area, so under it the time left is counted to the last knot.
        """
        area = np.maximum(self.knots[0] - at, 0) + self._area_to_end(at)
        if self.tail == "exponential":
            ahead = self._tail_survival(at)
            with np.errstate(divide="ignore", invalid="ignore"):
                area = area + np.where(ahead > 0, ahead / self._tail_hazard, 0.0)
        survival = self.survival(at)
        return np.divide(area, survival, out=np.zeros_like(area), where=survival != 0)

    @property
    def _ones(self) -> FloatArray:
        """A column of 1, or of NaN for a curve that failed."""
        return self.values[:, :1] * 0 + 1

    def _locate(self, times: FloatArray) -> tuple[np.ndarray, FloatArray]:
        """Each time's cell, and its place within it from 0 to 1."""
        cell = np.clip(np.searchsorted(self.knots, times, "right") - 1, 0, self.knots.size - 2)
        return cell, np.clip((times - self.knots[cell]) / np.diff(self.knots)[cell], 0, 1)

    def _cubics(self, cell: np.ndarray) -> tuple[FloatArray, ...]:
        """The coefficients of the cubic in x on each cell, lowest power first."""
        row, width = np.arange(self.values.shape[0])[:, np.newaxis], np.diff(self.knots)[cell]
        rise = self.values[row, cell + 1] - self.values[row, cell]
        left, right = self.slopes[row, cell] * width, self.slopes[row, cell + 1] * width
        return self.values[row, cell], left, 3 * rise - 2 * left - right, left + right - 2 * rise

    @cached_property
    def _areas_ahead(self) -> FloatArray:
        """The area from each knot to the last, summed from the right to keep the tail precise."""
        width = np.diff(self.knots)
        heights = (self.values[:, :-1] + self.values[:, 1:]) / 2
        cells = width * (heights - width * np.diff(self.slopes, axis=1) / 12)
        return sums_from(cells)

    def _area_to_end(self, times: FloatArray) -> FloatArray:
        cell, x = self._locate(times)
        rest = sum(c * (1 - x ** (k + 1)) / (k + 1) for k, c in enumerate(self._cubics(cell)))
        return rest * np.diff(self.knots)[cell] + self._areas_ahead[:, cell + 1]

    @property
    def _tail_hazard(self) -> FloatArray:
        return self.tail_rate[:, np.newaxis] * (self.tail == "exponential")

    def _tail_survival(self, times: FloatArray) -> FloatArray:
        """The tail at each time, and its starting level for times before it."""
        with np.errstate(over="ignore"):
            decay = np.exp(-self._tail_hazard * np.clip(times - self.end, 0, 1e300))
        return self.values[:, -1:] * decay * (self.tail != "efron")

    def _tail_area(self, upto: FloatArray) -> FloatArray:
        length = upto - self.end
        return self._tail_survival(np.zeros(1)) * length * exprel(-self._tail_hazard * length)
