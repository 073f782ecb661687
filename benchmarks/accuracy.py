"""The random yardstick: the headline estimators, on a new simulated distribution for each sample.

S is judged where it is truly 0.9, 0.7, 0.5, 0.3 and 0.1: by its root mean squared error, by the per
cent of default 95% intervals that cover, and by their interval score. The kinds of distribution
take turns. Constants are tuned with `--seed 1`, and the manual reports the default seed.

The part "ten" compares the recurrence estimator with the paper's on ten fixed distributions.
"""

from copy import copy
from typing import NamedTuple

import numpy as np
import pandas as pd
from common import read_arguments, repeat, show
from heaps import heaped
from random_lifetimes import KINDS, LEVELS, OTHER_KINDS, interval_score, random_lifetime
from scipy import stats
from surveys import clustered_uniforms
from ten_lifetimes import TEN, cross_section

from recsurv import (
    BackwardRecurrenceSurvival,
    DeconvolvedKDE,
    ForwardRecurrenceSurvival,
    LyndenBellKDE,
    SplineSurvival,
    as_cohort,
)

PAPER = {"bandwidth": "devroye", "boundary": "reflect", "monotone": False, "end_correction": False}
ERROR = stats.norm(scale=0.25)
MONTHS = 10  # in a median lifetime, where answers come in months


def censored(rows: pd.DataFrame, lifetime, rng: np.random.Generator) -> pd.DataFrame:
    """In half the samples at random, about 30%; in the others just after the last time judged."""
    at_random = rng.exponential(3 * rows["forward"].median(), len(rows))
    limit = at_random if rng.random() < 0.5 else lifetime.isf(0.08)
    return rows.assign(forward=np.minimum(rows["forward"], limit), event=rows["forward"] <= limit)


# Each study draws a sample, and returns the models fitted to it, and the unit of their times.


def backward(lifetime, n, rng):
    rows = lifetime.cross_section(n, rng)[["entry"]]
    models = BackwardRecurrenceSurvival(), SplineSurvival(sampling="stationary")
    return [model.fit(rows) for model in models], 1


def forward(lifetime, n, rng):
    rows = censored(lifetime.cross_section(n, rng), lifetime, rng)
    return [ForwardRecurrenceSurvival().fit(rows[["forward", "event"]])], 1


def rounded(lifetime, n, rng):
    months = np.floor(MONTHS * lifetime.cross_section(n, rng)["entry"])
    return [BackwardRecurrenceSurvival(rounding="down").fit(months)], MONTHS


def with_heaps(lifetime, n, rng):
    months = heaped(MONTHS * lifetime.cross_section(n, rng)["entry"].to_numpy(), rng)[0]
    rows = as_cohort({"backward": months}, resolution=1)
    return [BackwardRecurrenceSurvival(heaping=(6, 12)).fit(rows)], MONTHS


def growing(lifetime, n, rng):
    growth = rng.uniform(0.05, 0.5)
    rows = censored(lifetime.cross_section(n, rng, growth), lifetime, rng)
    models = BackwardRecurrenceSurvival, ForwardRecurrenceSurvival
    return [model(onset_growth=growth).fit(rows) for model in models], 1


def survey(lifetime, n, rng):
    """Clusters of 20 in four strata, whose normal scores correlate by 0.2; and unequal weights."""
    cluster = np.arange(n) // 20
    rows = lifetime.cross_section(n, rng, levels=clustered_uniforms(rng, cluster, 0.2))[["entry"]]
    weight = rng.uniform(1, 2, n // 20 + 1)[cluster] * rng.uniform(1, 2, n)
    design = {"sampling_cluster": cluster, "sampling_stratum": cluster % 4}
    return [BackwardRecurrenceSurvival().fit(rows.assign(sampling_weight=weight, **design))], 1


def with_onsets(lifetime, n, rng):
    rows = censored(lifetime.cross_section(n, rng), lifetime, rng)
    return [LyndenBellKDE(bandwidth=rule).fit(rows) for rule in ("auto", "plugin")], 1


def misreported(lifetime, n, rng):
    rows = censored(lifetime.cross_section(n, rng), lifetime, rng)
    rows["entry"] = np.maximum(rows["entry"] + ERROR.rvs(n, random_state=rng), 0)
    return [DeconvolvedKDE(ERROR).fit(rows)], 1


class Study(NamedTuple):
    fit: object
    models: tuple[str, ...]
    sizes: tuple[int, ...]
    kinds: dict = KINDS


EVERY_SIZE = 100, 500, 5000, 50_000
STUDIES = {
    "backward": Study(backward, ("kernel", "spline"), EVERY_SIZE),
    "other-kinds": Study(backward, ("kernel", "spline"), EVERY_SIZE, OTHER_KINDS),
    "forward": Study(forward, ("kernel",), (100, 500, 5000, 20_000)),
    "rounded": Study(rounded, ("kernel",), (500, 50_000)),
    "heaped": Study(with_heaps, ("kernel",), (500, 5000)),
    "growth": Study(growing, ("backward", "forward"), (500, 5000)),
    "survey": Study(survey, ("kernel",), (500, 5000)),
    "lynden-bell": Study(with_onsets, ("auto", "plugin"), (100, 500, 5000)),
    "deconvolved": Study(misreported, ("mixture",), (500, 5000)),
}


def trial(name: str, kind: str, n: int, seed: int) -> np.ndarray:
    """For each model: the squared error, the coverage, the score, and the density's L1 error."""
    rng = np.random.default_rng(seed)
    lifetime = random_lifetime(kind, rng)
    (models, unit), found = STUDIES[name].fit(lifetime, n, rng), []
    grid = np.linspace(0, lifetime.isf(0.01), 801)[1::2]
    for model in models:
        band = model.confidence_band(
            unit * lifetime.isf(LEVELS), curve="survival", n_resamples=200, random_state=seed
        )
        covered = (band.lower <= LEVELS) & (band.upper >= LEVELS)
        score = interval_score(band.lower, band.upper, LEVELS)
        apart = np.abs(unit * model.predict_density(unit * grid) - lifetime.pdf(grid))
        squares = (band.estimate - LEVELS) ** 2
        found.append([squares.mean(), 100 * covered.mean(), score.mean(), apart.mean() * grid[-1]])
    return np.array(found)


def run_study(name: str, arguments) -> None:
    study, rows = STUDIES[name], {}
    for n in study.sizes if arguments.sizes == [0] else arguments.sizes:
        own = copy(arguments)
        own.seed = [arguments.seed, n]
        own.repetitions //= 2  # in two cells, which share the work out more evenly
        results = repeat(trial, [(name, kind, n) for kind in [*study.kinds] * 2], own)
        by_kind = results.reshape(2, len(study.kinds), *results.shape[1:]).mean(axis=(0, 2))
        for k, model in enumerate(study.models):
            squares, covered, score, density = by_kind[:, k].mean(axis=0)
            rows[model, n] = [squares**0.5, covered, score, density, *by_kind[:, k, 1]]
    columns = ["error", "covered", "score", "density's error", *study.kinds]
    show(name, pd.DataFrame(rows, columns).T.sort_index())


def against_the_paper(distribution, n: int, seed: int) -> list[float]:
    """The squared errors at 100 even points up to the 98th percentile."""
    rows = cross_section(distribution, n, seed)[["forward"]]
    times = np.linspace(0, distribution.isf(0.02), 100)
    models = ForwardRecurrenceSurvival(**PAPER), ForwardRecurrenceSurvival()
    return [np.mean((m.fit(rows).predict(times) - distribution.sf(times)) ** 2) for m in models]


def run_ten(arguments) -> None:
    ratios = {}
    for n in (500, 5000) if arguments.sizes == [0] else arguments.sizes:
        squares = repeat(against_the_paper, [(each, n) for each in TEN.values()], arguments)
        paper, default = np.sqrt(squares.mean(axis=1)).T
        ratios[n] = [*default / paper, stats.gmean(default / paper)]
    show("The error over the paper's", pd.DataFrame(ratios, [*TEN, "Geometric mean"]), 2)


def main() -> None:
    """A size of 0 stands for each part's own sizes. The repetitions are those of each kind."""
    arguments = read_arguments(__doc__, repetitions=100, sizes=[0], parts=[*STUDIES, "ten"])
    for name in arguments.parts:
        if name == "ten":
            run_ten(arguments)
        else:
            run_study(name, arguments)


if __name__ == "__main__":
    main()
