"""The interface of every log-likelihood: its value, gradient and Hessian, and each row's score."""

from abc import ABC, abstractmethod
from collections.abc import Iterator

import numpy as np

from recsurv._likelihood.models.jets import Jet
from recsurv._likelihood.models.lifetime import Baseline, LifetimeModel
from recsurv._observation.model import ObservationModel
from recsurv._sample.rows import Rows
from recsurv._utils.arrays import ignore_float_errors
from recsurv._utils.newton import Derivatives
from recsurv._utils.typing import BoolArray, FloatArray


class LogLikelihood(ABC):
    """The log-likelihood of some rows, as a function of a lifetime model's parameters."""

    def __init__(self, model: LifetimeModel, observation: ObservationModel, rows: Rows) -> None:
        self.model, self.observation, self.rows = model, observation, rows

    @abstractmethod
    def derivatives(self, parameters: FloatArray, weights: FloatArray) -> Derivatives:
        """The weighted sum over the rows, with its first two derivatives."""

    @abstractmethod
    def by_row(self, parameters: FloatArray) -> FloatArray:
        """Each row's log-likelihood."""

    @abstractmethod
    def scores(self, parameters: FloatArray) -> FloatArray:
        """The gradient of each row's log-likelihood."""

    def values_and_scores(self, parameters: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Both, for a likelihood that can find them in one pass."""
        return self.by_row(parameters), self.scores(parameters)

    def slopes(self, parameters: FloatArray) -> FloatArray:
        """Under a regression, three rows: each row's log-likelihood, and the first two derivatives
        of that in its own linear predictor.
        """
        raise NotImplementedError

    @property
    def impossible(self) -> BoolArray:
        """The rows that the observation model rules out, whatever the lifetime distribution."""
        return np.zeros(self.rows.count.size, dtype=bool)


class SumOfLogs(LogLikelihood):
    """A log-likelihood with no covariates, which adds and subtracts the logarithms in some jets.

    It may cover only some of its rows, and is 0 on the others.
    """

    model: Baseline

    @abstractmethod
    def _weighted_terms(
        self, parameters: FloatArray, weights: FloatArray
    ) -> Iterator[tuple[FloatArray, Jet]]:
        """Weights and logarithms, whose products add up to the weighted log-likelihood."""

    @ignore_float_errors
    def derivatives(self, parameters: FloatArray, weights: FloatArray) -> Derivatives:
        size = parameters.size
        value, gradient, information = 0.0, np.zeros(size), np.zeros((size, size))
        for signed, sums in self._weighted_terms(parameters, weights):
            value += float(signed @ sums.value)
            if not np.isfinite(value):
                break
            gradient += signed @ sums.gradient
            information -= sums.curvature(signed)
        return Derivatives.checked(value, gradient, information)
