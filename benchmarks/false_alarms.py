"""How often clean simulated durations draw a warning of a misread, and how often codes do.

The scales put each tail's last few values near 99 or 999, or its bulk near 99 or 2019, which is
where a false alarm is most likely.
"""

import warnings

import numpy as np
import pandas as pd
from scipy import stats

from recsurv import DataWarning, as_cohort

SAMPLES, SIZES = 100, (30, 300, 3000)
DISTRIBUTIONS = {
    "exponential": stats.expon(),
    "Weibull(0.5)": stats.weibull_min(0.5),
    "lognormal(1.5)": stats.lognorm(1.5),
    "Pareto(1.2)": stats.lomax(1.2),
    "gamma(30)": stats.gamma(30),
    "uniform": stats.uniform(),
}


def heaped(times, rng):
    steps = rng.choice([1, 5, 6, 10, 12], times.size)
    return np.round(times / steps) * steps


ROUNDINGS = {
    "exact": lambda times, _: times,
    "one decimal": lambda times, _: times.round(1),
    "whole": lambda times, _: np.floor(times),
    "whole weeks": lambda times, _: 7 * np.ceil(times / 7),
    "heaped": heaped,
}


def is_told_of(times):
    with warnings.catch_warnings(action="error", category=DataWarning):
        try:
            as_cohort({"time": times})
        except (DataWarning, ValueError):
            return True
    return False


def scales(distribution, n):
    last, median = distribution.isf(1.5 / n), distribution.median()
    return 99 / last, 999 / last, 99 / median, 2019 / median


def main():
    rng, alarms, found = np.random.default_rng(2024), {}, {}
    for name, distribution in DISTRIBUTIONS.items():
        for kind, rounded in ROUNDINGS.items():
            alarms[name, kind] = np.mean(
                [
                    is_told_of(rounded(scale * times, rng))
                    for n in SIZES
                    for scale in scales(distribution, n)
                    for times in distribution.rvs((SAMPLES, n), random_state=rng)
                ]
            )
        for top in (40, 70, 100):
            samples = distribution.rvs((SAMPLES, 400), random_state=rng) / distribution.ppf(0.99)
            for codes in ([99], [97, 98, 99], [999]):
                coded = [
                    np.append(np.floor(top * times), rng.choice(codes, 20)) for times in samples
                ]
                found[name, top, str(codes)] = np.mean([is_told_of(times) for times in coded])
    alarms = 100 * pd.Series(alarms)
    print(
        "False alarms, in percent", alarms.unstack().round(2), f"mean {alarms.mean():.3f}", sep="\n"
    )
    print("\nTwenty codes among 400 whole durations, by the 99th percentile: percent told of")
    print((100 * pd.Series(found)).groupby(level=[1, 2]).mean().unstack().round())


if __name__ == "__main__":
    main()
