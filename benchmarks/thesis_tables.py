"""Tables 5.1 and 5.2 of McVittie (2017), beside the printed values, on simulated cohorts of 500.

Table 5.1 is the mean of the Lynden-Bell median under onset error. Table 5.2 is the mean absolute
error of the Fourier and naive densities. The thesis does not give the mesh that this error is
averaged over; here it is 512 even points from 0 to the last reported time. It takes a tenth of the
repetitions.
"""

import numpy as np
import pandas as pd
from common import read_arguments, repeat, show
from deconvolution import WEIBULLS
from scipy import stats

from recsurv import DeconvolvedKDE, LyndenBellKDE
from recsurv.datasets import make_prevalent_cohort

ERRORS = {
    "none": None,
    "normal, sd 1": stats.norm(scale=1),
    "normal, sd 3": stats.norm(scale=3),
    "exponential, rate 0.5": stats.expon(scale=2),
    "exponential, rate 1": stats.expon(scale=1),
}
#: One row per error above, one column per Weibull distribution.
PRINTED_MEDIANS = {
    "uniform": [
        (0.692, 1.397, 1.666),
        (0.691, 1.389, 1.324),
        (0.692, 1.392, 1.076),
        (0.784, 1.496, 2.029),
        (0.756, 1.451, 1.983),
    ],
    "exponential": [
        (0.688, 1.375, 1.661),
        (0.692, 1.381, 1.356),
        (0.693, 1.387, 1.130),
        (0.756, 1.478, 2.029),
        (0.728, 1.450, 1.982),
    ],
}
ERROR_MEANS = (1.0, 0.5, 0.1)
#: One row per error mean; for each Weibull distribution, the Fourier error and then the naive one.
PRINTED_ERRORS = {
    "uniform": [
        (0.0424, 0.0281, 0.0211, 0.0145, 0.0292, 0.0322),
        (0.0352, 0.0213, 0.0209, 0.0138, 0.0163, 0.0229),
        (0.0117, 0.0102, 0.0087, 0.0072, 0.0078, 0.0104),
    ],
    "exponential": [
        (0.0437, 0.0278, 0.0250, 0.0174, 0.0303, 0.0327),
        (0.0353, 0.0212, 0.0234, 0.0151, 0.0169, 0.0235),
        (0.0116, 0.0109, 0.00869, 0.00712, 0.00815, 0.0106),
    ],
}


def lynden_bell_median(onsets: str, error, distribution, seed: int) -> float:
    cohort = make_prevalent_cohort(
        500, distribution, onsets=onsets, error=error, random_state=seed
    ).cohort
    # So narrow a kernel leaves the step curve's own median.
    return LyndenBellKDE(bandwidth=1e-4, kernel="box", boundary="none").fit(cohort).median_


def density_errors(onsets: str, error_mean: float, distribution, seed: int) -> list[float]:
    error = stats.expon(scale=error_mean)
    cohort = make_prevalent_cohort(
        500, distribution, onsets=onsets, error=error, random_state=seed
    ).cohort
    h = LyndenBellKDE(bandwidth="silverman").fit(cohort["time"]).bandwidth_
    models = [
        DeconvolvedKDE(error, method="fourier", bandwidth=h),
        LyndenBellKDE(bandwidth=h, boundary="none"),
        DeconvolvedKDE(
            error, entry_distribution=None if onsets == "uniform" else stats.expon(scale=5)
        ),
    ]
    mesh = np.linspace(0, cohort["time"].max(), 512)
    return [
        np.mean(np.abs(model.fit(cohort).predict(mesh) - distribution.pdf(mesh)))
        for model in models
    ]


def main() -> None:
    arguments = read_arguments(__doc__, repetitions=1000)
    for onsets, printed in PRINTED_MEDIANS.items():
        cells = [
            (onsets, error, distribution)
            for error in ERRORS.values()
            for distribution in WEIBULLS.values()
        ]
        ours = repeat(lynden_bell_median, cells, arguments).mean(axis=1)
        index = pd.MultiIndex.from_product([ERRORS, WEIBULLS])
        truth = [distribution.median() for _, _, distribution in cells]
        table = pd.DataFrame({"true": truth, "printed": np.ravel(printed), "ours": ours}, index)
        show(f"Table 5.1, {onsets} onsets", table)
    arguments.repetitions = max(arguments.repetitions // 10, 1)
    for onsets, printed in PRINTED_ERRORS.items():
        cells = [
            (onsets, mean, distribution)
            for mean in ERROR_MEANS
            for distribution in WEIBULLS.values()
        ]
        ours = repeat(density_errors, cells, arguments).mean(axis=1)
        index = pd.MultiIndex.from_product(
            [[f"error mean {mean}" for mean in ERROR_MEANS], WEIBULLS]
        )
        columns = [("printed", "fourier"), ("printed", "naive")]
        columns += [("ours", method) for method in ("fourier", "naive", "likelihood")]
        values = np.hstack([np.reshape(printed, (-1, 2)), ours])
        show(
            f"Table 5.2, {onsets} onsets",
            pd.DataFrame(values, index, pd.MultiIndex.from_tuples(columns)),
            4,
        )


if __name__ == "__main__":
    main()
