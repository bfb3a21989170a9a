"""Refuse work that would not fit in memory, before any is allocated."""

import math
import os
import re
import sys
from collections.abc import Iterator
from pathlib import Path

from skcarra.exceptions import SkcarraError

_ALWAYS_FITS = 2**27  # Bytes. Asking the system takes longer than a small fit.
# By the controllers that /proc/self/cgroup lists: the hierarchy, and the file that holds a limit.
_CGROUPS = {
    "": ("/sys/fs/cgroup", "memory.max"),
    "memory": ("/sys/fs/cgroup/memory", "memory.limit_in_bytes"),
}


def require_memory(n_values: int, what: str, remedy: str) -> None:
    """Raise unless this process could hold so many more 8-byte values."""
    needed = 8 * int(n_values)
    if needed <= _ALWAYS_FITS:
        return
    limit = memory_limit()
    if needed > limit:
        raise SkcarraError(
            f"{what} would need {needed / 2**30:,.1f} GiB of memory, and the limit for this "
            f"process is {limit / 2**30:,.1f} GiB. {remedy}"
        )


def memory_limit() -> float:
    return min([math.inf, *_process_limits(), *_cgroup_limits()])


def _process_limits() -> Iterator[int]:
    """Give the machine's memory, and what is left under ``ulimit -v`` and ``ulimit -d``."""
    if sys.platform != "win32":
        import resource

        yield os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
        status = _text("/proc/self/status")
        for kind, field in ((resource.RLIMIT_AS, "VmSize"), (resource.RLIMIT_DATA, "VmData")):
            allowed = resource.getrlimit(kind)[0]
            if allowed != resource.RLIM_INFINITY:
                used = 1024 * sum(map(int, re.findall(rf"{field}:\s+(\d+)", status)))
                yield max(allowed - used, 0)


def _cgroup_limits() -> Iterator[int]:
    """Give the limits of this process's cgroup and of its ancestors, each of which binds it."""
    own = dict(re.findall(r"(?m)^\d+:([^:]*):/(.*)$", _text("/proc/self/cgroup")))
    for controllers, (mount, name) in _CGROUPS.items():
        group = Path(own.get(controllers, ""))
        limits = (_text(mount / folder / name).strip() for folder in (group, *group.parents))
        yield from map(int, filter(str.isdigit, limits))  # With no limit, it is "max".


def _text(path: str | Path) -> str:
    """Read one of the system's files, or nothing if this system lacks it."""
    try:
        return Path(path).read_text()
    except (OSError, ValueError):
        return ""
