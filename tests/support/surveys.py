"""Simulated surveys whose clusters differ in their lifetimes, with a known curve for all."""

import numpy as np
import pandas as pd
from scipy import special, stats

DESIGN = ["sampling_cluster", "sampling_stratum"]


def clustered_uniforms(rng, cluster, correlation):
    """Uniform values, from normal ones that have this correlation within a cluster."""
    shared = rng.standard_normal(cluster.max() + 1)[cluster]
    own = rng.standard_normal(cluster.size)
    return special.ndtr(correlation**0.5 * shared + (1 - correlation) ** 0.5 * own)


def length_biased_quantile(lifetime, p):
    times = lifetime.ppf(special.expit(np.linspace(-14, 25, 4000)))
    mass = np.cumsum(-np.diff(lifetime.sf(times), prepend=1) * times)
    return np.interp(p, mass / mass[-1], times)


def survey(
    clusters=30,
    size=10,
    strata=3,
    seed=0,
    *,
    lifetime=None,
    correlation=0.2,
    prevalent=True,
    weighted=True,
    coef=(0.0, 0.0),
):
    """Labels repeat from stratum to stratum. `x0` varies within clusters, and `x1` between them.

    The covariates multiply the lifetime. Weights are partly shared, and say nothing of it. `size`
    is that of every cluster, or a list of sizes to go through in turn.
    """
    rng, lifetime = np.random.default_rng(seed), lifetime or stats.weibull_min(1.5, scale=4)
    cluster = np.repeat(np.arange(clusters), np.resize(size, clusters))
    n, level = cluster.size, clustered_uniforms(rng, cluster, correlation)
    x0, x1 = rng.standard_normal(n), 1.0 * (cluster // strata % 2)
    time = length_biased_quantile(lifetime, level) if prevalent else lifetime.ppf(level)
    time = time * np.exp(coef[0] * x0 + coef[1] * x1)
    entry = time * rng.random(n) * prevalent
    limit = entry + rng.exponential(3 * lifetime.mean(), n)
    cohort = pd.DataFrame({"entry": entry, "time": np.minimum(time, limit), "event": time <= limit})
    cohort = cohort.assign(forward=cohort.time - entry, x0=x0, x1=x1)
    if weighted:
        cohort["sampling_weight"] = rng.uniform(1, 2, clusters)[cluster] * rng.uniform(1, 2, n)
    cohort["sampling_cluster"] = cluster // strata
    if strata > 1:
        cohort["sampling_stratum"] = cluster % strata
    return cohort


def relabelled(cohort, seed=1):
    """The rows in another order, with other labels in another order."""
    rng, cohort = np.random.default_rng(seed), cohort.copy()
    for name in cohort.columns.intersection(DESIGN):
        codes, distinct = pd.factorize(cohort[name])
        cohort[name] = [f"{name[9]}-{k}" for k in rng.permutation(distinct.size)[codes]]
    return cohort.iloc[rng.permutation(len(cohort))]


def design_covariance(cohort, values):
    """That of the totals of each row's `values`, straight from the textbook's formula."""
    keys = [cohort.get(name, 0 * cohort.index).to_numpy() for name in DESIGN[::-1]]
    totals = pd.DataFrame(np.asarray(values)).groupby(keys).sum()
    return sum(len(own) * own.cov().to_numpy() for _, own in totals.groupby(level=0))
