"""What the benchmarks share: arguments, repetitions in parallel, and tables."""

import argparse
import sys
import warnings
from collections.abc import Callable
from pathlib import Path
from timeit import timeit
from typing import Any

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy import stats
from tqdm import tqdm

from recsurv.datasets import make_regression_cohort

# The tests' simulators and slow references serve the benchmarks too.
sys.path.append(str(Path(__file__).parents[1] / "tests" / "support"))


def read_arguments(
    description: str | None,
    repetitions: int,
    sizes: list[int] | None = None,
    parts: list[str] | None = None,
    models: list[str] | None = None,
) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--repetitions", type=int, default=repetitions, help="samples per cell")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--jobs", type=int, default=-1)
    if sizes:
        parser.add_argument("--sizes", type=int, nargs="+", default=sizes)
    if parts:
        parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
    if models:
        parser.add_argument("--models", nargs="+", choices=models, default=models)
    return parser.parse_args()


def _quietly(trial: Callable[..., Any], cell: tuple[Any, ...], seeds: np.ndarray) -> list[Any]:
    with warnings.catch_warnings():
        # A sample that draws a warning counts like any other.
        warnings.simplefilter("ignore", UserWarning)
        return [trial(*cell, int(seed)) for seed in seeds]


def repeat(
    trial: Callable[..., Any], cells: list[tuple[Any, ...]], arguments: argparse.Namespace
) -> np.ndarray:
    """Call ``trial(*cell, seed)``. The result is indexed by cell, then repetition."""
    seeds = np.random.default_rng(arguments.seed).integers(
        2**62, size=(len(cells), arguments.repetitions)
    )
    tasks = (delayed(_quietly)(trial, cell, row) for cell, row in zip(cells, seeds, strict=True))
    results = Parallel(arguments.jobs, return_as="generator")(tasks)
    return np.array(list(tqdm(results, total=len(cells), disable=None, leave=False)))


def regression_cohort(n: int, seed: int, columns: int = 10) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Covariates, and a cohort with delayed entry of which about 30% are censored."""
    cohort, _ = make_regression_cohort(
        n, coef=np.linspace(-0.3, 0.3, columns), censoring=stats.expon(scale=6), random_state=seed
    )
    return cohort.filter(regex="^x").astype(float), cohort[["entry", "time", "event"]]


def best_times(repetitions: int, *tasks: Callable[[], Any]) -> list[float]:
    """The least seconds that each task takes. They take turns, so that a slow spell hits all."""
    rounds = [[timeit(task, number=1) for task in tasks] for _ in range(repetitions)]
    return np.min(rounds, axis=0).tolist()


def show(title: str, table: pd.DataFrame, digits: int = 3) -> None:
    print(
        f"\n{title}\n{table.to_string(float_format=lambda x: f'{x:.{digits}f}', na_rep='')}",
        flush=True,
    )
