"""Curves that a lifetime model gives by formula, at every time."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from recsurv._state import stored_as
from recsurv._typing import FloatArray
from recsurv.curves.base import Curves
from recsurv.numerics.likelihood.jets import quietly
from recsurv.numerics.likelihood.lifetime import ENDLESS_HAZARD, Baseline
from recsurv.numerics.likelihood.links import Accelerated, Link

_Formula = Callable[[Link, FloatArray, FloatArray], FloatArray]
_POINTS_AT_ONCE = 20_000


@stored_as("model_curves")
@dataclass(frozen=True)
class ModelCurves(Curves):
    model: Baseline
    parameters: FloatArray  #: one row per curve; NaN for a fit that failed
    data_end: float

    tail = "model"
    knots = np.array([0.0, np.inf])

    def _law(self, row: int, part: slice) -> Link:
        """The law of one curve, for these of the points."""
        return Accelerated(self.model, 0.0)

    @quietly
    def _each(self, formula: _Formula, points: FloatArray) -> FloatArray:
        result = np.full((len(self.parameters), points.size), np.nan)
        for row in np.flatnonzero(~np.isnan(self.parameters[:, 0])).tolist():
            for start in range(0, points.size, _POINTS_AT_ONCE):
                part = slice(start, start + _POINTS_AT_ONCE)
                result[row, part] = formula(
                    self._law(row, part), self.parameters[row], points[part]
                )
        return result

    def _at(self, formula: _Formula, times: FloatArray) -> FloatArray:
        """A formula in log time, with negative times at 0 and infinity at the largest number."""
        with np.errstate(divide="ignore"):
            return self._each(formula, np.log(np.clip(times, 0, np.finfo(float).max)))

    def cumulative_hazard(self, times: FloatArray) -> FloatArray:
        values = self._at(lambda law, *at: 0.0 - law.log_survival(*at).value, times)
        endless = (values > ENDLESS_HAZARD) | np.isinf(times)
        return np.where(times > 0, values + np.where(endless, np.inf, 0), 0 * values)

    def survival(self, times: FloatArray) -> FloatArray:
        return np.exp(-self.cumulative_hazard(times))

    def hazard(self, times: FloatArray) -> FloatArray:
        values = self._at(lambda law, *at: np.exp(law.log_hazard(*at)), times)
        return np.where(times < 0, 0.0, values)

    def density(self, times: FloatArray) -> FloatArray:
        survival = self.survival(times)
        return np.where(survival > 0, self.hazard(times), 0.0) * survival

    def quantile(self, p: FloatArray) -> FloatArray:
        inner = (p > 0) & (p < 1)
        levels = -np.log1p(-np.where(inner, p, 0.5))
        times = self._each(lambda law, *at: np.exp(law.log_time_reaching(*at)), levels)
        return np.where(inner | np.isnan(times), times, np.where(p > 0, np.inf, 0.0))

    def restricted_mean(self, tau: FloatArray) -> FloatArray:
        return np.minimum(self._at(lambda law, *at: law.area_before(*at), tau), tau)

    def mean(self) -> FloatArray:
        return self.remaining_life(np.zeros(1))[:, 0]

    def remaining_life(self, at: FloatArray) -> FloatArray:
        def formula(law: Link, parameters: FloatArray, x: FloatArray) -> FloatArray:
            log_survival = law.log_survival(parameters, x).value
            alive = np.exp(log_survival) > 0
            area = law.log_area_after(parameters, np.where(alive, x, -np.inf)).value
            return np.where(alive, np.exp(area - log_survival), 0.0)

        return self._at(formula, at)
