"""Table 5.3 of McVittie (2017), on simulated cohorts of its own size and of larger ones.

Lifetimes are Weibull(2, 2), and each onset is reported too early by an exponential error. The true
onset therefore lies between the report and recruitment. The thesis takes it to be uniform there;
its true distribution falls off as the error's density does. The error of a curve is its mean
distance from S at 100 even points from 0 to the 99th percentile, since the thesis does not give its
mesh. Larger samples take fewer repetitions.
"""

import numpy as np
import pandas as pd
from common import read_arguments, repeat, show
from scipy import stats

from recsurv import DoublyCensoredNPMLE, KaplanMeier
from recsurv.datasets import make_prevalent_cohort

DISTRIBUTION = stats.weibull_min(2, scale=2)
#: For each mean of the error, that of Sun's estimator and of Lynden-Bell's at n = 15.
PRINTED = {1.0: (0.222, 0.175), 0.5: (0.212, 0.164), 0.1: (0.177, 0.109)}


def errors(error_mean: float, n: int, seed: int) -> list[float]:
    error = stats.expon(scale=error_mean)
    cohort = make_prevalent_cohort(n, DISTRIBUTION, error=error, random_state=seed).cohort
    dates = {"onset_lower": -cohort["entry"], "onset_upper": 0, "recruitment": 0}
    intervals = pd.DataFrame(dates).assign(exit=cohort["forward"], event=cohort["event"])
    fits = [
        DoublyCensoredNPMLE().fit(intervals),
        KaplanMeier().fit(cohort),
        DoublyCensoredNPMLE(stats.expon(-5, error_mean)).fit(intervals),
    ]
    mesh = np.linspace(0, DISTRIBUTION.isf(0.01), 100)
    return [np.mean(np.abs(fit.predict(mesh) - DISTRIBUTION.sf(mesh))) for fit in fits]


def main() -> None:
    arguments = read_arguments(__doc__, repetitions=500, sizes=[15, 200, 2000])
    most = arguments.repetitions
    for n in arguments.sizes:
        arguments.repetitions = max(round(most * min(15 / n, 1) ** 0.4), 1)
        ours = repeat(errors, [(mean, n) for mean in PRINTED], arguments).mean(axis=1)
        table = pd.DataFrame(
            ours, list(PRINTED), ["Sun, uniform", "Lynden-Bell", "Sun, true distribution"]
        )
        if n == 15:
            table[["printed Sun", "printed Lynden-Bell"]] = list(PRINTED.values())
        show(f"By the error's mean, n = {n}, {arguments.repetitions} samples", table)


if __name__ == "__main__":
    main()
