"""From the arguments of a public method to the estimand that they ask for.

With `subjects` the model is a regression, and each subject gets the points.
"""

from typing import Any

import numpy as np

from recsurv._curves.base import CURVES, NO_DENSITY
from recsurv._data.covariates import Subjects
from recsurv._inference.estimands import Estimand, SubjectEstimand
from recsurv._inference.fitter import FitResult
from recsurv._utils.arguments import check_choice, check_number
from recsurv._utils.typing import FloatArray

_STATISTICS = ("mean", "median", "quantile", "restricted_mean")


def read_estimand(
    result: FitResult,
    name: str,
    points: Any,
    argument: str,
    subjects: Subjects | None = None,
    given: Any = None,
) -> Estimand:
    """The method `name` of the curves, at the `points` that the caller passed as `argument`."""
    read_times = result.cohort_format.read_times
    if subjects is None:
        flat = read_times(points, argument)
    elif np.ndim(points) != 2:
        flat = np.tile(read_times(points, argument), len(subjects.labels))
    elif len(points) == len(subjects.labels):
        flat = read_times(np.asarray(points).ravel(), argument)
    else:
        raise ValueError(
            f"A 2-D `{argument}` needs a row for each of the {len(subjects.labels)} subjects; got "
            f"{len(points)}. Values that all subjects share go in a flat list."
        )
    if name == "quantile" and np.any((flat < 0) | (flat > 1)):
        raise ValueError(f"`{argument}` must lie between 0 and 1; got {points!r}.")
    if name in ("restricted_mean", "remaining_life") and np.any((flat < 0) | np.isinf(flat)):
        raise ValueError(f"`{argument}` must be finite and not negative; got {points!r}.")
    if subjects is None:
        return Estimand(name, flat)
    given = result.cohort_format.read_given(given, len(subjects.labels))
    return SubjectEstimand(name, flat, *subjects, given)


def evaluate(result: FitResult, name: str, points: Any, argument: str, *more: Any) -> FloatArray:
    """The estimate of what `read_estimand` reads from the same arguments."""
    estimand = read_estimand(result, name, points, argument, *more)
    return estimand.estimate(result.curves).reshape(estimand.shape)


def band_estimand(
    result: FitResult,
    times: Any,
    curve: str | None,
    subjects: Subjects | None = None,
    given: Any = None,
) -> Estimand:
    curve = result.predicts if curve is None else curve
    check_choice("curve", curve, CURVES if subjects is None else (*CURVES, "remaining_life"))
    if result.steps and curve in ("density", "hazard"):
        raise ValueError(NO_DENSITY)
    if given is not None and curve not in ("survival", "cumulative_hazard"):
        raise ValueError("`given` goes with the curves 'survival' and 'cumulative_hazard'.")
    if times is None:
        times = result.fitter.default_times(result.curves, curve)
    estimand = read_estimand(result, curve, times, "times", subjects, given)
    if estimand.points.size == 0:
        raise ValueError("`times` is empty.")
    return estimand


def statistic_estimand(
    result: FitResult,
    statistic: str,
    p: Any = None,
    tau: Any = None,
    subjects: Subjects | None = None,
) -> Estimand:
    check_choice("statistic", statistic, _STATISTICS)
    for name, value, owner in (("p", p, "quantile"), ("tau", tau, "restricted_mean")):
        if (value is None) == (statistic == owner):
            raise ValueError(f"`{name}` goes with the statistic {owner!r}, which needs it.")
    if statistic == "mean":
        return read_estimand(result, statistic, 0.0, "", subjects)
    if statistic == "restricted_mean":
        if np.ndim(tau):
            check_number("tau", tau, 0, closed=True)
        return read_estimand(result, statistic, tau, "tau", subjects)
    p = 0.5 if p is None else p
    check_number("p", p, 0, 1, closed=True)
    return read_estimand(result, "quantile", float(p), "p", subjects)
