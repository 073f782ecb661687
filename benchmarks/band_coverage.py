"""How often the classical 95% bands and intervals hold the truth."""

import numpy as np
import pandas as pd
from common import read_arguments, repeat, show
from scipy import stats
from scipy.integrate import trapezoid

from recsurv import KaplanMeier, NelsonAalen
from recsurv.datasets import make_prevalent_cohort

DISTRIBUTIONS = {
    "exponential": stats.expon(),
    "Weibull(2)": stats.weibull_min(2, scale=2),
    "lognormal": stats.lognorm(0.75),
}
DESIGNS = ("complete", "censored", "delayed entry", "survey weights")
BANDS = [
    (estimator, kind, method)
    for estimator, methods in {
        KaplanMeier: ("auto", "log-log", "linear"),
        NelsonAalen: ("auto",),
    }.items()
    for kind in ("equal-precision", "hall-wellner")
    for method in methods
]
#: Under delayed entry, curves are given survival to this quantile: few are at risk before it.
START = 0.1
#: The stated range of a band, in quantiles of the curve that is estimated.
RANGE = np.array([0.1, 0.8])


def simulate(distribution, design, n, rng):
    """A cohort, and the time from which its curve is estimated."""
    if design == "delayed entry":
        onsets = stats.uniform(0, distribution.ppf(0.9))
        cohort = make_prevalent_cohort(n, distribution, onsets=onsets, random_state=rng).cohort
        return cohort, distribution.ppf(START)
    time = distribution.rvs(4 * n, random_state=rng)
    limit = np.inf if design == "complete" else rng.exponential(2.5 * distribution.mean(), 4 * n)
    cohort = pd.DataFrame({"time": np.minimum(time, limit), "event": time <= limit})
    if design == "survey weights":  # the short-lived are three times as likely to be sampled
        weight = np.where(time < distribution.median(), 1, 3)
        cohort = cohort.assign(sampling_weight=weight)[rng.random(4 * n) < 1 / weight]
    return cohort[:n], 0.0


def holds(band, survival):
    """Whether the truth stays inside at every time, and so at both ends of each step."""
    truth = survival(band.times)
    truth = truth if band.curve == "survival" else -np.log(truth)
    at_start = (band.lower <= truth) & (truth <= band.upper)
    at_end = (band.lower[:-1] <= truth[1:]) & (truth[1:] <= band.upper[:-1])
    return at_start.all() and at_end.all()


def trial(name, design, n, seed):
    distribution = DISTRIBUTIONS[name]
    cohort, start = simulate(distribution, design, n, np.random.default_rng(seed))

    def survival(times):
        return distribution.sf(np.maximum(times, start)) / distribution.sf(start)

    first, last, median = distribution.isf(distribution.sf(start) * (1 - np.append(RANGE, 0.5)))
    times = np.union1d([first, last], cohort["time"].clip(first, last))
    models = {kind: kind(start=start).fit(cohort) for kind in (KaplanMeier, NelsonAalen)}
    held = [
        holds(models[estimator].confidence_band(at, kind=kind, method=method), survival)
        for estimator, kind, method in BANDS
        for at in (times, None)
    ]

    model, grid = models[KaplanMeier], np.linspace(0, last, 2001)
    point = model.confidence_band([median])
    held.append(point.lower[0] <= 0.5 <= point.upper[0])
    for interval, truth in (
        (model.confidence_interval("median"), median),
        (model.confidence_interval("restricted_mean", tau=last), trapezoid(survival(grid), grid)),
    ):
        held.append(interval.lower <= truth <= interval.upper)
    return held


def main():
    arguments = read_arguments(__doc__, repetitions=1000, sizes=[200])
    for n in arguments.sizes:
        cells = [(name, design, n) for design in DESIGNS for name in DISTRIBUTIONS]
        held = repeat(trial, cells, arguments)
        # The distributions of one design are pooled: without censoring they differ by probability
        # alone.
        shares = 100 * held.reshape(len(DESIGNS), -1, held.shape[-1]).mean(axis=1).T
        labels = [(estimator.__name__, kind, method) for estimator, kind, method in BANDS]
        index = pd.MultiIndex.from_tuples(labels)
        for k, title in enumerate(["10th to 80th percentile", "every time"]):
            table = pd.DataFrame(shares[k:-3:2], index, DESIGNS)
            show(f"Bands, n = {n}, {title}: per cent that hold the whole curve", table, 1)
        names = ["S at the median", "median", "restricted mean"]
        show(f"Intervals of KaplanMeier, n = {n}", pd.DataFrame(shares[-3:], names, DESIGNS), 1)


if __name__ == "__main__":
    main()
