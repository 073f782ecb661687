"""The parametric families, each as log T = mu + sigma z for a standard law of z.

Their parameters are mu, log sigma and the shape q, or as many of these as the family leaves free.
None has a bound, and a change of unit only moves mu.
"""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

from recsurv._likelihood import standard_distributions
from recsurv._likelihood.jets import Jet, Slopes, ignore_float_errors
from recsurv._likelihood.lifetime import INFINITE_HAZARD, log_time_reaching
from recsurv._utils.state import stored_as
from recsurv._utils.typing import Distribution, FloatArray

_Z_GRID = np.sinh(np.r_[-14.5:-4:0.7, -4:4:0.125, 4:15:0.35])
_MAX_SHAPE = 15.0


class _Definition(NamedTuple):
    distribution: standard_distributions.StandardDistribution
    #: Each published parameter is a linear form in ours, or the exponential of one.
    published: Mapping[str, tuple[tuple[int, ...], bool]]
    freeze: Callable[..., Distribution]


def _scipy_method(formula: Callable[["Family", FloatArray, FloatArray], FloatArray]) -> Any:
    """SciPy repeats the parameters for every point; a frozen law has one value of each."""

    @ignore_float_errors
    def method(self: Any, x: Any, mu: Any, sigma: Any, q: Any) -> FloatArray:
        parameters = np.array([np.ravel(value)[0] for value in (mu, np.log(sigma), q)])
        return formula(Family("generalized_gamma"), parameters, np.ravel(x)).reshape(np.shape(x))

    return method


class _GeneralizedGamma(stats.rv_continuous):
    """Prentice's form, for a q so near 0 that the scale of SciPy's form is out of range."""

    _pdf = _scipy_method(
        lambda distribution, at, t: np.exp(distribution.log_density(at, np.log(t)).value)
    )
    _sf = _scipy_method(
        lambda distribution, at, t: np.exp(distribution.log_survival(at, np.log(t)).value)
    )
    _cdf = _scipy_method(
        lambda distribution, at, t: -np.expm1(distribution.log_survival(at, np.log(t)).value)
    )
    _ppf = _scipy_method(
        lambda distribution, at, p: np.exp(log_time_reaching(distribution, at, -np.log1p(-p)))
    )

    def _argcheck(self, mu: FloatArray, sigma: FloatArray, q: FloatArray) -> Any:
        return sigma > 0


def _freeze_generalized_gamma(mu: float, sigma: float, q: float) -> Distribution:
    log_scale = mu + 2 * sigma * np.log(abs(q)) / q if q else np.inf
    if abs(log_scale) < 300:
        return stats.gengamma(q**-2, q / sigma, scale=np.exp(log_scale))
    return _GeneralizedGamma(a=0, name="generalized_gamma", shapes="mu, sigma, q")(mu, sigma, q)


_SHAPE_AND_SCALE = {"shape": ((0, -1), True), "scale": ((1, 0), True)}
_DEFINITIONS = {
    "exponential": _Definition(
        standard_distributions.EXTREME_VALUE,
        {"scale": ((1,), True)},
        lambda scale: stats.expon(scale=scale),
    ),
    "weibull": _Definition(
        standard_distributions.EXTREME_VALUE,
        _SHAPE_AND_SCALE,
        lambda k, scale: stats.weibull_min(k, scale=scale),
    ),
    "gamma": _Definition(
        standard_distributions.LOG_GAMMA,
        {"shape": ((0, -2), True), "scale": ((1, 2), True)},
        lambda k, scale: stats.gamma(k, scale=scale),
    ),
    "lognormal": _Definition(
        standard_distributions.NORMAL,
        {"mu": ((1, 0), False), "sigma": ((0, 1), True)},
        lambda mu, sigma: stats.lognorm(sigma, scale=np.exp(mu)),
    ),
    "loglogistic": _Definition(
        standard_distributions.LOGISTIC,
        _SHAPE_AND_SCALE,
        lambda k, scale: stats.fisk(k, scale=scale),
    ),
    "generalized_gamma": _Definition(
        standard_distributions.LOG_GAMMA,
        {"mu": ((1, 0, 0), False), "sigma": ((0, 1, 0), True), "q": ((0, 0, 1), False)},
        _freeze_generalized_gamma,
    ),
}
FAMILIES = tuple(_DEFINITIONS)

_SPELLINGS = {name.replace("_", ""): name for name in FAMILIES} | dict.fromkeys(
    ("generalisedgamma", "gengamma"), "generalized_gamma"
)


def describe_families() -> str:
    return "\n".join(f'- "{name}".' for name in FAMILIES)


@stored_as("family")
@dataclass(frozen=True)
class Family:
    name: str

    @classmethod
    def named(cls, name: Any) -> "Family":
        """Read the argument `family`, in any case and with any separators."""
        return cls(_SPELLINGS.get(re.sub("[-_ ]", "", str(name).lower()), name))

    @property
    def size(self) -> int:
        return len(self.published)

    @property
    def published(self) -> Mapping[str, tuple[tuple[int, ...], bool]]:
        return _DEFINITIONS[self.name].published

    @property
    def breakpoints(self) -> FloatArray:
        return np.empty(0)

    def freeze(self, *published: float) -> Distribution:
        return _DEFINITIONS[self.name].freeze(*published)

    def _expand(self, parameters: FloatArray) -> tuple[float, float, float]:
        """mu, sigma and q. A gamma law is the generalised one with q = sigma."""
        sigma = np.exp(parameters[1]) if parameters.size > 1 else 1.0
        return parameters[0], sigma, parameters[2] if parameters.size > 2 else sigma

    def has_diverged(self, parameters: FloatArray) -> bool:
        _, sigma, q = self._expand(parameters)
        return not 1e-9 < sigma < _MAX_SHAPE or abs(q) > _MAX_SHAPE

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
        distribution, z = _DEFINITIONS[self.name].distribution, (x - mu) / sigma
        log_survival, slope = distribution.log_survival(z, q)[:2]
        value = np.where(log_survival < -INFINITE_HAZARD, np.inf, np.log(-slope / sigma) - x)
        if at_zero.any():  # a power of t there, whose sign decides
            power = distribution.log_density(z[at_zero], q)[1] / sigma - 1
            value[at_zero] = np.where(np.abs(power) < 1e-12, -mu, -np.inf * power)
        return value

    def hazard_jet(self, parameters: FloatArray, log_times: FloatArray) -> Jet:
        if _DEFINITIONS[self.name].distribution is standard_distributions.EXTREME_VALUE:
            return self._jet(
                parameters, log_times, density=True, formula=standard_distributions.extreme_hazard
            )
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
        distribution, z = _DEFINITIONS[self.name].distribution, (log_times - mu) / sigma
        formula = formula or (distribution.log_density if density else distribution.log_survival)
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

        def compute_slopes() -> Slopes:
            cross = np.column_stack([-dzz / sigma, -dz - z * dzz, dzq]) @ chain
            return Slopes(dz / sigma - density, dzz / sigma**2, cross / sigma)

        return Jet(
            value - (log_times + np.log(sigma)) if density else value,
            lambda: np.column_stack([-dz / sigma, -z * dz - density, dq]) @ chain,
            curvature,
            compute_slopes,
        )
