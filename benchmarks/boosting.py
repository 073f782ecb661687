"""The error of `BoostedSurvival` with its default arguments, on simulated cross-sections.

The error is the root mean square of the log median's error on new covariates. The defaults were
chosen on the yardstick, from other samples than these; the other parts were kept aside.
"""

from itertools import product

import lightgbm
import numpy as np
import pandas as pd
from common import best_times, read_arguments, repeat, show
from scipy import stats
from threadpoolctl import threadpool_limits
from yardstick import WEIBULL, cross_section, error_of, friedman

from recsurv import AcceleratedFailureTime, BoostedSurvival

EFFECTS = {
    "yardstick": friedman,
    "linear": lambda x: (x[:, :4] - 0.5) @ [1, -0.8, 0.6, 0.3],
    "noise": lambda x: 0 * x[:, 0],
    "steps": lambda x: 0.8 * (x[:, 0] > 0.3) * (x[:, 1] < 0.6) - 0.5 * (x[:, 2] > 0.8),
    "wave": lambda x: 0.5 * np.sin(4 * np.pi * x[:, 0]) + x[:, 1] ** 2,
    "peak": lambda x: 1.5 * np.exp(-5 * np.sum((x[:, :3] - 0.5) ** 2, axis=1)),
}
#: The family that is fitted, and the true baseline.
BASELINES = {
    "weibull": ("weibull", WEIBULL),
    "lognormal": ("lognormal", stats.lognorm(0.6)),
    "gamma": ("gamma", stats.gamma(0.8)),
    "loglogistic": ("loglogistic", stats.fisk(4)),
    "lognormal as weibull": ("weibull", stats.lognorm(0.6)),
}
ROWS = {"entry": ("conditional", ["entry", "time", "event"]), "backward": ("stationary", ["entry"])}


def errors(effect: str, baseline: str, rows: str, n: int, seed: int) -> list[float]:
    (family, truth), (sampling, columns) = BASELINES[baseline], ROWS[rows]
    X, cohort = cross_section(n, seed, EFFECTS[effect], truth)
    boosted, linear = (
        kind(family, sampling=sampling).fit(X, cohort[columns])
        for kind in (BoostedSurvival, AcceleratedFailureTime)
    )
    found = [error_of(model, EFFECTS[effect], truth) for model in (boosted, linear)]
    return [*found, boosted.n_estimators_]


def coverage(n: int, seed: int) -> list[float]:
    X, cohort = cross_section(n, seed)
    subjects = np.random.default_rng(seed).random((200, 8))
    found = BoostedSurvival().fit(X, cohort).confidence_interval(subjects, n_resamples=100)
    truth = WEIBULL.median() * np.exp(friedman(subjects))
    return [100 * np.mean((found.lower <= truth) & (truth <= found.upper))]


def speed(rows: str, seed: int, **arguments: object) -> list[float]:
    """LightGBM grows as many trees as were kept, of the same kind, on the log of the durations."""
    (sampling, columns), (X, cohort) = ROWS[rows], cross_section(100_000, seed)
    model = BoostedSurvival(sampling=sampling, **arguments).fit(X, cohort[columns])
    trees = {"num_leaves": model.max_leaf_nodes, "extra_trees": model.extra_trees}
    peer = lightgbm.LGBMRegressor(
        n_estimators=model.n_estimators_, learning_rate=model.learning_rate, n_jobs=1, **trees
    ).set_params(verbosity=-1)
    ours, theirs = best_times(
        3, lambda: model.fit(X, cohort[columns]), lambda: peer.fit(X, np.log(cohort["time"]))
    )
    return [model.n_estimators_, ours, theirs, ours / theirs]


def main() -> None:
    arguments = read_arguments(__doc__, 10, parts=["yardstick", "others", "coverage", "speed"])
    cells = {
        "yardstick": list(product(["yardstick"], ["weibull"], ROWS, [5000, 50_000])),
        "others": [
            *product(["linear", "noise"], ["weibull"], ROWS, [500, 5000]),
            *product(list(EFFECTS)[3:], ["weibull"], ROWS, [5000]),
            *product(["yardstick"], list(BASELINES)[1:], ROWS, [5000]),
        ],
    }
    for part in (part for part in cells if part in arguments.parts):
        found = repeat(errors, cells[part], arguments)
        index = pd.MultiIndex.from_tuples(cells[part])
        table = pd.DataFrame(found.mean(axis=1), index, ["boosted", "linear", "trees"])
        show("Error", table.assign(sem=stats.sem(found[..., 0], axis=1)))
    if "coverage" in arguments.parts:
        found = repeat(coverage, [(1000,), (5000,)], arguments).mean(axis=1)
        show("Coverage of the median", pd.DataFrame(found, [1000, 5000], ["percent"]), 1)
    if "speed" in arguments.parts:
        fixed = {"early_stopping": False, "n_estimators": 200, "extra_trees": False}
        cases = {"defaults": {}, "200 trees of 6 leaves": fixed | {"max_leaf_nodes": 6}}
        with threadpool_limits(1):
            rows = {(r, c): speed(r, arguments.seed, **cases[c]) for r, c in product(ROWS, cases)}
        show("n = 100,000", pd.DataFrame(rows, ["trees", "seconds", "LightGBM's", "ratio"]).T, 2)


if __name__ == "__main__":
    main()
