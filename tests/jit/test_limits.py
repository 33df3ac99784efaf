"""A container's limits, and those of systems without sysconf, on made-up machines."""

import ctypes
import os
import sys
from types import SimpleNamespace

import numba
import pytest

import mpcqp
from mpcqp._jit import limits
from mpcqp._solver.threads import numba_threads

GIB = 2**30
CONTAINERS = {
    "version 2": ("0::/", {"memory.max": GIB // 4, "cpu.max": "150000 100000"}),
    "version 2, limited further up": (
        "0::/pods/ours",
        {
            "pods/memory.max": GIB // 4,
            "pods/cpu.max": "50000 100000",
            "pods/ours/memory.max": "max",
            "pods/ours/cpu.max": "800000 100000",
        },
    ),
    "version 1, with the host's path": (
        "4:memory:/docker/ours\n3:cpuset:/\n2:cpu,cpuacct:/docker/ours\n0::/",
        {"memory/memory.limit_in_bytes": GIB // 4, "cpu/cpu.cfs_quota_us": 100000, "cpu/cpu.cfs_period_us": 100000},
    ),
}


@pytest.fixture
def machine(tmp_path, monkeypatch):
    def make(groups, files):
        for name, text in {"proc/self/cgroup": groups, **{f"sys/fs/cgroup/{k}": v for k, v in files.items()}}.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{text}\n")

    monkeypatch.setattr(limits, "_ROOT", tmp_path)
    monkeypatch.setattr(numba_threads, "most", lambda: 8)
    monkeypatch.setattr(numba, "get_num_threads", lambda: 8)
    for found in (limits.memory_limit, limits.core_limit):
        found.cache_clear()
    yield make
    for found in (limits.memory_limit, limits.core_limit):
        found.cache_clear()


@pytest.mark.parametrize("kind", CONTAINERS)
def test_a_container_limits_memory_and_threads(kind, machine):
    machine(*CONTAINERS[kind])
    with pytest.raises(ValueError, match=r"the limit is this container's 0\.25 GiB"):
        mpcqp.Problem(1, 1, horizon=10**6)
    assert "on 1 thread" in repr(mpcqp.Solver(mpcqp.Problem(1, 1, horizon=10**5)))


def test_groups_without_limits(machine):
    unlimited = {"memory/memory.limit_in_bytes": 2**63 - 4096, "cpu/cpu.cfs_quota_us": -1, "cpu/cpu.cfs_period_us": 9}
    machine("4:memory:/\n2:cpu:/\n0::/", unlimited | {"memory.max": "max", "cpu.max": "max 100000"})
    assert numba_threads.available() == 8
    with pytest.raises(ValueError, match="the limit is this machine's"):
        mpcqp.Problem(1, 1, horizon=10**12)


@pytest.mark.parametrize(("answers", "words"), [(True, r"this machine's 3\.00 GiB"), (False, "the address space's")])
def test_windows_is_asked_for_its_memory(answers, words, machine, monkeypatch):
    def global_memory_status(status):
        assert status[0] == ctypes.sizeof(status) == 64
        status[1] = 3 * GIB
        return answers

    windll = SimpleNamespace(kernel32=SimpleNamespace(GlobalMemoryStatusEx=global_memory_status))
    with monkeypatch.context() as windows, pytest.raises(ValueError, match=words):
        windows.setattr(sys, "platform", "win32")
        windows.setattr(ctypes, "windll", windll, raising=False)
        windows.delattr(os, "sysconf", raising=False)
        mpcqp.Problem(1, 1, horizon=10**18)
