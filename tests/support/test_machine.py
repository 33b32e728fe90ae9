"""A batch job's limits, as Linux shows them under both versions of control groups."""

import os
from pathlib import Path
from types import SimpleNamespace

import psutil
import pytest

from sejax._support import machine

MB = 10**6
V1 = "5:memory:/slurm/job/step\n3:cpu,cpuacct:/slurm/job/step\n0::/\n"
V1_FILES = {
    "memory/slurm/job/step/memory.limit_in_bytes": 2**63 - 4096,
    "memory/slurm/job/memory.limit_in_bytes": 1000 * MB,
    "memory/slurm/job/memory.usage_in_bytes": 500 * MB,
    "memory/slurm/job/memory.stat": f"inactive_file 0\ntotal_inactive_file {200 * MB}",
    "cpu,cpuacct/slurm/job/step/cpu.cfs_quota_us": -1,
    "cpu,cpuacct/slurm/job/step/cpu.cfs_period_us": 100_000,
    "cpu,cpuacct/slurm/job/cpu.cfs_quota_us": 150_000,
    "cpu,cpuacct/slurm/job/cpu.cfs_period_us": 100_000,
}
V2_FILES = {
    "job/step/memory.max": "max",
    "job/memory.max": 1000 * MB,
    "job/memory.current": 500 * MB,
    "job/memory.stat": f"anon 1\nactive_file {50 * MB}\ninactive_file {150 * MB}",
    "job/step/cpu.max": "max 100000",
    "job/cpu.max": "200000 100000",
}
IN_A_CONTAINER = {name.replace("slurm/job/", ""): text for name, text in V1_FILES.items()}


@pytest.mark.parametrize(
    ("groups", "files", "expected"),
    [
        (V1, V1_FILES, (2, 1000 * MB, 700 * MB)),
        (V1, IN_A_CONTAINER, (2, 1000 * MB, 700 * MB)),
        ("0::/job/step\n", V2_FILES, (2, 1000 * MB, 700 * MB)),
        ("0::/another\n", V2_FILES, (64, 9000 * MB, 8000 * MB)),
    ],
)
def test_limits_of_a_job(groups, files, expected, monkeypatch):
    texts = {f"/sys/fs/cgroup/{name}": f"{text}\n" for name, text in files.items()}
    texts["/proc/self/cgroup"] = groups

    def read_text(path):
        if str(path) not in texts:
            raise FileNotFoundError(path)
        return texts[str(path)]

    with monkeypatch.context() as patch:
        patch.setattr(Path, "read_text", read_text)
        patch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
        whole = SimpleNamespace(total=9000 * MB, available=8000 * MB)
        patch.setattr(psutil, "virtual_memory", lambda: whole)
        found = machine.core_count(), machine.total_memory(), machine.available_memory()
    assert found == expected
