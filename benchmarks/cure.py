"""How often the interval of a cure fraction covers the truth, and when short follow-up is told of.

Half of the subjects enter late. Follow-up ends evenly between half of its longest and all of it,
and the longest is a quantile of the uncured lifetimes: "long" is 1.5 times the 99.9th percentile.
"""

import warnings
from itertools import product

import numpy as np
import pandas as pd
from common import read_arguments, repeat, show
from scipy import stats

from recsurv import AcceleratedFailureTime, ParametricSurvival

FAMILIES = {
    "weibull": stats.weibull_min(1.5),
    "lognormal": stats.lognorm(0.8),
    "gamma": stats.gamma(0.8),
}
FOLLOW_UP = {"long": (0.999, 1.5), "95th": (0.95, 1), "80th": (0.8, 1), "median": (0.5, 1)}


def trial(
    setting: str, family: str, cured: float, follow_up: str, n: int, seed: int
) -> list[float]:
    rng, lifetime, (p, factor) = np.random.default_rng(seed), FAMILIES[family], FOLLOW_UP[follow_up]
    x = rng.normal(size=3 * n) * (setting == "regression")
    time = lifetime.rvs(3 * n, random_state=rng) * np.exp(0.3 * x)
    time[rng.random(3 * n) < cured] = np.inf
    end = factor * lifetime.ppf(p) * rng.uniform(0.5, 1, 3 * n)
    entry = np.minimum(lifetime.median(), end) * rng.uniform(-1, 1, 3 * n).clip(0)
    rows = pd.DataFrame(
        {"x": x, "entry": entry, "time": np.minimum(time, end), "event": time <= end}
    )
    rows = rows[time > entry].head(n)
    if setting == "weights":
        rows["sampling_weight"] = rng.uniform(1, 4, n)
    with warnings.catch_warnings(record=True, action="always") as caught:
        if setting == "regression":
            model = AcceleratedFailureTime(family, cure=True).fit(rows[["x"]], rows)
            found = model.confidence_interval(rows[["x"]].head(1), "cure_fraction")
        else:
            model = ParametricSurvival(family, cure=True).fit(rows)
            found = model.confidence_interval("cure_fraction")
    covers = bool(found.lower <= cured <= found.upper)
    told = any("too short" in str(each.message) for each in caught)
    return [covers, told, not (covers or told)]


def main() -> None:
    arguments = read_arguments(__doc__, 1000, sizes=[200, 1000], parts=["long", "short"])
    cells = {
        "long": [
            *product(["one curve"], FAMILIES, [0.05, 0.3, 0.7], ["long"], arguments.sizes),
            *product(["one curve"], ["weibull"], [0], ["long"], arguments.sizes),
            *product(["weights", "regression"], ["weibull"], [0.3], ["long"], arguments.sizes),
        ],
        "short": list(
            product(["one curve"], ["weibull", "lognormal"], [0.3], list(FOLLOW_UP)[1:], [500])
        ),
    }
    for part in arguments.parts:
        index = pd.MultiIndex.from_tuples(cells[part], names=["", "", "cured", "follow-up", "n"])
        found = 100 * repeat(trial, cells[part], arguments).mean(axis=1)
        show("Percent", pd.DataFrame(found, index, ["covers", "warns", "neither"]), 1)


if __name__ == "__main__":
    main()
