"""How often the smooth estimators' default 95% intervals hold a simulated truth, and their widths.

"Pointwise" is the mean over nine times, from the 10th to the 90th percentile of the lifetime. The
simultaneous "band" must hold all nine. Widths are means, and the median's is a share of the median.
"Plain" is the paper's percentile bootstrap, or for the spline the delta method on its own fit.
The slow study of McVittie's nine cells takes half the repetitions.
"""

from copy import copy
from dataclasses import replace

import numpy as np
import pandas as pd
from common import read_arguments, repeat, show
from deconvolution import OTHER_CELLS, WEIBULLS
from deconvolution import YARDSTICK as MISREPORTED
from hazard import OTHERS, SLIDES
from scipy import optimize
from ten_lifetimes import TEN, cross_section

import recsurv
from recsurv._base.estimator import fit_result
from recsurv._base.requests import band_estimand, statistic_estimand
from recsurv._intervals.base import IntervalOptions
from recsurv._intervals.bootstrap import Bootstrap, resample_fit
from recsurv.datasets import make_prevalent_cohort, make_staggered_study

DECILES = np.linspace(0.9, 0.1, 9)
MEASURES = ["pointwise", "band", "median"]
HAZARDS = {
    **{f"Zelinka {case}": (row[0][0], *row[2:4]) for case, row in SLIDES.items() if "A" in case},
    **{name: (hazard, 1, 3) for name, hazard in OTHERS.items()},
}


def bootstrapped(model, times, seed: int, n_resamples: int = 1000) -> list:
    """What four public calls with one seed would give, for the cost of one bootstrap."""
    result, options = (
        fit_result(model),
        IntervalOptions(n_resamples=n_resamples, random_state=seed, progress=False),
    )
    estimands = [band_estimand(result, times, None), statistic_estimand(result, "median")]
    found = resample_fit(result, estimands, options)
    whole = replace(found, options=replace(options, kind="simultaneous"))
    plain = Bootstrap(result, estimands[:1], found.replicates.columns(slice(len(times))), options)
    return [found(estimands[0]), whole(estimands[0]), found(estimands[1]), plain(estimands[0])]


def by_formula(model, times) -> list:
    return [
        model.confidence_band(times),
        model.confidence_band(times, kind="simultaneous"),
        model.confidence_interval("median"),
        model.confidence_band(times, method="log-log"),
    ]


def judge(intervals: list, truth: np.ndarray, median: float) -> list[float]:
    """Coverage and width of each measure, then the plain pointwise coverage and width."""
    held = [
        100.0 * ((each.lower <= value) & (value <= each.upper))
        for each, value in zip(intervals, [truth, truth, median, truth], strict=True)
    ]
    widths = [np.mean(each.upper - each.lower) for each in intervals]
    shares = [held[0].mean(), held[1].min(), np.mean(held[2])]
    return [*shares, *widths[:2], widths[2] / median, held[3].mean(), widths[3]]


def follow(distribution, n: int, censored: bool, seed: int) -> pd.DataFrame:
    """Exponential censoring of the follow-up takes about 30%."""
    cohort, rng = cross_section(distribution, n, seed), np.random.default_rng([seed, 1])
    limit = rng.exponential(3.3 * distribution.isf(0.5) * 0.8, n) if censored else np.inf
    forward = np.minimum(cohort["forward"], limit)
    event, entry = cohort["forward"] <= limit, cohort["time"] - cohort["forward"]
    return pd.DataFrame({"entry": entry, "forward": forward, "event": event})


def cross_sectional(model, columns, censored, distribution, n, seed) -> list[float]:
    times = np.array([distribution.isf(p) for p in DECILES])
    model.fit(follow(distribution, n, censored, seed)[columns])
    spline = isinstance(model, recsurv.SplineSurvival)
    intervals = by_formula(model, times) if spline else bootstrapped(model, times, seed)
    return judge(
        intervals, distribution.pdf(times) if model._predicts == "density" else DECILES, times[4]
    )


def prevalent(distribution, error, n, seed) -> list[float]:
    """McVittie's design. Each resample of the mixture is a search, so there are fewer."""
    cohort, times = (
        make_prevalent_cohort(n, distribution, error=error, random_state=seed)[0],
        distribution.isf(DECILES),
    )
    model = (recsurv.DeconvolvedKDE(error) if error else recsurv.LyndenBellKDE()).fit(cohort)
    return judge(
        bootstrapped(model, times, seed, 200 if error else 1000), distribution.pdf(times), times[4]
    )


def fourier(distribution, error, n, seed) -> list[float]:
    """Incident cases with no censoring, which the method suits."""
    rng, times = np.random.default_rng(seed), distribution.isf(DECILES)
    reported = distribution.rvs(n, random_state=rng) + error.rvs(n, random_state=rng)
    model = recsurv.DeconvolvedKDE(error, method="fourier").fit(np.maximum(reported, 0))
    return judge(bootstrapped(model, times, seed), distribution.pdf(times), times[4])


def hazard(formula, accrual, end, n, seed) -> list[float]:
    """The percentiles are those of the lifetimes that end within the study."""
    cohort, distribution = make_staggered_study(
        n, formula, accrual=accrual, study_end=end, random_state=seed
    )
    levels = np.append(1 - (1 - DECILES) * distribution.cdf(end), 0.5)
    *times, median = (
        optimize.brentq(lambda t, p=p: distribution.sf(t) - p, 0, end) for p in levels
    )
    truth = np.array([formula(t) for t in times])
    return judge(bootstrapped(recsurv.KernelHazard().fit(cohort), times, seed), truth, median)


def studies() -> dict:
    """Each study's trial, and its cells by name."""
    spline, followed = recsurv.SplineSurvival(sampling="stationary"), ["forward", "event"]
    curves = {
        "spline": (spline, followed, False),
        "spline-entry": (recsurv.SplineSurvival(), ["entry", *followed], True),
        "lynden-bell": (recsurv.LyndenBellKDE(), ["entry", *followed], True),
    }
    found = {
        name: (cross_sectional, {label: (*design, each) for label, each in TEN.items()})
        for name, design in curves.items()
    }
    return found | {
        "lynden-bell-thesis": (
            prevalent,
            {name: (distribution, None) for name, distribution in WEIBULLS.items()},
        ),
        "deconvolved": (prevalent, MISREPORTED),
        "deconvolved-others": (prevalent, OTHER_CELLS),
        "fourier": (fourier, MISREPORTED),
        "fourier-others": (fourier, OTHER_CELLS),
        "hazard": (hazard, HAZARDS),
    }


def main() -> None:
    known = studies()
    arguments = read_arguments(__doc__, repetitions=100, sizes=[500], parts=list(known))
    columns = [(what, measure) for what in ("held", "width") for measure in MEASURES]
    columns = pd.MultiIndex.from_tuples([*columns, ("plain", "held"), ("plain", "width")])
    for n in arguments.sizes:
        for name in arguments.parts:
            trial, cells = known[name]
            own = copy(arguments)
            own.repetitions //= 2 if name == "deconvolved" else 1
            results = repeat(trial, [(*cell, n) for cell in cells.values()], own)
            table = pd.DataFrame(results.mean(axis=1), list(cells), columns)
            # An interval may be open above, so the typical width stands in for the mean.
            table["width", "median"] = np.median(results[:, :, 5], axis=1)
            table.loc["Mean"] = table.mean()
            show(f"{name}, n = {n}", table)


if __name__ == "__main__":
    main()
