"""Contrasts, standardized curves, incidence and tests, on a new simulated study for each sample.

"contrasts", "standardized" and "incidence" count the 95% intervals that cover. "groups" and "fit"
count the rejections at 5% by `logrank_test` and `goodness_of_fit_test`. "weights" compares the
plain inverse weights of conditional sampling with those in use. "speed" times `Standardized`.
"""

import tracemalloc
import warnings
from argparse import Namespace
from unittest.mock import patch

import numpy as np
import pandas as pd
from common import best_times, read_arguments, regression_cohort, repeat, show
from heaps import heaped
from random_lifetimes import KINDS, Lifetime, random_lifetime
from scipy import integrate, special, stats
from surveys import clustered_uniforms

import recsurv as rs
from recsurv._utils import thresholds

CLUSTERS, CORRELATION, MONTHS = 40, 0.15, 10
#: In each part, the cells that get a third of the repetitions, or under "fit" a sixth.
SLOW = {
    "contrasts": ("LyndenBellKDE", "BackwardRecurrenceSurvival"),
    "standardized": ("Cox",),
    "fit": ("heaped", "windows", "onset error"),
}
FEW = {"n_resamples": 200}
MODELS = {
    "KaplanMeier": rs.KaplanMeier(),
    "Weibull": rs.ParametricSurvival(sampling="stationary"),
    "LyndenBellKDE": rs.LyndenBellKDE(),
    "BackwardRecurrenceSurvival": rs.BackwardRecurrenceSurvival(),
}


def any_lifetime(rng, weibull: bool = False) -> Lifetime:
    if not weibull:
        return random_lifetime(rng.choice(list(KINDS)), rng)
    times = np.exp(np.linspace(-25, 8, 16_401))
    return Lifetime(times, 0.5 ** (times ** np.exp(rng.uniform(-0.4, 1))))


def uniforms(rng, n: int, clustered: bool) -> tuple[np.ndarray, dict]:
    """Two rows of them, and any design."""
    cluster = rng.integers(CLUSTERS, size=n)
    values = [clustered_uniforms(rng, cluster, CORRELATION * clustered) for _ in range(2)]
    design = {"sampling_cluster": cluster, "sampling_weight": rng.uniform(1, 3, n)}
    return np.array(values), design if clustered else {}


def cross_section(lifetime: Lifetime, levels: np.ndarray, rng, growth: float = 0) -> pd.DataFrame:
    """Follow-up ends at random, and censors about a quarter."""
    entry = lifetime.cross_section(levels.shape[1], rng, growth, levels[0])["entry"]
    forward = np.maximum(lifetime.isf((1 - levels[1]) * lifetime.sf(entry)) - entry, 1e-6)
    end = rng.exponential(4, entry.size)
    return pd.DataFrame(
        {"entry": entry, "time": entry + np.minimum(forward, end), "event": forward < end}
    )


def area(lifetime: Lifetime, weight=1.0, tau: float = np.inf) -> float:
    return integrate.trapezoid(lifetime.survival * weight, np.minimum(lifetime.times, tau))


def covers(found, truth) -> bool:
    return bool(np.all((found.lower <= truth) & (truth <= found.upper)))


def contrast_trial(name: str, clustered: bool, n: int, seed: int) -> list[bool]:
    rng = np.random.default_rng(seed)
    first, second = (any_lifetime(rng, name == "Weibull") for _ in range(2))
    second = Lifetime(second.times * (ratio := rng.uniform(0.7, 1.5)), second.survival)
    (levels, design), group = uniforms(rng, n, clustered), rng.random(n) < rng.uniform(0.35, 0.65)
    cohort = cross_section(second, levels, rng).where(
        pd.Series(group), cross_section(first, levels, rng)
    )
    if (
        name == "KaplanMeier"
    ):  # a third are followed from onset, so that risk sets do not begin empty
        new, time = (
            rng.random(n) < 1 / 3,
            np.where(group, second.isf(1 - levels[1]), first.isf(1 - levels[1])),
        )
        cohort.loc[new, ["entry", "time", "event"]] = pd.DataFrame(
            {"entry": 0.0, "time": time, "event": True}
        )
    model = rs.Stratified(MODELS[name], "group").fit(cohort.assign(group=group, **design))
    times = np.linspace(0.5, 1.8, 12)
    difference = second.sf(times) - first.sf(times)
    restricted = model.contrast(statistic="restricted_mean", tau=2, **FEW)
    return [
        covers(model.contrast(times[4], **FEW), difference[4]),
        covers(model.contrast(times, kind="simultaneous", **FEW), difference),
        covers(model.contrast(statistic="median", scale="ratio", **FEW), ratio),
        covers(restricted, area(second, tau=2) - area(first, tau=2)),
    ]


def regression_study(rng, n: int, clustered: bool):
    """Weibull lifetimes under a constant onset rate, with a flag that a normal covariate confounds.

    Also the survival of the population, if everybody had a given flag or kept their own.
    """
    shape, slope, effect = rng.uniform(0.8, 2), rng.uniform(-0.6, 0.6), rng.uniform(-0.4, 0.4)
    grid = np.linspace(-7, 7, 2801)
    x, flag = np.tile(grid, 2), np.repeat([0, 1], grid.size)
    mass = stats.norm.pdf(x) * special.expit(x * (2 * flag - 1))
    order, scale = np.argsort(x, kind="stable"), np.exp(slope * x + effect * flag)
    levels, design = uniforms(rng, n, clustered)
    drawn = order[np.searchsorted(np.cumsum((mass * scale)[order]), levels[0] * (mass @ scale))]
    time = scale[drawn] * stats.gamma(1 + 1 / shape).ppf(levels[1]) ** (1 / shape)
    entry, end = time * rng.random(n), rng.exponential(4, n)
    y = {"entry": entry, "time": np.minimum(time, entry + end), "event": time < entry + end}

    def survival(t: float, level=flag) -> float:
        return mass @ np.exp(-((t / np.exp(slope * x + effect * level)) ** shape)) / mass.sum()

    return pd.DataFrame({"x": x[drawn], "flag": flag[drawn]}), pd.DataFrame(y | design), survival


def standardized_trial(name: str, clustered: bool, n: int, seed: int) -> list[bool]:
    X, y, survival = regression_study(np.random.default_rng(seed), n, clustered)
    regression = (
        rs.CoxRegression(start=0.2) if name == "Cox" else rs.ProportionalHazards(sampling=name)
    )
    start, options = regression.start or 0, {"n_resamples": 100}
    model = rs.Standardized(regression, "flag").fit(X, y)
    truth = [survival(1, level) / survival(start, level) for level in (0, 1)]
    whole = rs.Standardized(regression).fit(X, y).confidence_band([1], **options, random_state=0)
    return [
        covers(whole["population"], survival(1) / survival(start)),
        covers(model.contrast(1, **options), truth[1] - truth[0]),
    ]


def weights_trial(plain: bool, n: int, seed: int) -> list[float]:
    X, y, survival = regression_study(np.random.default_rng(seed), n, False)
    with patch.object(thresholds, "UNEVEN_WEIGHTS", thresholds.UNEVEN_WEIGHTS * (not plain)):
        band = (
            rs.Standardized(rs.ProportionalHazards()).fit(X, y).confidence_band([1])["population"]
        )
    error = band.estimate[0] - survival(1)
    return [error, error**2, covers(band, survival(1))]


def incidence_trial(name: str, design: str, n: int, seed: int) -> list[bool]:
    rng = np.random.default_rng(seed)
    lifetime, model = any_lifetime(rng, name == "Weibull"), MODELS[name]
    growth, start = rng.uniform(0.1, 0.4) * ("growth" in design), 0.3 * (design == "start")
    levels, columns = uniforms(rng, n, design == "clusters")
    cohort = cross_section(lifetime, levels, rng, growth).assign(**columns)
    setting = {
        "start": start or None,
        "onset_growth": "estimate" if "estimated" in design else growth,
    }
    model = model.__class__(**model.get_params() | setting).fit(cohort)
    cases = rng.poisson(n * area(lifetime, np.exp(-growth * lifetime.times)))
    return [covers(rs.incidence(model, cases, **FEW), n * lifetime.sf(start))]


def recorded(design: str, cohort: pd.DataFrame, group: np.ndarray, rng) -> pd.DataFrame:
    """The cohort as this design would record it. Windows and visits differ between the groups."""
    entry, forward = cohort["entry"], cohort["time"] - cohort["entry"]
    months = np.floor(MONTHS * entry)
    if design in ("backward", "backward, clusters"):
        return cohort[["entry"]]
    if design == "forward":
        return pd.DataFrame({"forward": forward, "event": cohort["event"]})
    if design == "rounded, top code":
        return rs.as_cohort({"entry": np.minimum(months, 18)}, resolution=1, top_code=18)
    if design == "heaped":
        return rs.as_cohort({"entry": heaped(MONTHS * entry.to_numpy(), rng)[0]}, resolution=1)
    if design == "windows":
        limit = rng.uniform(1, 3 + 3 * group)
        return pd.DataFrame({"entry": entry, "max_entry": limit})[entry < limit]
    if design == "onset error":
        reported = np.maximum(entry + rng.normal(0, 0.2, entry.size), 0)
        return cohort.assign(entry=reported, time=reported + forward)
    return cohort


def visits(time: np.ndarray, gaps: np.ndarray, rng) -> pd.DataFrame:
    """Three for each subject, at random."""
    looks = np.cumsum(rng.exponential(gaps[:, np.newaxis], (time.size, 3)), axis=1)
    lower = np.max(looks, axis=1, where=looks < time[:, np.newaxis], initial=0)
    upper = np.min(looks, axis=1, where=looks >= time[:, np.newaxis], initial=np.inf)
    return pd.DataFrame({"time_lower": lower, "time_upper": upper})


def study(design: str, lifetime: Lifetime, n: int, rng) -> tuple[pd.DataFrame, np.ndarray]:
    (levels, columns), group = uniforms(rng, n, "clusters" in design), rng.random(n) < 0.4
    if columns:  # clusters lean towards one group
        group = rng.random(n) < rng.beta(2, 2, CLUSTERS)[columns["sampling_cluster"]]
    if design.startswith("intervals"):
        cohort = visits(lifetime.isf(levels[0]), 0.4 + 0.6 * group, rng)
    else:
        cohort = recorded(design, cross_section(lifetime, levels, rng), group, rng)
    return cohort.assign(**columns), group[cohort.index]


def groups_trial(design: str, n: int, seed: int) -> list[bool]:
    rng = np.random.default_rng(seed)
    return [rs.logrank_test(*study(design, any_lifetime(rng), n, rng)).pvalue < 0.05]


def fit_trial(design: str, n: int, seed: int) -> list[bool]:
    rng, y = np.random.default_rng(seed), None
    model = rs.ParametricSurvival(
        sampling="conditional" if design == "conditional" else "stationary",
        heaping=(6, 12) if design == "heaped" else None,
        error=stats.norm(0, 0.2) if design == "onset error" else None,
    )
    if design == "mixture (power)":
        long = stats.weibull_min(2, scale=45)
        is_long = rng.random(n) < 0.35 * long.mean() / (0.35 * long.mean() + 0.65)
        totals = np.where(is_long, 45 * rng.gamma(1.5, size=n) ** 0.5, rng.gamma(2, size=n))
        X = {"entry": totals * rng.random(n)}
    elif design == "regression":
        (X, y, _), model = regression_study(rng, n, False), rs.ProportionalHazards()
    else:
        X = study(design, any_lifetime(rng, weibull=True), n, rng)[0]
        model.set_params(sampling="conditional") if design.startswith("intervals") else None
    return [rs.goodness_of_fit_test(model.fit(X, y), X, y).pvalue < 0.05]


def speed(n: int = 100_000) -> None:
    warnings.simplefilter("ignore", UserWarning)
    (X, y), times, rows = regression_cohort(n, 0), np.linspace(0.05, 3, 100), {}
    cells = ("weibull", "conditional"), ("weibull", "stationary"), ("spline", "conditional")
    for family, sampling in cells:
        model = rs.ProportionalHazards(family, sampling=sampling)

        def band(model=model):
            return rs.Standardized(model).fit(X, y).confidence_band(times)

        fit, whole = best_times(2, lambda model=model: model.fit(X, y), band)
        tracemalloc.start()
        band()
        rows[family, sampling] = [fit, whole / fit, tracemalloc.get_traced_memory()[1] / 1e6]
        tracemalloc.stop()
    columns = ["fit, seconds", "fit and band, over the fit", "peak MB"]
    show(f"{n:,} rows at {times.size} times", pd.DataFrame(rows, columns).T, 2)


def main() -> None:
    shared = ["backward", "backward, clusters", "forward", "rounded, top code", "heaped", "windows"]
    shared += ["intervals", "intervals, clusters"]
    regressions = [(name, c) for name in ("stationary", "conditional") for c in (False, True)]
    designs = "plain", "clusters", "growth", "start"
    rates = [(name, each) for name in ("Weibull", "BackwardRecurrenceSurvival") for each in designs]
    fits = [*shared, "stationary", "conditional", "onset error", "regression", "mixture (power)"]
    contrasts = ["S", "band", "median", "restricted mean"]
    parts = {
        "contrasts": (contrast_trial, [(m, c) for m in MODELS for c in (False, True)], contrasts),
        "standardized": (standardized_trial, [*regressions, ("Cox", False)], ["S", "difference"]),
        "incidence": (incidence_trial, [*rates, ("Weibull", "estimated growth")], ["covered"]),
        "groups": (groups_trial, [(each,) for each in shared], ["rejected"]),
        "fit": (fit_trial, [(each,) for each in fits], ["rejected"]),
    }
    arguments = read_arguments(__doc__, 1000, sizes=[500], parts=[*parts, "weights", "speed"])
    for name in (name for name in arguments.parts if name in parts):
        trial, cells, columns = parts[name]
        cells = [(*cell, n) for cell in cells for n in arguments.sizes]
        slow = [cell for cell in cells if cell[0] in SLOW.get(name, ())]
        cells = [cell for cell in cells if cell not in slow]
        rates = list(repeat(trial, cells, arguments).mean(axis=1))
        if slow:
            fewer = Namespace(
                **vars(arguments)
                | {"repetitions": arguments.repetitions // (6 if name == "fit" else 3)}
            )
            rates += list(repeat(trial, slow, fewer).mean(axis=1))
        rates, cells = 100 * np.array(rates), cells + slow
        show(f"{name.capitalize()}, per cent", pd.DataFrame(rates, cells, columns), 1)
    if "weights" in arguments.parts:
        cells = [(plain, n) for plain in (True, False) for n in (500, 5000)]
        means = repeat(weights_trial, cells, arguments).mean(axis=1) ** [1, 0.5, 1]
        show("Plain weights or not", pd.DataFrame(means, cells, ["bias", "error", "covered"]))
    if "speed" in arguments.parts:
        speed()


if __name__ == "__main__":
    main()
