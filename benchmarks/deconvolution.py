"""The deconvolution yardstick, on simulated cohorts of McVittie's design (2017, section 5.1).

The error is the integral of |estimate - density| up to the 99.9th percentile. It is summed up as
the geometric mean, over cells, of its ratio to that of the naive estimate: Lynden-Bell weights, a
Gaussian kernel, Silverman's bandwidth and no boundary correction.
"""

import numpy as np
import pandas as pd
from common import read_arguments, repeat, show
from scipy import stats

from recsurv import DeconvolvedKDE, LyndenBellKDE, SplineSurvival
from recsurv.datasets import make_prevalent_cohort

WEIBULLS = {
    f"Weibull({k}, {s})": stats.weibull_min(k, scale=s) for k, s in ((1, 1), (1, 2), (2, 2))
}
YARDSTICK = {
    f"{name}, error mean {mean}": (distribution, stats.expon(scale=mean))
    for name, distribution in WEIBULLS.items()
    for mean in (1, 0.5, 0.1)
}
OTHER_CELLS = {
    "Gamma(3), normal 0.5": (stats.gamma(3, scale=0.7), stats.norm(scale=0.5)),
    "Lognormal(0.6), Laplace 0.4": (stats.lognorm(0.6, scale=1.5), stats.laplace(scale=0.4)),
    "Weibull(5, 3), normal 0.5": (stats.weibull_min(5, scale=3), stats.norm(scale=0.5)),
    "Uniform(0, 4), exponential 0.5": (stats.uniform(0, 4), stats.expon(scale=0.5)),
    "Two modes, Laplace 0.2": (stats.dweibull(2.5, 3.5, 1), stats.laplace(scale=0.2)),
    "Exponential, normal 0.3": (stats.expon(), stats.norm(scale=0.3)),
}

#: What `SplineSurvival` is told of the onsets. The second is wrong past 5 units.
SCHEMES = {
    "conditional": {},
    "stationary": {"sampling": "stationary"},
    "known window": {"sampling": "stationary", "entry_distribution": stats.uniform(0, 5)},
}
LARGEST_FOR_SPLINES = 1000  # beyond it they would take an hour


def integrated_errors(distribution, error, n: int, seed: int) -> list[float]:
    cohort = make_prevalent_cohort(n, distribution, error=error, random_state=seed).cohort
    naive = LyndenBellKDE(bandwidth="silverman", boundary="none").fit(cohort)
    # Silverman's rule can also be read as applying to the reported times, unweighted.
    raw = LyndenBellKDE(bandwidth="silverman").fit(cohort["time"]).bandwidth_
    schemes = SCHEMES.values() if n <= LARGEST_FOR_SPLINES else ()
    models = [
        naive,
        LyndenBellKDE(bandwidth=raw, boundary="none").fit(cohort),
        DeconvolvedKDE(error, method="fourier", bandwidth=naive.bandwidth_).fit(cohort),
        DeconvolvedKDE(error).fit(cohort),
        *(SplineSurvival(error=error, **scheme).fit(cohort) for scheme in schemes),
    ]
    last = distribution.ppf(0.999)
    times = (np.arange(500) + 0.5) / 500 * last
    return [
        last * np.mean(np.abs(m.predict_density(times) - distribution.pdf(times))) for m in models
    ]


def main() -> None:
    arguments = read_arguments(__doc__, repetitions=50, sizes=[500, 5000])
    for title, cells in (("The nine cells", YARDSTICK), ("Six other cells", OTHER_CELLS)):
        for n in arguments.sizes:
            errors = repeat(integrated_errors, [(*cell, n) for cell in cells.values()], arguments)
            naive, unweighted, fourier, default, *splines = errors.mean(axis=1).T
            columns = {
                "naive": naive,
                "default": default,
                "default/naive": default / naive,
                "with unweighted h": default / unweighted,
                "fourier/naive": fourier / naive,
            }
            columns |= {
                name: spline / naive for name, spline in zip(SCHEMES, splines, strict=False)
            }
            table = pd.DataFrame(columns, index=list(cells))
            table.loc["Geometric mean"] = stats.gmean(table)
            show(f"{title}, n = {n}", table)


if __name__ == "__main__":
    main()
