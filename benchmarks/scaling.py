"""How each estimator's time and memory grow from 100,000 simulated rows to a million.

Each estimator gets a process of its own, on one core. Memory is that process's peak, with the data,
the fits and a bootstrap of the larger one. Batches are of a fixed size, so more resamples would
take no more. The sizes take turns, and the best times are kept; past
15 seconds there is one turn.
"""

import resource
import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from time import perf_counter

import numpy as np
import pandas as pd
from common import best_times, read_arguments, regression_cohort, show
from interval_cohorts import doubly_censored, inspected
from scipy import stats
from threadpoolctl import threadpool_limits

import recsurv
from recsurv import datasets

ERROR = stats.norm(scale=0.3)


def followed(n: int, seed: int) -> tuple:
    cohort, _ = datasets.make_recurrence_times(n, censoring=stats.expon(scale=8), random_state=seed)
    return (cohort,)


def forward(n: int, seed: int) -> tuple:
    return (followed(n, seed)[0][["forward", "event"]],)


def misreported(n: int, seed: int) -> tuple:
    return (datasets.make_prevalent_cohort(n, error=ERROR, random_state=seed).cohort,)


def with_causes(n: int, seed: int) -> tuple:
    cohort = followed(n, seed)[0]
    cause = cohort["event"] * np.random.default_rng(seed).integers(1, 4, n)
    return (cohort[["entry", "time"]].assign(cause=cause),)


CASES = {
    "ForwardRecurrenceSurvival": (recsurv.ForwardRecurrenceSurvival(), followed),
    "BackwardRecurrenceSurvival": (recsurv.BackwardRecurrenceSurvival(), followed),
    "LyndenBellKDE": (recsurv.LyndenBellKDE(), followed),
    "DeconvolvedKDE": (recsurv.DeconvolvedKDE(ERROR), misreported),
    "KaplanMeier": (recsurv.KaplanMeier(), followed),
    "NelsonAalen": (recsurv.NelsonAalen(), followed),
    "AalenJohansen": (recsurv.AalenJohansen(), with_causes),
    "KernelHazard": (recsurv.KernelHazard(), followed),
    "LengthBiasedNPMLE": (recsurv.LengthBiasedNPMLE(), followed),
    "Turnbull": (recsurv.Turnbull(), lambda n, seed: (inspected(n, seed=seed),)),
    "DoublyCensoredNPMLE": (
        recsurv.DoublyCensoredNPMLE(),
        lambda n, seed: (doubly_censored(n, seed=seed),),
    ),
    "DoublyCensoredNPMLE, tenths": (
        recsurv.DoublyCensoredNPMLE(),
        lambda n, seed: (doubly_censored(n, seed=seed, step=0.1),),
    ),
    "ParametricSurvival": (recsurv.ParametricSurvival(), followed),
    "SplineSurvival": (recsurv.SplineSurvival(), followed),
    "SplineSurvival, forward times": (recsurv.SplineSurvival(sampling="stationary"), forward),
    "AcceleratedFailureTime": (recsurv.AcceleratedFailureTime(), regression_cohort),
    "ProportionalHazards": (recsurv.ProportionalHazards(), regression_cohort),
    "AcceleratedFailureTime, spline": (recsurv.AcceleratedFailureTime("spline"), regression_cohort),
    "ProportionalHazards, spline": (recsurv.ProportionalHazards("spline"), regression_cohort),
    "CoxRegression": (recsurv.CoxRegression(), regression_cohort),
    "BoostedSurvival": (recsurv.BoostedSurvival(), regression_cohort),
}


def measure(name: str, sizes: list[int], seed: int, repetitions: int) -> list[float]:
    warnings.simplefilter("ignore")
    threadpool_limits(1)
    model, simulate = CASES[name]
    samples = [simulate(n, seed) for n in sizes]
    fits, data = [partial(model.fit, *sample) for sample in samples], samples[-1]
    seconds = best_times(1, *fits)
    if seconds[-1] < 15:
        seconds = np.minimum(seconds, best_times(repetitions, *fits))
    subjects, start = [data[0].head(2)] * (len(data) - 1), perf_counter()
    cause = {"cause": 1} if name == "AalenJohansen" else {}
    model.confidence_band(*subjects, method="percentile", n_resamples=2, random_state=seed, **cause)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (
        1 if sys.platform == "darwin" else 1024
    )
    return [*seconds, seconds[-1] / seconds[0], (perf_counter() - start) / 2, peak / 1e9]


def main() -> None:
    arguments = read_arguments(__doc__, 3, sizes=[100_000, 1_000_000], models=list(CASES))
    rows = {}
    for name in arguments.models:
        with ProcessPoolExecutor(1, get_context("spawn")) as pool:
            task = name, arguments.sizes, arguments.seed, arguments.repetitions
            rows[name] = pool.submit(measure, *task).result()
    columns = [*(f"s at {n:,}" for n in arguments.sizes), "growth", "s a resample", "peak GB"]
    show("Scaling", pd.DataFrame(rows, index=columns).T, 2)


if __name__ == "__main__":
    main()
