"""First calls, which are nearly all compilation: in a new process, and as a tiny sweep.

Another checkout, which SEJAX_RELEASE names, is timed in turn with this one.
"""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from experiments.benchmarks.measure import ROOT, print_table, release

SWEEP = "sweep --game stochastic --instances 4 --episodes 1000 --quiet"
TRAIN = "sejax.train(sejax.StrategicULCB(), game, key, episodes=1000)"
CALLS = {
    "`train` on a small tree": ("sejax.games.tree(key, depth=3, actions=3)", TRAIN),
    "`train` on soccer": ("sejax.games.soccer()", TRAIN),
    "`solve` of soccer": ("sejax.games.soccer()", "sejax.solve(game)"),
}
PROGRAM = """
import time, jax, sejax
key = jax.random.key(0)
game = jax.block_until_ready({game})
start = time.perf_counter()
jax.block_until_ready({call})
print(time.perf_counter() - start)
"""
ROUNDS = 3


def seconds(checkout: Path) -> list[float]:
    """The time of each call with an empty compilation cache, and then of the sweep, twice."""
    with tempfile.TemporaryDirectory() as folder:

        def python(*arguments: str, **variables: str) -> bytes:
            variables = {**os.environ, "PYTHONPATH": str(checkout), **variables}
            command = [sys.executable, *arguments]
            return subprocess.run(
                command, cwd=folder, env=variables, capture_output=True, check=True
            ).stdout

        programs = (PROGRAM.format(game=game, call=call) for game, call in CALLS.values())
        times = [float(python("-c", p, JAX_ENABLE_COMPILATION_CACHE="false")) for p in programs]
        for out in ("cold", "warm"):
            start = time.perf_counter()
            python(
                "-m",
                "sejax",
                *SWEEP.split(),
                "--out",
                out,
                JAX_COMPILATION_CACHE_DIR=f"{folder}/cache",
            )
            times.append(time.perf_counter() - start)
    return times


def rows() -> Iterator[Sequence[str]]:
    yield "the first", "time", "of the release's"
    times = np.array(
        [[seconds(checkout) for checkout in (ROOT, *release())] for _ in range(ROUNDS)]
    )
    own, ratios = np.median(times[:, 0], axis=0), np.median(times[:, :1] / times[:, 1:], axis=0)
    for index, name in enumerate([*CALLS, "sweep", "sweep again, with a warm cache"]):
        yield name, f"{own[index]:.1f} s", *(f"{ratio:.2f}" for ratio in ratios[:, index])


if __name__ == "__main__":
    print(f"The median of {ROUNDS} rounds. The sweep is `sejax {SWEEP}`.\n")
    print_table(rows())
