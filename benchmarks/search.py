"""The error of the bandwidth that `GridSearchCV` picks, over that of its grid's best fixed one.

The grid is seven doublings around the automatic bandwidth, and the samples are simulated from the
ten distributions of `accuracy.py`. The error is the root mean squared error of the curve that
`predict` gives, at 100 even points up to the 98th percentile. The best fixed multiple of the
automatic bandwidth is chosen for each distribution, with hindsight.
"""

import numpy as np
import pandas as pd
from common import read_arguments, repeat, show
from scipy import stats
from sklearn.model_selection import GridSearchCV
from smooth_coverage import follow
from ten_lifetimes import TEN

from recsurv import BackwardRecurrenceSurvival, LyndenBellKDE

MULTIPLES = 2.0 ** np.arange(-3, 4)
DESIGNS = {
    "backward": (BackwardRecurrenceSurvival, ["entry"], "sf", TEN),
    "lynden-bell": (LyndenBellKDE, ["entry", "forward", "event"], "pdf", TEN),
}


def squared_errors(kind, columns, curve: str, distribution, seed: int) -> list[float]:
    """Those of each multiple, then of the one that was picked."""
    cohort = follow(distribution, 500, True, seed)[columns]
    grid = kind().fit(cohort).bandwidth_ * MULTIPLES
    times = distribution.isf(0.02) * (np.arange(100) + 0.5) / 100
    curves = [kind(bandwidth=bandwidth).fit(cohort).predict(times) for bandwidth in grid]
    errors = [np.mean((each - getattr(distribution, curve)(times)) ** 2) for each in curves]
    search = GridSearchCV(kind(), {"bandwidth": grid}, refit=False).fit(cohort)
    return [*errors, errors[search.best_index_]]


def main() -> None:
    arguments = read_arguments(__doc__, repetitions=20, parts=list(DESIGNS))
    for name in arguments.parts:
        *design, distributions = DESIGNS[name]
        cells = [(*design, each) for each in distributions.values()]
        errors = np.sqrt(repeat(squared_errors, cells, arguments).mean(axis=1))
        table = pd.DataFrame(
            errors / errors[:, :-1].min(axis=1, keepdims=True), list(distributions)
        )
        table = table.set_axis([*MULTIPLES, "picked"], axis=1)
        table.loc["Geometric mean"] = stats.gmean(table)
        show(name, table, 2)


if __name__ == "__main__":
    main()
