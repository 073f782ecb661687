"""Observation schemes, each simulated from first principles beside its likelihood by quadrature.

Nothing here uses the package. A formula takes one row and a distribution with `pdf` and `sf`.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache
from itertools import pairwise
from types import SimpleNamespace
from unittest.mock import patch

import numpy as np
import pandas as pd
from scipy import integrate, special, stats

TRUTH = stats.weibull_min(1.6, scale=2)
STEADY = stats.uniform(0, 14)  # nobody lasts longer
RISING = stats.expon(scale=2.5)
WINDOW = stats.uniform(0, 3)
NORMAL, LATE = stats.norm(0.1, 0.5), stats.expon(scale=0.6)
SHAPE, LOG_TIME_RATIO = 1.6, 0.35
STATIONARY = {"sampling": "stationary"}


@cache
def quick(frozen):
    """The same distribution without SciPy's checks of arguments, which are slow for quadrature."""
    low, high = frozen.support()
    mean, sd = frozen.mean(), frozen.std()
    pdf, cdf = {
        "norm": (
            lambda x: np.exp(-0.5 * ((x - mean) / sd) ** 2) / (sd * np.sqrt(2 * np.pi)),
            lambda x: special.ndtr((x - mean) / sd),
        ),
        "expon": (
            lambda x: (x >= 0) * np.exp(-abs(x) / sd) / sd,
            lambda x: -np.expm1(-max(x, 0) / sd),
        ),
        "uniform": (
            lambda x: (low <= x <= high) / (high - low),
            lambda x: min(max(x - low, 0) / (high - low), 1),
        ),
    }[frozen.dist.name]
    return SimpleNamespace(pdf=pdf, cdf=cdf, sf=lambda x: 1 - cdf(x))


def integral(function, low, high, *kinks):
    edges = np.unique(np.clip([low, *kinks, high], low, min(high, 60)))
    return sum(
        integrate.quad(function, a, b, epsabs=1e-12, epsrel=1e-8)[0] for a, b in pairwise(edges)
    )


def mean(distribution):
    return integral(distribution.sf, 0, np.inf, 1, 5)


def at_exit(row, distribution):
    return distribution.pdf if row.event else distribution.sf


def between(distribution, low, high):
    return max(distribution.sf(max(low, 0)) - distribution.sf(max(high, 0)), 0)


def alive(rng, n, onsets=STEADY):
    """The backward and forward times of those whom a cross-section finds."""
    entry, time = onsets.rvs(15 * n, random_state=rng), TRUTH.rvs(15 * n, random_state=rng)
    found = np.flatnonzero(time > entry)[:n]
    return entry[found], (time - entry)[found]


def followed(rng, entry, forward):
    limit = rng.exponential(4, forward.size)
    seen = np.minimum(forward, limit)
    return pd.DataFrame({"entry": entry, "forward": seen, "event": forward <= limit})


def prevalent(rng, n, onsets=STEADY):
    return followed(rng, *alive(rng, n, onsets))


def cells(name, values, edges):
    k = np.searchsorted(edges, values)
    return pd.DataFrame({f"{name}_lower": edges[k - 1], f"{name}_upper": edges[k]})


HALVES, CLASSES = np.arange(0, 40, 0.5), np.array([0, 0.5, 1.5, 3, np.inf])


@dataclass(frozen=True)
class Scheme:
    name: str
    simulate: Callable
    formula: Callable
    arguments: dict = field(default_factory=dict)


def incident(rng, n):
    return (
        followed(rng, 0, TRUTH.rvs(n, random_state=rng))
        .drop(columns="entry")
        .rename(columns={"forward": "time"})
    )


def inspected(rng, n):
    """Two visits, so that a row is left, interval or right censored; a fifth are exact."""
    time, first = TRUTH.rvs(n, random_state=rng), rng.uniform(0, 2, n)
    second = first + rng.uniform(0, 2, n)
    lower = np.select([time <= first, time <= second], [np.nan, first], second)
    upper = np.select([time <= first, time <= second], [first, second], np.nan)
    exact = rng.random(n) < 0.2
    return pd.DataFrame(
        {"time_lower": np.where(exact, time, lower), "time_upper": np.where(exact, time, upper)}
    )


def inspected_formula(row, distribution):
    if row.time_lower == row.time_upper:
        return distribution.pdf(row.time_lower)
    return between(
        distribution, np.nan_to_num(row.time_lower), np.nan_to_num(row.time_upper, nan=60)
    )


def doubly_censored(rng, n):
    onset = rng.uniform(0, 6, n)
    exit_ = onset + TRUTH.rvs(n, random_state=rng)
    return cells("onset", onset, np.arange(0, 8, 1.5)).join(
        cells("exit", exit_, 0.7 * np.arange(40))
    )


def doubly_censored_formula(row, distribution):
    def probability(onset):
        return between(distribution, row.exit_lower - onset, row.exit_upper - onset)

    return (
        integral(probability, row.onset_lower, row.onset_upper, row.exit_lower, row.exit_upper)
        / 1.5
    )


def doubly_censored_by_cutoff(rng, n):
    return doubly_censored(rng, 2 * n).query("exit_upper < 8").head(n).assign(cutoff=0.7 * 11)


def doubly_censored_by_cutoff_formula(row, distribution):
    seen = integral(
        lambda onset: 1 - distribution.sf(row.cutoff - onset), row.onset_lower, row.onset_upper
    )
    return doubly_censored_formula(row, distribution) / (seen / 1.5)


def dated_prevalent(rng, n):
    entry, forward = alive(rng, n)
    onset, exit_ = cells("onset", 20 - entry, HALVES), cells("exit", 20 + forward, HALVES)
    return onset.join(exit_).assign(recruitment=20.0)


def dated_prevalent_formula(row, distribution):
    alive_then = integral(
        lambda onset: distribution.sf(20 - onset), row.onset_lower, row.onset_upper
    )
    return 1.5 * doubly_censored_formula(row, distribution) / alive_then


def right_truncated(rng, n):
    table = pd.DataFrame(
        {"time": TRUTH.rvs(3 * n, random_state=rng), "max_time": rng.uniform(0, 8, 3 * n)}
    )
    return table.query("time <= max_time").head(n)


def dead_by_cutoff(rng, n):
    """Prevalent cases who are known only if they died in time; half have no onset."""
    entry, forward = alive(rng, 2 * n)
    onset = np.where(rng.random(entry.size) < 0.5, np.nan, 20 - entry)
    table = pd.DataFrame({"onset": onset, "recruitment": 20, "exit": 20 + forward, "cutoff": 23})
    return table.query("exit <= cutoff").head(n)


def dead_by_cutoff_formula(row, distribution):
    if np.isnan(row.onset):
        return distribution.sf(row.exit - 20) / integral(distribution.sf, 0, 3)
    return distribution.pdf(row.exit - row.onset) / between(
        distribution, 20 - row.onset, 23 - row.onset
    )


def totals(rng, n, onsets=STEADY):
    cohort = prevalent(rng, n, onsets)
    return pd.DataFrame({"time": cohort.entry + cohort.forward, "event": cohort.event})


def heaped_backward(rng, n):
    """Half answer to the nearest whole unit, and the rest exactly."""
    entry, heaped = alive(rng, n)[0], rng.random(n) < 0.5
    lower, upper = np.maximum(entry.round() - 0.5, 0), entry.round() + 0.5
    return pd.DataFrame(
        {
            "backward_lower": np.where(heaped, lower, entry),
            "backward_upper": np.where(heaped, upper, entry),
        }
    )


def backward_formula(row, distribution):
    low, high = row.backward_lower, row.backward_upper
    return (integral(distribution.sf, low, high) if low < high else distribution.sf(low)) / mean(
        distribution
    )


def rounded_down(entry, time):
    return cells("backward", entry + 1e-12, HALVES).join(cells("time", time, HALVES))


def rounded_prevalent(rng, n):
    entry, forward = alive(rng, n)
    return rounded_down(entry, entry + forward)


def rounded_formula(row, distribution):
    ends = row.backward_lower, row.backward_upper
    seen = integral(lambda a: between(distribution, max(a, row.time_lower), row.time_upper), *ends)
    return seen / integral(distribution.sf, *ends)


def everything(rng, n):
    """A fifth each: incident, complete, no onset, no follow-up, and a total alone."""
    cohort, kind = prevalent(rng, n), np.arange(n) % 5
    new = incident(rng, n)
    cohort = cohort.assign(time=cohort.entry + cohort.forward, prevalent=kind != 0, kind=kind)
    cohort.loc[kind == 0, ["time", "event"]] = new[kind == 0]
    for k, unknown in (
        (0, "entry forward"),
        (2, "entry time"),
        (3, "forward time"),
        (4, "entry forward"),
    ):
        cohort.loc[kind == k, unknown.split()] = np.nan
    return cohort.assign(event=cohort.event & (kind != 3))


def forward_formula(row, distribution):
    seen = (
        distribution.sf(row.forward)
        if row.event
        else integral(distribution.sf, row.forward, np.inf, 5)
    )
    return seen / mean(distribution)


def total_formula(row, distribution):
    return (
        row.time * distribution.pdf(row.time) if row.event else distribution.sf(row.time)
    ) / mean(distribution)


def everything_formula(row, distribution):
    if row.kind == 0:
        return at_exit(row, distribution)(row.time)
    if row.kind in (2, 4):
        return (forward_formula if row.kind == 2 else total_formula)(row, distribution)
    return (
        at_exit(row, distribution)(row.time) if row.kind == 1 else distribution.sf(row.entry)
    ) / mean(distribution)


def selected(distribution, onsets):
    return integral(lambda a: distribution.sf(a) * quick(onsets).pdf(a), 0, np.inf, 1, 3)


def known_distribution(rng, n):
    cohort = prevalent(rng, n, RISING)
    return cohort.assign(entry=cohort.entry.where(np.arange(n) % 2 == 0))


def known_distribution_formula(row, distribution):
    def joint(a):
        return at_exit(row, distribution)(a + row.forward) * quick(RISING).pdf(a)

    seen = integral(joint, 0, np.inf, 1, 5) if np.isnan(row.entry) else joint(row.entry)
    return seen / selected(distribution, RISING)


def misreported(error, onsets=STEADY, truncate=False):
    def simulate(rng, n):
        entry, forward = alive(rng, n, onsets)
        allowed = error.sf(-entry) if truncate else 1
        reported = entry + error.isf(allowed * rng.random(entry.size))
        return followed(rng, np.maximum(reported, 0), forward)

    return simulate


def classical(error, *, conditional, onsets=None, truncate=False):
    """McVittie's (4.10) and (4.11), with (4.7) if `truncate`."""

    def formula(row, distribution):
        def kernel(a):
            prior = 1 if onsets is None else quick(onsets).pdf(a)
            if truncate:
                return prior * quick(error).pdf(row.entry - a) / quick(error).sf(-a)
            return prior * (quick(error).pdf(row.entry - a) if row.entry else quick(error).cdf(-a))

        ends = 0, row.entry + 5, row.entry, 3
        seen = integral(lambda a: at_exit(row, distribution)(a + row.forward) * kernel(a), *ends)
        if conditional:
            return seen / integral(lambda a: distribution.sf(a) * kernel(a), *ends)
        return seen / (mean(distribution) if onsets is None else selected(distribution, onsets))

    return formula


def berkson(reports):
    """The report comes first, and the true onset scatters about it. A third go unrecorded."""

    def simulate(rng, n):
        reported = reports.rvs(15 * n, random_state=rng)
        entry = reported - NORMAL.rvs(15 * n, random_state=rng)
        time = TRUTH.rvs(15 * n, random_state=rng)
        found = np.flatnonzero((entry > 0) & (time > entry))[:n]
        cohort = followed(rng, reported[found], (time - entry)[found])
        return cohort.assign(entry=cohort.entry.where(np.arange(len(cohort)) % 3 > 0))

    return simulate


def berkson_formula(width):
    """Reports are even on (0, width), with density 1 if that has no end."""
    height = 1 / width if np.isfinite(width) else 1

    def formula(row, distribution):
        def true(a):
            return height * (quick(NORMAL).cdf(width - a) - quick(NORMAL).cdf(-a))

        kernel = (
            true if np.isnan(row.entry) else lambda a: height * quick(NORMAL).pdf(row.entry - a)
        )
        seen = integral(
            lambda a: at_exit(row, distribution)(a + row.forward) * kernel(a), 0, 30, 1, 3, 6
        )
        return seen / integral(lambda a: distribution.sf(a) * true(a), 0, 30, 1, 3, 6)

    return formula


def misreported_whole(simulate):
    def with_error(rng, n):
        return pd.DataFrame({"time": simulate(rng, n) + LATE.rvs(n, random_state=rng)})

    return with_error


def blurred(function, report):
    return integral(lambda t: function(t) * quick(LATE).pdf(report - t), 0, report)


def misreported_and_rounded(rng, n):
    entry, forward = alive(rng, n)
    reported = np.maximum(entry + NORMAL.rvs(n, random_state=rng), 0)
    return rounded_down(reported, reported + forward)


def misreported_and_rounded_formula(row, distribution):
    """Gauss's rule over the true onset, within an adaptive one over the report."""
    nodes, weights = special.roots_legendre(200)
    a, weights = 14 * ((nodes + 1) / 2) ** 2, 14 * (nodes + 1) / 2 * weights

    def joint(report, kernel):
        soonest, latest = max(row.time_lower - report, 0), row.time_upper - report
        return weights @ (kernel * (distribution.sf(a + soonest) - distribution.sf(a + latest)))

    ends = row.backward_lower, row.backward_upper
    late = joint(0, quick(NORMAL).cdf(-a)) if row.backward_lower == 0 else 0
    return (late + integral(lambda r: joint(r, quick(NORMAL).pdf(r - a)), *ends)) / mean(
        distribution
    )


SCHEMES = [
    Scheme(
        "incident (4.2)", incident, lambda row, distribution: at_exit(row, distribution)(row.time)
    ),
    Scheme(
        "delayed entry (4.4)",
        lambda rng, n: prevalent(rng, n, RISING),
        lambda row, distribution: (
            at_exit(row, distribution)(row.entry + row.forward) / distribution.sf(row.entry)
        ),
    ),
    Scheme("left, right and interval censoring", inspected, inspected_formula),
    Scheme("onset and exit in intervals", doubly_censored, doubly_censored_formula),
    Scheme("the same by a cutoff", doubly_censored_by_cutoff, doubly_censored_by_cutoff_formula),
    Scheme("the same, prevalent", dated_prevalent, dated_prevalent_formula),
    Scheme("rounded entry and time", rounded_prevalent, rounded_formula),
    Scheme(
        "right truncation",
        right_truncated,
        lambda row, distribution: distribution.pdf(row.time) / (1 - distribution.sf(row.max_time)),
    ),
    Scheme("truncation on both sides", dead_by_cutoff, dead_by_cutoff_formula, STATIONARY),
    Scheme(
        "forward only",
        lambda rng, n: prevalent(rng, n).drop(columns="entry"),
        forward_formula,
        STATIONARY,
    ),
    Scheme(
        "backward only",
        lambda rng, n: pd.DataFrame({"backward": alive(rng, n)[0]}),
        lambda row, distribution: distribution.sf(row.backward) / mean(distribution),
        STATIONARY,
    ),
    Scheme(
        "grouped backward",
        lambda rng, n: cells("backward", alive(rng, n)[0], CLASSES),
        backward_formula,
        STATIONARY,
    ),
    Scheme("heaped backward", heaped_backward, backward_formula, STATIONARY),
    Scheme(
        "rounded forward",
        lambda rng, n: cells("forward", alive(rng, n)[1], HALVES),
        lambda row, distribution: (
            integral(distribution.sf, row.forward_lower, row.forward_upper) / mean(distribution)
        ),
        STATIONARY,
    ),
    Scheme("length-biased total", totals, total_formula, STATIONARY),
    Scheme(
        "grouped total",
        lambda rng, n: cells("time", np.add(*alive(rng, n)), CLASSES).assign(event=1),
        lambda row, distribution: (
            integral(lambda t: t * distribution.pdf(t), row.time_lower, row.time_upper)
            / mean(distribution)
        ),
        STATIONARY,
    ),
    Scheme("every kind at once", everything, everything_formula, STATIONARY),
    Scheme(
        "known entry distribution",
        known_distribution,
        known_distribution_formula,
        STATIONARY | {"entry_distribution": RISING},
    ),
    Scheme(
        "total under a known distribution",
        lambda rng, n: pd.DataFrame({"time": np.add(*alive(rng, n, WINDOW))}),
        lambda row, distribution: (
            distribution.pdf(row.time)
            * quick(WINDOW).cdf(row.time)
            / selected(distribution, WINDOW)
        ),
        {"entry_distribution": WINDOW},
    ),
    Scheme(
        "classical error (4.10)",
        misreported(NORMAL),
        classical(NORMAL, conditional=True),
        {"error": NORMAL},
    ),
    Scheme(
        "classical error (4.11)",
        misreported(LATE, WINDOW),
        classical(LATE, conditional=False, onsets=WINDOW),
        STATIONARY | {"error": LATE, "entry_distribution": WINDOW},
    ),
    Scheme(
        "classical error, clipped",
        misreported(NORMAL),
        classical(NORMAL, conditional=False),
        STATIONARY | {"error": NORMAL},
    ),
    Scheme(
        "classical error, truncated (4.7)",
        misreported(NORMAL, RISING, truncate=True),
        classical(NORMAL, conditional=True, onsets=RISING, truncate=True),
        {"error": NORMAL, "late_onset": "truncate", "entry_distribution": RISING},
    ),
    Scheme(
        "classical error, rounded",
        misreported_and_rounded,
        misreported_and_rounded_formula,
        STATIONARY | {"error": NORMAL},
    ),
    Scheme(
        "classical error, incident",
        misreported_whole(lambda rng, n: TRUTH.rvs(n, random_state=rng)),
        lambda row, distribution: blurred(distribution.pdf, row.time),
        {"error": LATE},
    ),
    Scheme(
        "classical error, total",
        misreported_whole(lambda rng, n: np.add(*alive(rng, n))),
        lambda row, distribution: (
            blurred(lambda t: t * distribution.pdf(t), row.time) / mean(distribution)
        ),
        STATIONARY | {"error": LATE},
    ),
    Scheme(
        "Berkson error",
        lambda rng, n: berkson(RISING)(rng, n).dropna(),
        classical(NORMAL, conditional=True),
        {"error": NORMAL, "error_model": "berkson"},
    ),
    Scheme(
        "Berkson error, stationary",
        berkson(STEADY),
        berkson_formula(np.inf),
        STATIONARY | {"error": NORMAL, "error_model": "berkson", "late_onset": "truncate"},
    ),
    Scheme(
        "Berkson error, known distribution",
        berkson(WINDOW),
        berkson_formula(3),
        STATIONARY | {"error": NORMAL, "error_model": "berkson", "entry_distribution": WINDOW},
    ),
]


def two_groups(simulate, n, seed):
    """Weibull lifetimes, longer where `group` is 1. `noise` has no effect."""
    rng, parts = np.random.default_rng(seed), []
    for group in (0, 1):
        distribution = stats.weibull_min(SHAPE, scale=2 * np.exp(LOG_TIME_RATIO * group))
        with patch.dict(globals(), TRUTH=distribution):
            parts.append(simulate(rng, n // 2).assign(group=group))
    cohort = pd.concat(parts, ignore_index=True)
    return cohort[["group"]].assign(noise=rng.normal(size=len(cohort))), cohort
