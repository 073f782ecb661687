"""Choosing the log-likelihood that suits a model and its rows."""

from abc import abstractmethod
from dataclasses import replace
from functools import partial
from typing import ClassVar, cast

import numpy as np

from recsurv._likelihood.models.cure import CureMixture
from recsurv._likelihood.models.lifetime import Baseline, LifetimeModel
from recsurv._likelihood.models.regression import CureRegression, Regression
from recsurv._likelihood.rows.closed_form import ClosedFormLikelihood, ClosedFormRows
from recsurv._likelihood.rows.heaped import HeapedLikelihood
from recsurv._likelihood.rows.integrator import QuadratureLikelihood
from recsurv._likelihood.rows.interpolated import InterpolatedLikelihood, few_outcomes
from recsurv._likelihood.rows.log_likelihood import LogLikelihood
from recsurv._likelihood.rows.regression import (
    CureLikelihood,
    ProportionalLikelihood,
    RegressionLikelihood,
)
from recsurv._observation.model import ObservationModel
from recsurv._sample.rows import Rows
from recsurv._utils.arrays import ignore_float_errors
from recsurv._utils.newton import Derivatives, central_differences
from recsurv._utils.typing import BoolArray, Distribution, FloatArray

#: A subject's information on the growth is the variance of its backward time, over the squared mean
#: duration. No population that is finite comes near this.
_MAX_CURVATURE = 300.0


def likelihood_of(
    model: LifetimeModel, observation: ObservationModel, rows: Rows, near: FloatArray
) -> LogLikelihood:
    """Any integrals are first built for the parameters `near`."""
    if observation.growth_unit:
        return GrowthLikelihood(model, observation, rows, near)
    if observation.heaping is not None:
        return HeapedLikelihood(model, observation, rows, partial(likelihood_of, model, near=near))
    if isinstance(model, Regression):
        return regression_likelihood(model, observation, rows, near)
    baseline = cast(Baseline, model)
    closed_form = ClosedFormLikelihood(baseline, observation, rows)
    if closed_form.which.all():
        return closed_form
    quadrature = QuadratureLikelihood(baseline, observation, rows, ~closed_form.which, near)
    return _Sum(closed_form, quadrature) if closed_form.which.any() else quadrature


def regression_likelihood(
    model: Regression, observation: ObservationModel, rows: Rows, near: FloatArray
) -> RegressionLikelihood:
    """The fastest that suits the model and its rows."""
    if isinstance(model, CureRegression):
        return CureLikelihood(model, observation, rows, near)
    kinds = ClosedFormRows.of(observation, rows)
    if not kinds.which.all() and (outcomes := few_outcomes(model, observation, rows)):
        return InterpolatedLikelihood(model, observation, rows, near, outcomes)
    factors = model.link == "hazard" and not isinstance(model.baseline, CureMixture)
    if factors and kinds.which.any() and not kinds.stationary.any():
        return ProportionalLikelihood(model, observation, rows, near)
    return RegressionLikelihood(model, observation, rows, near)


class _Sum(LogLikelihood):
    """Two log-likelihoods that each cover some of the same rows."""

    def __init__(self, first: LogLikelihood, second: LogLikelihood) -> None:
        super().__init__(first.model, first.observation, first.rows)
        self._first, self._second = first, second

    @ignore_float_errors
    def derivatives(self, parameters: FloatArray, weights: FloatArray) -> Derivatives:
        first = self._first.derivatives(parameters, weights)
        if not np.isfinite(first.value):
            return first
        second = self._second.derivatives(parameters, weights)
        return Derivatives.checked(
            first.value + second.value,
            first.gradient + second.gradient,
            first.information + second.information,
        )

    def by_row(self, parameters: FloatArray) -> FloatArray:
        return self._first.by_row(parameters) + self._second.by_row(parameters)

    def scores(self, parameters: FloatArray) -> FloatArray:
        return self._first.scores(parameters) + self._second.scores(parameters)

    @property
    def impossible(self) -> BoolArray:
        return self._first.impossible | self._second.impossible


def arguments_of(distribution: Distribution) -> dict[str, float]:
    """A frozen distribution's shapes, `loc` and `scale`, by name."""
    names = [*(distribution.dist.shapes or "").replace(",", " ").split(), "loc", "scale"]
    return {
        "loc": 0.0,
        "scale": 1.0,
        **dict(zip(names, distribution.args, strict=False)),
        **distribution.kwds,
    }


def rescaled(distribution: Distribution, factor: float) -> Distribution:
    """The distribution of `factor` times the variable."""
    arguments = arguments_of(distribution)
    return distribution.dist(
        **arguments | {name: factor * arguments[name] for name in ("loc", "scale")}
    )


class _ExtendedLikelihood(LogLikelihood):
    """It has one more parameter, of the observation model. Its derivatives are by differences."""

    step: ClassVar[float]  #: a shorter one would magnify the error of quadrature

    @abstractmethod
    def observation_at(self, value: float) -> ObservationModel: ...

    def held_at(self, parameters: FloatArray, steps: int = 0) -> LogLikelihood:
        """That of the other parameters, with the last moved by so many steps."""
        observation = self.observation_at(parameters[-1] + steps * self.step)
        return likelihood_of(self.model, observation, self.rows, parameters[:-1])

    def by_row(self, parameters: FloatArray) -> FloatArray:
        return self.held_at(parameters).by_row(parameters[:-1])

    def scores(self, parameters: FloatArray) -> FloatArray:
        below, above = (self.held_at(parameters, k).by_row(parameters[:-1]) for k in (-1, 1))
        own = self.held_at(parameters).scores(parameters[:-1])
        return np.column_stack([own, (above - below) / (2 * self.step)])

    @ignore_float_errors
    def derivatives(self, parameters: FloatArray, weights: FloatArray) -> Derivatives:
        below, here, above = (
            self.held_at(parameters, k).derivatives(parameters[:-1], weights) for k in (-1, 0, 1)
        )
        slope, bend = central_differences(below.value, here.value, above.value, self.step)
        cross = (below.gradient - above.gradient)[:, np.newaxis] / (2 * self.step)
        information = np.block([[here.information, cross], [cross.T, bend]])
        return Derivatives.checked(here.value, np.append(here.gradient, slope), information)


class ErrorScaleLikelihood(_ExtendedLikelihood):
    """The last parameter is the logarithm of a factor that multiplies the onset error."""

    step = 0.01

    def observation_at(self, value: float) -> ObservationModel:
        return replace(self.observation, error=rescaled(self.observation.error, np.exp(value)))


class GrowthLikelihood(_ExtendedLikelihood):
    """The last parameter is the growth of the onset rate, times the observation's `growth_unit`."""

    step = 0.004

    def __init__(
        self, model: LifetimeModel, observation: ObservationModel, rows: Rows, near: FloatArray
    ) -> None:
        super().__init__(model, observation, rows)
        self._near = near

    def observation_at(self, value: float) -> ObservationModel:
        return self.observation.with_growth(value / self.observation.growth_unit)

    def derivatives(self, parameters: FloatArray, weights: FloatArray) -> Derivatives:
        """Within a step of a decline that the tail does not allow, the differences mean nothing."""
        found = super().derivatives(parameters, weights)
        usable = abs(found.information[-1, -1]) < _MAX_CURVATURE * weights.sum()
        return found if usable else found._replace(value=-np.inf)

    @property
    def impossible(self) -> BoolArray:
        return self.held_at(self._near).impossible


def lifetime_likelihood(likelihood: LogLikelihood, parameters: FloatArray) -> LogLikelihood:
    """That of the lifetime model's parameters, with any later ones held at these values."""
    while isinstance(likelihood, _ExtendedLikelihood):
        likelihood, parameters = likelihood.held_at(parameters), parameters[:-1]
    return likelihood


def with_error_scale(likelihood: LogLikelihood, parameters: FloatArray) -> LogLikelihood:
    """The likelihood of these parameters, which may end with the error's log scale."""
    if parameters.size == likelihood.model.size + bool(likelihood.observation.growth_unit):
        return likelihood
    return ErrorScaleLikelihood(likelihood.model, likelihood.observation, likelihood.rows)
