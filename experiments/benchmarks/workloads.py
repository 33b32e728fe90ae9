"""The paper-sized sweeps, as whole commands, beside the C yardstick on one core."""

import json
import platform
import subprocess
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np

from experiments.benchmarks.measure import cold_sweep, print_table, release
from sejax._support import machine

ROUNDS = 3
SAMPLE = 8  # the yardstick plays one run in so many, as its time is in proportion to its runs


class Workload(NamedTuple):
    family: str
    settings: dict[str, int]
    learner: str
    runs: int
    episodes: int
    eval_every: int

    @property
    def game(self) -> str:
        return f"{self.family}:" + ",".join(f"{k}={v}" for k, v in self.settings.items())


WORKLOADS = [
    Workload("decoy", {"decoys": 50, "size": 20}, "strategic_ulcb", 2048, 20_000, 100),
    Workload("decoy", {"decoys": 50, "size": 20}, "optimistic_nash_q", 1024, 20_000, 100),
    Workload("tree", {"depth": 6, "actions": 6}, "optimistic_ulcb", 512, 50_000, 200),
    Workload("tree", {"depth": 6, "actions": 6}, "strategic_nash_q", 512, 50_000, 200),
]


def yardstick_seconds(work: Workload) -> float:
    with tempfile.TemporaryDirectory() as folder:
        source, program = Path(__file__).parents[1] / "yardstick.c", Path(folder, "yardstick")
        subprocess.run(["cc", "-O3", "-march=native", "-o", program, source, "-lm"], check=True)
        arguments = work.family, *work.settings.values(), *work[2:]
        return json.loads(subprocess.check_output([program, *map(str, arguments)]))["seconds"]


def rows() -> Iterator[Sequence[str]]:
    yield (
        "game",
        "learner",
        "runs",
        "sweep",
        "memory",
        "of the yardstick's time",
        "of the release's",
    )
    for work in WORKLOADS:
        flags = f"--game={work.game} --learner={work.learner} --episodes={work.episodes}"
        flags += f" --eval-every={work.eval_every} --instances={work.runs}"
        rounds = []
        for _ in range(ROUNDS):
            baseline = SAMPLE * yardstick_seconds(work._replace(runs=work.runs // SAMPLE))
            seconds, peak = cold_sweep(flags, work.runs)
            others = [cold_sweep(flags, work.runs, checkout).seconds for checkout in release()]
            rounds.append([seconds, peak, *(seconds / other for other in (baseline, *others))])
        seconds, peak, *ratios = np.median(rounds, axis=0)
        names = f"`{work.game}`", f"`{work.learner}`", f"{work.runs:,}"
        yield *names, f"{seconds:.1f} s", f"{peak / 1e9:.1f} GB", *(f"{r:.2f}" for r in ratios)


if __name__ == "__main__":
    print(
        f"Python {platform.python_version()}, JAX {jax.__version__}, {machine.core_count()} cores\n"
    )
    print_table(rows())
