"""The variance of a step curve: by the textbook's formulas, or from each subject's influence."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from recsurv._data.sample import Sample
from recsurv._product_limit.influences import Influences
from recsurv._product_limit.steps import ProductLimit, steps_at_risk
from recsurv._utils.typing import FloatArray, IntArray


class CurveVariance(ABC):
    """What the confidence bounds of one step curve need, with H as minus its logarithm."""

    sample: Sample

    @property
    @abstractmethod
    def running(self) -> FloatArray:
        """The variance of H after each step."""

    @abstractmethod
    def of_sum(self, factors: FloatArray) -> float:
        """The variance of the sum of the steps of H, each times its factor."""

    def after(self, steps: IntArray) -> FloatArray:
        """The variance of H after each of these numbers of steps."""
        return np.append(0.0, self.running)[steps]

    @property
    def last_step_has_no_variance(self) -> bool:
        return False


@dataclass(frozen=True)
class StepVariance(CurveVariance):
    """That of a sample's own `fit`.

    With hazards h, the steps are -log(1 - h) in the "greenwood" form, and h in the "poisson" and
    "binomial" ones. Under sampling weights or a design those formulas do not hold, and the variance
    is that of the total of the subjects' influences.
    """

    sample: Sample
    fit: ProductLimit
    form: str

    @cached_property
    def running(self) -> FloatArray:
        if self.sample.is_simple_random:
            return np.cumsum(self.of_each_step)
        return self.influences.running_variance()

    def after(self, steps: IntArray) -> FloatArray:
        few = None if self.sample.design is None else self.influences.variance_after(steps)
        return super().after(steps) if few is None else few

    @property
    def last_step_has_no_variance(self) -> bool:
        """Whether the last step takes all at risk, and this form gives such a step no variance."""
        sees_it = self.form == "poisson" and self.sample.is_simple_random
        return not sees_it and bool(np.any(self.fit.hazard[0, -1:] == 1))

    def of_sum(self, factors: FloatArray) -> float:
        if self.sample.is_simple_random:
            return float(factors**2 @ self.of_each_step)
        final = self.influences.times(factors).final
        return self.sample.covariance_of_totals(final[:, np.newaxis]).item()

    @cached_property
    def _leverage(self) -> FloatArray:
        """How far a step moves per unit of weight lost; 0 if it is skipped or ends the curve."""
        hazard, exposed = self.fit.hazard[0], self.fit.exposed[0]
        divisor = exposed * (1 - hazard) if self.form == "greenwood" else exposed
        return np.divide(1, divisor, out=np.zeros_like(divisor), where=(hazard > 0) & (divisor > 0))

    @property
    def of_each_step(self) -> FloatArray:
        """d / (y (y - d)), d / y^2 or d (y - d) / y^3, for d events among y at risk."""
        hazard = self.fit.hazard[0]
        return hazard * self._leverage * (1 - hazard if self.form == "binomial" else 1)

    @cached_property
    def influences(self) -> Influences:
        """The subjects' influences on H."""
        sample, (first, stop) = self.sample, steps_at_risk(self.sample, self.fit.times)
        jump = sample.event * np.append(0.0, self._leverage)[stop]
        return Influences(sample, first, stop, jump, self._leverage * self.fit.hazard[0])
