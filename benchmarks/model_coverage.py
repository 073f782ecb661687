"""How often the 95% intervals by formula of the parametric families hold a simulated truth.

Pointwise coverage is the mean over nine times, the deciles of the lifetime. A band must hold the
truth at all nine.
"""

import numpy as np
import pandas as pd
from common import read_arguments, repeat, show
from scipy import stats

from recsurv import ParametricSurvival
from recsurv.datasets import make_recurrence_times

DECILES = np.linspace(0.1, 0.9, 9)
FAMILIES = {
    "exponential": stats.expon(),
    "weibull": stats.weibull_min(1.6),
    "gamma": stats.gamma(3),
    "lognormal": stats.lognorm(0.75),
    "loglogistic": stats.fisk(4),
    "generalized_gamma": stats.gengamma(3, 0.8),
    "gompertz": stats.gompertz(0.1),
}


def covered(model, distribution) -> list[float]:
    times = np.array([distribution.isf(p) for p in DECILES])
    bands = (model.confidence_band(times, kind=kind) for kind in ("pointwise", "simultaneous"))
    pointwise, whole = ((band.lower <= DECILES) & (band.upper >= DECILES) for band in bands)
    median = model.confidence_interval("median")
    return [pointwise.mean(), whole.all(), median.lower <= times[4] <= median.upper]


def family_trial(family: str, n: int, seed: int) -> list[float]:
    """A censored cross-section with 30% of onsets missing; then with survey weights too."""
    distribution, rng = FAMILIES[family], np.random.default_rng(seed)
    censoring = stats.expon(scale=3 * distribution.mean())
    cohort = make_recurrence_times(
        4 * n, distribution, censoring=censoring, random_state=rng
    ).cohort
    probability = np.where(cohort["time"] < distribution.median(), 0.9, 0.3)
    cohort.loc[rng.random(4 * n) < 0.3, ["entry", "time"]] = np.nan
    survey = cohort.assign(sampling_weight=1 / probability)[rng.random(4 * n) < probability]
    model = ParametricSurvival(family, sampling="stationary")
    return covered(model.fit(cohort.head(n)), distribution) + covered(
        model.fit(survey.head(n)), distribution
    )


def table_of(results: np.ndarray, rows: list[str], designs: list[str]) -> pd.DataFrame:
    columns = pd.MultiIndex.from_product([designs, ["pointwise", "band", "median"]])
    table = pd.DataFrame(100 * results.mean(axis=1), index=rows, columns=columns)
    table.loc["Mean"] = table.mean()
    return table


def main() -> None:
    arguments = read_arguments(__doc__, repetitions=200, sizes=[500])
    for n in arguments.sizes:
        results = repeat(family_trial, [(family, n) for family in FAMILIES], arguments)
        table = table_of(results, list(FAMILIES), ["unweighted", "survey weights"])
        show(f"ParametricSurvival, the right family, n = {n}", table, 1)


if __name__ == "__main__":
    main()
