"""The memory and the cores that this process may use. In a container, they are less than the machine's."""

import ctypes
import math
import os
import sys
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path

_ROOT = Path("/")


def _cgroup_numbers(controller: str, version_2: str, *version_1: str) -> Iterator[list[int]]:
    """The numbers in these files of the process's control group and of each above it, where they set a limit."""
    try:
        lines = (_ROOT / "proc/self/cgroup").read_text().splitlines()
    except OSError:
        return
    for line in lines:
        _, controllers, group = line.split(":", 2)
        if controllers and controller not in controllers.split(","):
            continue
        mount, names = (controller, version_1) if controllers else ("", (version_2,))
        # A container may see its own group as the root, under a path that is the host's.
        for level in (Path(group.lstrip("/")), *Path(group.lstrip("/")).parents):
            with suppress(OSError, ValueError):  # no limit is "max" or -1
                folder = _ROOT / "sys/fs/cgroup" / mount / level
                numbers = [int(word) for name in names for word in (folder / name).read_text().split()]
                if min(numbers) > 0:
                    yield numbers


def _physical_memory() -> float:
    if sys.platform == "win32":
        status = (ctypes.c_uint64 * 8)(64)  # a MEMORYSTATUSEX: its own length, then the physical memory
        return status[1] if ctypes.windll.kernel32.GlobalMemoryStatusEx(status) else math.inf
    with suppress(ValueError, OSError):
        if (size := os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")) > 0:
            return size
    return math.inf


@cache
def memory_limit() -> tuple[float, str]:
    """In bytes, and whose limit that is."""
    limits = [(_physical_memory(), "this machine's"), (sys.maxsize, "the address space's")]
    of_groups = _cgroup_numbers("memory", "memory.max", "memory.limit_in_bytes")
    return min(*limits, *((size, "this container's") for (size,) in of_groups))


@cache
def core_limit() -> int:
    """Whole cores' worth of time. More threads than that would wait by spinning until all are throttled."""
    quotas = _cgroup_numbers("cpu", "cpu.max", "cpu.cfs_quota_us", "cpu.cfs_period_us")
    return min((max(1, quota // period) for quota, period in quotas), default=sys.maxsize)
