"""A simulated study with staggered entry, from any hazard function."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from recsurv._utils.arguments import check_count, check_distribution, check_number, is_number
from recsurv._utils.docstrings import documented
from recsurv._utils.typing import Distribution, FloatArray, Seed
from recsurv.datasets._cohorts import Simulation
from recsurv.datasets._hazard_distribution import HazardDistribution
from recsurv.datasets._sampling import generator, survivors


def _unimodal(time: FloatArray) -> FloatArray:
    return time * (2 - time) ** 2


@dataclass(frozen=True)
class _Lifetimes:
    """Draws by inverting a table of the cumulative hazard; infinite past its end."""

    times: FloatArray
    cumulative: FloatArray

    def rvs(self, size: int, random_state: np.random.Generator) -> FloatArray:
        return np.interp(
            random_state.exponential(size=size), self.cumulative, self.times, right=np.inf
        )


@documented()
def make_staggered_study(
    n: int = 500,
    hazard: Callable[..., Any] | None = None,
    *,
    accrual: float | Distribution = 1.0,
    study_end: float = 2.0,
    entry: Distribution = None,
    random_state: Seed = None,
) -> Simulation:
    """Simulate a study that recruits over a period and ends on one date.

    The defaults are Zelinka's first simulation, case A.

    Parameters
    ----------
    n : int, default=500
        The number recruited.
    hazard : callable, default=t (2 - t)^2
        The hazard at a time since onset, or at an array of them. It may jump, be infinite at 0,
        or leave some alive for ever. Only times that the study can reach are asked for.
    accrual : float or frozen scipy.stats distribution, default=1
        The dates of recruitment: uniform from 0 to this date, or from this distribution.
    study_end : float, default=2
        The date at which all who are left are censored.
    entry : frozen scipy.stats distribution, optional
        The time from onset to recruitment before selection; only those still alive are recruited.
        By default, subjects are recruited at onset.
    $random_state

    Returns
    -------
    Simulation
        The cohort has `entry`, `time`, `event`, and the date `recruited`. The truth is the
        distribution of lifetimes, found by numerical integration.

    See Also
    --------
    recsurv.KernelHazard : Estimate the hazard.

    References
    ----------
    $zelinka

    Examples
    --------
    >>> from recsurv.datasets import make_staggered_study
    >>> cohort, truth = make_staggered_study(100, lambda t: 2 * t, random_state=0)
    >>> round(float(truth.sf(1)), 3)
    0.368
    """
    hazard = _unimodal if hazard is None else hazard
    check_count("n", n, 1)
    if not callable(hazard):
        raise ValueError(
            f"`hazard` must be a function of time, such as `lambda t: 2 * t`; got {hazard!r}."
        )
    check_number("study_end", study_end, 0)
    rng = generator(random_state)
    if is_number(accrual):
        check_number("accrual", accrual, 0, study_end, closed=True)
        recruited = rng.uniform(0, accrual, n)
    else:
        recruited = _draw_dates(accrual, study_end, n, rng)

    distribution, follow_up = HazardDistribution(hazard), study_end - recruited
    if entry is None:
        entries, time = np.zeros(n), _Lifetimes(*distribution.table(follow_up.max())).rvs(n, rng)
    else:
        check_distribution("entry", entry, "scipy.stats.uniform(0, 5)")
        lifetimes = _Lifetimes(*distribution.table(max(entry.isf(1e-12), 0) + follow_up.max()))
        entries, time = survivors(lifetimes, entry, n, rng)
    limit = entries + follow_up
    columns = {"time": np.minimum(time, limit), "event": (time <= limit).astype(int)}
    return Simulation(
        pd.DataFrame({"entry": entries, **columns, "recruited": recruited}), distribution()
    )


def _draw_dates(
    accrual: Distribution, study_end: float, n: int, rng: np.random.Generator
) -> FloatArray:
    check_distribution("accrual", accrual, "scipy.stats.beta(2, 2), or a number")
    if accrual.sf(study_end) > 1e-9:
        raise ValueError(f"`accrual` must give no dates after `study_end={study_end:g}`.")
    return np.minimum(accrual.rvs(n, random_state=rng), study_end)
