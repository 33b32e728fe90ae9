"""The paper-sized sweeps, as whole commands, beside the C yardstick on one core."""

import json
import platform
import subprocess
import tempfile
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import jax

import sejax
from experiments.benchmarks.measure import cold_sweep, print_table
from sejax import machine
from sejax.learners import LEARNERS

OWN_BATCH = 128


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


def own_vmap_seconds(work: Workload) -> float:
    """All the runs through a user's `jit(vmap(train))`: no flags, no pinning, whole results."""

    def run(key: jax.Array) -> sejax.Run:
        game = sejax.games.FAMILIES[work.family](key, **work.settings)
        learner = LEARNERS[work.learner]()
        return sejax.train(learner, game, key, episodes=work.episodes, eval_every=work.eval_every)

    start, batched = time.perf_counter(), jax.jit(jax.vmap(run))
    for keys in jax.random.split(jax.random.key(0), (work.runs // OWN_BATCH, OWN_BATCH)):
        jax.block_until_ready(batched(keys))
    return time.perf_counter() - start


def rows() -> Iterator[Sequence[str]]:
    yield "game", "learner", "runs", "yardstick", "sweep", "ratio", "memory", "own vmap"
    for work in WORKLOADS:
        flags = f"--game={work.game} --learner={work.learner} --episodes={work.episodes}"
        baseline = yardstick_seconds(work)
        seconds, peak = cold_sweep(f"{flags} --eval-every={work.eval_every}", work.runs)
        yield (
            *(f"`{work.game}`", f"`{work.learner}`", f"{work.runs:,}", f"{baseline:.1f} s"),
            *(f"{seconds:.1f} s", f"{seconds / baseline:.2f}", f"{peak / 1e9:.1f} GB"),
            f"{own_vmap_seconds(work):.1f} s",
        )


if __name__ == "__main__":
    print(
        f"Python {platform.python_version()}, JAX {jax.__version__}, {machine.core_count()} cores\n"
    )
    print_table(rows())
