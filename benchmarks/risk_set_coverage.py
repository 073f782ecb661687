"""The coverage of Cox's and Aalen and Johansen's intervals, and the level of the test of
proportional hazards. Half of the subjects enter late, and about a quarter are censored.

In "clusters", 40 of them share a normal variable behind the lifetimes, and a covariate.
"""

from itertools import product

import numpy as np
import pandas as pd
from common import read_arguments, repeat, show
from scipy import integrate, stats
from surveys import clustered_uniforms

from recsurv import (
    AalenJohansen,
    CoxRegression,
    KaplanMeier,
    ParametricSurvival,
    proportional_hazards_test,
)

SETTINGS = ["plain", "weights", "clusters"]
LIFETIME, COEF = stats.weibull_min(1.5), np.array([0.7, -0.5])
TIMES = LIFETIME.ppf(np.linspace(0.1, 0.9, 41))
SUBJECT, GIVEN = pd.DataFrame({"x0": [0.5], "x1": [1.0]}), 0.6


def cohort_of(setting: str, n: int, rng: np.random.Generator, coef: np.ndarray) -> pd.DataFrame:
    size = round(1.25 * n)
    cluster = np.arange(size) % 40
    x = np.column_stack([rng.normal(size=size), cluster % 2])
    level = -np.log(clustered_uniforms(rng, cluster, 0.2 * (setting == "clusters")))
    time, entry = (level / np.exp(x @ coef)) ** (1 / 1.5), rng.uniform(-1, 1, size).clip(0)
    end = entry + rng.exponential(3, size)
    rows = pd.DataFrame(x, columns=SUBJECT.columns).assign(
        entry=entry, time=np.minimum(time, end), event=time <= end
    )
    if setting != "plain":
        rows["sampling_weight"] = rng.uniform(1, 4, size)
    if setting == "clusters":
        rows["sampling_cluster"] = cluster
    return rows[time > entry]


def holds(found: object, truth: np.ndarray) -> np.ndarray:
    return np.ravel((found.lower <= truth) & (truth <= found.upper))


def cox(setting: str, n: int, seed: int) -> dict[str, float]:
    rows = cohort_of(setting, n, np.random.default_rng(seed), COEF)
    X = rows[SUBJECT.columns]
    model, ratio = CoxRegression().fit(X, rows), np.exp(SUBJECT @ COEF).item()
    survival, test = LIFETIME.sf(TIMES) ** ratio, proportional_hazards_test(model, X, rows)
    area = integrate.quad(lambda t: LIFETIME.sf(t) ** ratio, 0, 1.5)[0]
    median = (GIVEN**1.5 + np.log(2) / ratio) ** (1 / 1.5)
    return {
        "coefficients": holds(model.summary(), COEF).mean(),
        "survival": holds(model.confidence_band(SUBJECT, TIMES), survival).mean(),
        "whole band": holds(
            model.confidence_band(SUBJECT, TIMES, kind="simultaneous"), survival
        ).all(),
        "area": holds(model.confidence_interval(SUBJECT, "restricted_mean", tau=1.5), area).all(),
        "median given": holds(model.confidence_interval(SUBJECT, given=GIVEN), median).all(),
        "test rejects": (test["p_value"][:2] < 0.05).mean(),
        "global rejects": test["p_value"]["global"] < 0.05,
    }


def incidence(setting: str, n: int, seed: int) -> dict[str, float]:
    """Cause 1 takes the proportion exp(-t) of the exits at t, so it comes earlier than cause 2."""
    rng = np.random.default_rng(seed)
    rows = cohort_of(setting, n, rng, 0 * COEF)
    rows = rows.assign(cause=rows.event * (1 + (rng.random(len(rows)) > np.exp(-rows.time))))
    model, grid, found = AalenJohansen().fit(rows), np.linspace(0, 2, 2001), {}
    early = integrate.cumulative_trapezoid(LIFETIME.pdf(grid) * np.exp(-grid), grid, initial=0)
    for cause, name, curve in ((1, "early", early), (2, "late", LIFETIME.cdf(grid) - early)):
        truth, lost = np.interp(TIMES, grid, curve), integrate.trapezoid(curve[:1501], grid[:1501])
        whole = model.confidence_band(TIMES, cause=cause, kind="simultaneous")
        found |= {
            f"{name}": holds(model.confidence_band(TIMES, cause=cause), truth).mean(),
            f"{name}, whole": holds(whole, truth).all(),
            f"{name}, lost": holds(
                model.confidence_interval("time_lost", tau=1.5, cause=cause), lost
            ).all(),
        }
    return found


def quantile(setting: str, n: int, seed: int) -> dict[str, float]:
    """The median of those who outlast a time."""
    rows = cohort_of(setting, n, np.random.default_rng(seed), 0 * COEF)
    median = LIFETIME.isf(LIFETIME.sf(GIVEN) / 2)
    return {
        kind.__name__: holds(
            kind().fit(rows).confidence_interval("median", given=GIVEN), median
        ).all()
        for kind in (KaplanMeier, ParametricSurvival)
    }


def main() -> None:
    trials = {trial.__name__: trial for trial in (cox, incidence, quantile)}
    arguments = read_arguments(__doc__, 1000, sizes=[200, 1000], parts=list(trials))
    cells = list(product(SETTINGS, arguments.sizes))
    for part in arguments.parts:
        means = [pd.DataFrame(list(own)).mean() for own in repeat(trials[part], cells, arguments)]
        show(f"{part}, in percent", 100 * pd.DataFrame(means, pd.MultiIndex.from_tuples(cells)), 1)


if __name__ == "__main__":
    main()
