"""The accuracy yardstick: three estimators against the paper's, on simulated recurrence times.

The error is the root mean squared error of S at 100 even points from 0 to the 98th percentile,
over all repetitions. It is summed up as the geometric mean, over distributions, of its ratio to the
error of the paper's reflection estimator. Samples of over 1,000 take a quarter of the repetitions.
"""

from copy import copy

import numpy as np
import pandas as pd
from common import read_arguments, repeat, show
from scipy import optimize, stats

from recsurv import ForwardRecurrenceSurvival, SplineSurvival
from recsurv.datasets import make_recurrence_times

PAPER = {"bandwidth": "devroye", "boundary": "reflect", "monotone": False, "end_correction": False}
MODELS = {
    "paper": ForwardRecurrenceSurvival(**PAPER),
    "kernel": ForwardRecurrenceSurvival(),
    "log-linear": ForwardRecurrenceSurvival(boundary="log-linear"),
    "spline": SplineSurvival(sampling="stationary"),
}


class GammaMixture:
    """Gamma distributions, as (share, shape, scale). Length bias adds 1 to each shape."""

    def __init__(self, *parts: tuple[float, float, float]) -> None:
        self.share, self.shape, self.scale = np.array(parts).T

    def sf(self, t: np.ndarray) -> np.ndarray:
        return stats.gamma.sf(np.asarray(t)[..., None], self.shape, scale=self.scale) @ self.share

    def pdf(self, t: np.ndarray) -> np.ndarray:
        return stats.gamma.pdf(np.asarray(t)[..., None], self.shape, scale=self.scale) @ self.share

    def isf(self, p: float) -> float:
        return optimize.brentq(lambda t: self.sf(t) - p, 0, 1e4)

    def cross_section(self, n: int, seed: int) -> pd.DataFrame:
        rng, caught = np.random.default_rng(seed), self.share * self.shape * self.scale
        part = rng.choice(caught.size, n, p=caught / caught.sum())
        share, time = rng.random(n), rng.gamma(self.shape[part] + 1, self.scale[part])
        return pd.DataFrame({"forward": share * time, "time": time})


YARDSTICK = {
    "Exponential": stats.expon(),
    **{f"Gamma({shape})": stats.gamma(shape) for shape in (1.5, 2, 3, 5, 10)},
    "Weibull(2)": stats.weibull_min(2),
    "Lognormal(0.75)": stats.lognorm(0.75),
    "Lomax(4)": stats.lomax(4),
    "Two gammas": GammaMixture((0.5, 6, 0.2), (0.5, 30, 0.2)),
}
OTHER_DISTRIBUTIONS = {
    **{f"Weibull({shape})": stats.weibull_min(shape) for shape in (0.5, 0.75, 5)},
    "Uniform": stats.uniform(),
    "Lognormal(1.2)": stats.lognorm(1.2),
    "Gompertz(0.1)": stats.gompertz(0.1),
    "Two exponentials": GammaMixture((0.7, 1, 0.3), (0.3, 1, 3)),
    "Bathtub": GammaMixture((0.25, 1, 0.5), (0.75, 25, 0.2)),
}
#: Steep, heavy-tailed and two-part.
FURTHER_DISTRIBUTIONS = {
    "Gamma(0.4)": stats.gamma(0.4),
    "Weibull(0.6)": stats.weibull_min(0.6),
    "Inverse Gaussian(2)": stats.invgauss(2),
    "Log-logistic(2)": stats.fisk(2),
    "Burr(0.8, 4)": stats.burr12(0.8, 4),
    "Lomax(2)": stats.lomax(2),
    "Steep and humped": GammaMixture((0.5, 0.7, 0.5), (0.5, 2, 2)),
    "Early and late humps": GammaMixture((0.3, 3, 0.2), (0.7, 4, 1.2)),
    "A long-lived few": GammaMixture((0.85, 1.5, 1), (0.15, 1, 12)),
}
#: The same three kinds. No constant may be chosen by looking at these.
HELD_OUT = {
    "Generalized gamma(2, 0.4)": stats.gengamma(2, 0.4),
    "Beta(0.6, 4)": stats.beta(0.6, 4),
    "Lognormal(1.6)": stats.lognorm(1.6),
    "Inverse gamma(2.5)": stats.invgamma(2.5),
    "Burr(1.5, 1.5)": stats.burr12(1.5, 1.5),
    "Beta prime(0.8, 3)": stats.betaprime(0.8, 3),
    "Mostly brief": GammaMixture((0.6, 1, 0.2), (0.4, 3, 1)),
    "A late hump": GammaMixture((0.9, 2, 0.5), (0.1, 5, 2)),
    "Early losses": GammaMixture((0.2, 0.5, 0.8), (0.8, 6, 0.5)),
}
SETS = {
    "ten": YARDSTICK,
    "others": OTHER_DISTRIBUTIONS,
    "further": FURTHER_DISTRIBUTIONS,
    "held-out": HELD_OUT,
}


def cross_section(distribution, n: int, seed: int) -> pd.DataFrame:
    if isinstance(distribution, GammaMixture):
        return distribution.cross_section(n, seed)
    return make_recurrence_times(n, distribution, random_state=seed).cohort


def squared_errors(distribution, n: int, seed: int) -> list[list[float]]:
    """For each model, at the even points and at five percentiles."""
    forward = cross_section(distribution, n, seed)[["forward"]]
    even = np.linspace(0, distribution.isf(0.02), 100)
    percentiles = np.array([distribution.isf(p) for p in (0.9, 0.7, 0.5, 0.3, 0.1)])
    models = [model.fit(forward) for model in MODELS.values()]
    return [
        [np.mean((model.predict(times) - distribution.sf(times)) ** 2) for model in models]
        for times in (even, percentiles)
    ]


def main() -> None:
    arguments = read_arguments(__doc__, repetitions=100, sizes=[500, 5000], parts=list(SETS))
    for n in arguments.sizes:
        own = copy(arguments)
        own.repetitions //= 4 if n > 1000 else 1
        for name in arguments.parts:
            errors = repeat(squared_errors, [(each, n) for each in SETS[name].values()], own)
            even, percentiles = (
                pd.DataFrame(each, list(SETS[name]), list(MODELS))
                for each in np.sqrt(errors.mean(axis=1)).transpose(1, 0, 2)
            )
            parts = {"error": even, "ratio": even.div(even["paper"], axis=0).drop(columns="paper")}
            table = pd.concat(parts | {"at five percentiles": percentiles}, axis=1)
            table.loc["Geometric mean"] = stats.gmean(table)
            show(f"{name}, n = {n}", table)


if __name__ == "__main__":
    main()
