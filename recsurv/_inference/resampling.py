"""Drawing resamples as vectors of counts, in batches, on several cores where that saves time."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache, partial
from time import perf_counter
from typing import Any, TypeVar

import numpy as np
from joblib import Parallel, delayed, effective_n_jobs
from joblib.parallel import LokyBackend, get_active_backend
from threadpoolctl import ThreadpoolController
from tqdm import tqdm

from recsurv._inference.options import IntervalOptions
from recsurv._utils.typing import FloatArray
from recsurv._utils.warnings import ReliabilityWarning, warn

#: Resamples of each resample, for the standard errors of the studentized method. More would
#: steady those, but the time grows in proportion.
INNER_RESAMPLES = 30
MAX_REPLICATE_VALUES = 100_000_000
_SECONDS_BEFORE_PROGRESS = 2.0
_MAX_DRAWN_SINGLY = 3  # subjects a row; past it, one binomial draw a row is faster

#: From counts (resamples by rows) to values (resamples by points), with NaN for a failure.
Measure = Callable[[FloatArray], FloatArray]

T = TypeVar("T")

#: A new process spends a second or two on imports, so shorter work is done sooner without it.
_SECONDS_WORTH_PROCESSES = 3.5
_SECONDS_WORTH_THREADS = 0.3


@dataclass(frozen=True)
class Replicates:
    """The resamples that could be fitted, one per row."""

    values: FloatArray
    std_errors: FloatArray | None  #: each resample's own, for the studentized method
    n_failed: int

    def columns(self, which: slice) -> "Replicates":
        errors = None if self.std_errors is None else self.std_errors[:, which]
        return Replicates(self.values[:, which], errors, self.n_failed)


def standard_error(values: FloatArray) -> FloatArray:
    """The standard deviation of each column; infinite if any value is."""
    finite = np.isfinite(values).all(axis=0)
    deviation = np.std(np.where(finite, values - np.where(finite, values[0], 0), 0), axis=0, ddof=1)
    return np.where(finite, deviation, np.inf)


def _draw(rng: np.random.Generator, count: FloatArray, size: int) -> FloatArray:
    """Resample subjects: a row of frequency 10 is ten of them."""
    total = max(round(count.sum()), 1)
    if total > _MAX_DRAWN_SINGLY * count.size or np.any(count % 1):
        return rng.multinomial(total, count / count.sum(), size=size).astype(float)
    rows = rng.integers(total, size=(size, total), dtype=np.uint32)
    if np.any(count != 1):
        rows = np.repeat(np.arange(count.size, dtype=np.uint32), count.astype(int))[rows]
    counts = np.empty((size, count.size))
    for resample, drawn in zip(counts, rows, strict=True):
        resample[:] = np.bincount(drawn, minlength=count.size)
    return counts


def _run_batch(
    measure: Measure, count: FloatArray, size: int, nested: bool, seed: np.random.SeedSequence
) -> tuple[FloatArray, FloatArray | None]:
    rng = np.random.default_rng(seed)
    counts = _draw(rng, count, size)
    inner = [_draw(rng, row, INNER_RESAMPLES) for row in counts] if nested else []
    values, inner_values = np.split(
        measure(np.vstack([counts, *inner]) if nested else counts), [size]
    )
    if not nested:
        return values, None
    errors = np.full_like(values, np.nan)
    for row, own in enumerate(np.split(inner_values, size)):
        own = own[~np.isnan(own).any(axis=1)]
        if len(own) > 1:
            errors[row] = standard_error(own)
    return values, errors


def resample(
    measure: Measure,
    count: FloatArray,
    n_points: int,
    batch_size: int,
    options: IntervalOptions,
    *,
    vectorized: bool = False,
) -> Replicates:
    """Measure `options.n_resamples` resamples.

    The batches and their seeds depend on the data and the seed alone, never on the workers.
    """
    if int(options.n_resamples) * n_points > MAX_REPLICATE_VALUES:
        fewer = ", or ask for fewer `times` or subjects" * (n_points > options.n_resamples)
        raise ValueError(
            f"`n_resamples={options.n_resamples:,}` at {n_points:,} points is over the limit of "
            f"{MAX_REPLICATE_VALUES:,} values. Lower `n_resamples`{fewer}."
        )
    nested = options.method == "studentized"
    step = max(batch_size // (INNER_RESAMPLES + 1 if nested else 1), 1)
    sizes = [
        min(step, options.n_resamples - start) for start in range(0, options.n_resamples, step)
    ]
    tasks = [
        partial(_run_batch, measure, count, size, nested, seed)
        for size, seed in zip(sizes, options.seeds(len(sizes)), strict=True)
    ]
    batches = list(_with_progress(run_all(tasks, options.n_jobs, threads=vectorized), options))

    values = np.concatenate([batch[0] for batch in batches])
    errors = np.concatenate([batch[1] for batch in batches]) if nested else None
    fitted = ~np.isnan(values if errors is None else values + errors).any(axis=1)
    n_failed = int(np.count_nonzero(~fitted))
    failures = f"{n_failed} of {options.n_resamples} resamples failed: they could not be fitted"
    if fitted.sum() < 2:
        raise ValueError(f"{failures}. The sample is too small for a bootstrap.")
    if n_failed:
        warn(f"{failures}, and are left out. The intervals may be too narrow.", ReliabilityWarning)
    return Replicates(values[fitted], None if errors is None else errors[fitted], n_failed)


def _with_progress(batches: Iterable[Any], options: IntervalOptions) -> Iterable[Any]:
    """With "auto", a bar appears only on a terminal, and only once the work proves long."""
    auto = options.progress == "auto"
    with tqdm(
        total=options.n_resamples,
        desc="Bootstrap",
        unit="resample",
        disable=None if auto else not options.progress,
        delay=_SECONDS_BEFORE_PROGRESS * auto,
        leave=not auto,
    ) as bar:
        for batch in batches:
            bar.update(len(batch[0]))
            yield batch


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


def _one_blas_thread() -> Any:
    """A matrix product's last digits depend on its threads, and joblib gives workers fewer."""
    return _thread_pools().limit(limits=1, user_api="blas")


def _run(task: Callable[[], T]) -> T:
    with _one_blas_thread():
        return task()


def run_all(tasks: Sequence[Callable[[], T]], n_jobs: int | None, *, threads: bool) -> Iterator[T]:
    """Each task's result, in order. `threads` says that the tasks spend their time inside NumPy.

    A backend that the user has chosen with `joblib.parallel_config` comes before either default.
    """
    prefer = "threads" if threads else None
    by_default = isinstance(get_active_backend()[0], LokyBackend)
    if by_default:  # a preference would make joblib forget a configured `n_jobs`
        n_jobs = effective_n_jobs(n_jobs)
    with _one_blas_thread():  # here too, or a thread that finishes would lift the others' limit
        if by_default and n_jobs != 1:
            start = perf_counter()
            yield tasks[0]()
            tasks = tasks[1:]
            least = _SECONDS_WORTH_THREADS if threads else _SECONDS_WORTH_PROCESSES
            if (perf_counter() - start) * len(tasks) < least:
                n_jobs = 1
        try:
            parallel = Parallel(n_jobs=n_jobs, prefer=prefer, return_as="generator")
        except ValueError:  # a backend that returns its results only all at once
            parallel = Parallel(n_jobs=n_jobs)
        yield from parallel(delayed(_run)(task) for task in tasks)
