"""Slow and obvious formulas, written apart from the package, for its fast paths to match."""

from itertools import pairwise

import numpy as np
from scipy import integrate, optimize

KERNELS = {
    "gaussian": lambda u: np.exp(-0.5 * u * u) / np.sqrt(2 * np.pi),
    "epanechnikov": lambda u: 0.75 * (1 - u**2) * (np.abs(u) <= 1),
    "biweight": lambda u: 15 / 16 * (1 - u**2) ** 2 * (np.abs(u) <= 1),
    "box": lambda u: 0.5 * (np.abs(u) <= 1),
}


def kernel_integral(function, kernel, low=-np.inf, high=np.inf):
    reach = 12 if kernel == "gaussian" else 1
    return integrate.quad(
        lambda u: function(u) * KERNELS[kernel](u), max(low, -reach), min(high, reach), epsabs=1e-13
    )[0]


def product_limit_jumps(time, event, entry=None, weight=None, min_at_risk=0):
    time, event = np.asarray(time), np.asarray(event) == 1
    entry = np.zeros(len(time)) if entry is None else np.asarray(entry)
    weight = np.ones(len(time)) if weight is None else np.asarray(weight)
    times, jumps, survival = np.unique(time[event]), [], 1.0
    for t in times:
        at_risk = ((entry < t) | (entry == 0)) & (t <= time)
        hazard = weight[event & (time == t)].sum() / weight[at_risk].sum()
        jumps.append(survival * hazard * (at_risk.sum() >= min_at_risk))
        survival -= jumps[-1]
    return times, np.array(jumps)


def smooth(points, atoms, jumps, h, kernel="gaussian", boundary="none", slope=None, A=1.0, n=None):
    K = KERNELS[kernel]
    if boundary == "transform" and slope is None:
        slope = estimated_slope(atoms, jumps, h, kernel, n)
    values = []
    for x in points:
        u = (x - atoms) / h
        terms = K(u)
        if boundary == "reflect":
            terms = terms + K((x + atoms) / h)
        elif boundary == "transform":
            terms = terms + K((x + atoms + slope * atoms**2 + A * slope**2 * atoms**3) / h)
        elif boundary == "linear":
            a0, a1, a2 = (
                kernel_integral(lambda v, k=k: v**k, kernel, high=x / h) for k in range(3)
            )
            terms = (a2 - a1 * u) * terms / (a0 * a2 - a1**2)
        values.append(jumps @ terms / h)
    return np.array(values)


def estimated_slope(atoms, jumps, h, kernel, n):
    """Equations 21 to 23 of Zhang, Asgharian and Wolfson (2002)."""

    def endpoint(t):
        return 12 * (1 + t) * (0.5 + t) * (t >= -1)

    b = (
        kernel_integral(lambda t: t**2, kernel) ** 2
        * integrate.quad(lambda t: endpoint(t) ** 2, -1, 0)[0]
        / integrate.quad(lambda t: t**2 * endpoint(t), -1, 0)[0] ** 2
        / kernel_integral(KERNELS[kernel], kernel)
    ) ** 0.2
    at_zero = jumps @ endpoint(-atoms / (b * h)) / (b * h)
    at_zero = max(at_zero, 1 / (n**2 * h)) if n else at_zero
    return (np.log(smooth([h], atoms, jumps, h, kernel)[0]) - np.log(at_zero)) / h


def local_log_linear(t, data, n, h, kernel, end=np.inf):
    """Maximize the local likelihood at t, then shrink the slope as the methods page says."""
    u, window = (data - t) / h, (-t / h, (end - t) / h)
    weights = KERNELS[kernel](u) / n

    def mass(b):
        return kernel_integral(lambda v: np.exp(b * v), kernel, *window)

    b = optimize.minimize_scalar(
        lambda b: weights.sum() * np.log(mass(b)) - b * (weights @ u),
        bounds=(-8, 0),
        method="bounded",
    ).x
    mean = kernel_integral(lambda v: v, kernel, *window) / mass(0)
    noise = kernel_integral(lambda v: (v - mean) ** 2 * KERNELS[kernel](v), kernel, *window)
    information = kernel_integral(lambda v: (v - mean) ** 2, kernel, *window)
    variance = mass(0) * noise / information**2 / (n * weights.sum())
    equivalent = {"gaussian": 1, "epanechnikov": 2.2138}[kernel]
    nearness = np.exp(-0.5 * (t / h / equivalent) ** 2)
    b *= b**6 / (b**6 + (4 * nearness * variance) ** 3)
    return weights.sum() / (h * mass(b))


def misreported_likelihood(row, distribution, error, entry, conditional, truncated):
    """A prevalent row's likelihood by quadrature, for a bounded `entry` distribution."""
    reported, forward, event = row

    def report(a):
        if truncated:
            return error.pdf(reported - a) / error.sf(-a)
        return error.cdf(-a) if reported == 0 else error.pdf(reported - a)

    def integral(function):
        edges = np.unique(np.clip([*entry.support(), reported], *entry.support()))
        return sum(
            integrate.fixed_quad(lambda a: function(a) * entry.pdf(a), low, high, n=200)[0]
            for low, high in pairwise(edges)
        )

    outcome = distribution.pdf if event else distribution.sf
    numerator = integral(lambda a: outcome(a + forward) * report(a))
    return numerator / integral(lambda a: distribution.sf(a) * (report(a) if conditional else 1))


def mixture_by_em(a, b, counts, steps):
    """The self-consistency iteration, which is slow but never goes downhill."""
    w = np.full(a.shape[1], 1 / a.shape[1])
    for _ in range(steps):
        w *= ((counts / (a @ w)) @ a) / ((counts / (b @ w)) @ b)
        w /= w.sum()
    return counts @ np.log((a @ w) / (b @ w))


def risk_table(cohort):
    """Each event time, with the weight lost and the weight at risk."""
    weight = cohort.get("sampling_weight", 1.0) * cohort.get("frequency", 1) + 0 * cohort["time"]
    entry, time, event, weight = map(
        np.asarray, (cohort["entry"], cohort["time"], cohort["event"] == 1, weight)
    )
    times = np.unique(time[event])
    lost = [weight[event & (time == t)].sum() for t in times]
    at_risk = [weight[((entry < t) | (entry == 0)) & (t <= time)].sum() for t in times]
    return times, np.array(lost), np.array(at_risk)


def jackknife_variance(statistic, cohort):
    """The sum over subjects of the squared derivative by the log of each one's weight."""
    total = 0
    for row, frequency in enumerate(cohort["frequency"]):
        nudge = 1e-5 * (np.arange(len(cohort)) == row)
        up, down = (
            statistic(cohort.assign(sampling_weight=cohort["sampling_weight"] * (1 + k * nudge)))
            for k in (1, -1)
        )
        total += ((up - down) / 2e-5) ** 2 / frequency
    return total


def kernel_hazard(points, cohort, h, kernel, boundary="none"):
    """Zelinka's formula 3, event by event, with Jones's kernel or images at both ends."""
    times, lost, at_risk = risk_table(cohort)
    atoms = np.repeat(times, lost.astype(int))
    steps = np.concatenate([1 / (y - np.arange(d)) for d, y in zip(lost, at_risk, strict=True)])
    K, low, high, values = KERNELS[kernel], cohort["entry"].min(), cohort["time"].max(), []
    for x in points:
        u = (x - atoms) / h
        terms = K(u)
        if boundary == "reflect":
            terms = terms + K((x + atoms - 2 * low) / h) + K((x + atoms - 2 * high) / h)
        elif boundary == "linear":
            window = (x - high) / h, (x - low) / h
            a0, a1, a2 = (kernel_integral(lambda v, k=k: v**k, kernel, *window) for k in range(3))
            terms = (a2 - a1 * u) * terms / (a0 * a2 - a1**2)
        values.append(max(steps @ terms / h, 0))
    return np.array(values)


def logrank(strata, weighting, n_groups):
    """The chi-square statistic from a 2 by K table at each event time of each stratum."""
    score, covariance = np.zeros(n_groups), np.zeros((n_groups, n_groups))
    for cohort in strata:
        entry, time, event, group = cohort[["entry", "time", "event", "group"]].to_numpy().T
        survival = peto = 1.0
        for t in np.unique(time[event == 1]):
            at_risk, died = ((entry < t) | (entry == 0)) & (t <= time), (time == t) & (event == 1)
            n_k, d_k = (
                np.bincount(group[m].astype(int), minlength=n_groups) for m in (at_risk, died)
            )
            n, d = n_k.sum(), d_k.sum()
            peto *= 1 - d / (n + 1)
            w = weighting(n=n, before=survival, peto=peto)
            survival *= 1 - d / n
            score += w * (d_k - n_k * d / n)
            if n > 1:
                spread = np.diag(n_k / n) - np.outer(n_k, n_k) / n**2
                covariance += w**2 * d * (n - d) / (n - 1) * spread
    return score[1:] @ np.linalg.solve(covariance[1:, 1:], score[1:])


def first_resample(frequency, seed=0):
    """How often each row is drawn in a bootstrap's first resample: subjects, with replacement."""
    rng, size = np.random.default_rng(np.random.SeedSequence(seed).spawn(1)[0]), len(frequency)
    if np.all(frequency == 1):
        return np.bincount(rng.integers(size, size=size, dtype=np.uint32), minlength=size)
    return rng.multinomial(frequency.sum(), frequency / frequency.sum())
