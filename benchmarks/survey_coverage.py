"""How often 95% intervals cover the truth in clustered surveys, with the design and without."""

from functools import partial

import numpy as np
import pandas as pd
from common import read_arguments, repeat, show
from scipy import stats
from surveys import DESIGN, survey

import recsurv

WEIBULL, COEF = stats.weibull_min(1.5, scale=4), np.array([0.4, -0.5])
SURVEYS = {
    "40 of 25": {"clusters": 40, "size": 25, "strata": 1, "weighted": False},
    "30 of 20, 3 strata": {"clusters": 30, "size": 20, "strata": 3},
    "60 of 3 to 25, in pairs": {"clusters": 60, "size": [3, 6, 10, 25, 14, 8, 5], "strata": 30},
}
BOOTSTRAP = {"method": "percentile", "n_resamples": 400}
FEWER = {"n_resamples": 200}


def curve(model, options, design, seed, *, prevalent=True, lifetime=WEIBULL, name="survival"):
    """The proportion of the three quartiles at which the interval covers."""
    cohort = survey(seed=seed, lifetime=lifetime, prevalent=prevalent, **design)
    times = lifetime.ppf([0.25, 0.5, 0.75])
    truth = lifetime.sf(times) if name == "survival" else lifetime.pdf(times) / lifetime.sf(times)
    found = []
    for rows in (cohort, cohort.drop(columns=DESIGN, errors="ignore")):
        band = model.fit(rows).confidence_band(times, curve=name, random_state=seed, **options)
        inside = (band.lower <= truth) & (truth <= band.upper)
        found.append(inside.all() if "kind" in options else inside.mean())
        if options.get("n_resamples") == FEWER["n_resamples"]:  # too slow to do twice
            return [*found, np.nan]
    return found


def coefficient(model, column, options, design, seed):
    cohort = survey(seed=seed, coef=COEF, **design)
    truth = COEF[column] * (-1.5 if isinstance(model, recsurv.ProportionalHazards) else 1)
    found = [np.nan, np.nan]
    for k, rows in enumerate([cohort, cohort.drop(columns=DESIGN, errors="ignore")]):
        table = model.fit(rows[["x0", "x1"]], rows).summary(random_state=seed, **options)
        found[k] = table["lower"].iloc[column] <= truth <= table["upper"].iloc[column]
        if options:
            break
    return found


incident = partial(curve, prevalent=False)
gamma = partial(curve, lifetime=stats.gamma(3))
spline = recsurv.SplineSurvival(sampling="stationary")
aft = recsurv.AcceleratedFailureTime(sampling="stationary")
hazards = recsurv.ProportionalHazards("spline")
PARTS = {
    "formulas": {
        "KaplanMeier": partial(incident, recsurv.KaplanMeier(), {}),
        "KaplanMeier, band": partial(incident, recsurv.KaplanMeier(), {"kind": "simultaneous"}),
        "KaplanMeier, prevalent": partial(curve, recsurv.KaplanMeier(), {}),
        "NelsonAalen": partial(incident, recsurv.NelsonAalen(), {}),
        "ParametricSurvival": partial(curve, recsurv.ParametricSurvival(), {}),
        "SplineSurvival": partial(gamma, spline, {}),
        "AFT, within clusters": partial(coefficient, aft, 0, {}),
        "AFT, between clusters": partial(coefficient, aft, 1, {}),
    },
    "bootstrap": {
        "KaplanMeier": partial(incident, recsurv.KaplanMeier(), BOOTSTRAP),
        "Forward": partial(gamma, recsurv.ForwardRecurrenceSurvival(), {"n_resamples": 400}),
        "Backward": partial(curve, recsurv.BackwardRecurrenceSurvival(), {"n_resamples": 400}),
        "LyndenBellKDE": partial(gamma, recsurv.LyndenBellKDE(), {"n_resamples": 400}),
        "KernelHazard": partial(
            incident, recsurv.KernelHazard(), {"n_resamples": 400}, name="hazard"
        ),
    },
    "slow": {
        "Spline PH, between clusters": partial(coefficient, hazards, 1, {}),
        "SplineSurvival, bootstrap": partial(gamma, spline, BOOTSTRAP | FEWER),
        "AFT, between, bootstrap": partial(coefficient, aft, 1, BOOTSTRAP | FEWER),
    },
}


def trial(part, name, design, seed):
    return PARTS[part][name](SURVEYS[design], seed)


if __name__ == "__main__":
    models = list(dict.fromkeys(name for part in PARTS.values() for name in part))
    arguments = read_arguments(__doc__, 400, parts=list(PARTS), models=models)
    for part in arguments.parts:
        if not (names := [name for name in PARTS[part] if name in arguments.models]):
            continue
        surveys = ["30 of 20, 3 strata"] if part == "slow" else SURVEYS
        cells = [(part, name, design) for name in names for design in surveys]
        covered = 100 * repeat(trial, cells, arguments).astype(float).mean(axis=1)
        columns = pd.MultiIndex.from_product([surveys, ["design", "ignored"]])
        show(part, pd.DataFrame(covered.reshape(len(names), -1), names, columns), 1)
