"""What a cure model refuses, and when its follow-up is too short to identify the fraction."""

from typing import Any

import numpy as np

from recsurv._data.onset_growth import read_growth
from recsurv._data.sample import Sample
from recsurv._inference.delta import DeltaMethod
from recsurv._inference.estimands import Estimand
from recsurv._inference.options import IntervalOptions
from recsurv._likelihood.curves import ModelCurves
from recsurv._likelihood.families import Family, is_spline
from recsurv._likelihood.fitter import LikelihoodFitter
from recsurv._utils.arguments import check_flag
from recsurv._utils.warnings import ReliabilityWarning, warn

#: The proportion of the uncured who may outlast the follow-up, at 95% confidence, with no warning.
#: A higher one would pass fits whose interval covers too seldom; see `benchmarks/cure.py`.
_STILL_TO_COME = 0.1
TOO_SHORT = (
    "The follow-up may be too short to identify the cure fraction, which needs events to have all "
    "but ceased; or the family may not suit the uncured. Try another, or set `cure=False`."
)


def check_cure(estimator: Any) -> None:
    check_flag("cure", estimator.cure)
    if not estimator.cure:
        return
    if is_spline(estimator.family):
        raise ValueError(
            "`cure=True` needs a parametric family, since a spline's hazard can fall to nothing by "
            "itself, and then no data tell the cured from the long-lived."
        )
    growth = read_growth(estimator.onset_growth)
    bounded = estimator.entry_distribution is not None or (growth is not None and growth > 0)
    if estimator.sampling == "stationary" and not bounded:
        raise ValueError(
            "`cure=True` makes the mean lifetime infinite, and `sampling='stationary'` needs a "
            "finite mean: those who never have the event would pile up without end, until a "
            "cross-section held nobody else. Use `sampling='conditional'`. If onsets began at some "
            "date, give their `entry_distribution`; a known `onset_growth` above 0 will do too."
        )


def refuse_if_all_truncated(sample: Sample) -> None:
    if sample.truncated.all():
        raise ValueError(
            "`cure=True` cannot be fitted, since right truncation keeps everyone who never has the "
            "event out of the sample."
        )


def warn_of_short_follow_up(fitter: LikelihoodFitter, family: Family) -> None:
    """In a regression, the uncured are taken at the covariate means."""
    end, own = fitter.sample.time.max(keepdims=True), slice(family.size)
    delta = DeltaMethod(
        lambda parameters: ModelCurves(family, parameters, np.inf),
        fitter.parameters[own],
        fitter.covariance[own, own],
        IntervalOptions(),
    )
    if (most := delta(Estimand("survival", end)).upper.item()) > _STILL_TO_COME:
        warn(
            "The follow-up is too short to identify the cure fraction: when it ends, at "
            f"{end.item():g}, as many as {most:.0%} of the uncured may have yet to have the event. "
            f"The fraction and its interval then rest on the tail of the {family.name} family. "
            "Compare families, and report the survival within the follow-up instead.",
            ReliabilityWarning,
        )
