"""The level, at 5%, of the test of independent entry, and of the log-rank test in small groups."""

import warnings

import numpy as np
import pandas as pd
from common import best_times, read_arguments, repeat, show
from scipy import stats
from surveys import DESIGN, survey

import recsurv
from recsurv.datasets import make_prevalent_cohort

LIFETIMES = {"Weibull(2)": stats.weibull_min(2, scale=2), "lognormal(1)": stats.lognorm(1, scale=2)}
VARIANTS = (
    "exact",
    "half censored",
    "whole periods",
    "rounded",
    "weighted",
    "fixed follow-up, rounded",
    "the same, read as discrete",
)


def independence(n, lifetime, seed):
    rng = np.random.default_rng(seed)
    rows = make_prevalent_cohort(n, LIFETIMES[lifetime], censored=0, random_state=rng).cohort
    rows = rows[["entry", "time", "event"]]
    limit = rows.entry + rng.exponential(2 * np.median(rows.time - rows.entry), n)
    censored = rows.assign(time=np.minimum(rows.time, limit), event=rows.time <= limit)
    # In whole periods, a subject who is censored has lived through the last of them.
    entry, time = rng.integers(10, size=20 * n), np.ceil(2 * LIFETIMES[lifetime].rvs(20 * n, rng))
    entry, time = entry[time > entry][:n], time[time > entry][:n]
    last = entry + rng.integers(1, 7, n)
    periods = {"entry": entry, "time": np.minimum(time, last), "event": time <= last}
    rounded = censored.assign(**np.round(12 * censored[["entry", "time"]]))
    weighted = censored.assign(sampling_weight=rng.lognormal(0, 0.5, n))
    cohorts = rows, censored, periods, rounded, weighted
    found = [recsurv.independence_test(cohort) for cohort in cohorts]
    fixed = rows.assign(
        time=np.minimum(rows.time, rows.entry + 1), event=rows.time <= rows.entry + 1
    )
    fixed = fixed.assign(**np.floor(6 * fixed[["entry", "time"]]))
    found += [recsurv.independence_test(fixed, ties=ties) for ties in ("rounded", "discrete")]
    return [result.pvalue < 0.05 for result in found]


GROUPS = {
    "2 of 5": (5, 5),
    "2 of 10": (10, 10),
    "5 and 50": (5, 50),
    "4 of 5": (5,) * 4,
    "4 of 10": (10,) * 4,
    "2 of 20": (20, 20),
    "4 of 20": (20,) * 4,
}


def small_groups(name, seed):
    """Whether the chi-square rejects, whether it warns, and whether permutations reject; and the
    last again, where the first group enters later and is censored twice as fast.
    """
    rng, group = np.random.default_rng(seed), np.repeat(range(len(GROUPS[name])), GROUPS[name])
    found, permute = [], {"method": "permutation", "n_resamples": 199, "random_state": rng}
    for factor in (1, 1 + (group == 0)):
        entry = factor * rng.uniform(0, 0.25, group.size)
        time = entry + rng.exponential(1, group.size)
        limit = entry + rng.exponential(4 / factor, group.size)
        cohort = {"entry": entry, "time": np.minimum(time, limit), "event": time <= limit}
        try:
            if not found:
                with warnings.catch_warnings(record=True) as raised:
                    warnings.simplefilter("always")
                    found += [recsurv.logrank_test(cohort, group).pvalue <= 0.05, bool(raised)]
            found.append(recsurv.logrank_test(cohort, group, **permute).pvalue <= 0.05)
        except ValueError:  # the groups are never at risk together
            return [np.nan] * 4
    return found


def in_surveys(clusters, seed):
    """Each test with the design and without. The groups are whole clusters."""
    cohort = survey(clusters, 20, seed=seed)
    tests = recsurv.independence_test, recsurv.stationarity_test
    tests += (lambda rows: recsurv.logrank_test(rows, "x1"),)
    return [test(c).pvalue < 0.05 for test in tests for c in (cohort, cohort.drop(columns=DESIGN))]


def main():
    parts = ["independence", "logrank", "surveys", "speed"]
    arguments = read_arguments(__doc__, 4000, sizes=[100, 500], parts=parts)
    if "independence" in arguments.parts:
        index = pd.MultiIndex.from_product([arguments.sizes, LIFETIMES])
        rates = 100 * repeat(independence, list(index), arguments).mean(axis=1)
        show("Level of independence_test", pd.DataFrame(rates, index, VARIANTS), 1)
    if "logrank" in arguments.parts:
        rates = 100 * np.nanmean(repeat(small_groups, [(name,) for name in GROUPS], arguments), 1)
        columns = ["chi-square", "warns", "permutation", "permutation, groups unlike"]
        show("Level of logrank_test", pd.DataFrame(rates, list(GROUPS), columns), 1)
    if "surveys" in arguments.parts:
        tests = ["independence", "stationarity", "log-rank"]
        columns = pd.MultiIndex.from_product([tests, ["design", "ignored"]])
        rates = 100 * repeat(in_surveys, [(30,)], arguments).mean(axis=1)
        show("Level in 30 clusters of 20", pd.DataFrame(rates, [30], columns), 1)
    if "speed" in arguments.parts:
        cohorts = [make_prevalent_cohort(n, random_state=0).cohort for n in (10**5, 10**6)]
        seconds = best_times(2, *(lambda c=c: recsurv.independence_test(c) for c in cohorts))
        show("Seconds of independence_test", pd.DataFrame(seconds, ["1e5", "1e6"]), 2)


if __name__ == "__main__":
    main()
