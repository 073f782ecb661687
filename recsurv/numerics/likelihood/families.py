"""The parametric families, each as log T = mu + sigma z for a standard law of z.

Their parameters are mu, log sigma and the shape q, or as many of these as the family leaves free.
None has a bound, and a change of unit only moves mu.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

from recsurv._state import stored_as
from recsurv._typing import Distribution, FloatArray
from recsurv.numerics.likelihood import standard_laws as laws
from recsurv.numerics.likelihood.jets import Jet, Slopes, quietly
from recsurv.numerics.likelihood.lifetime import ENDLESS_HAZARD, log_time_reaching

_Z_GRID = np.sinh(np.r_[-14.5:-4:0.7, -4:4:0.125, 4:15:0.35])
_LARGEST_SHAPE = 15.0


class _Definition(NamedTuple):
    law: laws.StandardLaw
    #: Each published parameter is a linear form in ours, or the exponential of one.
    published: Mapping[str, tuple[tuple[int, ...], bool]]
    freeze: Callable[..., Distribution]


def _scipy_method(formula: Callable[["Family", FloatArray, FloatArray], FloatArray]) -> Any:
    """SciPy repeats the parameters for every point; a frozen law has one value of each."""

    @quietly
    def method(self: Any, x: Any, mu: Any, sigma: Any, q: Any) -> FloatArray:
        parameters = np.array([np.ravel(value)[0] for value in (mu, np.log(sigma), q)])
        return formula(Family("generalized_gamma"), parameters, np.ravel(x)).reshape(np.shape(x))

    return method


class _GeneralisedGamma(stats.rv_continuous):
    """Prentice's form, for a q so near 0 that the scale of SciPy's form is out of range."""

    _pdf = _scipy_method(lambda law, at, t: np.exp(law.log_density(at, np.log(t)).value))
    _sf = _scipy_method(lambda law, at, t: np.exp(law.log_survival(at, np.log(t)).value))
    _cdf = _scipy_method(lambda law, at, t: -np.expm1(law.log_survival(at, np.log(t)).value))
    _ppf = _scipy_method(lambda law, at, p: np.exp(log_time_reaching(law, at, -np.log1p(-p))))

    def _argcheck(self, mu: FloatArray, sigma: FloatArray, q: FloatArray) -> Any:
        return sigma > 0


def _freeze_generalised_gamma(mu: float, sigma: float, q: float) -> Distribution:
    log_scale = mu + 2 * sigma * np.log(abs(q)) / q if q else np.inf
    if abs(log_scale) < 300:
        return stats.gengamma(q**-2, q / sigma, scale=np.exp(log_scale))
    return _GeneralisedGamma(a=0, name="generalized_gamma", shapes="mu, sigma, q")(mu, sigma, q)


_SHAPE_AND_SCALE = {"shape": ((0, -1), True), "scale": ((1, 0), True)}
_DEFINITIONS = {
    "exponential": _Definition(
        laws.EXTREME_VALUE, {"scale": ((1,), True)}, lambda scale: stats.expon(scale=scale)
    ),
    "weibull": _Definition(
        laws.EXTREME_VALUE, _SHAPE_AND_SCALE, lambda k, scale: stats.weibull_min(k, scale=scale)
    ),
    "gamma": _Definition(
        laws.LOG_GAMMA,
        {"shape": ((0, -2), True), "scale": ((1, 2), True)},
        lambda k, scale: stats.gamma(k, scale=scale),
    ),
    "lognormal": _Definition(
        laws.NORMAL,
        {"mu": ((1, 0), False), "sigma": ((0, 1), True)},
        lambda mu, sigma: stats.lognorm(sigma, scale=np.exp(mu)),
    ),
    "loglogistic": _Definition(
        laws.LOGISTIC, _SHAPE_AND_SCALE, lambda k, scale: stats.fisk(k, scale=scale)
    ),
    "generalized_gamma": _Definition(
        laws.LOG_GAMMA,
        {"mu": ((1, 0, 0), False), "sigma": ((0, 1, 0), True), "q": ((0, 0, 1), False)},
        _freeze_generalised_gamma,
    ),
}
FAMILIES = tuple(_DEFINITIONS)


@stored_as("family")
@dataclass(frozen=True)
class Family:
    name: str

    @property
    def size(self) -> int:
        return len(self.published)

    @property
    def published(self) -> Mapping[str, tuple[tuple[int, ...], bool]]:
        return _DEFINITIONS[self.name].published

    @property
    def joints(self) -> FloatArray:
        return np.empty(0)

    def freeze(self, *published: float) -> Distribution:
        return _DEFINITIONS[self.name].freeze(*published)

    def _expand(self, parameters: FloatArray) -> tuple[float, float, float]:
        """mu, sigma and q. A gamma law is the generalised one with q = sigma."""
        sigma = np.exp(parameters[1]) if parameters.size > 1 else 1.0
        return parameters[0], sigma, parameters[2] if parameters.size > 2 else sigma

    def has_run_off(self, parameters: FloatArray) -> bool:
        _, sigma, q = self._expand(parameters)
        return not 1e-9 < sigma < _LARGEST_SHAPE or abs(q) > _LARGEST_SHAPE

    def grid(self, parameters: FloatArray) -> FloatArray:
        mu, sigma, _ = self._expand(parameters)
        return mu + sigma * _Z_GRID

    def log_density(self, parameters: FloatArray, log_times: FloatArray) -> Jet:
        return self._jet(parameters, log_times, density=True)

    def log_survival(self, parameters: FloatArray, log_times: FloatArray) -> Jet:
        return self._jet(parameters, log_times, density=False)

    def log_hazard(self, parameters: FloatArray, log_times: FloatArray) -> FloatArray:
        mu, sigma, q = self._expand(parameters)
        if parameters.size == 1:
            return np.full(log_times.size, -mu)
        at_zero = np.isneginf(log_times)
        x = np.where(at_zero, mu - 1e4 * sigma, log_times)
        law, z = _DEFINITIONS[self.name].law, (x - mu) / sigma
        log_survival, slope = law.log_survival(z, q)[:2]
        value = np.where(log_survival < -ENDLESS_HAZARD, np.inf, np.log(-slope / sigma) - x)
        if at_zero.any():  # a power of t there, whose sign decides
            power = law.log_density(z[at_zero], q)[1] / sigma - 1
            value[at_zero] = np.where(np.abs(power) < 1e-12, -mu, -np.inf * power)
        return value

    def hazard_jet(self, parameters: FloatArray, log_times: FloatArray) -> Jet:
        if _DEFINITIONS[self.name].law is laws.EXTREME_VALUE:
            return self._jet(parameters, log_times, density=True, formula=laws.extreme_hazard)
        density, survival = (self._jet(parameters, log_times, each) for each in (True, False))
        return Jet(
            density.value - survival.value,
            lambda: density.gradient - survival.gradient,
            lambda weights: density.curvature(weights) - survival.curvature(weights),
        )

    def _jet(
        self, parameters: FloatArray, log_times: FloatArray, density: bool, formula: Any = None
    ) -> Jet:
        mu, sigma, q = self._expand(parameters)
        # A time of 0 stands where S is 1, and where an exponential density has reached its limit.
        log_times = np.where(np.isneginf(log_times), mu - 1e6 * sigma, log_times)
        law, z = _DEFINITIONS[self.name].law, (log_times - mu) / sigma
        formula = formula or (law.log_density if density else law.log_survival)
        value, dz, dzz, *by_shape = formula(z, q)
        dq, dzq, dqq = by_shape or np.zeros((3, z.size))
        chain = np.eye(3)[:, : parameters.size]
        tied = self.name == "gamma"
        if tied:
            chain[2, 1] = q

        def curvature(w: FloatArray) -> FloatArray:
            along = dz + z * dzz
            mm, ms, ss = w @ dzz / sigma**2, w @ along / sigma, w @ (z * along) + tied * q * w @ dq
            mq, sq = -(w @ dzq) / sigma, -(w @ (z * dzq))
            return chain.T @ np.array([[mm, ms, mq], [ms, ss, sq], [mq, sq, w @ dqq]]) @ chain

        def slide() -> Slopes:
            cross = np.column_stack([-dzz / sigma, -dz - z * dzz, dzq]) @ chain
            return Slopes(dz / sigma - density, dzz / sigma**2, cross / sigma)

        return Jet(
            value - (log_times + np.log(sigma)) if density else value,
            lambda: np.column_stack([-dz / sigma, -z * dz - density, dq]) @ chain,
            curvature,
            slide,
        )
