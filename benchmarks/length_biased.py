"""What Vardi's estimator gains over Kaplan-Meier with entry, on simulated stationary cohorts.

The error is the root mean squared error of S at 100 even points from 0 to the 98th percentile.
"""

import numpy as np
import pandas as pd
from common import read_arguments, repeat, show
from scipy import stats
from ten_lifetimes import TEN, cross_section

from recsurv import KaplanMeier, LengthBiasedNPMLE

CENSORED = (0.0, 0.3, 0.7)


def squared_errors(name: str, censored: float, n: int, seed: int) -> list[float]:
    """Follow-up ends on one date for all."""
    distribution = TEN[name]
    whole = cross_section(distribution, n, seed)
    end = whole["forward"].quantile(1 - censored)
    cohort = {
        "entry": whole["time"] - whole["forward"],
        "forward": whole["forward"].clip(upper=end),
        "event": whole["forward"] <= end,
    }
    times, models = (
        np.linspace(0, distribution.isf(0.02), 100),
        (LengthBiasedNPMLE(), KaplanMeier()),
    )
    return [
        np.mean((model.fit(cohort).predict(times) - distribution.sf(times)) ** 2)
        for model in models
    ]


def main() -> None:
    arguments = read_arguments(__doc__, repetitions=300, sizes=[200, 2000])
    for n in arguments.sizes:
        cells = [(name, censored, n) for name in TEN for censored in CENSORED]
        vardi, kaplan_meier = np.sqrt(repeat(squared_errors, cells, arguments).mean(axis=1)).T
        ratios = np.reshape(vardi / kaplan_meier, (len(TEN), -1))
        table = pd.DataFrame(ratios, list(TEN), [f"{c:.0%} censored" for c in CENSORED])
        table.loc["Geometric mean"] = stats.gmean(ratios)
        show(f"LengthBiasedNPMLE's error over KaplanMeier's, n = {n}", table, 2)


if __name__ == "__main__":
    main()
