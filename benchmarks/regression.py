"""Bias of the regressions' coefficients, and coverage of their 95% intervals, on simulated cohorts.

There is one normal covariate and one binary. Curves are judged at the quartiles of two subjects:
the baseline, and one with both covariates at 1.
"""

import numpy as np
import pandas as pd
from common import read_arguments, repeat, show
from scipy import stats

from recsurv import AcceleratedFailureTime, ProportionalHazards
from recsurv.datasets import make_regression_cohort

COEF = np.array([0.5, -0.3])
KINDS = {"time": AcceleratedFailureTime, "hazard": ProportionalHazards}
BASELINES = {"weibull": stats.weibull_min(1.5, scale=3), "spline": stats.gamma(2, scale=1.5)}
DESIGNS = {
    "backward only": (["entry"], "stationary"),
    "forward only": (["forward", "event"], "stationary"),
    "delayed entry": (["entry", "time", "event"], "conditional"),
}
SUBJECTS = pd.DataFrame({"x0": [0, 1], "x1": [0, 1]})
SURVIVAL = np.array([0.75, 0.5, 0.25])


def trial(effect: str, family: str, design: str, n: int, seed: int) -> list[float]:
    distribution, (columns, sampling) = BASELINES[family], DESIGNS[design]
    cohort, _ = make_regression_cohort(
        n, distribution, coef=COEF, effect=effect, censoring=stats.expon(scale=9), random_state=seed
    )
    model = KINDS[effect](family, sampling=sampling).fit(cohort[["x0", "x1"]], cohort[columns])
    table, ratio = model.summary(), np.exp(SUBJECTS.to_numpy() @ COEF)[:, np.newaxis]
    times = (
        ratio * distribution.isf(SURVIVAL)
        if effect == "time"
        else distribution.isf(SURVIVAL ** (1 / ratio))
    )
    band = model.confidence_band(SUBJECTS, times)
    held = (band.lower <= SURVIVAL) & (band.upper >= SURVIVAL)
    return [
        *model.coef_,
        *(100 * ((table.lower <= COEF) & (table.upper >= COEF))),
        np.mean(band.estimate[0] - SURVIVAL),
        100 * held.mean(),
        not model.converged_,
    ]


def main() -> None:
    arguments = read_arguments(__doc__, repetitions=1000, sizes=[500])
    columns = ["x0", "x1", "x0 held", "x1 held", "baseline's bias", "curves held", "unconverged"]
    for n in arguments.sizes:
        for family in BASELINES:
            cells = [(effect, family, design) for effect in KINDS for design in DESIGNS]
            results = repeat(trial, [(*cell, n) for cell in cells], arguments)
            table = pd.DataFrame(results.mean(axis=1), pd.MultiIndex.from_tuples(cells), columns)
            show(f"n = {n}, true coefficients {COEF}", table)


if __name__ == "__main__":
    main()
