"""The default fit to recurrence times: a parametric start, times a kernel smooth of its errors.

This is Hjort and Jones's (1996) locally parametric density with one local parameter. At each time
the start is multiplied by the kernel-weighted ratio of the observed exits to those that it expects.
Both are cut off alike at 0 and at the end of follow-up, so neither edge needs a correction.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import NamedTuple, Self

import numpy as np

from recsurv._curves.base import Curves
from recsurv._curves.grid import GridCurves
from recsurv._data.heaping import Heaping
from recsurv._kernel.bandwidth_rules import recurrence_quantile
from recsurv._kernel.kernels import kernel_sums
from recsurv._kernel.recurrence.binned_times import BinnedTimes, ranges_of_rows
from recsurv._kernel.recurrence.fitter import RecurrenceFitter, scaled_to_exits
from recsurv._kernel.recurrence.parametric_start import ParametricStart
from recsurv._product_limit.steps import Jumps, ProductLimit
from recsurv._utils.state import stored_as
from recsurv._utils.typing import FloatArray

#: The automatic bandwidth is this factor times the median / n^(1/5), and the kernel is twice as
#: wide at this many medians. Larger values trust the start more: they lower the variance, but
#: follow less well what no family has. They were set on `benchmarks/accuracy.py`.
_BANDWIDTH_FACTOR, _DOUBLED_AT = 1.7, 2.0
#: The factors by which it may narrow, and the log-likelihood that each added parameter must gain.
#: A lower price finds a misfit sooner, but more often where there is none.
_NARROWINGS, _PRICE = 0.7 ** np.arange(1, 5), 1.8
#: Added to the observed and the expected exits under the kernel, so that where there are few the
#: start prevails. More would spare a narrow kernel more noise, but blunt a sharp end.
_PRIOR_EXITS = 1.0

#: Families that the data hardly tell apart can differ much near 0. So the default intervals also
#: hold the fits under three other priors: for a second group of short lifetimes, for a curve that
#: starts level, and for one that starts steeply. Greater odds cover more and widen them. They were
#: set on `benchmarks/smooth_coverage.py`.
_FOR_MIXTURES = {
    "two exponentials": 20.0,
    "two gammas": 25,
    "two skewed gammas": 90,
    "bathtub": 200,
}
_FOR_LEVEL_AND_STEEP = {"lognormal": 20.0, "loglogistic": 20}, {"weibull": 10.0}

_CELLS_PER_DEVIATION = 8
_MAX_CELLS = 4000
#: The first cell is cut at these proportions of it and beyond, since a steep curve has its
#: features on the scale of the logarithm of time.
_NEAR_ZERO = 3 * 1.5 ** -np.arange(32.0, 0, -1)
_FIRST_KNOT_AT = 0.99
_PASSES_OVER_INTERVALS = 3
_SETTLED = 0.1  # the squared move of a heaping's parameters, in standard errors
#: A larger sample counts as this many subjects in the start. Its likelihood would be narrower than
#: the grid of shapes, and the kernel has data enough to correct it.
_MAX_SUBJECTS = 10_000


class _Prepared(NamedTuple):
    """What every resample shares."""

    binned: BinnedTimes
    start: ParametricStart
    log_probabilities: FloatArray  #: outcomes by distributions
    own_start: FloatArray  #: the sample's
    steps: FloatArray  #: the probability of each step of any heaping, in each cell
    heaping: Heaping | None
    #: By the heaping's parameters: the inverse information, and each distribution's gradient.
    covariance: FloatArray = np.empty(0)
    gradients: FloatArray = np.empty(0)

    def log_likelihoods(self, counts: FloatArray) -> FloatArray:
        return counts[:, self.binned.occur] @ self.log_probabilities


@stored_as("parametric_start_fitter")
@dataclass(frozen=True, kw_only=True)
class ParametricStartFitter(RecurrenceFitter):
    vectorized = True
    undersmoothing = 0.38

    #: The median of the recurrence times, which sets every scale.
    median: float = np.nan
    #: A time near it, and the proportion of the recurrence times that have ended by then.
    landmark: FloatArray = field(default_factory=lambda: np.empty(0))

    narrowing: float = 1.0  #: of the automatic bandwidth, where the start fits badly

    def completed(self, jumps: Jumps, heaping_steps: FloatArray) -> Self:
        """The fitter with its scales, and with any heaping, which each fit then estimates."""
        jumps, last, observation = self.placed(jumps), float(self.sample.time[-1]), self.observation
        if heaping_steps.size:
            exits, unit = self.sample.count * self.sample.event, observation.rounding.step
            heaping = Heaping.of(heaping_steps, *self._ends, exits, unit)
            observation = replace(observation, heaping=heaping)
        ended = np.cumsum(jumps.mass)
        k = max(np.searchsorted(ended, min(0.5, 0.8 * ended[-1]) - 1e-9), 0)
        row = np.searchsorted(self.place(self.sample.time), jumps.times[k])
        time = float(self._ends[1][row]) or last
        median = recurrence_quantile(jumps, 0.5, last) or time / 2
        landmark = np.array([time, min(ended[k], 0.98)])
        fitter = replace(self, observation=observation, median=median, landmark=landmark)
        vars(fitter)["_ends"] = self._ends
        return fitter

    def with_bandwidth(self, bandwidth: float) -> Self:
        """The start is kept if the cells are the same, unless it was fitted with a heaping."""
        fitter = replace(self, bandwidth=bandwidth)
        vars(fitter)["_ends"] = self._ends
        prepared = vars(self).get("_prepared")
        if prepared and prepared.heaping is None and fitter._finest == self._finest:
            vars(fitter)["_prepared"] = prepared
        return fitter

    def automatic_bandwidth(self, steps: ProductLimit | None = None) -> float:
        return self.narrowing * _BANDWIDTH_FACTOR * self.median * self.sample.independent_size**-0.2

    def with_chosen_bandwidth(self, rule: float | str, steps: ProductLimit | None = None) -> Self:
        widest = RecurrenceFitter.with_chosen_bandwidth(self, "auto", steps)
        narrowing = widest._best_narrowing()
        if narrowing == 1 and rule == "auto":
            return widest
        narrowed = widest if narrowing == 1 else replace(self, narrowing=narrowing)
        return RecurrenceFitter.with_chosen_bandwidth(narrowed, rule, steps)

    def _best_narrowing(self) -> float:
        """The kernel narrows while it gains more in likelihood than a price on its parameters."""
        prepared = self._prepared
        binned, start, steps = prepared.binned, prepared.own_start, prepared.steps
        counts, atoms = (
            self.sample.count[np.newaxis] @ binned.tally,
            self._stretched(binned.centers),
        )
        least = self.kernel.gaussian_equivalent * self.min_gaussian_bandwidth
        factors, gains, parameters = _NARROWINGS[_NARROWINGS * self.bandwidth > least], [], []
        for bandwidth in self.bandwidth * np.append(1, factors):
            trial = replace(self, bandwidth=bandwidth)
            density, exits, followed = trial._corrected(binned, counts, start, steps)
            expected = binned.cell_masses(density) * followed
            gains.append(np.sum(exits * np.log(expected + 1e-300) - expected))
            peak = self.kernel.pdf(np.zeros(1)) / bandwidth
            around = kernel_sums(atoms, atoms, expected, bandwidth, self.kernel)[0]
            parameters.append(np.sum(expected * peak / (around + _PRIOR_EXITS * peak)))
        dispersion = max(binned.dispersion(counts[0], density, steps), self.sample.design_effect)
        best = np.argmax(np.array(gains) - _PRICE * dispersion * np.array(parameters))
        return float(np.append(1, factors)[best])

    @cached_property
    def _ends(self) -> tuple[FloatArray, FloatArray]:
        return ranges_of_rows(
            self.sample, *self.rounding_intervals(), self.observation.rounding.step
        )

    def _stretched(self, times: FloatArray | float) -> FloatArray:
        """The scale on which the kernel has one width. Near 0 it is time itself."""
        return _DOUBLED_AT * self.median * np.log1p(times / (_DOUBLED_AT * self.median))

    @property
    def _finest(self) -> float:
        """The standard deviation of the narrowest kernel that the cells must resolve."""
        automatic = self.automatic_bandwidth() * self.kernel.gaussian_equivalent
        return self.kernel.deviation * min(self.bandwidth, automatic)

    def _edges(self) -> FloatArray:
        scale, finest, last = _DOUBLED_AT * self.median, self._finest, float(self._ends[1].max())
        if self.follow_up_ran_out:
            end = float(self._stretched(last))
        else:
            heaping = self.observation.heaping
            last += 0 if heaping is None else heaping.steps[-1] / 2
            end = float(self._stretched(last)) + 4 * finest
        if end > _MAX_CELLS * finest:
            raise ValueError(
                f"A bandwidth of {self.bandwidth:g} is too small for times that reach {last:g}. "
                "Check the unit of `bandwidth`, and look for huge times."
            )
        cells = int(np.clip(np.ceil(_CELLS_PER_DEVIATION * end / finest - 1e-6), 24, _MAX_CELLS))
        positions = np.concatenate([[0], _NEAR_ZERO, np.arange(3, cells + 1)]) / cells
        edges = scale * np.expm1(end * positions / scale)
        edges[-1] = last if self.follow_up_ran_out else edges[-1]
        return edges

    @cached_property
    def _prepared(self) -> _Prepared:
        """The heaping and the start are fitted in turn, each given the other."""
        heaping = self.observation.heaping
        binned = BinnedTimes.of(self.sample, *self._ends, self._edges(), heaping)
        counts = self.sample.count @ binned.tally
        if heaping is None:
            return self._with_start(binned, counts, None)
        prepared = self._with_start(binned, counts, heaping)
        for _ in range(_PASSES_OVER_INTERVALS):
            pilot, before = self._pilot(prepared, counts[np.newaxis]), heaping.parameters
            heaping, information = heaping.fitted(
                partial(_heaping_log_likelihood, heaping, binned, counts, pilot)
            )
            prepared = self._with_start(binned, counts, heaping)
            if (move := heaping.parameters - before) @ information @ move < _SETTLED:
                break
        moved, distance = heaping.differences()
        seen = counts[binned.occur]
        up, down = (
            np.array([prepared.start.log_probabilities(binned, steps) @ seen for steps in each])
            for each in heaping.probabilities(binned.centers, moved)
        )
        covariance = np.linalg.inv(information).astype(float)
        return prepared._replace(covariance=covariance, gradients=(up - down) / distance)

    def _with_start(
        self, binned: BinnedTimes, counts: FloatArray, heaping: Heaping | None
    ) -> _Prepared:
        """Counts that scatter about the start more than chance allows weigh less, as in a
        quasi-likelihood. Else they would settle on one wrong family as if it were certain.
        """
        centers, total = binned.centers, float(counts.sum())
        steps = np.ones((1, centers.size)) if heaping is None else heaping.probabilities(centers)

        def prepare(subjects: float) -> _Prepared:
            time, p = self.landmark
            start = ParametricStart.around(binned, counts, steps, subjects, time, p, self.growth)
            log_probabilities = start.log_probabilities(binned, steps).T
            (own,) = start.averages(counts[np.newaxis, binned.occur] @ log_probabilities, [{}])
            return _Prepared(binned, start, log_probabilities, own, steps, heaping)

        prepared = prepare(min(total, _MAX_SUBJECTS))
        worth = total / max(binned.dispersion(counts, prepared.own_start, steps), 1)
        return prepare(worth) if worth < min(total, _MAX_SUBJECTS) else prepared

    def _corrected(
        self, binned: BinnedTimes, counts: FloatArray, start: FloatArray, steps: FloatArray
    ) -> tuple[FloatArray, FloatArray, FloatArray]:
        """The start times the kernel's ratio; and in each cell, the exits and those followed."""
        knots, atoms = self._stretched(binned.edges), self._stretched(binned.centers)
        peak = self.kernel.pdf(np.zeros(1)) / self.bandwidth
        density, masses = start, binned.cell_masses(start)
        for _ in range(_PASSES_OVER_INTERVALS if binned.has_intervals else 1):
            exits = binned.exits(counts, binned.cell_masses(density), steps)
            followed = binned.uncensored(counts, exits) * counts.sum(axis=1, keepdims=True)
            both = np.vstack([exits, masses * followed])
            sums = kernel_sums(knots, atoms, both, self.bandwidth, self.kernel)[0]
            observed, expected = np.split(sums + _PRIOR_EXITS * peak, 2)
            density = start * observed / expected
        return density, exits, followed

    def _pilot(self, prepared: _Prepared, counts: FloatArray) -> FloatArray:
        """The mass in each cell, with the heaping held as it is."""
        (start,) = prepared.start.averages(prepared.log_likelihoods(counts), [{}])
        density = self._corrected(prepared.binned, counts, start, prepared.steps)[0]
        return prepared.binned.cell_masses(density)

    def _likelihoods(self, counts: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Each resample's log-likelihoods of the start, and the probabilities of its steps.

        A heaping is refitted by one Newton step.
        """
        prepared = self._prepared
        binned, heaping = prepared.binned, prepared.heaping
        log_likelihoods = prepared.log_likelihoods(counts)
        if heaping is None:
            return log_likelihoods, prepared.steps
        (moved, distance), pilot = heaping.differences(), self._pilot(prepared, counts)
        up, down = (
            np.array([binned.heaping_terms(counts, pilot, own) for own in steps]).T + prior
            for steps, prior in zip(
                heaping.probabilities(binned.centers, moved), heaping.log_prior(moved), strict=True
            )
        )
        move = np.clip((up - down) / distance @ prepared.covariance, -2, 2)
        return (
            log_likelihoods + move @ prepared.gradients,
            heaping.probabilities(binned.centers, heaping.parameters + move),
        )

    def _curves(self, counts: FloatArray, undersmoothed: Self | None) -> list[GridCurves]:
        """An undersmoothed fitter lends its bandwidth alone, and uses this one's cells."""
        binned = self._prepared.binned
        counts, edges, found = counts @ binned.tally, binned.edges, []
        log_likelihoods, steps = self._likelihoods(counts)
        fits: list[tuple[Self, dict[str, float]]] = [(self, {})]
        if undersmoothed is not None:
            between = self.with_bandwidth(np.sqrt(self.bandwidth * undersmoothed.bandwidth))
            fits += [
                (undersmoothed, _FOR_MIXTURES),
                *((between, odds) for odds in _FOR_LEVEL_AND_STEEP),
            ]
        starts = self._prepared.start.averages(log_likelihoods, [odds for _, odds in fits])
        end = float(edges[-1]) if self.follow_up_ran_out else np.inf
        for (fitter, _), start in zip(fits, starts, strict=True):
            density, exits, followed = fitter._corrected(binned, counts, start, steps)
            density = self.made_monotone(edges, density)
            masses = binned.cell_masses(density)
            totals = masses.sum(axis=1), exits.sum(axis=1), np.sum(masses * followed, axis=1)
            density, mass_left = scaled_to_exits(density, *totals, end)
            found.append(self._tabulated(density, mass_left, end))
        return found

    def _tabulated(self, density: FloatArray, mass_left: FloatArray, end: float) -> GridCurves:
        """Knots begin where the start has begun to fall. Nearer 0, the least weight on a family
        with a pole would give the density one. The mean is made to agree with the cubics' area.
        """
        edges, own = self._prepared.binned.edges, self._prepared.own_start[0]
        if self.growth is not None:
            left = np.maximum(1 - self._prepared.binned.cell_masses(own).sum(keepdims=True), 0)
            own = self.growth.lifetime_survival(edges, own[np.newaxis], left)[0]
        kept = own < _FIRST_KNOT_AT * own[0]
        kept[0] = kept[_NEAR_ZERO.size - 2 :] = True
        cut_off = end < np.inf
        curves = self.curves_of_density(
            edges[kept], density[:, kept], mass_left, end, cut_off=cut_off
        )
        if self.growth is not None:
            return curves
        area, mean = curves.restricted_mean(edges[-1:])[:, 0], curves.mean()
        return replace(curves, known_mean=area + mass_left * mean)

    def curves(self, counts: FloatArray) -> GridCurves:
        return self._curves(counts, None)[0]

    def undersmoothed(self) -> Self:
        return super().undersmoothed() or self

    def curves_beside(self, undersmoothed: Self, counts: FloatArray) -> Sequence[Curves]:
        return self._curves(counts, undersmoothed)

    def with_fitted_heaping(self) -> tuple[Self, dict[float, float]]:
        """Also the proportion of the exits that were heaped to each step."""
        prepared = self._prepared
        assert prepared.heaping is not None
        counts = self.sample.count @ prepared.binned.tally
        masses = self._pilot(prepared, counts[np.newaxis])[0]
        proportions = prepared.binned.heaped_proportions(counts, masses, prepared.steps)
        fitter = replace(self, observation=replace(self.observation, heaping=prepared.heaping))
        return fitter, prepared.heaping.report(proportions)


def _heaping_log_likelihood(
    heaping: Heaping,
    binned: BinnedTimes,
    counts: FloatArray,
    masses: FloatArray,
    parameters: FloatArray,
) -> FloatArray:
    return binned.heaping_terms(counts, masses, heaping.probabilities(binned.centers, parameters))
