"""Threads, BLAS limits and progress bars."""

import threading
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, ExitStack
from dataclasses import dataclass
from functools import cache
from typing import Any, TypeVar

from joblib import Parallel, delayed, effective_n_jobs
from joblib.parallel import get_active_backend
from sklearn import config_context, get_config
from threadpoolctl import ThreadpoolController

from skcarra._optional import require

T = TypeVar("T")


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()  # Finding the loaded libraries takes milliseconds.


class _SharedLimit:
    """A limit on BLAS, which is global: the first caller in sets it, the last out lifts it."""

    def __init__(self) -> None:
        self._lock, self._holders, self._limit = threading.Lock(), 0, ExitStack()

    def __enter__(self) -> None:
        with self._lock:
            if not self._holders:
                self._limit.enter_context(_controller().limit(limits=1, user_api="blas"))
            self._holders += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._holders -= 1
            if not self._holders:
                self._limit.close()


_LIMIT = _SharedLimit()


def one_blas_thread() -> AbstractContextManager[None]:
    """Keep BLAS to one thread, where the caller brings its own parallelism."""
    return _LIMIT


@dataclass(frozen=True)
class ThreadMap:
    """A map that shares tasks among threads, without oversubscribing.

    None takes over the threads that BLAS would use, and so obeys the same limits. On
    cache-sized matrices they do far more this way than inside BLAS.
    """

    n_jobs: int | None = None

    def __call__(self, function: Callable[[Any], Any], tasks: Iterable[Any]) -> Iterable[Any]:
        tasks = list(tasks)
        if len(tasks) < 2:
            return map(function, tasks)
        count = _blas_threads() if self.n_jobs is None else effective_n_jobs(self.n_jobs)
        if count == 1 or (self.n_jobs is None and len(tasks) < count):
            return map(function, tasks)
        with one_blas_thread(), ThreadPoolExecutor(count) as pool:
            return list(pool.map(function, tasks))


def _blas_threads() -> int:
    libraries = _controller().select(user_api="blas").info()
    return int(min((library["num_threads"] or 1 for library in libraries), default=1))


def job_map(
    function: Callable[..., T], tasks: Iterable[tuple[Any, ...]], n_jobs: int | None
) -> Iterable[T]:
    """Call a function on each tuple of arguments, in order, on joblib's current backend.

    scikit-learn's own Parallel resets the warning filters, which is unsafe in threads.
    """
    if n_jobs == 1:
        return (function(*task) for task in tasks)
    streams = getattr(get_active_backend()[0], "supports_return_generator", False)
    parallel = Parallel(n_jobs, return_as="generator" if streams else "list")
    config = get_config()
    found: Iterable[T] = parallel(delayed(_configured)(config, function, task) for task in tasks)
    return found


def _configured(config: dict[str, Any], function: Callable[..., T], task: tuple[Any, ...]) -> T:
    with config_context(**config):
        return function(*task)


def with_progress(items: Iterable[T], total: int, unit: str, show: bool) -> Iterable[T]:
    """Draw a progress bar over an iteration, on request."""
    if not show:
        return items
    bar: Iterable[T] = require("tqdm.auto", "progress").tqdm(items, total=total, unit=unit)
    return bar
