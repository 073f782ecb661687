"""Drawing resamples as vectors of counts, in batches, on several cores where that saves time."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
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
from recsurv._inference.samplers import RaoWuSampler, Sampler
from recsurv._utils.typing import BoolArray, FloatArray
from recsurv._utils.warnings import ReliabilityWarning, warn

#: Resamples of each resample, for the standard errors of the studentized method. More would
#: steady those, but the time grows in proportion.
INNER_RESAMPLES = 30
MAX_REPLICATE_VALUES = 100_000_000
_SECONDS_BEFORE_PROGRESS = 2.0

#: From counts (resamples by rows) to values (resamples by points), with NaN for a failure.
Measure = Callable[[FloatArray], FloatArray]

T = TypeVar("T")

#: A new process spends a second or two on imports, so shorter work is done sooner without it.
_SECONDS_WORTH_PROCESSES = 3.0
_SECONDS_WORTH_THREADS = 0.3
_SECONDS_PER_GROUP = (
    1.0  # of tasks that are sent together; longer ones would stall the progress bar
)


@dataclass(frozen=True)
class Replicates:
    """The resamples that could be fitted, one per row."""

    values: FloatArray
    std_errors: FloatArray | None  #: each resample's own, for the studentized method
    n_failed: int
    # For a survey's replicate weights, the variance is the sum of scales * (values - center)^2.
    scales: FloatArray | None = None
    center: FloatArray | None = None

    def columns(self, which: slice) -> "Replicates":
        errors, center = (
            None if own is None else own[..., which] for own in (self.std_errors, self.center)
        )
        return Replicates(self.values[:, which], errors, self.n_failed, self.scales, center)


def standard_error(values: FloatArray) -> FloatArray:
    """The standard deviation of each column; infinite if any value is."""
    finite = np.isfinite(values).all(axis=0)
    with np.errstate(invalid="ignore"):
        return np.where(finite, np.std(values - values[0], axis=0, ddof=1), np.inf)


def _run_batch(
    measure: Measure, sampler: Sampler, size: int, nested: bool, seed: np.random.SeedSequence
) -> tuple[FloatArray, FloatArray | None]:
    rng = np.random.default_rng(seed)
    units = sampler.draw(rng, sampler.units, size)
    if nested:
        units = np.vstack([units, *(sampler.draw(rng, row, INNER_RESAMPLES) for row in units)])
    values, inner_values = np.split(measure(sampler.counts(units)), [size])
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
    sampler: Sampler,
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
    if nested and isinstance(sampler, RaoWuSampler) and not sampler.can_nest:
        raise ValueError(
            "`method='studentized'` resamples each resample, which takes three or more clusters in "
            "every stratum. Use another method."
        )
    step = max(batch_size // (INNER_RESAMPLES + 1 if nested else 1), 1)
    sizes = [
        min(step, options.n_resamples - start) for start in range(0, options.n_resamples, step)
    ]
    tasks = [
        partial(_run_batch, measure, sampler, size, nested, seed)
        for size, seed in zip(sizes, options.seeds(len(sizes)), strict=True)
    ]
    results = run_all(tasks, options.n_jobs, threads=vectorized)
    batches = list(with_progress(results, sizes, options.progress, "Bootstrap", "resample"))

    values = np.concatenate([batch[0] for batch in batches])
    errors = np.concatenate([batch[1] for batch in batches]) if nested else None
    fitted = _fitted(values if errors is None else values + errors)
    errors = None if errors is None else errors[fitted]
    return Replicates(values[fitted], errors, int(np.count_nonzero(~fitted)))


def replicate(
    measure: Measure,
    counts: FloatArray,
    scales: FloatArray,
    center: FloatArray,
    options: IntervalOptions,
) -> Replicates:
    """Measure each row of `counts`, which are a survey's own replicates."""
    tasks = [partial(measure, row[np.newaxis]) for row in counts]
    results = run_all(tasks, options.n_jobs, threads=False)
    sizes = [1] * len(tasks)
    values = np.vstack(list(with_progress(results, sizes, options.progress, "Replicates", "fit")))
    fitted = _fitted(values)
    scales = scales[fitted] * scales.sum() / scales[fitted].sum()
    return Replicates(values[fitted], None, int(np.count_nonzero(~fitted)), scales, center)


def _fitted(values: FloatArray) -> BoolArray:
    fitted = np.asarray(~np.isnan(values).any(axis=1))
    n_failed = np.count_nonzero(~fitted)
    failures = f"{n_failed} of {len(values)} resamples failed: they could not be fitted"
    if fitted.sum() < 2:
        raise ValueError(f"{failures}. The sample is too small for a bootstrap.")
    if n_failed:
        warn(f"{failures}, and are left out. The intervals may be too narrow.", ReliabilityWarning)
    return fitted


def with_progress(
    results: Iterable[T], sizes: Sequence[int], progress: bool | str, title: str, unit: str
) -> Iterator[T]:
    """With "auto", a bar appears only on a terminal, and only once the work proves long."""
    auto = progress == "auto"
    with tqdm(
        total=sum(sizes),
        desc=title,
        unit=unit,
        disable=None if auto else not progress,
        delay=_SECONDS_BEFORE_PROGRESS * auto,
        leave=not auto,
    ) as bar:
        for result, size in zip(results, sizes, strict=True):
            bar.update(size)
            yield result


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


def _one_blas_thread() -> Any:
    """A matrix product's last digits depend on its threads, and joblib gives workers fewer."""
    return _thread_pools().limit(limits=1, user_api="blas")


def _run(tasks: Sequence[Callable[[], T]]) -> list[T]:
    with _one_blas_thread():
        return [task() for task in tasks]


def run_all(tasks: Sequence[Callable[[], T]], n_jobs: int | None, *, threads: bool) -> Iterator[T]:
    """Each task's result, in order. `threads` says that the tasks spend their time inside NumPy.

    Long work goes to processes even so, since threads wait for each other between NumPy's calls.
    A backend that the user has chosen with `joblib.parallel_config` comes before either default.
    """
    left, seconds = deque(tasks), np.inf
    by_default = isinstance(get_active_backend()[0], LokyBackend)
    if by_default:  # a preference would make joblib forget a configured `n_jobs`
        n_jobs = effective_n_jobs(n_jobs)
    with _one_blas_thread():  # here too, or a thread that finishes would lift the others' limit
        if by_default and n_jobs != 1:
            start = perf_counter()
            first = left.popleft()()
            seconds = perf_counter() - start
            yield first
            if seconds * len(left) >= _SECONDS_WORTH_PROCESSES:
                threads = False
                yield from _while_processes_start(left, n_jobs)
            elif not threads or seconds * len(left) < _SECONDS_WORTH_THREADS:
                n_jobs = 1

        # A process is sent the model anew with each group of tasks. The groups shrink towards the
        # end, so that the workers finish together.
        groups, most = [], 1 if threads or n_jobs == 1 else _SECONDS_PER_GROUP / seconds
        while left:
            size = max(int(min(most, len(left) / (2 * effective_n_jobs(n_jobs)))), 1)
            groups.append([left.popleft() for _ in range(size)])
        options = {"n_jobs": n_jobs, "batch_size": 1 if by_default else "auto"}
        try:
            parallel = Parallel(
                **options, prefer="threads" if threads else None, return_as="generator"
            )
        except ValueError:  # a backend that returns its results only all at once
            parallel = Parallel(**options)
        for results in parallel(map(delayed(_run), groups)):
            yield from results


def _while_processes_start(left: deque[Callable[[], T]], n_jobs: int | None) -> Iterator[T]:
    """Work through the tasks until new workers have imported the package, which takes seconds."""
    nothing = [delayed(_run)([])] * effective_n_jobs(n_jobs)
    with ThreadPoolExecutor(1) as helper:
        started = helper.submit(Parallel(n_jobs), nothing)
        wait([started], timeout=0.05)  # those of an earlier call answer at once
        while left and not started.done():
            yield left.popleft()()
