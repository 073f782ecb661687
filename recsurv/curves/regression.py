"""The curves of a regression: the average subject's, or those of any subjects."""

from dataclasses import dataclass

import numpy as np

from recsurv._state import stored_as
from recsurv._typing import FloatArray, IntArray
from recsurv.curves.model import ModelCurves
from recsurv.numerics.likelihood.links import Link
from recsurv.numerics.likelihood.regression import Regression


@stored_as("regression_curves")
@dataclass(frozen=True)
class RegressionCurves(ModelCurves):
    """As they stand, these are the curves of the average subject."""

    regression: Regression
    effects: FloatArray  #: one row per curve

    @classmethod
    def at(cls, model: Regression, parameters: FloatArray, data_end: float) -> "RegressionCurves":
        baseline, effects = model.split(parameters)
        return cls(model.baseline, baseline, data_end, model, effects)

    @property
    def coefficients(self) -> FloatArray:
        return self.effects @ self.regression.axes.T

    def of(self, covariates: FloatArray, subject: IntArray) -> ModelCurves:
        """Curves that take as many points as `subject` has, each for that row of `covariates`."""
        eta = self.effects @ self.regression.standardised(covariates).T
        return _SubjectCurves(
            self.model, self.parameters, self.data_end, self.regression, eta, subject
        )


@dataclass(frozen=True)
class _SubjectCurves(ModelCurves):
    regression: Regression
    eta: FloatArray  #: curves by subjects
    subject: IntArray

    def _law(self, row: int, part: slice) -> Link:
        return self.regression.law(self.eta[row, self.subject[part]])

    def mean(self) -> FloatArray:
        return self.remaining_life(np.zeros(self.subject.size))
