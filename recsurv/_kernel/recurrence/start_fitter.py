"""The default fit to recurrence times: a spline as the start, times a kernel smooth of its errors.

The start is the posterior mean of the survival curve, under a smooth prior on the log hazard. As
in Hjort and Jones (1996), it is then multiplied at each time by the kernel-weighted ratio of the
observed exits to those that it expects. Both are cut off alike at 0 and at the end of follow-up, so
neither edge needs a correction.
"""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Self

import numpy as np

from recsurv._curves.grid import GridCurves
from recsurv._kernel.kernels import kernel_sums
from recsurv._kernel.posterior import STRAY_SUBJECTS, HazardPrior, Posterior, fit_posterior
from recsurv._kernel.recurrence.binned_times import BinnedTimes, ranges_of_rows
from recsurv._kernel.recurrence.fitter import (
    RecurrenceFitter,
    recurrence_density,
    recurrence_quantile,
    scaled_to_exits,
)
from recsurv._observation.heaping import Heaping
from recsurv._product_limit.steps import ProductLimit
from recsurv._utils.arrays import midpoints, order_of
from recsurv._utils.state import stored_as
from recsurv._utils.typing import FloatArray

#: The automatic bandwidth is this factor times the median / n^(1/5), and the kernel is twice as
#: wide at this many medians. Larger values trust the start more: they lower the variance, but
#: follow a sharp end less well. They were set on `benchmarks/accuracy.py --seed 1`.
_BANDWIDTH_FACTOR, _DOUBLED_AT = 2.5, 2.0
#: Added to the observed and the expected exits under the kernel, so that where there are few the
#: start prevails.
_PRIOR_EXITS = 1.0
#: The least probability of a pole gives the mean density one. So the curve is one smooth piece
#: until it has fallen by this much, or in a large sample by this over sqrt(n).
_FIRST_FALL, _FIRST_FALL_BY_ROOT_N = 0.06, 3.0

_CELLS_PER_DEVIATION, _MAX_CELLS = 4, 4000
#: The start's lifetimes end at this multiple of the last time, or of the median if follow-up is
#: shorter. Under a decline they end before the onset rate has changed by the exponential of this
#: much more, or a heavy tail would be ruled out for what it does where there are no data.
_TAIL_FACTOR, _TAIL_LOG_CHANGE = 20.0, 4.0
_STRAY_PROPORTION = 0.03  # more of the sample than this is a mode, however far off it lies
#: The windows reach as far as all but this proportion of them. If that is this many times the last
#: time, they are taken to have cut nothing off.
_WIDEST_WINDOWS, _BEYOND_THE_DATA = 0.1, 2.0
_MAX_HEAPING_PASSES = 4
_SETTLED = 0.1  # the squared move of a heaping's parameters, in standard errors


@stored_as("spline_start_fitter")
@dataclass(frozen=True, kw_only=True)
class SplineStartFitter(RecurrenceFitter):
    vectorized = True

    #: That of the recurrence times, counted from the origin. It sets every scale.
    median: float = np.nan

    def with_median(self, steps: ProductLimit) -> Self:
        last = float(self.sample.time[-1]) - self.origin
        jumps = self.jumps(steps)
        return replace(
            self, median=recurrence_quantile(jumps, 0.5, last) or jumps.deviation or last
        )

    def curves(self, counts: FloatArray) -> GridCurves:
        """The whole method, for the sample's own counts or for those of resamples."""
        edges, binned = self._kernel_cells

        # The start: the posterior mean of S, as a density of recurrence times.
        start = self._density(edges, binned, self.posterior.mean(edges, self._changes(counts)))

        # In each cell: the exits, and how many of the subjects could have been seen to exit there.
        masses = binned.cell_masses(start)
        exits, followed = binned.exits_and_exposure(counts, masses)

        # The kernel's ratio of the observed exits to those that the start expects.
        knots, atoms = self._stretched(binned.edges), self._stretched(binned.centers)
        both = np.vstack([exits, masses * followed])
        sums = kernel_sums(knots, atoms, both, self.bandwidth, self.kernel)[0]
        peak = self.kernel.pdf(np.zeros(1)) / self.bandwidth
        observed, expected = np.split(sums + _PRIOR_EXITS * peak, 2)
        density, seen = start * observed / expected, binned.edges <= self._data_end
        density[:, seen] = self.made_monotone(binned.edges[seen], density[:, seen])

        # S = g / g(0), where g expects as many exits as there were.
        masses = binned.cell_masses(density)
        totals = masses.sum(axis=1), exits.sum(axis=1), np.sum(masses * followed, axis=1)
        density, mass_left = scaled_to_exits(density, *totals, self._cells_end)
        fall = min(_FIRST_FALL, _FIRST_FALL_BY_ROOT_N / np.sqrt(self.sample.effective_size))
        return self._tabulated(binned.edges, density, mass_left, 1 - fall)

    def posterior_curves(self) -> GridCurves:
        (edges, binned), posterior, design = self._cells, self.posterior, self.sample.design
        if design is not None and design.has_clusters:
            # One design effect serves all cells, though clusters move the broad shape far more.
            clusters, own = self.sample.cluster_counts.T, self._signed_counts[0]
            above, below = np.split(posterior.influence, [np.count_nonzero(binned.occur)])
            moves = (clusters @ binned.tally)[:, binned.occur] @ above
            sizes = (clusters @ self.sample.fitting_weight)[:, np.newaxis]
            populations = sizes if binned.populations is None else clusters @ binned.populations[0]
            mean = own @ posterior.influence / sizes.sum()
            posterior = posterior.widened(moves - populations @ below - sizes * mean)
        density = self._density(edges, binned, posterior.drawn(edges))
        mass_left = np.maximum(1 - binned.cell_masses(density).sum(axis=1), 0)
        return self._tabulated(binned.edges, density, mass_left, 1 - 1e-4)

    def undersmoothed(self) -> None:
        """The posterior allows for the smoothing bias."""

    def automatic_bandwidth(self, steps: ProductLimit | None = None) -> float:
        return _BANDWIDTH_FACTOR * self.median * self.sample.independent_size**-0.2

    @cached_property
    def posterior(self) -> Posterior:
        """No bandwidth plays a part in it. It is quick to find again, so it is not pickled."""
        (edges, binned), design_effect = self._cells, self.sample.design_effect
        # A row for each edge: what S there adds to the mass of the recurrence times in each cell.
        densities = recurrence_density(edges, np.eye(edges.size), self.growth)
        masses = midpoints(densities) * np.diff(edges)
        total, strays = masses.sum(axis=1), -np.diff(1 / (1 + (edges - edges[0]) / self.median))
        strays = np.outer(total, strays * STRAY_SUBJECTS / max(self._outcomes.sum(), 1))
        if binned.populations is not None:
            total = binned.populations[1] @ (masses + strays).T
        masses[:, -1] = 0  # only a stray time can lie in the last cell
        masses += strays
        fit = partial(
            fit_posterior,
            self._prior,
            edges,
            np.vstack([binned.probabilities(masses).T, total]) / self.median,
            self._signed_counts[0],
            least_hazard=max(-self.observation.entry.growth, 0),
        )
        posterior = fit(design_effect)
        # Counts that scatter more than chance allows, as heaps do, must not be followed as closely.
        density = self._density(edges, binned, posterior.mean(edges))
        dispersion = binned.dispersion(self.sample.count, density)
        return fit(dispersion) if dispersion > design_effect else posterior

    def with_fitted_heaping(self, steps: FloatArray) -> tuple[Self, dict[float, float]]:
        """Fit it and the start in turn. Also give the proportion of exits heaped to each step."""
        exits, unit = self.sample.count * self.sample.event, self.observation.rounding.step
        heaping = Heaping.of(steps, *self._ranges, exits, unit)
        for _ in range(_MAX_HEAPING_PASSES):
            fitter = replace(self, observation=replace(self.observation, heaping=heaping))
            (edges, binned), before = fitter._cells, heaping.parameters
            masses = binned.cell_masses(self._density(edges, binned, fitter.posterior.mean(edges)))
            counts = fitter._outcomes
            heaping, information = heaping.fitted(
                partial(binned.heaping_log_likelihood, heaping, counts, masses)
            )
            if (move := heaping.parameters - before) @ information @ move < _SETTLED:
                break
        binned = replace(binned, steps=heaping.probabilities(binned.centers))
        fitter = replace(self, observation=replace(self.observation, heaping=heaping))
        return fitter, heaping.report(binned.heaped_proportions(counts, masses[0]))

    @cached_property
    def _outcomes(self) -> FloatArray:
        return self.sample.count @ self._cells[1].tally

    @cached_property
    def _signed_counts(self) -> FloatArray:
        return self._cells[1].signed_counts(self.sample.count[np.newaxis])

    def _changes(self, counts: FloatArray) -> FloatArray:
        """How each resample differs in its signed counts. Its size is held fixed."""
        own, others = self._signed_counts, self._cells[1].signed_counts(counts)
        return others * (np.abs(own).sum() / np.abs(others).sum(axis=1, keepdims=True)) - own

    @cached_property
    def _ranges(self) -> tuple[FloatArray, FloatArray]:
        step = self.observation.rounding.step
        ends = self.rounding_intervals()
        lower, upper = ranges_of_rows(self.sample, *ends, step, top_coded=self.top_coded)
        return lower if self.is_selected else np.maximum(lower, self.origin), upper

    @cached_property
    def _last_seen(self) -> float:
        """The last time, but for any stray ones that lie beyond the tail of all the rest."""
        (lower, upper), heaping = self._ranges, self.observation.heaping
        upper = np.where(np.isinf(upper), lower, upper)
        late = upper[np.cumsum(self.sample.mass) > 1 - _STRAY_PROPORTION] - self.origin
        gaps = np.flatnonzero(late[1:] > _TAIL_FACTOR * np.maximum(late[:-1], self.median))
        last = float(upper[: upper.size - late.size + gaps[0] + 1 if gaps.size else None].max())
        return last if heaping is None or self.follow_up_ran_out else last + heaping.steps[-1] / 2

    @cached_property
    def _truncated_at(self) -> float:
        """The time past which hardly anybody could be sampled; infinite if there is none."""
        if not self.is_selected:
            return np.inf
        sample, onsets = self.sample, self.known_onsets
        limits = np.minimum(sample.window[1], onsets.high)
        order, last = order_of(limits), min(self._last_seen, limits.max())
        reach = limits[order[np.searchsorted(np.cumsum(sample.mass[order]), 1 - _WIDEST_WINDOWS)]]
        near = reach - self.origin < _BEYOND_THE_DATA * (last - self.origin)
        if near and not self.follow_up_ran_out:
            return float(max(last, reach))
        # A top code leaves the mean known, unless the times behind it were cut short too.
        short = self.follow_up_ran_out and reach < np.inf
        return float(last) if short or onsets.known is not None else np.inf

    @property
    def _last(self) -> float:
        return self._truncated_at if self._truncated_at < np.inf else self._last_seen

    @property
    def _data_end(self) -> float:
        return self._last if self.follow_up_ran_out else self._truncated_at

    @property
    def _cells_end(self) -> float:
        """Censored times are followed no further. One behind a top code is in some later cell."""
        return np.inf if self.top_coded or self.is_selected else self._data_end

    @cached_property
    def _prior(self) -> HazardPrior:
        end = self.origin + _TAIL_FACTOR * max(self._last - self.origin, self.median)
        if self.growth is not None and self.growth.rate < 0:
            end = min(end, self._last - _TAIL_LOG_CHANGE / self.growth.rate)
        return HazardPrior(self.origin, self.median, end, self.sample.independent_size)

    def _binned(self, edges: FloatArray) -> tuple[FloatArray, BinnedTimes]:
        """The edges, and the rows in those of their cells in which an exit could be seen."""
        seen, sample = edges[edges <= self._cells_end], self.sample
        lower, upper = (np.where(np.isinf(x), x, np.minimum(x, seen[-1])) for x in self._ranges)
        if self.top_coded:
            sample = replace(sample, event=np.ones_like(sample.event))
        heaping, onsets = self.observation.heaping, self.known_onsets if self.is_selected else None
        return edges, BinnedTimes.of(sample, lower, upper, seen, heaping, onsets)

    @cached_property
    def _cells(self) -> tuple[FloatArray, BinnedTimes]:
        return self._binned(self._prior.edges(self._last))

    @cached_property
    def _kernel_cells(self) -> tuple[FloatArray, BinnedTimes]:
        """The start's cells, made finer where the kernel is narrow beside them."""
        edges = self._cells[0]
        seen = edges[edges <= self._last]
        deviations = np.diff(self._stretched(seen)) / (self.kernel.deviation * self.bandwidth)
        if deviations.sum() > _MAX_CELLS:
            raise ValueError(
                f"A bandwidth of {self.bandwidth:g} is too small for times that reach "
                f"{self._last:g}. Check the unit of `bandwidth`, and look for huge times."
            )
        ruler = np.append(0, np.cumsum(np.hypot(1, _CELLS_PER_DEVIATION * deviations)))
        cells = min(int(np.ceil(ruler[-1] - 1e-6)), _MAX_CELLS)
        finer = np.interp(np.linspace(0, ruler[-1], cells + 1), ruler, seen)
        return self._binned(np.append(finer, edges[seen.size :]))

    def _stretched(self, times: FloatArray) -> FloatArray:
        """The scale on which the kernel has one width. At first it is time itself."""
        scale = _DOUBLED_AT * self.median
        return scale * np.log1p((times - self.origin) / scale)

    def _density(self, edges: FloatArray, binned: BinnedTimes, survival: FloatArray) -> FloatArray:
        """That of the recurrence times at the bins' edges, from rows of S at all the `edges`."""
        density = recurrence_density(edges, survival, self.growth)
        total = midpoints(density) @ np.diff(edges)
        return density[:, : binned.edges.size] / total[:, np.newaxis]

    def _tabulated(
        self, edges: FloatArray, density: FloatArray, mass_left: FloatArray, level: float
    ) -> GridCurves:
        """Knots begin where the start has fallen to this `level`, and end where it is all but 0."""
        end = self._data_end
        if (seen := np.count_nonzero(edges <= end)) < edges.size:
            mass_left = midpoints(density[:, seen - 1 :]) @ np.diff(edges[seen - 1 :])
            edges, density = edges[:seen], density[:, :seen]
        own = self.posterior.mean(edges)[0]
        kept = (own < level) | (edges > self.origin + self.median / 10)
        kept &= np.append(True, (own[:-1] > 1e-12) | (edges[:-1] < self._last))
        if self.observation.entry.growth > 0 and not self.forward:
            kept &= edges <= self._last  # growth hides the lifetimes that are longer still
        kept[0] = kept[: np.flatnonzero(kept)[-1] + 1][-4:] = True
        curves = self.curves_of_density(
            edges[kept], density[:, kept], mass_left, end, cut_off=end < np.inf, exact_area=True
        )
        return replace(curves, known_mean=None) if self._truncated_at < np.inf else curves
