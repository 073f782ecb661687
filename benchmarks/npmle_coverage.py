"""How often the 95% bootstrap intervals of the nonparametric maxima hold a simulated truth.

Lifetimes are Weibull(2, 2). Coverage and width are means over the 20th, 35th, ..., 80th
percentiles, from 200 resamples.
"""

import numpy as np
import pandas as pd
from common import read_arguments, repeat, show
from interval_cohorts import WEIBULL, doubly_censored, inspected

from recsurv import DoublyCensoredNPMLE, LengthBiasedNPMLE, Turnbull
from recsurv.datasets import make_recurrence_times

SURVIVAL = np.linspace(0.8, 0.2, 5)


def current_status(n: int, seed: int) -> dict[str, np.ndarray]:
    rng = np.random.default_rng(seed)
    visit = rng.uniform(0, 4, n)
    ended = WEIBULL.rvs(n, random_state=rng) <= visit
    return {"time_lower": visit * ~ended, "time_upper": np.where(ended, visit, np.inf)}


def prevalent(n: int, seed: int) -> pd.DataFrame:
    return make_recurrence_times(n, WEIBULL, follow_up=1.5, random_state=seed).cohort


DESIGNS = {
    "LengthBiasedNPMLE": (LengthBiasedNPMLE, prevalent, {}),
    "Turnbull, one visit": (Turnbull, current_status, {}),
    "Turnbull, repeated visits": (Turnbull, inspected, {}),
    "Turnbull, half entering late": (Turnbull, inspected, {"left": 0.5}),
    "DoublyCensoredNPMLE": (DoublyCensoredNPMLE, doubly_censored, {}),
}


def covered(design: str, n: int, seed: int) -> list[float]:
    estimator, simulate, options = DESIGNS[design]
    model = estimator().fit(simulate(n, seed, **options))
    band = model.confidence_band(WEIBULL.isf(SURVIVAL), n_resamples=200, random_state=seed + 1)
    held = (band.lower <= SURVIVAL) & (band.upper >= SURVIVAL)
    return [100 * held.mean(), np.mean(band.upper - band.lower)]


def main() -> None:
    arguments = read_arguments(__doc__, repetitions=200, sizes=[300])
    for n in arguments.sizes:
        means = repeat(covered, [(design, n) for design in DESIGNS], arguments).mean(axis=1)
        show(
            f"Pointwise intervals, n = {n}",
            pd.DataFrame(means, list(DESIGNS), ["covered", "width"]),
        )


if __name__ == "__main__":
    main()
