"""Compile one batch of runs, and time it once for each line of input.

It runs as a script, on whichever sejax is on the path, so it imports no other benchmark.
"""

import dataclasses
import json
import runpy
import sys
import time
from typing import Any

import jax
import numpy as np

import sejax
from sejax.learners import LEARNERS


def main(
    game: str, learner: str, runs: int, episodes: int, eval_every: int, **changes: Any
) -> None:
    family, _, settings = game.partition(":")
    sizes = {name: int(size) for name, size in (pair.split("=") for pair in settings.split(","))}
    keys = jax.random.split(jax.random.key(0), runs)
    games = jax.jit(jax.vmap(lambda key: sejax.games.FAMILIES[family](key, **sizes)))(keys)
    path, _, name = learner.rpartition(":")
    made = (runpy.run_path(path) if path else LEARNERS)[name](**changes)
    made = dataclasses.replace(made, **made.practical_settings(jax.tree.map(lambda x: x[0], games)))

    def curve(learner: sejax.Learner, game: sejax.Game, key: jax.Array) -> jax.Array:
        return sejax.train(learner, game, key, episodes=episodes, eval_every=eval_every).nash_conv

    start = time.process_time()
    kernel = jax.jit(jax.vmap(curve, (None, 0, 0))).lower(made, games, keys).compile()
    print(time.process_time() - start, flush=True)
    for _ in sys.stdin:
        start = time.process_time()
        curves = np.asarray(kernel(made, games, keys))
        print((time.process_time() - start) / runs / episodes, curves[:, -1].mean(), flush=True)


if __name__ == "__main__":
    main(**json.loads(sys.argv[1]))
