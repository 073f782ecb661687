"""Variances of the cumulative hazard behind a step curve."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from recsurv._data.risk_sets import spells, sum_over_spells
from recsurv._data.sample import Sample
from recsurv._product_limit.steps import ProductLimit
from recsurv._utils.typing import FloatArray, IntArray


@dataclass(frozen=True)
class StepVariance:
    """The variance of sums of the steps of H, for a sample's own `fit`.

    With hazards h, the steps are -log(1 - h) in the "greenwood" form, and h in the "poisson" and
    "binomial" ones. Under unequal sampling weights those formulas do not hold, and the variance
    is the sum of squares of each subject's influence: the infinitesimal jackknife.
    """

    sample: Sample
    fit: ProductLimit
    form: str

    @cached_property
    def running(self) -> FloatArray:
        """The variance of H at each event time."""
        if not self.sample.has_sampling_weights:
            return np.cumsum(self._of_each_step)
        (first, stop), size = self._spells, self.fit.times.size
        influence, charged = self._influences(self._leverage)
        squares = self.sample.count * self.sample.weight**2
        gone = np.cumsum(np.bincount(stop, squares * influence**2, size + 1), dtype=float)[1:]
        # One who stays has the influence charged[at entry] - charged[now]; expand its square.
        s0, s1, s2 = (
            sum_over_spells(first, np.maximum(stop - 1, first), squares * charged[first] ** k, size)
            for k in range(3)
        )
        staying = np.maximum(s2 - 2 * s1 * charged[1:] + s0 * charged[1:] ** 2, 0)
        return gone + staying * (charged[1:] > 0)  # before the first step, it is rounding error

    @property
    def last_step_has_no_variance(self) -> bool:
        """Whether the last step takes all at risk, and this form gives such a step no variance."""
        sees_it = self.form == "poisson" and not self.sample.has_sampling_weights
        return not sees_it and bool(np.any(self.fit.hazard[0, -1:] == 1))

    def of_sum(self, factors: FloatArray) -> float:
        """The variance of the sum of the steps, each times its factor."""
        if not self.sample.has_sampling_weights:
            return float(factors**2 @ self._of_each_step)
        influence, _ = self._influences(factors * self._leverage)
        return float(self.sample.count @ (self.sample.weight * influence) ** 2)

    @cached_property
    def _leverage(self) -> FloatArray:
        """How far a step moves per unit of weight lost; 0 if it is skipped or ends the curve."""
        hazard, exposed = self.fit.hazard[0], self.fit.exposed[0]
        divisor = exposed * (1 - hazard) if self.form == "greenwood" else exposed
        return np.divide(1, divisor, out=np.zeros_like(divisor), where=(hazard > 0) & (divisor > 0))

    @property
    def _of_each_step(self) -> FloatArray:
        """d / (y (y - d)), d / y^2 or d (y - d) / y^3, for d events among y at risk."""
        hazard = self.fit.hazard[0]
        return hazard * self._leverage * (1 - hazard if self.form == "binomial" else 1)

    @cached_property
    def _spells(self) -> tuple[IntArray, IntArray]:
        return spells(self.sample, self.fit.times)

    def _influences(self, leverage: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Each subject's own event less what was expected of it, and the running expectation."""
        first, stop = self._spells
        charged = np.append(0.0, np.cumsum(leverage * self.fit.hazard[0]))
        own = self.sample.event * np.append(0.0, leverage)[stop]
        return own - (charged[stop] - charged[first]), charged
