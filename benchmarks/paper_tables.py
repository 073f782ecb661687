"""Tables 5.1 to 5.5 of Zhang, Asgharian and Wolfson (2002), beside the printed values.

Each cell is the mean and variance of the estimated mean lifetime, for simulated Gamma(alpha)
lifetimes, by reflection. Both the paper's stated bandwidth rule and a fixed h = 0.18 are shown:
tables 5.1 to 5.4 are near the second, and table 5.5 near the first.
"""

import numpy as np
import pandas as pd
from common import read_arguments, repeat, show
from scipy import stats

from recsurv import ForwardRecurrenceSurvival
from recsurv.datasets import make_recurrence_times

ALPHAS = (1.5, 2, 3, 5, 10)
#: Title: (kernel, n, {(alpha, mean censoring time): (printed mean, printed variance)}).
TABLES = {
    f"Table {number}: {kernel} kernel, n = 500": (
        kernel,
        500,
        {(alpha, None): pair for alpha, *pair in zip(ALPHAS, means, variances, strict=True)},
    )
    for number, kernel, means, variances in (
        (
            "5.1",
            "gaussian",
            (1.5399, 2.0374, 3.0543, 5.1752, 10.6078),
            (0.0239, 0.0510, 0.1704, 0.8811, 9.8478),
        ),
        (
            "5.2",
            "epanechnikov",
            (1.5499, 2.0573, 3.1134, 5.4065, 10.9903),
            (0.0503, 0.1153, 0.4265, 2.9459, 21.4525),
        ),
        (
            "5.3",
            "box",
            (1.5567, 2.0466, 3.1176, 5.3701, 10.9541),
            (0.0407, 0.0999, 0.4067, 2.0475, 20.0773),
        ),
    )
} | {
    "Table 5.4: gaussian kernel, n = 1000": (
        "gaussian",
        1000,
        {(10, None): [10.4434, 3.5558], (15, None): [15.6831, 13.0304]},
    ),
    "Table 5.5: gaussian kernel, n = 500, exponential censoring of mean 12 and 18": (
        "gaussian",
        500,
        {(3, 12): [3.0601, 0.0346], (5, 18): [5.0863, 0.0946]},
    ),
}


def estimated_means(kernel: str, n: int, alpha: float, censoring_mean, seed: int) -> list[float]:
    censoring = censoring_mean and stats.expon(scale=censoring_mean)
    cohort = make_recurrence_times(
        n, stats.gamma(alpha), censoring=censoring, random_state=seed
    ).cohort
    model = ForwardRecurrenceSurvival(
        kernel=kernel, boundary="reflect", monotone=False, end_correction=False
    )
    means = []
    for bandwidth in (0.18, "devroye"):
        try:
            means.append(model.set_params(bandwidth=bandwidth).fit(cohort).mean_)
        except ValueError:  # nothing within a compact kernel's reach of zero
            means.append(np.nan)
    return means


def main() -> None:
    arguments = read_arguments(__doc__, repetitions=2000)
    for title, (kernel, n, printed) in TABLES.items():
        means = repeat(estimated_means, [(kernel, n, *cell) for cell in printed], arguments)
        columns = dict(
            zip(
                [("printed", "mean"), ("printed", "variance")],
                np.array(list(printed.values())).T,
                strict=True,
            )
        )
        for name, values in zip(("h = 0.18", "stated rule"), means.transpose(2, 0, 1), strict=True):
            columns[name, "mean"] = np.nanmean(values, axis=1)
            columns[name, "variance"] = np.nanvar(values, axis=1, ddof=1)
        columns["", "refused"] = np.isnan(means).sum(axis=(1, 2))
        show(title, pd.DataFrame(columns, index=[f"alpha = {alpha}" for alpha, _ in printed]), 4)


if __name__ == "__main__":
    main()
