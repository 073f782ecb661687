"""Drawing the subjects that a cross-section catches."""

import numpy as np
from scipy.special import expit, exprel

from recsurv._data.onset_growth import decline_too_fast
from recsurv._utils.arguments import check_distribution
from recsurv._utils.arrays import midpoints
from recsurv._utils.typing import Distribution, FloatArray, Seed

_MAX_CANDIDATES = 10_000  # per subject recruited


def generator(seed: Seed) -> np.random.Generator:
    if isinstance(seed, np.random.RandomState):
        seed = int.from_bytes(seed.bytes(16), "little")
    return np.random.default_rng(seed)


def check_lifetime(lifetime: Distribution) -> None:
    check_distribution("lifetime", lifetime, "scipy.stats.gamma(3)")
    if lifetime.cdf(0) > 1e-9:
        raise ValueError("`lifetime` must not give negative times.")


def length_biased(
    lifetime: Distribution, size: int, rng: np.random.Generator, growth: float = 0.0
) -> FloatArray:
    """Draw from t f(t) / mean, by inverting its distribution function on a grid of quantiles.

    Under a `growth` of the onset rate, the onsets in the last t take the place of t.
    """
    if growth <= 0 and not np.isfinite(lifetime.mean()):
        raise ValueError("`lifetime` must have a finite mean, or no steady state exists.")
    logits = np.linspace(-20, 34, 5401)
    early = logits < 0
    times = np.concatenate(
        [lifetime.ppf(expit(logits[early])), lifetime.isf(expit(-logits[~early]))]
    )
    kept = np.isfinite(times)
    times, survival = times[kept], expit(-logits[kept])
    lengths = times * exprel(np.minimum(-growth * times, 500))
    mass = np.concatenate([[0.0], np.cumsum(-np.diff(survival) * midpoints(lengths))])
    if growth < 0 and mass[-1] - mass[-100] > 1e-4 * mass[-1]:
        raise decline_too_fast(growth, "this `lifetime`", "Use a slower decline.")
    return np.interp(rng.random(size) * mass[-1], mass, times)


def survivors(
    lifetime: Distribution, entry: Distribution, size: int, rng: np.random.Generator
) -> tuple[FloatArray, FloatArray]:
    """Draw onsets and lifetimes until `size` are alive at recruitment; return entry and time."""
    pairs, drawn, batch = np.empty((2, 0)), 0, max(2 * size, 1000)
    while pairs.shape[1] < size:
        if drawn > _MAX_CANDIDATES * max(size, 100):
            raise ValueError("Almost nobody lives from onset to recruitment in this population.")
        candidates = np.array(
            [distribution.rvs(batch, random_state=rng) for distribution in (entry, lifetime)]
        )
        alive = (candidates[1] > candidates[0]) & (candidates[0] >= 0)
        pairs, drawn = np.hstack([pairs, candidates[:, alive]]), drawn + batch
    return pairs[0, :size], pairs[1, :size]
