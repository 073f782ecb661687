"""The speed and memory of the interval estimators, on simulated data and one core.

`Turnbull` runs against SurPyval, which must be installed. `DoublyCensoredNPMLE` runs against Sun's
algorithm as McVittie (2017, section 4.3) gives it, written as matrix products.
"""

import resource
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from typing import Any

import numpy as np
import pandas as pd
from common import read_arguments, show
from interval_cohorts import doubly_censored, inspected
from npmle_coverage import current_status
from plain_em import em_step, log_likelihood, sun_designs
from threadpoolctl import threadpool_limits

from recsurv import DoublyCensoredNPMLE, Turnbull

LARGE, MEDIUM = 100_000, 2000
SMALL_STEP = 1e-4  # the plain algorithm stops once the masses move by less, in sum
PREVALENT = {"recruitment": 4.0, "end": 7.0}


def timed(work: Callable[..., Any], *arguments: Any, repetitions: int = 1) -> tuple[float, Any]:
    """The least time, and the result."""
    times = []
    for _ in range(repetitions):
        began = time.perf_counter()
        result = work(*arguments)
        times.append(time.perf_counter() - began)
    return min(times), result


def interval_log_likelihood(survival: Callable[[np.ndarray], np.ndarray], cohort: Any) -> float:
    """One formula for both libraries, from their curves alone."""
    lower, upper, entry = (
        cohort[name].to_numpy() for name in ("time_lower", "time_upper", "entry")
    )
    lower = np.where(lower == upper, lower - 9e-10, lower)  # the times have nine decimals

    def at(times: np.ndarray) -> np.ndarray:
        inside = (times > 0) & np.isfinite(times)
        return np.where(inside, survival(np.where(inside, times, 1)), times <= 0)

    return float(np.sum(np.log((at(lower) - at(upper)) / at(entry))))


def fit_surpyval(cohort: pd.DataFrame) -> Any:
    import surpyval

    lower, upper = cohort["time_lower"].to_numpy(), cohort["time_upper"].to_numpy()
    entry = {"tl": cohort["entry"].to_numpy()} if cohort["entry"].any() else {}
    return surpyval.Turnbull.fit(xl=lower, xr=upper, turnbull_estimator="Kaplan-Meier", **entry)


def against_surpyval(seed: int, repetitions: int) -> pd.DataFrame:
    cohorts = {
        "one visit": pd.DataFrame(current_status(LARGE, seed)).round(9).assign(entry=0.0),
        "repeated visits": inspected(LARGE, seed),
        "visits on whole numbers": (100 * inspected(LARGE, seed, step=0.01)).round(),
        "30% exact": inspected(LARGE, seed, exact=0.3),
        "half entering late": inspected(LARGE, seed, left=0.5),
    }
    rows = {}
    for name, cohort in cohorts.items():
        ours, model = timed(Turnbull().fit, cohort, repetitions=repetitions)
        theirs, peer = timed(fit_surpyval, cohort, repetitions=repetitions)
        gain = np.subtract(*(interval_log_likelihood(f, cohort) for f in (model.predict, peer.sf)))
        rows[name] = ours, theirs, theirs / ours, gain
    columns = ["seconds", "SurPyval's", "ratio", "log-likelihood gained"]
    return pd.DataFrame.from_dict(rows, "index", columns=columns)


def fit_plainly(cohort: pd.DataFrame) -> tuple[float, int]:
    """The mass sits on each row's shortest and longest lifetime."""
    shortest = cohort["exit_lower"] - cohort["onset_upper"]
    times = np.unique([shortest, cohort["exit_upper"] - cohort["onset_lower"]])
    a, b = sun_designs(cohort, np.minimum(times[times > 0], 1e6))
    w, moved, steps = np.full(a.shape[1], 1 / a.shape[1]), np.inf, 0
    while moved >= SMALL_STEP:
        w, earlier, steps = em_step(a, b, w), w, steps + 1
        w[w < 1e-200] = 0  # denormal numbers would slow it unfairly
        moved = np.abs(w - earlier).sum()
    return log_likelihood(a, b, w), steps


def whole_numbers(n: int, seed: int, **design: Any) -> pd.DataFrame:
    """Lifetimes average 177 days."""
    return (100 * doubly_censored(n, seed, step=0.01, **design)).round()


def against_plain(seed: int, repetitions: int) -> pd.DataFrame:
    cohorts = {
        "continuous, incident": doubly_censored(MEDIUM, seed),
        "continuous, prevalent": doubly_censored(MEDIUM, seed, **PREVALENT),
        "whole numbers, incident": whole_numbers(MEDIUM, seed),
        "whole numbers, prevalent": whole_numbers(MEDIUM, seed, **PREVALENT),
    }
    rows = {}
    for name, cohort in cohorts.items():
        ours, model = timed(DoublyCensoredNPMLE().fit, cohort, repetitions=repetitions)
        plain, (reached, steps) = timed(fit_plainly, cohort)
        rows[name] = ours, plain, steps, plain / ours, model.log_likelihood_ - reached
    columns = ["seconds", "plain", "its steps", "ratio", "log-likelihood gained"]
    return pd.DataFrame.from_dict(rows, "index", columns=columns)


def large_fit(seed: int, design: dict[str, float]) -> tuple[float, bool, float]:
    """The peak is that of a fresh process, with the interpreter and the simulation."""
    with threadpool_limits(1), warnings.catch_warnings(action="ignore"):
        seconds, model = timed(DoublyCensoredNPMLE().fit, whole_numbers(LARGE, seed, **design))
    return seconds, model.converged_, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def main() -> None:
    arguments = read_arguments(__doc__, repetitions=5)
    with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool:
        rows = list(pool.map(large_fit, [arguments.seed] * 2, [{}, PREVALENT]))
    table = pd.DataFrame(rows, ["incident", "prevalent"], ["seconds", "converged", "peak GB"])
    show(f"DoublyCensoredNPMLE on whole numbers, n = {LARGE:,}", table)
    with threadpool_limits(1), warnings.catch_warnings(action="ignore"):
        show(f"Turnbull, n = {LARGE:,}", against_surpyval(arguments.seed, arguments.repetitions), 4)
        show(
            f"DoublyCensoredNPMLE, n = {MEDIUM:,}",
            against_plain(arguments.seed, arguments.repetitions),
        )


if __name__ == "__main__":
    main()
