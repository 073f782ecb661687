"""Running tasks on several cores where that saves time, with a progress bar."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from functools import cache
from time import perf_counter
from typing import Any, TypeVar

import numpy as np
from joblib import Parallel, delayed, effective_n_jobs
from joblib.parallel import LokyBackend, get_active_backend
from threadpoolctl import ThreadpoolController
from tqdm import tqdm

_SECONDS_BEFORE_PROGRESS = 2.0

T = TypeVar("T")

#: A new process spends a second or two on imports, so shorter work is done sooner without it.
_SECONDS_WORTH_PROCESSES = 3.0
_SECONDS_WORTH_THREADS = 0.3
_SECONDS_PER_GROUP = (
    1.0  # of tasks that are sent together; longer ones would stall the progress bar
)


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
