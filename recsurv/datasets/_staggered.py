"""A simulated study with staggered entry, from any hazard function."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.polynomial.legendre import leggauss
from scipy import stats

from recsurv._utils.docstrings import documented
from recsurv._utils.typing import Distribution, FloatArray, Seed
from recsurv._utils.validation import check_count, check_distribution, check_number, is_number
from recsurv.datasets._cohorts import Simulation, generator, survivors

#: The cells of the quadrature, as fractions of its range. The geometric ones hold a hazard that is
#: infinite at 0, and one that acts on a far shorter scale than the range.
_MESH = np.unique(
    np.concatenate(
        [np.linspace(0, 1, 4097), np.geomspace(1e-9, 1, 4000), np.geomspace(1e-100, 1e-9, 2000)]
    )
)
_NODES, _WEIGHTS = leggauss(3)


class HazardDistribution(stats.rv_continuous):
    """The distribution with survival exp(-integral of `hazard`). It may leave mass at infinity."""

    def __init__(self, hazard: Callable[..., Any], **options: Any) -> None:
        super().__init__(**{"a": 0.0, "momtype": 0, "name": "hazard_distribution"} | options)
        self.hazard = hazard

    def _updated_ctor_param(self) -> dict[str, Any]:
        """How scipy copies a distribution to freeze it."""
        return super()._updated_ctor_param() | {"hazard": self.hazard}

    def rates(self, times: FloatArray) -> FloatArray:
        try:
            values = np.broadcast_to(np.asarray(self.hazard(times), dtype=float), times.shape)
        except (TypeError, ValueError):  # a function of one number
            values = np.array([self.hazard(time) for time in times.tolist()], dtype=float)
        if not np.all(values >= 0):
            k = np.argmin(values >= 0)
            raise ValueError(
                f"`hazard` must be a number, 0 or above, but is {values[k]:g} at time {times[k]:g}."
            )
        return values

    def table(self, upto: float, also: Any = ()) -> tuple[FloatArray, FloatArray]:
        """Times from 0 to `upto`, with those in `also`, and the cumulative hazard at each."""
        times = np.union1d(upto * _MESH, also)
        widths = np.diff(times)
        nodes = times[:-1, np.newaxis] + np.outer(widths, (_NODES + 1) / 2)
        cells = self.rates(nodes.ravel()).reshape(nodes.shape) @ _WEIGHTS * widths / 2
        return times, np.append(0.0, np.cumsum(cells))

    def _logsf(self, x: FloatArray) -> FloatArray:
        return -np.interp(x, *self.table(np.max(x), np.ravel(x)))

    def _sf(self, x: FloatArray) -> FloatArray:
        return np.exp(self._logsf(x))

    def _cdf(self, x: FloatArray) -> FloatArray:
        return -np.expm1(self._logsf(x))

    def _pdf(self, x: FloatArray) -> FloatArray:
        return self.rates(np.ravel(x).astype(float)).reshape(np.shape(x)) * self._sf(x)

    def _isf(self, q: FloatArray) -> FloatArray:
        return self._time_to(-np.log(q))

    def _ppf(self, q: FloatArray) -> FloatArray:
        return self._time_to(-np.log1p(-q))

    def _time_to(self, cumulative: FloatArray) -> FloatArray:
        """Search outwards, so as to ask the hazard of no time far past the answer."""
        for upto in 2.0 ** np.arange(-10, 90):
            times, totals = self.table(upto)
            if totals[-1] >= np.max(cumulative):
                break
        return np.interp(cumulative, totals, times, right=np.inf)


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
    accrual: Distribution = 1.0,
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
        check_distribution("accrual", accrual, "scipy.stats.beta(2, 2), or a number")
        if accrual.sf(study_end) > 1e-9:
            raise ValueError(f"`accrual` must give no dates after `study_end={study_end:g}`.")
        recruited = np.minimum(accrual.rvs(n, random_state=rng), study_end)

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
