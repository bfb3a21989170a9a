"""Threads, BLAS limits and progress bars."""

from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager
from functools import cache
from typing import Any, TypeVar

from joblib import effective_n_jobs
from threadpoolctl import ThreadpoolController

from skcarra._optional import require
from skcarra._typing import Mapper

T = TypeVar("T")


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()  # Finding the loaded libraries takes milliseconds.


def one_blas_thread() -> AbstractContextManager[Any]:
    """Keep BLAS to one thread, where the caller brings its own parallelism."""
    limit: AbstractContextManager[Any] = _controller().limit(limits=1, user_api="blas")
    return limit


@contextmanager
def thread_map(n_jobs: int | None) -> Iterator[Mapper]:
    """Provide a map that runs in ``n_jobs`` threads without oversubscribing."""
    if n_jobs is None or n_jobs == 1:
        yield map
        return
    with one_blas_thread(), ThreadPoolExecutor(effective_n_jobs(n_jobs)) as pool:
        yield pool.map


def with_progress(items: Iterable[T], total: int, unit: str, show: bool) -> Iterable[T]:
    """Draw a progress bar over an iteration, on request."""
    if not show:
        return items
    bar: Iterable[T] = require("tqdm.auto", "progress").tqdm(items, total=total, unit=unit)
    return bar
