"""Survival from recurrence times, whose density is g(t) = S(t) / mean.

Under an onset rate that follows exp(r x calendar time), that changes. Backward times have a density
in proportion to S(a) exp(-r a). If forward times have density q and survival Q, then S is in
proportion to q + r Q.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import exprel

from recsurv._curves.base import KnottedCurves
from recsurv._curves.grid import GridCurves
from recsurv._curves.scores import HasDensity
from recsurv._kernel.boundary import KernelSmooth
from recsurv._kernel.fitter import KernelFitter
from recsurv._kernel.recurrence.selection import KnownOnsetsDistribution, proportion_sampled
from recsurv._observation.heaping import Heaping
from recsurv._observation.model import EntryDistribution
from recsurv._observation.rounding import Rounding
from recsurv._product_limit.steps import Jumps, ProductLimit, sample_jumps
from recsurv._sample.rows import Rows
from recsurv._sample.sample import Sample
from recsurv._utils.arrays import (
    make_decreasing,
    midpoints,
    subdivide,
    sums_from,
    trapezoid_weights,
)
from recsurv._utils.state import stored_as
from recsurv._utils.typing import FloatArray

#: If fewer than this proportion would still be followed at the last time, follow-up has run out
#: even if that time is an event. A larger value would give complete samples a needless tail.
_FOLLOW_UP_SPENT = 0.1


@stored_as("censoring_survival")
@dataclass(frozen=True)
class CensoringSurvival:
    """The probability of being uncensored: 1 at first, then `levels` after `times`."""

    times: FloatArray
    levels: FloatArray

    def at(self, t: FloatArray) -> FloatArray:
        return np.concatenate([[1.0], self.levels])[np.searchsorted(self.times, t)]

    def mean_between(self, edges: FloatArray) -> FloatArray:
        """The mean level between consecutive edges, along the last axis."""
        if self.times.size == 0:
            return np.ones_like(edges[..., 1:])
        starts, levels = np.concatenate([[0.0], self.times]), np.concatenate([[1.0], self.levels])
        areas = np.concatenate([[0.0], np.cumsum(np.diff(starts) * levels[:-1])])
        piece = np.searchsorted(self.times, edges)
        upto = areas[piece] + (edges - starts[piece]) * levels[piece]
        return np.clip(np.diff(upto) / np.diff(edges), levels[-1], 1.0)


def _discounted_sums(
    times: FloatArray, cells: FloatArray, last: FloatArray, growth: float
) -> FloatArray:
    """From each time on, the sum of the cells' masses, each by exp(-growth x its distance)."""
    gaps = np.diff(times)
    sums, decay = np.vstack([(cells * exprel(-growth * gaps)).T, last]), np.exp(-growth * gaps)
    for k in reversed(range(gaps.size)):
        sums[k] += decay[k] * sums[k + 1]
    return sums.T


@dataclass(frozen=True)
class OnsetGrowth:
    rate: float
    forward: bool  #: the times run from recruitment, and not to it

    def lifetime_survival(
        self, knots: FloatArray, density: FloatArray, mass_left: FloatArray
    ) -> FloatArray:
        """S up to a factor, from the recurrence times' density and the mass past its last knot."""
        if not self.forward:
            return density * np.exp(np.minimum(self.rate * knots, 300))
        later = sums_from(midpoints(density) * np.diff(knots)) + mass_left[:, np.newaxis]
        return density + self.rate * later

    def exposure(self, knots: FloatArray) -> FloatArray:
        """The weight of the curve at each knot, in its nearest form that never rises."""
        return np.exp(-np.minimum(self.rate * knots * (not self.forward), 300))


def recurrence_density(
    times: FloatArray, survival: FloatArray, growth: OnsetGrowth | None
) -> FloatArray:
    """Up to a factor, from rows of lifetime curves that drop to 0 after the last of the times."""
    if growth is None:
        return survival
    if growth.forward:
        return _discounted_sums(times, -np.diff(survival), survival[:, -1], growth.rate)
    return survival * np.exp(-growth.rate * (times - times[0]))


@dataclass(frozen=True)
class GrowingRecurrenceDistribution:
    """The distribution of recurrence times that fitted lifetime curves imply, as a table."""

    lifetimes: KnottedCurves
    growth: OnsetGrowth

    @cached_property
    def _table(self) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Whatever the curves' `tail`, the recurrence times that were not seen have their mass."""
        curves = self.lifetimes
        times = subdivide(curves.knots, np.full(curves.knots.size - 1, 4))
        area = curves.values[:, -1] / np.maximum(curves.tail_rate, 0.01 / curves.end)
        # Past the last time the hazard is taken to be level, and above any decline.
        rate, survival = self.growth.rate, curves.survival(times)
        at_end = survival[:, -1]
        last = area / np.maximum(1 + rate * area / np.maximum(at_end, 1e-300), 0.1)
        areas = _discounted_sums(times, midpoints(survival) * np.diff(times), last, rate)
        if self.growth.forward:
            falls, beyond = np.maximum(-np.diff(survival), 0), np.maximum(at_end - rate * last, 0)
            density, later = _discounted_sums(times, falls, beyond, rate), areas
        else:
            density, later = (recurrence_density(times, x, self.growth) for x in (survival, areas))
        return times, density / areas[:, :1], later / areas[:, :1]

    def density(self, times: FloatArray) -> FloatArray:
        table, density, _ = self._table
        return np.array([np.interp(times, table, own, right=0) for own in density])

    def survival(self, times: FloatArray) -> FloatArray:
        table, _, survival = self._table
        return np.array([np.interp(times, table, own) for own in survival])


@dataclass(frozen=True)
class RecurrenceDistribution:
    """The distribution of recurrence times, with density S / mean, that lifetime curves imply."""

    lifetimes: KnottedCurves

    @property
    def _area(self) -> FloatArray:
        """The mean, except for the textbook smooths, whose density need not integrate to 1."""
        seen = self.lifetimes.restricted_mean(np.array([self.lifetimes.end]))
        if np.isinf(self.lifetimes.data_end):
            return seen
        return np.maximum(seen, self.lifetimes.mean()[:, np.newaxis])

    def density(self, times: FloatArray) -> FloatArray:
        return self.lifetimes.survival(times) / self._area

    def survival(self, times: FloatArray) -> FloatArray:
        return 1 - self.lifetimes.restricted_mean(times) / self._area


@dataclass(frozen=True, kw_only=True)
class RecurrenceFitter(KernelFitter):
    """What every way of smoothing g shares."""

    monotone: bool
    censoring: CensoringSurvival
    unround: bool  #: whether the fit, like the score, allows for rounding
    forward: bool = False  #: it matters only under a changing onset rate
    #: The sample has no time before this. It is `start`, or earlier if an interval spans that.
    origin: float = 0.0
    top_coded: bool = False  #: some backward times are censored, at the start of their intervals

    @property
    def known_onsets(self) -> EntryDistribution:
        """Their distribution, apart from any `growth`."""
        return replace(self.observation.entry, trend=0.0)

    @property
    def is_selected(self) -> bool:
        """Whether windows or known onsets make some backward times likelier to be sampled."""
        return self.sample.min_entry is not None or self.observation.entry.known is not None

    @property
    def growth(self) -> OnsetGrowth | None:
        rate = self.observation.entry.growth
        return OnsetGrowth(rate, self.forward) if rate else None

    @property
    def rounding(self) -> Rounding:
        """That which the fit allows for. The score always allows for that of the observation."""
        return self.observation.rounding if self.unround else Rounding()

    def rounding_intervals(self) -> tuple[FloatArray, FloatArray]:
        return self.rounding.intervals_of(self.sample)

    @cached_property
    def first_interval_end(self) -> float:
        lower, upper = (end[self.sample.event][0] for end in self.rounding_intervals())
        return float(upper) if lower == 0 else 0.0

    @property
    def follow_up_ran_out(self) -> bool:
        spent = self.censoring.at(self.sample.time[-1:]).item() < _FOLLOW_UP_SPENT
        return self.sample.ends_censored or spent

    def jumps(self, steps: ProductLimit | None) -> Jumps:
        return self.placed(sample_jumps(self.sample, steps))

    def placed(self, jumps: Jumps) -> Jumps:
        """At the middles of their rounding intervals, and counted from the origin."""
        return replace(jumps, times=self.rounding.midpoints(jumps.times) - self.origin)

    def made_monotone(self, knots: FloatArray, density: FloatArray) -> FloatArray:
        """The nearest density that never rises, if that is wanted. It expects as many exits.

        Under a changing onset rate the density may rise, and the survival is made monotone instead.
        """
        wanted = self.monotone and self.growth is None
        return make_decreasing(density, self._exposure(knots)) if wanted else density

    def _exposure(self, knots: FloatArray) -> FloatArray:
        exposure = trapezoid_weights(knots) * self.censoring.at(knots)
        if self.is_selected:
            return exposure * proportion_sampled(self.sample, self.known_onsets, knots)
        return exposure

    def curves_of_density(
        self,
        knots: FloatArray,
        density: FloatArray,
        mass_left: FloatArray,
        data_end: float,
        *,
        cut_off: bool,
        formula: KernelSmooth | None = None,
        exact_area: bool = False,
    ) -> GridCurves:
        """S = g / g(0). Unless it is `cut_off` at the end of follow-up, it ends at 0.

        The mean is 1 / g(0), or with `exact_area`, what the cubics between the knots make of that.
        """
        # The exponential tail holds the mass that follow-up did not reach.
        rate = density[:, -1] / np.maximum(mass_left, density[:, -1] * self.bandwidth / 10 + 1e-300)
        if self.growth is not None:
            survival = self._survival_under(self.growth, knots, density, mass_left)
            if not self.forward:  # the density falls by the growth as well as by the hazard
                rate = np.maximum(rate - self.growth.rate, 0.01 / knots[-1])
            # With no end of follow-up, growth may still leave long lifetimes unseen.
            ends: Any = {"tail_rate": rate if cut_off else None, "data_end": data_end}
            return GridCurves.through(knots, survival, tail=self.tail, **ends).after(self.start)
        positive = density[:, 0] > 1e-12 * density.max(axis=1)
        mean = 1 / np.where(positive, density[:, 0], np.nan)
        survival = density * mean[:, np.newaxis]
        if not cut_off:
            survival[:, -1] *= 0
        curves = GridCurves.through(
            knots,
            np.minimum(survival, 1) if self.monotone else survival,
            tail=self.tail,
            tail_rate=rate,
            data_end=data_end,
            known_mean=self.origin + mean,
            survival_formula=None if formula is None else formula.scaled(mean),
        )
        if exact_area:
            area = curves.restricted_mean(knots[-1:])[:, 0]
            curves = replace(curves, known_mean=area + mass_left * mean)
        return curves.after(self.start)

    def _survival_under(
        self, growth: OnsetGrowth, knots: FloatArray, density: FloatArray, mass_left: FloatArray
    ) -> FloatArray:
        survival = growth.lifetime_survival(knots, density, mass_left)
        if self.monotone:
            survival = make_decreasing(survival, self._exposure(knots) * growth.exposure(knots))
        positive = survival[:, :1] > 1e-12 * density.max(axis=1, keepdims=True)
        return np.maximum(survival, 0) / np.where(positive, survival[:, :1], np.nan)

    def log_likelihoods(self, curves: KnottedCurves, rows: Rows) -> FloatArray:
        """Given that each time outlasts `start`. An earlier one scores 0."""
        rounding = self.observation.rounding
        widths = rounding.width_at(rows.time)
        if rows.rounded_from is not None:
            widths = np.maximum(
                widths, np.where(rows.event, rows.rounded_to - rows.rounded_from, 0)
            )
        time = np.where(rows.event, rounding.midpoints(rows.time), rows.time)
        low, high = rows.window
        entry = np.maximum(low, self.start)
        rows = replace(rows, time=np.clip(time, entry, np.maximum(high, entry)), entry=entry)
        distribution: HasDensity = RecurrenceDistribution(curves)
        if self.growth is not None:
            distribution = GrowingRecurrenceDistribution(curves, self.growth)
        elif self.observation.entry.known is not None:
            distribution = KnownOnsetsDistribution(curves, self.observation.entry)
        scores = self.held_out.exact(distribution, rows, curves.data_end, widths)
        if (cut := np.isfinite(high)).any():

            def log_within(times: FloatArray) -> FloatArray:
                """Of those who are past these times, the proportion in their windows."""
                later, beyond = (distribution.survival(own[cut]) for own in (times, high))
                return np.log(np.fmax(1 - beyond / np.fmax(later, 1e-300), self.held_out.floor))

            scores[:, cut] += log_within(rows.time) * ~rows.event[cut] - log_within(entry)
        return np.where(time < self.start, 0.0, scores)


def rows_after(
    sample: Sample, lower: FloatArray, upper: FloatArray, start: float, heaps: FloatArray
) -> tuple[Sample, float]:
    """The rows whose true time lies after some origin, and that origin.

    It is `start`, unless a row's interval spans that. Whether such a row came before is unknown,
    so the origin moves back until none does. A heaped answer has the widest interval that it may.
    """
    if not np.any(sample.event & (upper > start * (1 + 1e-9))):
        raise ValueError(
            f"There are no events after `start={start:g}`: the last is at "
            f"{sample.time[sample.event][-1]:g}. Lower it."
        )
    if heaps.size:
        low, high = Heaping.of(heaps, lower, upper, sample.count * sample.event, 0).sources(
            lower, upper
        )
        lower, upper = np.where(sample.event, [low.min(axis=0), high.max(axis=0)], [lower, upper])
    origin = start
    while True:
        kept = (upper > origin * (1 + 1e-9)) | (lower >= origin)
        earliest = float(lower[kept & sample.event].min())
        if earliest >= origin * (1 - 1e-9):
            return sample.only(kept), origin
        origin = earliest


def scaled_to_exits(
    density: FloatArray, area: FloatArray, seen: FloatArray, expected: FloatArray, data_end: float
) -> tuple[FloatArray, FloatArray]:
    """The density that expects as many exits as were `seen`, and the mass past its end."""
    scale = np.divide(seen, expected, out=0 * expected, where=expected > 0)
    total = scale * area
    divisor = np.maximum(total, 1) if np.isfinite(data_end) else total + (total == 0)
    return density * (scale / divisor)[:, np.newaxis], 1 - total / divisor


def recurrence_quantile(jumps: Jumps, p: float, last_time: float) -> float:
    """Where follow-up ends before it, an exponential curve through its last point stands in."""
    seen = min(float(jumps.mass.sum()), 1.0)
    if p >= seen:
        return last_time * np.log1p(-p) / np.log1p(-seen)
    return float(jumps.quantile(p / seen))
