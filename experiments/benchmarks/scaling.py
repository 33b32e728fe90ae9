"""How a sweep's time and memory grow with its runs: `python -m experiments.benchmarks.scaling`."""

import contextlib
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path

import psutil

from sejax.sweep import machine
from sejax.sweep.plan import WORKER_BYTES

SWEEP = "--game=tree:depth=3,actions=3 --learner=strategic_ulcb --episodes=200 --eval-every=10"
BUDGET = 100_000_000
MOST_GROWTH = 11  # in time, for ten times the runs


def measure(runs: int) -> tuple[float, int]:
    """The whole command's seconds with a cold cache, and the peak bytes of all its processes."""
    with tempfile.TemporaryDirectory() as folder:
        out = Path(folder, "results")
        command = [sys.executable, "-m", "sejax", "sweep", *SWEEP.split(), "--quiet"]
        command += [f"--instances={runs}", f"--memory={BUDGET}", f"--out={out}"]
        environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": str(Path(folder, "cache"))}
        start, peak = time.perf_counter(), 0
        with psutil.Popen(command, env=environment, stdout=subprocess.DEVNULL) as sweep:
            while sweep.poll() is None:
                with contextlib.suppress(psutil.NoSuchProcess):
                    processes = sweep, *sweep.children()
                    peak = max(peak, sum(process.memory_info().rss for process in processes))
                time.sleep(0.05)
        seconds = time.perf_counter() - start
        if sweep.returncode:
            raise subprocess.CalledProcessError(sweep.returncode, command)
        rows = (out / "runs.csv").read_bytes().count(b"\n") - 1
        if rows != runs:
            raise RuntimeError(f"The sweep stored {rows:,} of its {runs:,} runs.")
    return seconds, peak


def main(sizes: Sequence[int] = (10_000, 100_000)) -> None:
    workers = machine.core_count()
    allowed = BUDGET + workers * WORKER_BYTES
    print(f"`sejax sweep {SWEEP} --memory={BUDGET // 10**6}MB` on {workers} cores.")
    print(
        f"Ten times the runs may take {MOST_GROWTH} times the time. The budget and "
        f"{WORKER_BYTES // 10**6} MB for each worker allow {allowed // 10**6:,} MB.\n"
    )
    print("| runs | seconds | time against the first row | peak memory of all processes |")
    print("| ---: | ---: | ---: | ---: |")
    first = None
    for runs in sizes:
        seconds, peak = measure(runs)
        first = first or seconds
        print(f"| {runs:,} | {seconds:.1f} | {seconds / first:.2f} | {peak / 1e6:,.0f} MB |")


if __name__ == "__main__":
    main()
