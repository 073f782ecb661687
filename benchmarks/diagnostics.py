"""How often the warnings about heaps, rising counts and the first rounding interval are raised.

The samples are simulated backward times. "Clean" ones come from the 36 distributions of
`accuracy.py`, exact or rounded down to a tenth of their median.
"""

import warnings

import numpy as np
import pandas as pd
from common import read_arguments, repeat, show
from heaps import heaped
from scipy import stats
from ten_lifetimes import TEN, cross_section

from recsurv import BackwardRecurrenceSurvival, SplineSurvival, as_cohort

WORDS = {"heaps": "heap at", "rising": "more frequent with length"}
MONTHS = stats.weibull_min(0.9, scale=12)
STEEP = {
    "Weibull(0.5)": stats.weibull_min(0.5),
    "Lognormal(1.5)": stats.lognorm(1.5, scale=0.6),
    "Gamma(0.4)": stats.gamma(0.4, scale=5),
}


def messages_of(work) -> tuple:
    with warnings.catch_warnings(record=True, action="always") as caught:
        result = work()
    return result, " ".join(str(each.message) for each in caught)


def warned_of(backward: np.ndarray, resolution: int | None) -> list[bool]:
    cohort = as_cohort({"backward": backward}, resolution=resolution)
    text = messages_of(lambda: BackwardRecurrenceSurvival().fit(cohort))[1]
    return [word in text for word in WORDS.values()]


def clean(distribution, n: int, seed: int) -> list[list[bool]]:
    times = cross_section(distribution, n, seed)["forward"].to_numpy()
    return [warned_of(times, None), warned_of(np.floor(10 * times / np.median(times)), 1)]


def faulty(fault: str, n: int, seed: int) -> list[bool]:
    rng, times = np.random.default_rng([seed, 1]), cross_section(MONTHS, n, seed)["forward"]
    if fault == "heaped":
        return warned_of(heaped(times.to_numpy(), rng)[0], 1)
    return warned_of(np.floor(times[(times > 2) | (rng.random(n) < 0.5)]), 1)


def short_median(distribution, seed: int) -> list[list[bool]]:
    """For each estimator: its interval holds the median; it warns; it does one or the other."""
    times, found = np.floor(cross_section(distribution, 500, seed)["forward"]), []
    for model in (BackwardRecurrenceSurvival(), SplineSurvival(sampling="stationary")):
        model.fit(as_cohort({"backward": times}, resolution=1))
        interval, text = messages_of(
            lambda m=model: m.confidence_interval("median", random_state=0)
        )
        held, warned = interval.lower <= distribution.median() <= interval.upper, "first" in text
        found.append([held, warned, held or warned])
    return found


def main() -> None:
    arguments, sizes = read_arguments(__doc__, repetitions=30), (200, 2000)
    distributions = [*TEN.values(), *STEEP.values()]
    rows = {}
    for n in sizes:
        rates = repeat(clean, [(each, n) for each in distributions], arguments).mean(axis=(0, 1))
        rows |= {("clean, exact", n): rates[0], ("clean, rounded", n): rates[1]}
        for fault in ("heaped", "half missed under 2 months"):
            rows[fault, n] = repeat(faulty, [(fault, n)], arguments)[0].mean(axis=0)
    show("Per cent warned of", 100 * pd.DataFrame(rows, list(WORDS)).T, 1)
    found = repeat(short_median, [(each,) for each in STEEP.values()], arguments).mean(axis=1)
    columns = pd.MultiIndex.from_product([["kernel", "spline"], ["held", "warned", "either"]])
    table = pd.DataFrame(100 * found.reshape(len(STEEP), -1), list(STEEP), columns)
    show("A median inside the first interval, n = 500", table, 0)


if __name__ == "__main__":
    main()
