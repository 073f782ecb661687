"""What a survey design costs: the same call with 10,000 clusters, over the time without them."""

import warnings

import numpy as np
import pandas as pd
from common import best_times, read_arguments, show
from surveys import DESIGN, survey

import recsurv

TIMES = [1, 2, 4]


def band(model, times=TIMES, **options):
    return lambda cohort: model.fit(cohort).confidence_band(times, **options)


def in_days(call):
    def rounded(cohort):
        days = np.ceil(365 * cohort["time"])
        return call(cohort.drop(columns=["entry", "forward"]).assign(time=days / 365))

    return rounded


CALLS = {
    "KaplanMeier, fit": recsurv.KaplanMeier().fit,
    "KaplanMeier, fit and three intervals": band(recsurv.KaplanMeier()),
    "KaplanMeier, fit and every step's": band(recsurv.KaplanMeier(), None),
    "KaplanMeier, fit and summary": lambda cohort: recsurv.KaplanMeier().fit(cohort).summary(),
    "KaplanMeier, whole days, fit and intervals": in_days(band(recsurv.KaplanMeier())),
    "KaplanMeier, fit and 20 resamples": band(
        recsurv.KaplanMeier(), method="percentile", n_resamples=20
    ),
    "Backward, fit and 20 resamples": band(recsurv.BackwardRecurrenceSurvival(), n_resamples=20),
    "LyndenBellKDE, fit": recsurv.LyndenBellKDE().fit,
    "ParametricSurvival, fit and intervals": band(recsurv.ParametricSurvival()),
    "SplineSurvival, fit and intervals": band(recsurv.SplineSurvival()),
    "AcceleratedFailureTime, fit": lambda cohort: recsurv.AcceleratedFailureTime().fit(
        cohort[["x0", "x1"]], cohort
    ),
    "logrank_test": lambda cohort: recsurv.logrank_test(cohort, "x1"),
    "stationarity_test": recsurv.stationarity_test,
}

if __name__ == "__main__":
    arguments = read_arguments(__doc__, 3, sizes=[1_000_000])
    warnings.simplefilter("ignore", UserWarning)
    for n in arguments.sizes:
        stratified = survey(10_000, n // 10_000, 100, arguments.seed, weighted=False)
        stratified = stratified.sample(frac=1, random_state=arguments.seed)
        plain = stratified.drop(columns=DESIGN)
        clustered = plain.assign(sampling_cluster=stratified[DESIGN] @ [100, 1])
        rows = {}
        for name, call in CALLS.items():
            tasks = (lambda c=c, call=call: call(c) for c in (plain, clustered, stratified))
            base, *others = best_times(arguments.repetitions, *tasks)
            rows[name] = [base, *np.divide(others, base)]
        columns = ["seconds without", "clusters", "in 100 strata"]
        show(f"n = {n:,}", pd.DataFrame.from_dict(rows, "index", columns=columns), 2)
