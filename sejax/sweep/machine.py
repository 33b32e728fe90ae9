"""The cores and memory that this process may use, inside a container or a batch job too."""

import math
import os
from pathlib import Path

import psutil


def usable_cores() -> list[int]:
    if hasattr(os, "sched_getaffinity"):
        return sorted(os.sched_getaffinity(0))
    return list(range(os.cpu_count() or 1))


def core_count() -> int:
    quotas = [math.ceil(quota / period) for quota, period in _cgroup_limits("cpu.max")]
    return min([len(usable_cores()), *quotas])


def available_memory() -> int:
    limits = [limit for (limit,) in _cgroup_limits("memory.max")]
    return min([psutil.virtual_memory().available, *limits])


def _cgroup_limits(name: str) -> list[list[int]]:
    """The numbers in the file `name` of each control group around this process that sets it."""
    try:
        group = Path(Path("/proc/self/cgroup").read_text().splitlines()[-1].split(":/", 1)[1])
    except (OSError, IndexError):
        return []
    limits = []
    for folder in (group, *group.parents):
        try:
            words = Path("/sys/fs/cgroup", folder, name).read_text().split()
            limits.append([int(word) for word in words])
        except (OSError, ValueError):  # no such file, or "max"
            continue
    return limits
