"""The heaping yardstick: 1,000 simulated backward times, answered in whole months with heaps.

The error is the root mean squared error of S at 100 even points up to the 98th percentile. Each
fit's is given as a ratio to that of the same estimator on the true values. Coverage is that of the
default 95% intervals at the nine deciles, under the fitted heaping.
"""

import numpy as np
import pandas as pd
from common import read_arguments, repeat, show
from heaps import RULES, heaped
from scipy import stats

from recsurv import BackwardRecurrenceSurvival, SplineSurvival, as_cohort
from recsurv.datasets import make_recurrence_times

YARDSTICK = {
    "Weibull(0.9)": stats.weibull_min(0.9, scale=10),
    "Gamma(2)": stats.gamma(2, scale=8),
    "Lognormal(0.9)": stats.lognorm(0.9, scale=9),
}
DECILES = np.linspace(0.9, 0.1, 9)
MEASURES = ["true values", "ignored", "fitted", "covered", "covered if ignored"]


def trial(distribution, rule: str, seed: int) -> list[list[float]]:
    true = make_recurrence_times(1000, distribution, random_state=seed).cohort[["entry"]]
    answers = heaped(true["entry"].to_numpy(), np.random.default_rng([seed, 1]), rule)[0]
    answers = as_cohort({"backward": answers}, resolution=1)
    times, found = np.linspace(0, distribution.isf(0.02), 100), []
    for make in (
        BackwardRecurrenceSurvival,
        lambda **k: SplineSurvival(sampling="stationary", **k),
    ):
        models = make().fit(true), make().fit(answers), make(heaping=(6, 12)).fit(answers)
        errors = [np.mean((m.predict(times) - distribution.sf(times)) ** 2) for m in models]
        bands = (
            model.confidence_band(distribution.isf(DECILES), n_resamples=400, random_state=0)
            for model in models[:0:-1]
        )
        found.append(errors + [np.mean((b.lower <= DECILES) & (b.upper >= DECILES)) for b in bands])
    return found


def main() -> None:
    arguments = read_arguments(__doc__, repetitions=50)
    cells = {(name, rule): (each, rule) for name, each in YARDSTICK.items() for rule in RULES}
    results = repeat(trial, list(cells.values()), arguments).mean(axis=1)
    for k, name in enumerate(["BackwardRecurrenceSurvival", "SplineSurvival"]):
        errors, covered = np.sqrt(results[:, k, :3]), 100 * results[:, k, 3:]
        errors[:, 1:] /= errors[:, :1]
        table = pd.DataFrame(np.hstack([errors, covered]), list(map(", ".join, cells)), MEASURES)
        table.loc["Geometric mean"] = stats.gmean(table)
        show(name, table)


if __name__ == "__main__":
    main()
