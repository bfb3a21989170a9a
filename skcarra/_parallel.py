"""Threads, joblib's workers, limits on BLAS, and progress bars."""

import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass
from functools import cache
from itertools import islice
from typing import Any, TypeVar

from joblib import Parallel, cpu_count, delayed, effective_n_jobs
from joblib.parallel import get_active_backend
from sklearn import config_context, get_config
from threadpoolctl import ThreadpoolController

from skcarra._compat import require

T = TypeVar("T")

IN_TURN = 0  # For job_map: no workers, and no limit on the threads that a task may use.
ROWS_FOR_THREADS = 2**16  # With fewer, starting threads costs more than they save.
_TALL_COLUMNS = 300


@cache
def _libraries(kind: str) -> ThreadpoolController:
    return ThreadpoolController().select(user_api=kind)  # Finding them takes milliseconds.


class _SharedLimit:
    """A limit on BLAS, which is global: the first caller in sets it, the last out lifts it.

    They may be different threads. Recent threadpoolctl ignores every thread but the one that
    set a limit, until that one leaves a ``with`` block. So no block stays open between them.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._holders = 0
        self._limiter: AbstractContextManager[Any] = nullcontext()

    def __enter__(self) -> None:
        with self._lock:
            if not self._holders:
                self._limiter = _libraries("blas").limit(limits=1)
                with _libraries("blas").limit(limits=None):
                    pass  # Leaving hands back control, and keeps the limit.
            self._holders += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._holders -= 1
            if not self._holders:
                with self._limiter:
                    pass  # Leaving lifts the limit.


ONE_BLAS_THREAD = _SharedLimit()


def count_cores(n_jobs: int) -> int:
    """Count back from this machine's cores for a negative ``n_jobs``, whatever joblib's backend."""
    return int(n_jobs if n_jobs > 0 else max(cpu_count() + 1 + n_jobs, 1))


@contextmanager
def within_cores(n_jobs: int | None) -> Iterator[None]:
    """Where ``n_jobs`` asks for one core, hold BLAS and OpenMP to it as well."""
    if n_jobs and count_cores(n_jobs) == 1:
        with ONE_BLAS_THREAD, _libraries("openmp").limit(limits=1):
            yield
    else:
        yield


@dataclass(frozen=True)
class ThreadMap:
    """A map that shares tasks among threads, without oversubscribing.

    None takes over the threads that BLAS would use, and so obeys the same limits. On
    cache-sized matrices they do far more this way than inside BLAS.
    """

    n_jobs: int | None = None

    def __call__(self, function: Callable[[Any], Any], tasks: Iterable[Any]) -> Iterable[Any]:
        tasks = list(tasks)
        count = 1
        if len(tasks) > 1:
            count = _blas_threads() if self.n_jobs is None else count_cores(self.n_jobs)
        if count == 1 or (self.n_jobs is None and 2 * len(tasks) <= count):
            with within_cores(self.n_jobs):
                return list(map(function, tasks))
        with ONE_BLAS_THREAD, ThreadPoolExecutor(min(count, len(tasks))) as pool:
            return list(pool.map(function, tasks))


@contextmanager
def threads_for(n_jobs: int | None, shape: tuple[int, ...]) -> Iterator[ThreadMap]:
    """Give the threads for some passes over a matrix.

    If it is tall, BLAS is held to one thread between the passes too. Its idle threads spin
    for a while after any call, and would take cores from the next pass.
    """
    if shape[0] < ROWS_FOR_THREADS or shape[1] > _TALL_COLUMNS:
        yield ThreadMap(n_jobs)
        return
    mapper = ThreadMap(n_jobs or _blas_threads())
    with ONE_BLAS_THREAD:
        yield mapper


def _blas_threads() -> int:
    return int(min((lib["num_threads"] or 1 for lib in _libraries("blas").info()), default=1))


def job_map(
    function: Callable[..., T], tasks: Iterable[tuple[Any, ...]], n_jobs: int | None
) -> Iterator[T]:
    """Call a function on each tuple of arguments, in order, on joblib's current backend.

    scikit-learn's own Parallel resets the warning filters, which is unsafe in threads.
    """
    if n_jobs in (IN_TURN, 1):
        for task in tasks:
            with within_cores(n_jobs):
                found = function(*task)
            yield found
        return
    config = get_config()
    calls = (delayed(_configured)(config, function, task) for task in tasks)
    if getattr(get_active_backend()[0], "supports_return_generator", False):
        yield from Parallel(n_jobs, return_as="generator")(calls)
        return
    with Parallel(n_jobs) as parallel:  # A few at a time, so that results arrive as they go.
        while some := list(islice(calls, 2 * effective_n_jobs(n_jobs))):
            yield from parallel(some)


def _configured(config: dict[str, Any], function: Callable[..., T], task: tuple[Any, ...]) -> T:
    with config_context(**config):
        return function(*task)


def with_progress(items: Iterable[T], total: int, noun: str, show: bool) -> Iterable[T]:
    """Draw a progress bar over an iteration, on request."""
    return require("tqdm.auto", "progress").tqdm(items, total=total, unit=noun) if show else items
