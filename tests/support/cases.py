"""The estimators that the contract and property tests run on."""

from collections.abc import Callable
from copy import deepcopy
from dataclasses import dataclass
from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from recsurv import (
    BackwardRecurrenceSurvival,
    DeconvolvedKDE,
    DoublyCensoredNPMLE,
    ForwardRecurrenceSurvival,
    KaplanMeier,
    KernelHazard,
    LengthBiasedNPMLE,
    LyndenBellKDE,
    NelsonAalen,
    ParametricSurvival,
    SplineSurvival,
    Turnbull,
)
from recsurv._likelihood.models.families import FAMILIES
from recsurv.datasets import make_recurrence_times

PAPER = {"bandwidth": "devroye", "boundary": "reflect", "monotone": False, "end_correction": False}
TIMES = np.array([0.0, 0.3, 1.0, 1.7, 2.5, 3.4])

#: For tests whose samples are too small or too odd to be trusted, on purpose.
unreliable = pytest.mark.filterwarnings("ignore::recsurv.ReliabilityWarning")
extrapolating = pytest.mark.filterwarnings("ignore::recsurv.ExtrapolationWarning")
small_groups = pytest.mark.filterwarnings("ignore:The group .* expects only")
#: For tests that leave rounding or heaps undeclared, on purpose.
guessing = pytest.mark.filterwarnings("ignore:The times are all multiples|The durations heap")


#: A Lomax hazard falls, so it has no maximum on the shared cohorts, whose hazards rise.
FAMILIES_THAT_CAN_RISE = [family for family in FAMILIES if family != "lomax"]


@dataclass(frozen=True)
class Case:
    name: str
    make: Callable  #: takes the factor by which times are scaled
    duration: str
    predicts: str
    incident: bool = False

    def model(self, scale=1, **params):
        return self.make(scale).set_params(**params)

    def held(self, bandwidth):
        """The model, with this bandwidth if it has one."""
        return self.model(bandwidth=bandwidth) if self in KERNEL_CASES else self.model()

    def cohort(self, n=300, seed=0):
        """Gamma(3) lifetimes, some of them censored; the longest is seen to its end."""
        return _simulate(self.incident, self.duration, n, seed).copy()

    def fitted(self, n=300):
        """The default model, fitted to `cohort(n)`."""
        return deepcopy(_fit(self, n))


@cache
def _simulate(incident, duration, n, seed):
    rng = np.random.default_rng(seed)
    if incident:
        time, limit = rng.gamma(3, size=n) + 0.2, rng.exponential(15, n)
        cohort = pd.DataFrame({"time": np.minimum(time, limit), "event": 1 * (time <= limit)})
    else:
        censoring = stats.expon(scale=15)
        cohort = make_recurrence_times(n, censoring=censoring, random_state=rng).cohort
    cohort.loc[cohort[duration].idxmax(), "event"] = 1
    return cohort


@cache
def _fit(case, n):
    return case.model().fit(case.cohort(n))


def _error(scale):
    return stats.laplace(scale=0.1 * scale)


KERNEL_CASES = [
    Case("forward", lambda _: ForwardRecurrenceSurvival(), "forward", "survival"),
    Case("backward", lambda _: BackwardRecurrenceSurvival(), "entry", "survival"),
    Case("lynden-bell", lambda _: LyndenBellKDE(), "time", "density"),
    Case("deconvolved", lambda scale: DeconvolvedKDE(_error(scale)), "time", "density"),
    Case(
        "fourier",
        lambda scale: DeconvolvedKDE(_error(scale), method="fourier"),
        "time",
        "density",
        True,
    ),
    Case("hazard", lambda _: KernelHazard(), "time", "hazard"),
]
POINT_CASES = [
    *KERNEL_CASES,
    Case("kaplan-meier", lambda _: KaplanMeier(), "time", "survival"),
    Case("nelson-aalen", lambda _: NelsonAalen(), "time", "cumulative_hazard"),
]
LIKELIHOOD_CASES = [
    Case("spline", lambda _: SplineSurvival(), "time", "survival"),
    Case("parametric", lambda _: ParametricSurvival(), "time", "survival"),
]
NPMLE_CASES = [
    Case("length-biased", lambda _: LengthBiasedNPMLE(), "time", "survival"),
    Case("turnbull", lambda _: Turnbull(), "time", "survival"),
    Case("doubly-censored", lambda _: DoublyCensoredNPMLE(), "time", "survival"),
]
CASES = POINT_CASES + LIKELIHOOD_CASES + NPMLE_CASES


def even_recurrence_times(distribution, n):
    """The sample that has no sampling noise."""
    times = np.linspace(0, distribution.isf(1e-9), 200_001)
    cdf = np.cumsum(distribution.sf(times)) - distribution.sf(times) / 2 - 0.5
    return np.interp((np.arange(n) + 0.5) / n, cdf / cdf[-1], times)


def scaled(cohort, factor):
    durations = cohort.columns.intersection(["entry", "forward", "time"])
    return cohort.assign(**{name: cohort[name] * factor for name in durations})


def rounded(cohort, step):
    """Entry and follow-up rounded to whole steps, with some follow-up left for everyone."""
    if "entry" not in cohort:
        return cohort.assign(time=np.ceil(cohort["time"] / step) * step)
    entry, forward = np.round(cohort["entry"] / step), np.ceil(cohort["forward"] / step)
    return cohort.assign(entry=entry * step, forward=forward * step, time=(entry + forward) * step)


def steady(n=200, seed=0, step=0.0, **censoring):
    """Backward and forward times under a constant onset rate, rounded to any `step`."""
    censoring = censoring or {"censoring": stats.expon(scale=6)}
    cohort = make_recurrence_times(n, random_state=seed, **censoring).cohort.drop(columns="time")
    times = cohort[["entry", "forward"]]
    return cohort.assign(**np.round(times / step) * step) if step else cohort


def mixed_cohort(n=60, seed=0, step=0.25):
    """Half incident and half entering late, a third censored, with ties of every kind."""
    rng = np.random.default_rng(seed)
    entry = np.round(rng.uniform(0, 1.5, n) / step) * step * (np.arange(n) % 2)
    time = entry + np.ceil(rng.gamma(2, size=n) / step) * step
    return pd.DataFrame({"entry": entry, "time": time, "event": 1 * (rng.random(n) < 0.67)})
