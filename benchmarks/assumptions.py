"""The level and power of the two tests of assumptions, at 5%, on simulated cohorts.

Power takes a tenth of the repetitions.
"""

import numpy as np
import pandas as pd
from common import read_arguments, repeat, show
from scipy import stats

from recsurv import missing_onset_test, stationarity_test
from recsurv.datasets import make_recurrence_times

#: Each has a mean of 3.
DISTRIBUTIONS = {
    "Exponential": stats.expon(scale=3),
    "Gamma(3)": stats.gamma(3),
    "Lognormal(0.75)": stats.lognorm(0.75, scale=3 / np.exp(0.75**2 / 2)),
}
FOLLOW_UP = ("complete", "exponential, mean 6", "ends at 3")
#: Both times are rounded alike, with this step.
ROUNDING = {
    "exact": (0, None),
    "1/12": (1 / 12, np.round),
    "1 up": (1, np.ceil),
    "1 down": (1, np.floor),
}
#: How much the onset rate has grown over one mean lifetime.
GROWTH = (0.67, 0.8, 0.9, 1.1, 1.25, 1.5)


def level(name: str, n: int, seed: int) -> list[list[bool]]:
    """One cross-section under each follow-up and rounding; by default, and as published."""
    rng, rejected = np.random.default_rng(seed), []
    whole = make_recurrence_times(n, DISTRIBUTIONS[name], random_state=rng).cohort
    entry, forward = whole["entry"].to_numpy(), whole["forward"].to_numpy()
    for limit in (np.inf, rng.exponential(6, n), 3):
        for step, rule in ROUNDING.values():
            times = np.array([entry, np.minimum(forward, limit)])
            times = rule(times / step) * step if step else times
            cohort = {"entry": times[0], "forward": times[1], "event": forward <= limit}
            default = published = stationarity_test(cohort)
            if default.ties != "published":
                published = stationarity_test(cohort, ties="published")
            rejected.append([default.pvalue < 0.05, published.pvalue < 0.05])
    return rejected


def power(name: str, growth: float, n: int, seed: int) -> bool:
    """A stationary cohort is thinned by the rate at each onset, which is level before 15 units."""
    rng = np.random.default_rng(seed)
    cohort = make_recurrence_times(
        12 * n, DISTRIBUTIONS[name], censoring=stats.expon(scale=6), random_state=rng
    ).cohort
    rate = growth ** (-cohort["entry"].clip(upper=15) / 3)
    return stationarity_test(cohort[rng.random(12 * n) < rate / rate.max()].head(n)).pvalue < 0.05


def missing(name: str, strength: float, n: int, seed: int) -> bool:
    """The odds of a missing onset are 3 to 7, times this power of the relative whole duration."""
    rng = np.random.default_rng(seed)
    cohort = make_recurrence_times(n, DISTRIBUTIONS[name], random_state=rng).cohort
    odds = 3 / 7 * (cohort["time"] / cohort["time"].median()) ** strength
    table = {
        "entry": cohort["entry"].mask(rng.random(n) < odds / (1 + odds)),
        "forward": cohort["forward"].clip(upper=3),
        "event": cohort["forward"] <= 3,
    }
    return missing_onset_test(table).pvalue < 0.05


def main() -> None:
    arguments = read_arguments(__doc__, repetitions=5000, sizes=[500])
    most = arguments.repetitions
    for n in arguments.sizes:
        arguments.repetitions = most
        index = pd.MultiIndex.from_product([DISTRIBUTIONS, FOLLOW_UP])
        cells = [(name, n) for name in DISTRIBUTIONS]
        rates = 100 * repeat(level, cells, arguments).mean(axis=1).reshape(len(index), -1, 2)
        for k, ties in enumerate(("auto", "published")):
            show(f"Level, ties={ties!r}, n = {n}", pd.DataFrame(rates[..., k], index, ROUNDING), 1)
        rates = 100 * repeat(missing, [(name, 0, n) for name in DISTRIBUTIONS], arguments).mean(
            axis=1
        )
        show(
            f"Level of the test of missing onsets, n = {n}",
            pd.DataFrame(rates, list(DISTRIBUTIONS)),
            1,
        )

        arguments.repetitions = max(most // 10, 1)
        for title, trial, values in (("growth", power, GROWTH), ("missingness", missing, (0.5, 1))):
            cells = [(name, value, n) for name in DISTRIBUTIONS for value in values]
            rates = 100 * repeat(trial, cells, arguments).mean(axis=1).reshape(
                len(DISTRIBUTIONS), -1
            )
            show(
                f"Power against {title}, n = {n}",
                pd.DataFrame(rates, list(DISTRIBUTIONS), values),
                0,
            )


if __name__ == "__main__":
    main()
