"""Three ways to treat a simulated prevalent cohort in which 30% of the onsets are missing.

Onsets are steady, and a quarter or so of the subjects are censored. The error is the root mean
squared error of S at 100 even points from 0 to the 98th percentile, as a geometric mean over
distributions. The odds that an onset is missing are in proportion to a power of one duration.
"""

import numpy as np
import pandas as pd
from common import read_arguments, repeat, show
from scipy import optimize, special, stats
from ten_lifetimes import TEN, cross_section

from recsurv import SplineSurvival

SHARE_MISSING = 0.3
DISTRIBUTIONS = ["Exponential", "Gamma(3)", "Weibull(2)", "Lognormal(0.75)", "Two gammas"]
#: The duration that missingness depends on, and its power.
MECHANISMS = {
    "whole duration": ("true_time", 1),
    "whole duration, squared": ("true_time", 2),
    "backward time": ("entry", 1),
    "follow-up": ("forward", 1),
    "nothing": ("forward", 0),
}
METHODS = ["all rows", "dropped", "dropped, conditional", "forward alone"]


def errors(name: str, mechanism: str, n: int, seed: int) -> list[float]:
    distribution, rng = TEN[name], np.random.default_rng([seed, 1])
    whole = cross_section(distribution, n, seed)
    limit = rng.exponential(3 * whole["forward"].mean(), n)
    cohort = pd.DataFrame(
        {
            "entry": whole["time"] - whole["forward"],
            "forward": np.minimum(whole["forward"], limit),
            "event": whole["forward"] <= limit,
            "true_time": whole["time"],
        }
    )
    column, power = MECHANISMS[mechanism]
    log_odds = power * np.log(cohort[column])
    shift = optimize.brentq(lambda b: special.expit(b + log_odds).mean() - SHARE_MISSING, -50, 50)
    cohort["entry"] = cohort["entry"].mask(rng.random(n) < special.expit(shift + log_odds))

    steady, times = (
        SplineSurvival(sampling="stationary"),
        np.linspace(0, distribution.isf(0.02), 100),
    )
    fits = [
        (steady, cohort),
        (steady, cohort.dropna()),
        (SplineSurvival(), cohort.dropna()),
        (steady, cohort[["forward", "event"]]),
    ]
    return [
        np.mean((model.fit(rows).predict(times) - distribution.sf(times)) ** 2)
        for model, rows in fits
    ]


def main() -> None:
    arguments = read_arguments(__doc__, repetitions=40, sizes=[500, 2000])
    for n in arguments.sizes:
        cells = [(name, mechanism, n) for mechanism in MECHANISMS for name in DISTRIBUTIONS]
        by_cell = np.sqrt(repeat(errors, cells, arguments).mean(axis=1))
        by_cell = by_cell.reshape(len(MECHANISMS), len(DISTRIBUTIONS), len(METHODS))
        table = pd.DataFrame(stats.gmean(by_cell, axis=1), index=list(MECHANISMS), columns=METHODS)
        table["distributions where all rows win"] = (by_cell.argmin(axis=2) == 0).sum(axis=1)
        show(f"Missingness depends on, n = {n}", table)


if __name__ == "__main__":
    main()
