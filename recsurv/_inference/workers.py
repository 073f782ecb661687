"""Running a bootstrap's batches, on several cores where that saves time."""

from collections.abc import Callable, Iterator, Sequence
from functools import cache
from time import perf_counter
from typing import Any, TypeVar

from joblib import Parallel, delayed, effective_n_jobs
from joblib.parallel import LokyBackend, get_active_backend
from threadpoolctl import ThreadpoolController

T = TypeVar("T")

#: A new process spends a second or two on imports, so shorter work is done sooner without it.
_SECONDS_WORTH_PROCESSES = 3.5
_SECONDS_WORTH_THREADS = 0.3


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
