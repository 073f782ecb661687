"""The loss that the trees descend: minus the log-likelihood, in each row's linear predictor."""

from dataclasses import replace
from typing import cast

import numpy as np

from recsurv._inference.scores import MIN_SCORE
from recsurv._likelihood.boosting.offsets import OffsetRegression
from recsurv._likelihood.fitter import LikelihoodFitter
from recsurv._likelihood.objective import lifetime_likelihood
from recsurv._utils.arrays import ignore_float_errors
from recsurv._utils.typing import FloatArray

#: The likelihood is expanded again once some row's log cumulative hazard has moved this far. For
#: that row the gradient is then off by 5% of its curvature, and for most by far less.
_TRUSTED_MOVE = 0.3
#: So that boosting converges, it is also expanded after twice as many rounds, and this many more.
_MORE_ROUNDS = 30


class BoostingObjective:
    """One tree moves the rows little, so several are grown on one second-order expansion.

    Before each new expansion the baseline, with any other parameter, takes one Newton step.
    """

    @ignore_float_errors
    def __init__(self, start: LikelihoodFitter, training: FloatArray, validation: FloatArray):
        sample, self._offsets = start.sample, np.zeros(training.size)
        self._model = replace(cast(OffsetRegression, start.model), offsets=self._offsets)
        self._likelihood = replace(start, model=self._model).whole_likelihood()
        self._solver, self.parameters = replace(start.solver, max_iter=1), start.parameters
        self._training, self._weights = training, training * sample.fitting_weight
        self._held = np.flatnonzero(validation)
        self._held_mass = validation[self._held] * sample.weight[self._held]
        self._held_mass /= self._held_mass.sum()
        leverage = self._model.distribution(0.0).leverage(start.lifetime_parameters)
        #: The most that a unit of the linear predictor moves a log cumulative hazard.
        self.leverage = leverage if 0 < leverage < np.inf else 1.0
        self._round = self._last_expansion = 0
        self._expand()

    def _expand(self) -> None:
        """The derivatives are scaled so that an average subject has a curvature of 1, whatever the
        baseline. A row whose log-likelihood is convex counts as having none.
        """
        likelihood = lifetime_likelihood(self._likelihood, self.parameters)
        slopes = likelihood.slopes(self.parameters[: self._model.size])
        if not np.isfinite(slopes.sum()):
            slopes[:, ~np.isfinite(slopes.sum(axis=0))] = np.c_[[MIN_SCORE, 0, 0]]
        self._held_slopes = slopes.take(self._held, axis=1)
        first, second = slopes[1] * self._weights, np.minimum(slopes[2], 0) * self._weights
        scale = self._training.sum() / min(second.sum(), -1e-10)
        self._gradient, self._curvature = (scale * np.array([first, second])).astype(np.float32)

    @ignore_float_errors
    def __call__(self, sums: FloatArray) -> tuple[FloatArray, FloatArray, float]:
        """At these sums of the trees: the loss's gradient and curvature in each row, and the mean
        held-out log-likelihood, or NaN.
        """
        move = np.subtract(sums, self._offsets, dtype=np.float32)
        self._round += 1
        moved = max(move.max(), -move.min()) * self.leverage > _TRUSTED_MOVE
        if moved or self._round > 2 * self._last_expansion + _MORE_ROUNDS:
            self._offsets[:], move[:], self._last_expansion = sums, 0, self._round
            found = self._solver.maximize(self._likelihood, self.parameters, counts=self._training)
            self.parameters = found.parameters
            self._expand()
        (value, first, second), held = self._held_slopes, move[self._held]
        score = self._held_mass @ (value + held * (first + held * second / 2))
        move *= self._curvature
        move += self._gradient
        return move, self._curvature, float(score) if held.size else np.nan
