"""The regressions' speed against peers, as ratios in one run on one core.

The cohort is simulated: 100,000 rows with 10 covariates, delayed entry and about 30% censored. It
needs the packages in `peers.txt`, and R with `survival`. scikit-survival takes no delayed entry,
so it gets the same rows without.
"""

import subprocess
import tempfile
import warnings
from functools import partial

import lifelines
import numpy as np
import pandas as pd
from common import best_times, read_arguments, regression_cohort, show
from sksurv.linear_model import CoxPHSurvivalAnalysis
from sksurv.util import Surv
from threadpoolctl import threadpool_limits

from recsurv import AcceleratedFailureTime, CoxRegression, ProportionalHazards

FEWER = 10_000  # rows for the Cox models in Python, whose time can grow as the square
IN_R = """
rows <- read.csv("{path}"); library(survival)
seconds <- replicate({repetitions},
    system.time(fit <<- coxph(Surv(entry, time, event) ~ ., rows, timefix = FALSE))[["elapsed"]])
cat(min(seconds), sprintf("%.12f", coef(fit)))
"""


def coxph(table: pd.DataFrame, repetitions: int) -> tuple[float, np.ndarray]:
    """R's least seconds, without reading the file, and its coefficients."""
    with tempfile.TemporaryDirectory() as folder:
        table.astype(float).to_csv(path := f"{folder}/rows.csv", index=False)
        script = IN_R.format(path=path, repetitions=repetitions)
        printed = subprocess.run(["Rscript", "-e", script], capture_output=True, check=True).stdout
    seconds, *coefficients = map(float, printed.split())
    return seconds, np.array(coefficients)


def main() -> None:
    arguments = read_arguments(__doc__, repetitions=5)
    warnings.simplefilter("ignore")
    X, y = regression_cohort(100_000, arguments.seed)
    table, columns = X.join(y), {"duration_col": "time", "event_col": "event", "entry_col": "entry"}
    cox = CoxRegression()
    models = [AcceleratedFailureTime(), ProportionalHazards(), ProportionalHazards("spline"), cox]
    with threadpool_limits(1):
        weibull, *ours = best_times(
            arguments.repetitions,
            partial(lifelines.WeibullAFTFitter().fit, table, **columns),
            *(partial(model.fit, X, y) for model in models),
        )
        in_r, coefficients = coxph(table, arguments.repetitions)
        difference = np.abs(coefficients - cox.coef_).max()
        X, y = X.head(FEWER), y.head(FEWER)
        with_entry, their_cox, without_entry, scikit_survival = best_times(
            2,
            partial(CoxRegression().fit, X, y),
            partial(lifelines.CoxPHFitter().fit, X.join(y), **columns),
            partial(CoxRegression().fit, X, y[["time", "event"]]),
            partial(CoxPHSurvivalAnalysis().fit, X, Surv.from_dataframe("event", "time", y)),
        )
    rows = {
        f"{model}, against lifelines' Weibull AFT": (seconds, weibull)
        for model, seconds in zip(models, ours, strict=True)
    }
    rows["CoxRegression, against R's coxph"] = ours[-1], in_r
    rows[f"CoxRegression, n = {FEWER}, against lifelines' Cox"] = with_entry, their_cox
    rows["The same with no entry, against scikit-survival"] = without_entry, scikit_survival
    found = pd.DataFrame(rows, index=["seconds", "the other's"]).T
    found["times as fast"] = found["the other's"] / found["seconds"]
    show(f"{1 - y['event'].mean():.0%} censored; R's coefficients within {difference:.0e}", found)


if __name__ == "__main__":
    main()
