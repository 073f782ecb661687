"""Zelinka's (2010) three simulations, and the automatic bandwidth on other hazards."""

import numpy as np
import pandas as pd
from common import read_arguments, repeat, show
from scipy import integrate, stats

from recsurv import KernelHazard
from recsurv._kernel.bandwidth_rules import optimal_bandwidth
from recsurv._kernel.kernels import Kernel
from recsurv.datasets import make_staggered_study


def waves(number):
    """A hazard with this many modes on [0, 200], and its second derivative."""
    w = 2 * np.pi * number / 200
    return lambda t: (1 - np.cos(w * t)) / 100, lambda t: w**2 * np.cos(w * t) / 100


CUBIC = (lambda t: t * (2 - t) ** 2, lambda t: 6 * t - 8)
#: The hazard, n, the end of accrual, the end of the study, and the printed optimal bandwidth.
SLIDES = {
    "1A": (CUBIC, 100, 1, 2, 0.4437),
    "1B": (CUBIC, 100, 1.5, 2, 0.4721),
    "1C": (CUBIC, 100, 2, 2, 0.4993),
    "2A": (waves(1), 100, 100, 200, 43.703),
    "2B": (waves(1), 100, 150, 200, 47.122),
    "3A": (waves(2), 200, 100, 200, 23.443),
    "3B": (waves(2), 200, 150, 200, 25.255),
}
#: Each is studied from 0 to 3, with accrual until 1.
OTHERS = {
    "constant": lambda t: 0.6,
    "Weibull(2)": lambda t: 0.6 * t,
    "Gompertz": lambda t: 0.1 * np.exp(t),
    "log-logistic(3)": lambda t: 3 * t**2 / (3 + t**3),
    "bathtub": lambda t: 1.5 * np.exp(-4 * t) + 0.1 + 0.1 * t**2,
    "narrow peak": lambda t: 0.3 + 0.6 * stats.norm.pdf(t, 1.2, 0.2),
}
FIXED = np.geomspace(0.08, 2.5, 11)


def formula_four(case):
    (hazard, curvature), n, accrual, end, _ = SLIDES[case]

    def variance(t):
        survival = np.exp(-integrate.quad(hazard, 0, t)[0])
        return hazard(t) / (n * survival * min((end - t) / accrual, 1))

    roughness = integrate.quad(lambda t: curvature(t) ** 2, 0, end)[0]
    total = integrate.quad(variance, 0, end, points=[end - accrual])[0]
    return optimal_bandwidth(total, roughness, Kernel("epanechnikov"))


def fit_and_measure(cohort, hazard, times, bandwidth):
    model = KernelHazard(bandwidth=bandwidth, kernel="epanechnikov").fit(cohort)
    return model.bandwidth_, np.mean((model.predict(times) - hazard(times)) ** 2)


def slide_trial(case, seed):
    (hazard, _), n, accrual, end, printed = SLIDES[case]
    cohort = make_staggered_study(n, hazard, accrual=accrual, study_end=end, random_state=seed)[0]
    times = np.linspace(0, end, 101)
    chosen, error = fit_and_measure(cohort, hazard, times, "auto")
    return chosen, error, fit_and_measure(cohort, hazard, times, printed)[1]


def other_trial(name, n, delayed, seed):
    hazard, entry = OTHERS[name], stats.uniform(0, 1.5) if delayed else None
    cohort = make_staggered_study(n, hazard, study_end=3, entry=entry, random_state=seed).cohort
    times = np.linspace(0.15 * delayed, 2.5, 101)
    return [fit_and_measure(cohort, hazard, times, h)[1] for h in ["auto", *FIXED]]


def main():
    arguments = read_arguments(__doc__, repetitions=200, sizes=[200, 2000])
    chosen, error, best = repeat(slide_trial, [(case,) for case in SLIDES], arguments).T
    optimal = np.array([formula_four(case) for case in SLIDES])
    table = {"printed": [row[-1] for row in SLIDES.values()], "formula 4": optimal}
    for percent in (5, 25, 50, 75, 95):
        table[f"{percent}%"] = np.percentile(chosen, percent, axis=0) / optimal
    table["error"] = error.mean(axis=0) / best.mean(axis=0)
    title = "Optimal bandwidths; percentiles of ours over them; our squared error over theirs"
    show(title, pd.DataFrame(table, SLIDES), 4)

    designs = [(n, delayed) for n in arguments.sizes for delayed in (False, True)]
    cells = [(name, *design) for name in OTHERS for design in designs]
    errors = repeat(other_trial, cells, arguments).mean(axis=1)
    ratios = (errors[:, 0] / errors[:, 1:].min(axis=1)).reshape(len(OTHERS), -1)
    table = pd.DataFrame(ratios, OTHERS, [f"n = {n}" + ", delayed" * late for n, late in designs])
    table.loc["geometric mean"] = stats.gmean(ratios)
    show("Squared error over that of the best fixed bandwidth", table, 2)


if __name__ == "__main__":
    main()
