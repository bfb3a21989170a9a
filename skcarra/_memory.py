"""Refuse work that would not fit in memory, before any is allocated."""

import os
import sys
from contextlib import suppress
from pathlib import Path

from skcarra.exceptions import SkcarraError

_ALWAYS_FITS = 2**27  # Bytes. Asking the system takes longer than a small fit.
_CONTAINER_LIMITS = "/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"


def require_memory(n_values: int, what: str, remedy: str) -> None:
    """Raise unless this process could hold so many more 8-byte values."""
    if (needed := 8 * int(n_values)) > _ALWAYS_FITS and needed > (limit := memory_limit()):
        raise SkcarraError(
            f"{what} would need {needed / 2**30:,.1f} GiB of memory, and the limit for this "
            f"process is {limit / 2**30:,.1f} GiB. {remedy}"
        )


def memory_limit() -> float:
    """Give the least of the machine's, the container's and the process's limits, in bytes."""
    limits = [float("inf")]
    if sys.platform != "win32":
        import resource

        page = os.sysconf("SC_PAGE_SIZE")
        mapped = 0
        limits.append(page * os.sysconf("SC_PHYS_PAGES"))
        with suppress(OSError):
            mapped = page * int(Path("/proc/self/statm").read_text().split()[0])
        if (allowed := resource.getrlimit(resource.RLIMIT_AS)[0]) != resource.RLIM_INFINITY:
            limits.append(allowed - mapped)
    for path in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):
            limits.append(int(Path(path).read_text()))
    return min(limits)
