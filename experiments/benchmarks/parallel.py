"""`sejax.parallel_map` beside `jit(vmap(...))`, in wall time and without compilation."""

from collections.abc import Iterator, Sequence

import jax
import numpy as np

import sejax
from experiments.benchmarks.measure import print_table, timed
from sejax._support import machine

KEYS, ROUNDS = 512, 7
CASES = {
    "`decoy:decoys=10,size=10`": (lambda key: sejax.games.decoy(key, 10, 10), 20_000),
    "`tree:depth=4,actions=4`": (lambda key: sejax.games.tree(key, 4, 4), 20_000),
}


def row(name: str) -> Sequence[str]:
    family, episodes = CASES[name]
    game, keys = family(jax.random.key(0)), jax.random.split(jax.random.key(1), KEYS)

    def run(key: jax.Array) -> sejax.Run:
        return sejax.train(sejax.StrategicULCB(), game, key, episodes=episodes)

    batched = jax.jit(jax.vmap(run))
    calls = lambda: sejax.parallel_map(run, keys), lambda: batched(keys)
    jax.tree.map(np.testing.assert_array_equal, *(call() for call in calls))
    times = np.array([[timed(call)[1] for call in calls] for _ in range(ROUNDS)])
    ours, theirs = np.median(times, axis=0)
    ratio = np.median(times[:, 0] / times[:, 1])
    return name, f"{episodes:,}", f"{ours:.2f} s", f"{theirs:.2f} s", f"{ratio:.2f}"


def rows() -> Iterator[Sequence[str]]:
    yield "game", "episodes", "`parallel_map`", "`jit(vmap)`", "ratio"
    yield from map(row, CASES)


if __name__ == "__main__":
    print(f"Strategic ULCB over {KEYS} keys, on {machine.core_count()} cores.\n")
    print_table(rows())
