"""A density of recurrence times, averaged over parametric families by their likelihood.

The integral over each family's shape and scale is a sum over a grid, which is laid where the
sample's likelihood lies. A resample weighs the same grid, so it needs no search of its own.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from recsurv._kernel.recurrence.binned_times import BinnedTimes
from recsurv._kernel.recurrence.growth import OnsetGrowth
from recsurv._kernel.recurrence.start_shapes import Shapes, tabulated_shapes
from recsurv._utils.typing import FloatArray, IntArray

_SUBJECTS_FOR_DENSE_SHAPES = 1000
#: Each shape's scales, in standard errors from its best. They must reach those of any resample.
_SCALES = 1.5 * np.arange(-3, 4)
#: A distribution is kept if its log posterior is within this of the best. A larger value would
#: let a resample stray further, but slow the bootstrap.
_KEPT_WITHIN = 11.0
_MAX_SCALE_STEPS = 8
#: Under a changing onset rate the first guess of a log scale is poor, and these moves are tried.
_SCANS_UNDER_GROWTH = [0.6 * np.arange(-3, 4), 0.2 * np.arange(-2, 3), 0.07 * np.arange(-1, 2)]
#: The subjects that each distribution spreads over a heavy tail, so that one stray value costs
#: every family the same.
_STRAY_SUBJECTS = 0.1


@dataclass(frozen=True)
class ParametricStart:
    """The distributions of the grid, one in each row."""

    family: np.ndarray
    log_prior: FloatArray
    density: FloatArray  #: at the edges of the cells
    beyond: FloatArray  #: the mass past the last edge
    tempering: float  #: the power to which the likelihood is raised

    @classmethod
    def around(
        cls,
        binned: BinnedTimes,
        counts: FloatArray,
        steps: FloatArray,
        subjects: float,
        time: float,
        p: float,
        growth: OnsetGrowth | None,
    ) -> "ParametricStart":
        """Lay the grid for these counts of the outcomes, which weigh as so many `subjects`.

        A proportion `p` of the recurrence times has ended by `time`.
        """
        shapes = tabulated_shapes(1 + int(subjects > _SUBJECTS_FOR_DENSE_SHAPES))
        tempering = subjects / counts.sum()

        def at(rows: IntArray, log_means: FloatArray) -> tuple[ParametricStart, FloatArray]:
            """These shapes, each at a row of scales, with their log posteriors."""
            rows = np.repeat(rows, log_means.shape[1])
            tables = _densities(shapes, rows, log_means.ravel(), binned, time, subjects, growth)
            grid = cls(shapes.family[rows], shapes.log_prior[rows], *tables, tempering)
            support = grid.log_prior + grid.log_probabilities(binned, steps) @ counts[binned.occur]
            return grid, support.reshape(log_means.shape)

        rows = np.arange(shapes.log_prior.size)
        best, reach = np.log(time) - shapes.log_recurrence_quantile(p), min(2 / subjects**0.5, 0.5)
        for moves in _SCANS_UNDER_GROWTH * (growth is not None):
            best += moves[np.argmax(at(rows, best[:, np.newaxis] + moves)[1], axis=1)]
        for _ in range(_MAX_SCALE_STEPS):
            down, here, up = at(rows, best[:, np.newaxis] + reach * np.arange(-1, 2))[1].T
            slope, bend = (up - down) / 2, np.maximum(2 * here - up - down, reach**2)
            move = np.clip(slope / bend, -8, 8)
            peak = here + move * (slope - bend * move / 2)
            settled = np.abs(move) < 1.5
            kept = peak > np.max(np.where(settled, peak, here)) - _KEPT_WITHIN
            rows, best = rows[kept], (best + reach * move)[kept]
            error = reach / np.sqrt(bend[kept])
            if settled[kept].all():
                break

        grid, support = at(rows, best[:, np.newaxis] + np.outer(error, _SCALES))
        widths = np.repeat(np.log(error), _SCALES.size)
        support = support.ravel() + widths
        kept = support > support.max() - _KEPT_WITHIN
        columns = grid.family, grid.log_prior + widths, grid.density, grid.beyond
        family, log_prior, density, beyond = (column[kept] for column in columns)
        return cls(family, log_prior, density, beyond, tempering)

    def log_probabilities(self, binned: BinnedTimes, steps: FloatArray) -> FloatArray:
        """Distributions by the outcomes that occur, raised to the power `tempering`."""
        masses = binned.cell_masses(self.density)
        return self.tempering * binned.log_probabilities(masses, self.beyond, steps)

    def averages(
        self, log_likelihoods: FloatArray, priors: Sequence[Mapping[str, float]]
    ) -> Iterator[FloatArray]:
        """The posterior mean of the density for each row of log-likelihoods, under each prior.

        A prior is given by the factors on some families' probabilities.
        """
        weights = log_likelihoods + self.log_prior
        weights -= weights.max(axis=1, keepdims=True)
        weights = np.exp(np.maximum(weights, -60, out=weights), out=weights)
        for odds in priors:
            factors = np.ones((self.family.size, 1))
            for name, factor in odds.items():
                factors[self.family == name] = factor
            yield weights @ (factors * self.density) / (weights @ factors)


def _densities(
    shapes: Shapes,
    rows: IntArray,
    log_means: FloatArray,
    binned: BinnedTimes,
    scale: float,
    subjects: float,
    growth: OnsetGrowth | None,
) -> tuple[FloatArray, FloatArray]:
    """The density at each edge and the mass past the last, which the cells add up to 1."""
    edges, stray = binned.edges, _STRAY_SUBJECTS / max(subjects, 1)
    times = edges if growth is None else growth.with_tail(edges)
    log_times = np.log(times[1:]) - log_means[:, np.newaxis]
    density = np.pad(shapes.survival(rows, log_times), ((0, 0), (1, 0)), constant_values=1)
    density = density * np.exp(-log_means)[:, np.newaxis]
    beyond, strays = shapes.area_after(rows, log_times[:, -1:]), stray / (1 + edges / scale)
    if growth is not None:
        density, later = growth.recurrence_distribution(times, density, beyond[:, 0])
        density, beyond = density[:, : edges.size], later[:, [edges.size - 1]]
        strays *= np.minimum(growth.exposure(edges), 1)
    density, beyond = density + strays / (scale + edges), beyond + strays[-1]
    total = binned.cell_masses(density).sum(axis=1, keepdims=True) + beyond
    return density / total, beyond / total
