"""From the arguments of a public method to the estimand that they ask for.

With `subjects` the model is a regression, and each subject gets the points.
"""

from typing import Any

import numpy as np

from recsurv._curves.base import CURVES, NO_DENSITY
from recsurv._data.containers import as_frame
from recsurv._data.covariates import Subjects
from recsurv._inference.estimands import Estimand, SubjectEstimand
from recsurv._inference.fitter import FitResult
from recsurv._utils.arguments import check_choice, check_number
from recsurv._utils.typing import FloatArray
from recsurv._utils.warnings import each_warning_once

_STATISTICS = ("mean", "median", "quantile", "restricted_mean")
#: The most values in one answer, which then takes 4 GB.
MAX_VALUES = 500_000_000
#: Subjects are predicted in blocks of this many values, which take ten times their own memory.
VALUES_AT_ONCE = 100_000


def check_size(subjects: int, points: int) -> None:
    if subjects * points > MAX_VALUES:
        raise ValueError(
            f"{subjects:,} subjects at {points:,} times are over the limit of {MAX_VALUES:,} "
            "values in one answer. Ask for fewer `times`, or pass the subjects in parts."
        )


def check_request(times: Any, curve: Any, statistic: Any, p: Any, tau: Any) -> None:
    """For a function that gives either a curve or a statistic."""
    if statistic is None and (p is not None or tau is not None):
        raise ValueError("`p` and `tau` go with a `statistic`.")
    if statistic is not None and (times is not None or curve is not None):
        raise ValueError("Ask for a curve (`times`, `curve`) or a `statistic`, not for both.")


def read_points(
    result: FitResult, name: str, points: Any, argument: str, subjects: Subjects | None = None
) -> FloatArray:
    """The `points` that the caller passed as `argument`: with `subjects`, a row for each."""
    read_times = result.cohort_format.read_times
    if subjects is None or np.ndim(points) != 2:
        read = read_times(points, argument)
    elif _is_matrix_of_times(points, len(subjects.labels)):
        read = points  # which may be as large as the answer, so it is not copied
    elif len(table := as_frame(points)) == len(subjects.labels):
        read = read_times(table.to_numpy().ravel(), argument).reshape(table.shape)
    else:
        raise ValueError(
            f"A 2-D `{argument}` needs a row for each of the {len(subjects.labels)} subjects; got "
            f"{len(table)}. Values that all subjects share go in a flat list."
        )
    if name == "quantile" and np.any((read < 0) | (read > 1)):
        raise ValueError(f"`{argument}` must lie between 0 and 1; got {points!r}.")
    if name in ("restricted_mean", "remaining_life") and np.any((read < 0) | np.isinf(read)):
        raise ValueError(f"`{argument}` must be finite and not negative; got {points!r}.")
    if subjects is None:
        return read
    if read.ndim == 2:
        subjects.warn_if_misaligned(argument, points)
    check_size(len(subjects.labels), read.shape[-1])
    return np.broadcast_to(read, (len(subjects.labels), read.shape[-1]))


def _is_matrix_of_times(points: Any, rows: int) -> bool:
    plain = type(points) is np.ndarray and points.dtype == float and len(points) == rows
    return plain and not np.isnan(points).any()


def _read_given(result: FitResult, given: Any, subjects: Subjects) -> FloatArray | None:
    subjects.warn_if_misaligned("given", given)
    return result.cohort_format.read_given(given, len(subjects.labels))


def read_estimand(
    result: FitResult,
    name: str,
    points: Any,
    argument: str,
    subjects: Subjects | None = None,
    given: Any = None,
) -> Estimand:
    """The method `name` of the curves, at the `points` that the caller passed as `argument`."""
    read = read_points(result, name, points, argument, subjects)
    if subjects is None:
        return Estimand(name, read)
    given = _read_given(result, given, subjects)
    return SubjectEstimand(name, read.ravel(), subjects.covariates, subjects.labels, given)


def evaluate(
    result: FitResult,
    name: str,
    points: Any,
    argument: str,
    subjects: Subjects | None = None,
    given: Any = None,
) -> FloatArray:
    """The estimate of what `read_estimand` reads from the same arguments."""
    read = read_points(result, name, points, argument, subjects)
    if subjects is None:
        return result.estimate(Estimand(name, read))
    given, values = _read_given(result, given, subjects), np.empty(read.shape)
    with each_warning_once():
        for rows in blocks_of(*read.shape):
            own = (
                subjects.covariates[rows],
                subjects.labels[rows],
                None if given is None else given[rows],
            )
            estimand = SubjectEstimand(name, read[rows].ravel(), *own)
            values[rows] = result.estimate(estimand).reshape(estimand.shape)
    return values


def blocks_of(subjects: int, points: int) -> list[slice]:
    step = max(VALUES_AT_ONCE // max(points, 1), 1)
    return [slice(first, first + step) for first in range(0, subjects, step)]


def survival_given(result: FitResult, times: FloatArray, given: FloatArray) -> FloatArray:
    """P(T > t | T > given) on the one curve, broadcast, and with any warning of the times."""
    result.estimate(Estimand("survival", np.union1d(times, given.max(initial=0))))
    return result.curves.survival_given(times, given)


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
