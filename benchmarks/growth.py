"""Accuracy and coverage under an onset rate that grows or declines."""

import numpy as np
import pandas as pd
from common import read_arguments, repeat, show
from scipy import stats

import recsurv
from recsurv.datasets import make_recurrence_times

#: With the family of each, whose Fisher information bounds what any estimator can do.
LIFETIMES = {
    "Weibull(1.5)": (stats.weibull_min(1.5, scale=4), "weibull"),
    "gamma(3)": (stats.gamma(3, scale=1.2), "gamma"),
    "exponential": (stats.expon(scale=3), "gamma"),
}
GROWTHS, FOLLOW_UP, LEVELS = (0.15, -0.15), 12, np.arange(1, 10) / 10
BACKWARD, FORWARD, BOTH = ["entry"], ["forward", "event"], ["entry", "time", "event"]
STATIONARY = {"sampling": "stationary"}
MODELS = {
    "BackwardRecurrenceSurvival": (recsurv.BackwardRecurrenceSurvival(), BACKWARD),
    "ForwardRecurrenceSurvival": (recsurv.ForwardRecurrenceSurvival(), FORWARD),
    "LengthBiasedNPMLE": (recsurv.LengthBiasedNPMLE(), BOTH),
    "SplineSurvival": (recsurv.SplineSurvival(**STATIONARY), BOTH),
    "SplineSurvival, backward": (recsurv.SplineSurvival(**STATIONARY), BACKWARD),
}


def sample(n, lifetime, growth, seed):
    distribution = LIFETIMES[lifetime][0]
    return make_recurrence_times(
        n, distribution, follow_up=FOLLOW_UP, onset_growth=growth, random_state=seed
    )


def errors(n, name, lifetime, seed):
    """Mean squares at the deciles: at a constant rate, then with each growth known and ignored."""
    (model, columns), found = MODELS[name], []
    for true, assumed in [(0, 0), *((r, r) for r in GROWTHS), *((r, 0) for r in GROWTHS)]:
        cohort, truth = sample(n, lifetime, true, seed)
        model.set_params(onset_growth=assumed).fit(cohort[columns])
        found.append(np.mean((model.predict_survival(truth.isf(LEVELS)) - LEVELS) ** 2))
    return found


def information_ratios(name, lifetime):
    """The true family's standard error under each growth, over that at a constant rate."""
    variances = []
    for growth in (0, *GROWTHS):
        cohort, truth = sample(200_000, lifetime, growth, 0)
        model = recsurv.ParametricSurvival(
            LIFETIMES[lifetime][1], onset_growth=growth, **STATIONARY
        )
        band = model.fit(cohort[MODELS[name][1]]).confidence_band(truth.isf(LEVELS))
        variances.append(np.mean(band.std_error**2))
    return np.sqrt(np.array(variances[1:]) / variances[0])


def accuracy(n, arguments):
    cells = [(n, name, lifetime) for lifetime in LIFETIMES for name in MODELS]
    error = np.sqrt(repeat(errors, cells, arguments).mean(axis=1))
    bounds = [information_ratios(*cell[1:]) for cell in cells]
    table = np.hstack([error[:, [0, 3, 4]], error[:, 1:3] / error[:, :1], bounds])
    columns = [f"{what} {r:+}" for what in ("ignored", "ratio", "information") for r in GROWTHS]
    index = pd.MultiIndex.from_product([LIFETIMES, MODELS])
    show(f"Root mean squared error, n = {n}", pd.DataFrame(table, index, ["constant", *columns]))


ESTIMATING = {
    "ParametricSurvival": recsurv.ParametricSurvival(**STATIONARY),
    "SplineSurvival": recsurv.SplineSurvival(**STATIONARY),
    "AcceleratedFailureTime": recsurv.AcceleratedFailureTime(**STATIONARY),
    "LengthBiasedNPMLE": recsurv.LengthBiasedNPMLE(),
}


def covers(n, name, growth, seed):
    """Whether the growth's interval covers, and how many of those of the three quartiles do."""
    model = ESTIMATING[name].set_params(onset_growth="estimate")
    cohort, truth = sample(n, "Weibull(1.5)", growth, seed)
    times, survival = truth.isf([0.25, 0.5, 0.75]), np.array([0.25, 0.5, 0.75])
    if name == "AcceleratedFailureTime":
        X = np.random.default_rng([seed, 1]).standard_normal((n, 1))
        table, band = model.fit(X, cohort).fit_summary(), model.confidence_band([[0.0]], times)
    elif name == "LengthBiasedNPMLE":  # its curve's bootstrap would take too long
        table, band = model.fit(cohort).summary(n_resamples=2), None
    else:
        table, band = model.fit(cohort).summary(), model.confidence_band(times)
    lower, upper = table.loc["onset_growth", ["lower", "upper"]]
    curve = np.nan if band is None else np.mean((band.lower <= survival) & (survival <= band.upper))
    return lower <= growth <= upper, curve


def coverage(n, arguments):
    growths = (0.15, 0, -0.15)
    cells = [(n, name, growth) for name in arguments.models for growth in growths]
    covered = 100 * repeat(covers, cells, arguments).mean(axis=1).reshape(-1, 2 * len(growths))
    columns = pd.MultiIndex.from_product([growths, ["growth", "curve"]])
    show(
        f"Coverage with the growth estimated, n = {n}",
        pd.DataFrame(covered, arguments.models, columns),
        1,
    )


def kernel_covers(n, name, growth, seed):
    (model, columns), survival = MODELS[name], np.array([0.25, 0.5, 0.75])
    cohort, truth = sample(n, "Weibull(1.5)", growth, seed)
    model.set_params(onset_growth=growth).fit(cohort[columns])
    band = model.confidence_band(truth.isf(survival), n_resamples=400, random_state=seed)
    return np.mean((band.lower <= survival) & (survival <= band.upper))


def kernels(n, arguments):
    names = list(MODELS)[:2]
    covered = 100 * repeat(kernel_covers, [(n, k, r) for k in names for r in GROWTHS], arguments)
    table = pd.DataFrame(covered.mean(axis=1).reshape(2, -1), names, GROWTHS)
    show(f"Coverage with the growth known, n = {n}", table, 1)


if __name__ == "__main__":
    parts = {"accuracy": accuracy, "coverage": coverage, "kernels": kernels}
    arguments = read_arguments(
        __doc__, 200, sizes=[800], parts=list(parts), models=list(ESTIMATING)
    )
    for part in arguments.parts:
        for n in arguments.sizes:
            parts[part](n, arguments)
