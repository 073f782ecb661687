"""The error of S at the median, where events and censorings were rounded down to whole years.

Lifetimes are simulated from Weibull distributions with a median of two years, and a Weibull is
fitted. Censoring is scaled to take half the rows. Beside each error is that of taking the censoring
at its recorded value.
"""

from itertools import product

import numpy as np
import pandas as pd
from common import read_arguments, repeat, show
from scipy import optimize, stats

from recsurv import ParametricSurvival, as_cohort

CENSORING = {"uniform": stats.uniform(), "exponential": stats.expon(), "late": stats.uniform(1, 1)}
RECORDED = ("time", "entry and forward", "entry and time")
SHAPES = (0.7, 1.0, 1.5, 2.5)


def errors(recorded: str, censoring: str, shape: float, seed: int, n: int = 100_000) -> list[float]:
    rng, prevalent = np.random.default_rng(seed), recorded != "time"
    sampled = stats.gengamma(1 + prevalent / shape, shape, scale=2 / np.log(2) ** (1 / shape))
    time = sampled.rvs(n, random_state=rng)
    entry, limit = prevalent * time * rng.random(n), CENSORING[censoring].rvs(n, random_state=rng)
    limit *= optimize.brentq(lambda s: np.mean(time - entry < s * limit) - 0.5, 0.01, 50, xtol=1e-3)
    forward = np.minimum(time - entry, limit)
    table = pd.DataFrame({"entry": entry, "forward": forward, "time": entry + forward}) // 1
    cohort = as_cohort(
        table[recorded.split(" and ")].assign(event=time - entry < limit), resolution=1
    )
    tables = cohort, cohort.drop(columns="rounding_step")
    return [ParametricSurvival().fit(each).predict(2).item() - 0.5 for each in tables]


def main() -> None:
    cells = list(product(RECORDED, CENSORING, SHAPES))
    found = repeat(errors, cells, read_arguments(__doc__, 4)).mean(axis=1)
    table = pd.DataFrame(found, pd.MultiIndex.from_tuples(cells), ["placed", "as recorded"])
    show("Error of S(2), by the Weibull's shape", table.unstack(sort=False), 3)


if __name__ == "__main__":
    main()
