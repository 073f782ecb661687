"""From the steps of a partial likelihood to the knots and values of its curves."""

import numpy as np

from recsurv._product_limit.cox.curves import CoxCurves
from recsurv._product_limit.cox.partial_likelihood import PartialLikelihood, RiskSetSums
from recsurv._utils.arrays import TIE_TOLERANCE, totals_by
from recsurv._utils.typing import FloatArray, IntArray


class Baselines:
    """The knots of each stratum's curve, given survival to `start`."""

    def __init__(self, likelihood: PartialLikelihood, centers: FloatArray, start: float) -> None:
        sample, strata = likelihood.sample, np.arange(len(centers))
        self.centers = centers
        kept = likelihood.times > (start * (1 + TIE_TOLERANCE) if start else -np.inf)
        #: The steps that are kept, and the knot of each.
        self.steps = np.flatnonzero(kept)
        self.places = np.arange(self.steps.size) + 2 * likelihood.stratum[kept] + 1
        sizes = np.bincount(likelihood.stratum[kept], minlength=strata.size) + 2
        self.stratum, last = np.repeat(strata, sizes), np.cumsum(sizes) - 1
        first = last - sizes + 1

        begins, ends = np.full(strata.size, np.inf), np.zeros(strata.size)
        np.minimum.at(begins, likelihood.row_stratum, sample.entry)
        np.maximum.at(ends, likelihood.row_stratum, sample.time)
        self.knots = np.empty(self.stratum.size)
        self.knots[first], self.knots[last] = np.clip(begins, start, ends), ends
        self.knots[self.places] = likelihood.times[kept]

        events = likelihood.sum_of_events(sample.count * sample.fitting_weight)
        self.edges = np.union1d([first, last], self._inner_edges(self.on_knots(events), first))

    def on_knots(self, by_step: FloatArray) -> FloatArray:
        values = np.zeros((*by_step.shape[:-1], self.knots.size))
        values[..., self.places] = by_step[..., self.steps]
        return values

    def _inner_edges(self, events: FloatArray, first: IntArray) -> IntArray:
        """About 2 m^(1/3) pieces for a stratum's m events, as a histogram would have."""
        total = totals_by(self.stratum, events, first.size)[self.stratum]
        proportion = self._running_sums(events) / np.where(total > 0, total, 1)
        passed = np.floor(proportion * np.ceil(np.minimum(2 * np.cbrt(total), total / 5)) + 1e-9)
        opens = (np.diff(passed, prepend=0) > 0) & (proportion < 1 - 1e-9)
        return np.flatnonzero(opens & (self.knots > self.knots[first[self.stratum]]))

    def _running_sums(self, values: FloatArray) -> FloatArray:
        """Within each stratum, and so with no rounding error from those before it."""
        if len(self.centers) == 1:
            return np.cumsum(values, axis=-1)
        sums, reach = values.copy(), 1
        while (same := self.stratum[reach:] == self.stratum[:-reach]).any():
            sums[..., reach:] += sums[..., :-reach] * same
            reach *= 2
        # Sums in different orders differ in their last digit, which must not make a curve rise.
        risen = np.diff(sums, prepend=0) > 0
        moved = (risen & (values > 0)) | (np.diff(self.stratum, prepend=-1) > 0)
        latest = np.maximum.accumulate(np.arange(self.stratum.size) * moved, axis=-1)
        return np.take_along_axis(sums, latest, -1)

    def curves_of(self, sums: RiskSetSums, axes: FloatArray) -> CoxCurves:
        coefficients = (axes @ sums.effects)[np.newaxis]
        return self.curves(sums.hazard[np.newaxis], coefficients, np.array([sums.shift]))

    def curves(
        self, hazards: FloatArray, coefficients: FloatArray, shifts: FloatArray
    ) -> CoxCurves:
        """Each has a row for each curve. A fit that failed has a shift of NaN."""
        return CoxCurves(
            knots=self.knots,
            stratum=self.stratum,
            edges=self.edges,
            centers=self.centers,
            cumulative=self._running_sums(self.on_knots(hazards)),
            coefficients=coefficients,
            shift=shifts,
        )
