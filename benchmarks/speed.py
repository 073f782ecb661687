"""Speed against peers, as ratios in one run on simulated cohorts.

It needs the packages in `peers.txt`. Each time is the best of several, on one core unless stated.
"""

import sys
import warnings
from functools import partial

import lifelines
import numpy as np
import pandas as pd
import surpyval
from common import best_times, read_arguments, show
from joblib import parallel_config
from joblib.externals.loky import get_reusable_executor
from scipy import stats
from statsmodels.duration.survfunc import SurvfuncRight
from threadpoolctl import threadpool_limits

import recsurv
from recsurv.datasets import make_prevalent_cohort, make_recurrence_times, make_regression_cohort

ERROR = stats.norm(scale=0.3)
Rows = dict[str, tuple[float, float]]


def cross_section(n: int, seed: int) -> pd.DataFrame:
    return make_recurrence_times(n, censoring=stats.expon(scale=8), random_state=seed).cohort


def large_curves(seed: int, repetitions: int) -> Rows:
    cohort = cross_section(1_000_000, seed)
    entry, time, event = (cohort[name].to_numpy() for name in ("entry", "time", "event"))
    rows, points = cohort[["entry", "time", "event"]], np.linspace(0, 10, 1000)
    smoothers = {
        recsurv.ForwardRecurrenceSurvival: cohort[["forward", "event"]],
        recsurv.BackwardRecurrenceSurvival: cohort[["entry"]],
        recsurv.LyndenBellKDE: rows,
    }
    causes = rows[["entry", "time"]].assign(cause=event * (1 + np.arange(event.size) % 3))
    competing, ours, *others = best_times(
        repetitions,
        lambda: recsurv.AalenJohansen().fit(causes),
        lambda: recsurv.KaplanMeier().fit(rows),
        lambda: SurvfuncRight(time, event, entry=entry),
        lambda: surpyval.KaplanMeier.fit(time, c=1 - event, tl=entry),
        *(lambda k=kind, X=X: k().fit(X).predict(points) for kind, X in smoothers.items()),
    )
    result = {"KaplanMeier, n = 1e6, against statsmodels": (ours, others[0])}
    result["KaplanMeier, n = 1e6, against SurPyval"] = ours, others[1]
    result["AalenJohansen, n = 1e6, against our KaplanMeier"] = competing, ours
    for kind, seconds in zip(smoothers, others[2:], strict=True):
        result[f"{kind.__name__}, n = 1e6, against our KaplanMeier"] = seconds, ours
    return result


def binning_errors(seed: int) -> pd.Series:
    """The largest error, over the peak, against kernel sums on statsmodels' product-limit curve."""
    cohort, points, errors = cross_section(1_000_000, seed), np.linspace(0, 10, 41), {}
    paper = {"boundary": "reflect", "monotone": False}
    for model, time, event, entry in (
        (recsurv.ForwardRecurrenceSurvival(end_correction=False, **paper), "forward", True, False),
        (recsurv.BackwardRecurrenceSurvival(**paper), "entry", False, False),
        (recsurv.LyndenBellKDE(boundary="reflect"), "time", True, True),
    ):
        seen = cohort["event"].to_numpy() if event else np.ones(len(cohort))
        steps = SurvfuncRight(cohort[time], seen, entry=cohort["entry"] if entry else None)
        h, jumps = model.fit(cohort).bandwidth_, -np.diff(steps.surv_prob, prepend=1)
        atoms = np.array([steps.surv_times, -steps.surv_times])
        direct = np.array([stats.norm.pdf(x, atoms, h).sum(axis=0) @ jumps for x in points])
        direct /= 1 if entry else direct[0]
        errors[type(model).__name__] = np.abs(model.predict(points) - direct).max() / direct.max()
    return pd.Series(errors)


def looped_band(cohort: pd.DataFrame, points: np.ndarray, bandwidth: float) -> np.ndarray:
    """The paper's bootstrap as a user of lifelines would write it."""
    rng, curves = np.random.default_rng(0), []
    forward, event = cohort["forward"].to_numpy(), cohort["event"].to_numpy()
    for _ in range(1000):
        rows = rng.integers(forward.size, size=forward.size)
        steps = lifelines.KaplanMeierFitter().fit(forward[rows], event[rows]).survival_function_
        jumps = -np.diff(steps.to_numpy()[:, 0], prepend=1)
        times, jumps = steps.index.to_numpy()[jumps > 0], jumps[jumps > 0]
        direct, mirrored = (points[:, np.newaxis] + sign * times for sign in (-1, 1))
        density = (
            np.exp(-0.5 * (direct / bandwidth) ** 2) + np.exp(-0.5 * (mirrored / bandwidth) ** 2)
        ) @ jumps
        curves.append(density / density[0])
    return np.quantile(curves, [0.025, 0.975], axis=0)


def bands(seed: int, repetitions: int) -> Rows:
    cohort, points = cross_section(1000, seed), np.linspace(0, 8, 100)
    models = {
        "default": recsurv.ForwardRecurrenceSurvival().fit(cohort),
        "reflected": recsurv.ForwardRecurrenceSurvival(boundary="reflect").fit(cohort),
    }
    (loop,) = best_times(1, lambda: looped_band(cohort, points, models["default"].bandwidth_))
    result = {}
    for name, model in models.items():
        for method in ("auto", "percentile"):
            (ours,) = best_times(
                repetitions, lambda m=model, k=method: m.confidence_band(points, method=k)
            )
            result[f"Band, n = 1000, {name}, {method}, against the loop"] = ours, loop
    return result


def stop_workers() -> None:
    get_reusable_executor().shutdown()


def two_workers(seed: int, repetitions: int) -> Rows:
    """Workers start anew for each long run, as they would for a user's first."""
    result, points = {}, np.linspace(0, 8, 100)
    for name, model, n, resamples in (
        ("forward, n = 1000, few resamples", recsurv.ForwardRecurrenceSurvival(), 1000, 1000),
        ("forward, n = 10,000", recsurv.ForwardRecurrenceSurvival(), 10_000, 25_000),
        ("backward, n = 1000", recsurv.BackwardRecurrenceSurvival(), 1000, 70_000),
        ("backward, n = 100,000", recsurv.BackwardRecurrenceSurvival(), 100_000, 4500),
        ("Lynden-Bell, n = 5000", recsurv.LyndenBellKDE(), 5000, 8000),
        ("deconvolved, n = 1000", recsurv.DeconvolvedKDE(stats.norm(scale=0.25)), 1000, 1800),
        ("spline, n = 1000", recsurv.SplineSurvival(), 1000, 1500),
    ):
        model.fit(cross_section(n, seed))

        def run(n_jobs: int, model=model, resamples=resamples) -> None:
            method = "percentile" if isinstance(model, recsurv.SplineSurvival) else "auto"
            model.confidence_band(points, method=method, n_resamples=resamples, n_jobs=n_jobs)

        runs = (partial(run, n_jobs) for n_jobs in (1, 2, 2))
        _, one, cold, warm = best_times(repetitions, stop_workers, *runs)
        result[f"Two workers, {name}, first call, against one"] = cold, one
        result[f"Two workers, {name}, later calls, against one"] = warm, one
    if sys.platform == "linux":
        stop_workers()
        with parallel_config("multiprocessing"):
            (forked,) = best_times(repetitions, lambda: run(2))
        result[f"Two workers, {name}, forked, against one"] = forked, one
    return result


def models(seed: int, repetitions: int) -> Rows:
    result = {}
    for model, cohort in (
        (recsurv.ParametricSurvival(), cross_section(100_000, seed)),
        (recsurv.SplineSurvival(), cross_section(1000, seed)),
        (
            recsurv.DeconvolvedKDE(ERROR),
            make_prevalent_cohort(1000, error=ERROR, random_state=seed).cohort,
        ),
    ):
        rows = cohort[["entry", "time", "event"]]
        ours, theirs = best_times(
            4 * repetitions if len(rows) == 1000 else repetitions,
            lambda model=model, rows=rows: model.fit(rows),
            lambda rows=rows: lifelines.WeibullFitter().fit(
                rows.time, rows.event, entry=rows.entry
            ),
        )
        result[f"{type(model).__name__}, n = {len(rows)}, against lifelines' Weibull"] = (
            ours,
            theirs,
        )
    return result


def small_errors(seed: int, repetitions: int) -> Rows:
    """Long tails beside the error, where a mixture could need very many kernels."""
    rng, result = np.random.default_rng(seed), {}
    cohorts = [
        ("lognormal", make_recurrence_times(n, stats.lognorm(1), random_state=seed).cohort, 0.05)
        for n in (8000, 25_000, 100_000)
    ]
    spread = make_regression_cohort(20_000, coef=[0.5, -0.3, 0.2, 0.1, 0], random_state=seed)
    for name, cohort, scale in (*cohorts, ("covariates ignored", spread.cohort, 0.1)):
        error = stats.norm(scale=scale)
        entry = np.maximum(cohort["entry"] + error.rvs(len(cohort), random_state=rng), 0)
        rows = cohort[["forward", "event"]].assign(entry=entry)
        fits = recsurv.DeconvolvedKDE(error), recsurv.SplineSurvival(error=error)
        label = f"DeconvolvedKDE, {name}, n = {len(rows)}, against our spline"
        result[label] = tuple(best_times(repetitions, *(partial(x.fit, rows) for x in fits)))
    return result


def main() -> None:
    parts = {
        part.__name__: part for part in (large_curves, bands, models, small_errors, two_workers)
    }
    arguments, rows = read_arguments(__doc__, repetitions=5, parts=list(parts)), {}
    warnings.simplefilter("ignore")
    with threadpool_limits(1):
        for name in arguments.parts:
            rows |= parts[name](arguments.seed, arguments.repetitions)
    table = pd.DataFrame(rows, index=["seconds", "the other's"]).T
    show("Speed", table.assign(**{"times as fast": table["the other's"] / table["seconds"]}))
    if "large_curves" in arguments.parts:
        errors = binning_errors(arguments.seed).to_frame("error")
        show("Error at n = 1e6, in millionths", 1e6 * errors)


if __name__ == "__main__":
    main()
