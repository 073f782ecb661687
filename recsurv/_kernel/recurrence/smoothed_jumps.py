"""Fits to recurrence times with no spline as a start: smooths of the Kaplan-Meier jumps.

One is a decreasing density by local log-linear likelihood. Near each knot t the density is taken to
be g(t + h u) = exp(a + b u) with b <= 0, and (a, b) maximize the kernel-weighted likelihood. The
window simply stops at 0 and at the end of follow-up, so neither edge needs a correction. The
maximum matches two moments: the model's kernel-weighted mass and mean of u equal those of the data.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.polynomial.legendre import leggauss

from recsurv._curves.grid import GridCurves
from recsurv._kernel.boundary import TEXTBOOK_BOUNDARIES, corrected_smooth
from recsurv._kernel.fitter import SmoothingFitter
from recsurv._kernel.kernels import Kernel, kernel_sums, linear_binning, place_knots
from recsurv._kernel.recurrence.fitter import (
    CensoringSurvival,
    RecurrenceFitter,
    recurrence_quantile,
    scaled_to_exits,
)
from recsurv._product_limit.steps import ProductLimit
from recsurv._utils.arrays import make_decreasing, run_starts, trapezoid_weights
from recsurv._utils.state import stored_as
from recsurv._utils.typing import FloatArray

_NODES, _NODE_WEIGHTS = leggauss(48)
#: The slopes, per standard deviation of the kernel, at which the model's moments are tabulated.
_SLOPES = -0.5 * np.sinh(np.linspace(4.0, 0.0, 80))
#: A slope at the origin that is z standard errors from 0 keeps z^6 / (z^6 + this^6) of its size.
#: A larger value spares flat curves more noise, but flattens steep ones. It was set on
#: `benchmarks/ten_lifetimes.py`.
_HALF_KEPT_AT = 2.0
#: The factor of the automatic bandwidth. A larger one lowers the variance of g(0), but adds
#: bias where the curve is steep. It was set on `benchmarks/ten_lifetimes.py`.
_RECURRENCE_FACTOR = 2


@stored_as("recurrence_fitter")
@dataclass(frozen=True, kw_only=True)
class SmoothedJumpsFitter(RecurrenceFitter, SmoothingFitter):
    boundary: str  #: one of the textbook's, or else the fit is locally log-linear
    end_correction: bool
    slope: float | None
    cubic: float

    @property
    def data_end(self) -> float:
        """The end of follow-up; infinite if every recurrence time could be seen to its end."""
        sample, textbook = self.sample, self.boundary in TEXTBOOK_BOUNDARIES
        if not (sample.ends_censored if textbook else self.follow_up_ran_out):
            return np.inf
        if self.top_coded and sample.ends_censored:
            return float(self.rounding_intervals()[0][-1])
        half_step = self.rounding.step / 2
        last_event = self.rounding.midpoints(sample.time[sample.event][-1:]) + half_step
        return max(float(sample.time[-1]), last_event.item())

    def automatic_bandwidth(self, steps: ProductLimit | None = None) -> float:
        last = self.sample.time[-1] - self.origin
        # The whole curve is divided by the density at 0, so the scale comes from the short times.
        jumps = self.jumps(steps)
        quartile, median = (recurrence_quantile(jumps, p, last) for p in (0.25, 0.5))
        scale = np.sqrt(quartile * median) or median or jumps.deviation
        return float(_RECURRENCE_FACTOR * scale * self.sample.independent_size**-0.2)

    def curves_from(self, fit: ProductLimit, *, coarse: bool = False) -> GridCurves:
        atoms, jumps, data_end = self.rounding.midpoints(fit.times), fit.jumps, self.data_end
        if self.unround:
            deviation = self.bandwidth * self.kernel.deviation
            atoms, jumps = self.observation.rounding.spread(atoms, jumps, deviation)
        end = data_end if self.end_correction else np.inf
        last = end if np.isfinite(end) else atoms[-1] + self.kernel.reach * self.bandwidth
        knots = place_knots(atoms, self.origin, last, self.bandwidth, self.kernel, coarse=coarse)
        weights = trapezoid_weights(knots)

        formula = None
        if self.boundary in TEXTBOOK_BOUNDARIES:
            formula = corrected_smooth(
                atoms,
                jumps,
                self.bandwidth,
                self.kernel,
                self.boundary,
                origin=self.origin,
                upper=end,
                size=self.sample.effective_size,
                slope=self.slope,
                cubic=self.cubic,
            )
            density, mass_left = np.maximum(formula(knots), 0), fit.mass_left
            if self.monotone and self.growth is None:
                density, formula = make_decreasing(density, weights), None
        else:
            density, mass_left = self._local_fit(knots, weights, atoms, jumps, end)
        return self.curves_of_density(
            knots, density, mass_left, data_end, cut_off=end < np.inf, formula=formula
        )

    def _local_fit(
        self,
        knots: FloatArray,
        weights: FloatArray,
        atoms: FloatArray,
        jumps: FloatArray,
        end: float,
    ) -> tuple[FloatArray, FloatArray]:
        """The local log-linear density, and the mass past its end.

        Kaplan-Meier jumps grow as censoring thins the sample. Weighting them back by the
        probability of being uncensored lets each exit count once, even after a large last jump.
        """
        seen = jumps * self.censoring.at(atoms)
        density = local_log_linear(
            knots - self.origin,
            atoms - self.origin,
            seen,
            self.bandwidth,
            self.kernel,
            replace(self.censoring, times=self.censoring.times - self.origin),
            end=end - self.origin,
            size=self.sample.effective_size,
            slope=self.slope,
        )
        density = self.made_monotone(knots, density)
        expected = density @ (weights * self.censoring.at(knots))
        return scaled_to_exits(
            density, density @ weights, seen.sum(axis=1), expected, self.data_end
        )


def local_log_linear(
    knots: FloatArray,
    atoms: FloatArray,
    seen: FloatArray,
    bandwidth: float,
    kernel: Kernel,
    censoring: CensoringSurvival,
    *,
    end: float,
    size: float,
    slope: float | None,
) -> FloatArray:
    """The density at each knot, for each row of `seen`: the proportion that exits at an atom.

    Near 0 the slope is noisy and the whole survival curve is divided by the result, so there
    the slope is drawn towards a known `slope` (of log g, per unit time), or else towards 0 as far
    as a sample of this `size` fails to show one.
    """
    sums = kernel_sums(knots, *linear_binning(atoms, seen, bandwidth, kernel), bandwidth, kernel, 2)
    observed_mass = sums[0]
    observed_mean = -np.divide(sums[1], sums[0], out=np.zeros_like(sums[0]), where=sums[0] > 0)

    window = _Window.around(knots, bandwidth, kernel, censoring, end)
    table = window.tabulate(_SLOPES / kernel.deviation)
    b = table.slope_with_mean(observed_mean)

    nearness = np.exp(-0.5 * (knots / (bandwidth * kernel.gaussian_equivalent)) ** 2)
    if slope is not None:
        b += nearness * (slope * bandwidth - b)
    else:
        noise = (_HALF_KEPT_AT**2 * nearness * window.slope_variance(kernel)) ** 3
        near = slice(np.flatnonzero(noise).max(initial=-1) + 1)
        evidence = (b[:, near] ** 2 * size * bandwidth * observed_mass[:, near]) ** 3
        b[:, near] *= evidence / np.maximum(evidence + noise[near], np.finfo(float).tiny)
    return observed_mass * np.exp(-table.log_mass_at(b))


@dataclass(frozen=True)
class _Window:
    """A quadrature of K(u) times the probability of being uncensored, with one row per knot."""

    u: FloatArray
    weights: FloatArray

    @classmethod
    def around(
        cls,
        knots: FloatArray,
        bandwidth: float,
        kernel: Kernel,
        censoring: CensoringSurvival,
        end: float,
    ) -> "_Window":
        low = np.maximum(-knots / bandwidth, -kernel.reach)[:, np.newaxis]
        width = np.minimum((end - knots) / bandwidth, kernel.reach)[:, np.newaxis] - low
        u = low + width * (_NODES + 1) / 2
        # That probability has steps, so each node takes its mean over the stretch it stands for.
        edges = low + width * np.concatenate([[0.0], np.cumsum(_NODE_WEIGHTS)]) / 2
        level = censoring.mean_between(knots[:, np.newaxis] + bandwidth * edges)
        return cls(u, width * _NODE_WEIGHTS / 2 * kernel.pdf(u) * level)

    def tabulate(self, slopes: FloatArray) -> "_Moments":
        mass, first = np.empty((2, self.u.shape[0], slopes.size))
        # Knots away from both edges share their nodes, and so their exponentials.
        starts = run_starts(self.u[:, 0], self.u[:, -1])
        for start, stop in zip(starts, [*starts[1:], None], strict=True):
            tilt = np.exp(np.outer(self.u[start], slopes))
            mass[start:stop] = self.weights[start:stop] @ tilt
            first[start:stop] = (self.weights[start:stop] * self.u[start]) @ tilt
        return _Moments(slopes, np.log(mass), first / mass)

    def slope_variance(self, kernel: Kernel) -> FloatArray:
        """The variance of a slope near 0, times the kernel-weighted number of exits."""
        mass = self.weights.sum(axis=1)
        squares = (self.u - ((self.weights * self.u).sum(axis=1) / mass)[:, np.newaxis]) ** 2
        noise = (self.weights * kernel.pdf(self.u) * squares).sum(axis=1)
        return mass * noise / (self.weights * squares).sum(axis=1) ** 2


@dataclass(frozen=True)
class _Moments:
    """The log of a window's mass under exp(b u), and its derivative, the mean of u."""

    slopes: FloatArray
    log_mass: FloatArray
    mean: FloatArray

    def slope_with_mean(self, wanted: FloatArray) -> FloatArray:
        """Invert every knot's increasing row at once, by laying the rows end to end."""
        low, span = self.mean[:, 0], self.mean[:, -1] - self.mean[:, 0]
        offset = 2.0 * np.arange(low.size)
        laid_out = ((self.mean.T - low) / span + offset).T.ravel()
        position = np.clip((wanted - low) / span, 0, 1) + offset
        return np.interp(position.T, laid_out, np.tile(self.slopes, low.size)).T

    def log_mass_at(self, b: FloatArray) -> FloatArray:
        b = np.clip(b, self.slopes[0], 0)
        cell = np.clip(np.searchsorted(self.slopes, b) - 1, 0, self.slopes.size - 2)
        past = b - self.slopes[cell]
        cell += self.slopes.size * np.arange(len(self.mean))
        bend = np.diff(self.mean, append=0) / np.diff(self.slopes, append=np.inf) / 2
        return self.log_mass.take(cell) + past * (self.mean.take(cell) + past * bend.take(cell))
