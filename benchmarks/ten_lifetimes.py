"""Ten smooth lifetime distributions, for the benchmarks that need one distribution many times."""

import numpy as np
import pandas as pd
from scipy import optimize, stats

from recsurv.datasets import make_recurrence_times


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


TEN = {
    "Exponential": stats.expon(),
    **{f"Gamma({shape})": stats.gamma(shape) for shape in (1.5, 2, 3, 5, 10)},
    "Weibull(2)": stats.weibull_min(2),
    "Lognormal(0.75)": stats.lognorm(0.75),
    "Lomax(4)": stats.lomax(4),
    "Two gammas": GammaMixture((0.5, 6, 0.2), (0.5, 30, 0.2)),
}


def cross_section(distribution, n: int, seed: int) -> pd.DataFrame:
    if isinstance(distribution, GammaMixture):
        return distribution.cross_section(n, seed)
    return make_recurrence_times(n, distribution, random_state=seed).cohort
