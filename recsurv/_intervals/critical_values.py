"""Critical values: pointwise, of the largest of several errors, and of the two classical bands.

With v = n Var(H) and a = v / (1 + v), the error of H times sqrt(n) / (1 + v) tends to a Brownian
bridge B at a. Each probability below is that of a diffusion staying between two boundaries, summed
over the eigenfunctions that vanish on them.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import linalg, optimize, special

from recsurv._utils.typing import FloatArray

_DRAWS = 20_000  # more would make a band's critical value more precise, but take longer
_MAX_POINTS_COMPARED = 400
#: Over a shorter stretch the series converge too slowly. A band is widened to it, by under 0.01.
_SHORTEST = 1e-5
_RAREST = 1e-8


def pointwise_constant(level: float, df: float = np.inf) -> float:
    return for_student(float(-special.ndtri((1 - level) / 2)), df)


def for_student(constant: float, df: float) -> float:
    """The value that Student's t exceeds as seldom as a normal variable does this one."""
    return constant if np.isinf(df) else float(-special.stdtrit(df, special.ndtr(-constant)))


def two_sided_pvalue(statistic: Any, df: float) -> Any:
    tail = -np.abs(statistic)
    return 2 * (special.ndtr(tail) if np.isinf(df) else special.stdtr(df, tail))


def wald_pvalue(statistic: float, df: int, design_df: float) -> float:
    """A chi-square's. Under a design this is the adjusted Wald test, which for 1 df is t's."""
    if np.isinf(design_df):
        return float(special.chdtrc(df, max(statistic, 0)))
    left = max(design_df - df + 1, 1)
    return float(special.fdtrc(df, left, statistic * left / (design_df * df)))


def weighted_chi_square_pvalue(statistic: float, weights: FloatArray, design_df: float) -> float:
    """That of a weighted sum of squared normal variables, from the chi-square with its first three
    moments (Pearson 1959). Under a design the weights are uncertain, so it is from an F.
    """
    first, second, third = (np.sum(weights**k) for k in (1, 2, 3))
    df, scale = second**3 / third**2, third / second
    chi_square = max((statistic - first) / scale + df, 0)
    if np.isinf(design_df):
        return float(special.chdtrc(df, chi_square))
    return float(special.fdtrc(df, df * design_df, chi_square / df))


def largest_errors(directions: FloatArray) -> FloatArray:
    """Draws of the largest of some standard normal errors, in size.

    Each column holds one's loadings on independent errors. The seed is fixed, so that a formula
    gives one answer.
    """
    if len(directions) > max(directions.shape[1], _MAX_POINTS_COMPARED):  # fewer will do as well
        variances, axes = linalg.eigh(directions.T @ directions)
        directions = (axes * np.sqrt(np.maximum(variances, 0))).T
    draws = np.random.default_rng(0).standard_normal((_DRAWS, len(directions)))
    parts = np.array_split(directions, directions.shape[1] // _MAX_POINTS_COMPARED + 1, axis=1)
    return np.max([np.abs(draws @ part).max(axis=1) for part in parts], axis=0)


def largest_error_constant(directions: FloatArray, level: float) -> float:
    if directions.shape[1] < 2:
        return pointwise_constant(level)
    return max(pointwise_constant(level), float(np.quantile(largest_errors(directions), level)))


def equal_precision_constant(v_lower: float, v_upper: float, level: float) -> float:
    """The quantile of the largest |B(a)| / sqrt(a (1 - a)) between these values of v.

    On the clock log(v) / 2 that ratio is a stationary Ornstein-Uhlenbeck process, whose generator
    is similar to the oscillator -u'' + (x^2 / 4 - 1 / 2) u. That is diagonalized on cosines.
    """
    if v_lower == v_upper:
        return pointwise_constant(level)
    duration = max(np.log(v_upper / v_lower) / 2, _SHORTEST)
    size = 48 if duration > 0.02 else 192  # either is right to about 1e-4
    halves = np.arange(size) + 0.5
    cosines = np.sqrt(2 / size) * np.cos(np.pi * np.outer(halves, halves) / size)
    curvature = cosines * (np.pi * halves) ** 2 @ cosines

    def probability_inside(boundary: float) -> float:
        x = boundary * halves / size
        rates, modes = linalg.eigh(curvature / boundary**2 + np.diag(x * x / 4 - 0.5))
        proportions = (np.exp(-x * x / 4) @ modes) ** 2
        return float(
            special.erf(boundary / np.sqrt(2))
            * np.exp(-rates * duration)
            @ proportions
            / sum(proportions)
        )

    return _critical_value(probability_inside, level, pointwise_constant(level))


def hall_wellner_constant(v_lower: float, v_upper: float, level: float) -> float:
    """The quantile of the largest |B(a)| between these values of v, which may be 0 and infinity.

    The bridge is Brownian motion that runs freely up to the first a, stays between the boundaries
    up to the second, and runs freely back to 0.
    """
    before, after = v_lower / (1 + v_lower), 1 / (1 + v_upper)
    widest = np.clip(1.0, v_lower, v_upper)
    deviation = float(np.sqrt(widest) / (1 + widest))
    if v_lower == v_upper:
        return pointwise_constant(level) * deviation
    within = max(1 - before - after, _SHORTEST * deviation**2)

    def probability_inside(boundary: float) -> float:
        highest = np.sqrt(80 / within)  # terms past this frequency are below exp(-40)
        frequency = np.pi * (np.arange(int(highest * boundary / np.pi) + 2) + 0.5) / boundary
        ends = _cosine_moment(before, frequency, boundary) * _cosine_moment(
            after, frequency, boundary
        )
        return float(np.sqrt(2 * np.pi) / boundary * ends @ np.exp(-(frequency**2) * within / 2))

    return _critical_value(probability_inside, level, pointwise_constant(level) * deviation)


def _cosine_moment(variance: float, frequency: np.ndarray, boundary: float) -> np.ndarray:
    """The integral of cos(frequency x) times a centered normal density, between the boundaries."""
    if variance == 0:
        return np.ones_like(frequency)
    faddeeva = special.wofz((frequency * variance + 1j * boundary) / np.sqrt(2 * variance))
    outside = np.exp(1j * frequency * boundary - boundary**2 / (2 * variance)) * faddeeva
    return np.exp(-(frequency**2) * variance / 2) - outside.real


def _critical_value(probability: Callable[[float], float], level: float, least: float) -> float:
    """Solve probability(boundary) = level. A band is no narrower than any pointwise interval."""
    if not _RAREST <= level <= 1 - _RAREST:
        raise ValueError(f"`confidence_level={level!r}` is too close to 0 or 1 for a band.")
    if probability(least) >= level:
        return least
    most = 1.5 * least
    while probability(most) < level:
        least, most = most, 1.5 * most
    return float(
        optimize.brentq(
            lambda boundary: probability(boundary) - level, least, most, xtol=1e-9 * least
        )
    )
