"""The limit on memory is the one that this process really has."""

import sys

import pytest

from skcarra import _memory

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="needs resource limits")
MIB = 2**20
V1 = "/sys/fs/cgroup/memory"
V2 = "/sys/fs/cgroup"


def system(monkeypatch, files):
    monkeypatch.setattr(_memory, "_text", lambda path: files.get(str(path), ""))


@pytest.mark.parametrize(("kind", "left"), [("RLIMIT_AS", 300), ("RLIMIT_DATA", 400)])
def test_a_ulimit_less_what_is_in_use(monkeypatch, kind, left):
    import resource

    def getrlimit(which):
        return (500 * MIB if which == getattr(resource, kind) else resource.RLIM_INFINITY), -1

    monkeypatch.setattr(resource, "getrlimit", getrlimit)
    system(monkeypatch, {"/proc/self/status": "VmSize:\t 204800 kB\nVmData:\t 102400 kB\n"})
    assert _memory.memory_limit() == left * MIB


@pytest.mark.parametrize(
    ("cgroup", "path"),
    [
        ("0::/a/b", f"{V2}/a/b/memory.max"),
        ("0::/a/b", f"{V2}/a/memory.max"),
        ("0::/a/b", f"{V2}/memory.max"),
        ("", f"{V2}/memory.max"),
        ("5:cpu:/c\n4:memory:/a/b\n0::/", f"{V1}/a/memory.limit_in_bytes"),
        ("4:memory:/box/job", f"{V1}/memory.limit_in_bytes"),
    ],
)
def test_a_limit_on_any_ancestor_binds(monkeypatch, cgroup, path):
    files = {
        "/proc/self/cgroup": cgroup,
        f"{V2}/a/b/memory.max": "max\n",
        f"{V2}/a/memory.max": f"{200 * MIB}\n",
        f"{V2}/sibling/memory.max": f"{MIB}\n",
    }
    system(monkeypatch, files | {path: f"{100 * MIB}\n"})
    assert _memory.memory_limit() == 100 * MIB
