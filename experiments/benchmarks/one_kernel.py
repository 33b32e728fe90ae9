"""Compile one batch of runs or of matrix games, and time it once for each line of input.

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


def train(
    game: str, learner: str, runs: int, episodes: int, eval_every: int, **changes: Any
) -> None:
    family, _, settings = game.partition(":")
    sizes = {name: int(size) for name, size in (pair.split("=") for pair in settings.split(","))}
    keys = jax.random.split(jax.random.key(0), runs)
    games = jax.jit(jax.vmap(lambda key: sejax.games.FAMILIES[family](key, **sizes)))(keys)
    path, _, name = learner.rpartition(":")
    made = (runpy.run_path(path) if path else LEARNERS)[name](**changes)
    if hasattr(made, "practical_settings"):  # what a sweep of sejax 0.2.0 does by default
        defaults = made.practical_settings(jax.tree.map(lambda x: x[0], games))
        made = dataclasses.replace(made, **defaults | changes)

    def curve(learner: sejax.Learner, game: sejax.Game, key: jax.Array) -> jax.Array:
        return sejax.train(learner, game, key, episodes=episodes, eval_every=eval_every).nash_conv

    serve(jax.vmap(curve, (None, 0, 0)), (made, games, keys), runs * episodes)


def solve(solver: str, size: int, games: int) -> None:
    players = 1 if solver == "zero_sum" else 2
    payoffs = jax.random.uniform(jax.random.key(0), (players, games, size, size))
    serve(jax.vmap(lambda *game: getattr(sejax.nash, solver)(*game).gap[None]), [*payoffs], games)


def serve(function: Any, arguments: Any, units: int) -> None:
    """Print the time to compile, and for each line the time for a unit and the mean last result."""
    jax.block_until_ready(arguments)
    start = time.perf_counter()
    kernel = jax.jit(function).lower(*arguments).compile()
    print(time.perf_counter() - start, flush=True)
    for _ in sys.stdin:
        start = time.process_time()
        results = np.asarray(kernel(*arguments))
        print((time.process_time() - start) / units, results[:, -1].mean(), flush=True)


if __name__ == "__main__":
    settings = json.loads(sys.argv[1])
    (solve if "solver" in settings else train)(**settings)
