"""First calls, which are nearly all compilation: in a new process, and as a tiny sweep.

Another checkout, which SEJAX_RELEASE names, is timed in turn with this one.
"""

import subprocess
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from experiments.benchmarks.measure import (
    ROOT,
    print_table,
    python_of,
    release,
    timed,
    with_caches_in,
)

SWEEP = "sweep --game stochastic --instances 4 --episodes 1000 --quiet"
TRAIN = "sejax.train(sejax.StrategicULCB(), game, key, episodes=1000)"
CALLS = {
    "`train` on a small tree": ("sejax.games.tree(key, depth=3, actions=3)", TRAIN),
    "`train` on the largest tree": ("sejax.games.tree(key, depth=6, actions=6)", TRAIN),
    "`train` on a small decoy game": ("sejax.games.decoy(key, decoys=7, size=12)", TRAIN),
    "`train` on the largest decoy game": ("sejax.games.decoy(key, decoys=50, size=20)", TRAIN),
    "`train` on soccer, 3 by 6": ("sejax.games.soccer(rows=3, columns=6)", TRAIN),
    "`train` on soccer": ("sejax.games.soccer()", TRAIN),
    "`solve` of soccer": ("sejax.games.soccer()", "sejax.solve(game)"),
}
PROGRAM = """
import time, jax, sejax
jax.config.update("jax_compilation_cache_dir", None)
key = jax.random.key(0)
game = jax.block_until_ready({game})
start = time.perf_counter()
jax.block_until_ready({call})
print(time.perf_counter() - start)
"""
ROUNDS = 3


def seconds(checkout: Path) -> list[float]:
    """The time of each call with an empty compilation cache, and then of the sweep, twice."""

    def python(cache: str, *arguments: str) -> bytes:
        command, variables = [python_of(checkout), *arguments], with_caches_in(cache, checkout)
        return subprocess.check_output(command, cwd=cache, env=variables, stderr=subprocess.DEVNULL)

    times = []
    for game, call in CALLS.values():
        with tempfile.TemporaryDirectory() as cache:
            times.append(float(python(cache, "-c", PROGRAM.format(game=game, call=call))))
    with tempfile.TemporaryDirectory() as cache:
        for out in ("cold", "warm"):
            times.append(timed(python, cache, "-m", "sejax", *SWEEP.split(), "--out", out)[1])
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
