"""The cores and memory that this process may use, inside a container or a batch job too."""

import math
import os
from collections.abc import Iterator
from pathlib import Path

# A limit, what is in use, and the prefix of the totals in memory.stat: cgroup v2, and then v1.
_MEMORY_FILES = (
    ("memory.max", "memory.current", ""),
    ("memory.high", "memory.current", ""),
    ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_"),
)


def core_count() -> int:
    has_affinity = hasattr(os, "sched_getaffinity")
    counts = [len(os.sched_getaffinity(0)) if has_affinity else os.cpu_count() or 1]
    for group in _control_groups("cpu"):
        for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
            words = [word for name in names for word in _words(group / name)]
            if len(words) == 2 and all(map(str.isdecimal, words)):  # no limit is "max" or -1
                counts.append(math.ceil(int(words[0]) / int(words[1])))
    return min(counts)


def total_memory() -> int:
    import psutil

    return min([psutil.virtual_memory().total, *(limit for limit, _ in _memory_limits())])


def available_memory() -> int:
    import psutil

    rooms = (max(0, limit - used) for limit, used in _memory_limits())
    return min([psutil.virtual_memory().available, *rooms])


def _memory_limits() -> Iterator[tuple[int, int]]:
    """Each limit on this process, and how much of it is taken by more than cached files."""
    for group in _control_groups("memory"):
        for limit_file, usage_file, prefix in _MEMORY_FILES:
            limit = "".join(_words(group / limit_file))
            if limit.isdecimal():
                used = int("".join(_words(group / usage_file)) or 0)
                words = _words(group / "memory.stat")
                totals = dict(zip(words[::2], words[1::2], strict=False))
                cached = (totals.get(f"{prefix}{kind}_file", 0) for kind in ("active", "inactive"))
                yield int(limit), max(0, used - sum(map(int, cached)))


def _control_groups(controller: str) -> Iterator[Path]:
    """The folders of the groups around this process. A container sees only the outermost."""
    for line in _text(Path("/proc/self/cgroup")).splitlines():
        _, controllers, path = line.split(":", 2)
        if not controllers or controller in controllers.split(","):
            group = Path(path.lstrip("/"))
            for mount in {controllers, controllers and controller}:  # v2 has one, with no name
                yield from (Path("/sys/fs/cgroup", mount, at) for at in (group, *group.parents))


def _words(path: Path) -> list[str]:
    return _text(path).split()


def _text(path: Path) -> str:
    try:
        return path.read_text()
    except OSError:
        return ""
