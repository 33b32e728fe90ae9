"""Batches of runs and of matrix games on a GPU, beside one core of the same machine."""

import functools
import sys
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np

import sejax
from experiments.benchmarks.kernels import SOCCER, STOCHASTIC
from experiments.benchmarks.measure import compiled, print_table, timed
from experiments.benchmarks.workloads import WORKLOADS, Workload
from sejax.learners import LEARNERS

KEY = jax.random.key(0)
BATCHES = 256, 2_048, 8_192
ON_A_CORE = 16  # examples, as a core's time is in proportion to them
CASES = [*WORKLOADS, STOCHASTIC._replace(episodes=500), SOCCER._replace(episodes=500)]
MATRICES = {5: 1_000_000, 30: 10_000, 300: 1}  # the games of each size in a batch


def on(platform: str, function: Callable[..., Any], *arguments: Any) -> tuple[Any, float, float]:
    """The result, and the seconds for the compilation and for a call."""
    arguments = jax.device_put(arguments, jax.devices(platform)[0])
    program, compiling = compiled(function, *arguments)
    if platform == "gpu":  # the first call loads the kernel
        jax.block_until_ready(program(*arguments))
    result, seconds = timed(lambda: np.asarray(program(*arguments)))
    return result, compiling, seconds


def curve(work: Workload, learner: sejax.Learner, game: sejax.Game, key: jax.Array) -> jax.Array:
    schedule = {"episodes": work.episodes, "eval_every": work.eval_every}
    return sejax.train(learner, game, key, **schedule).nash_conv


def runs() -> Iterator[Sequence[str]]:
    yield "game", "learner", "episodes", "compilation", *(f"{n:,} runs" for n in BATCHES), "equal"
    for work in CASES:
        game = sejax.games.FAMILIES[work.family](KEY, **work.settings)
        learner = LEARNERS[work.learner]()
        batch = jax.vmap(functools.partial(curve, work), (None, None, 0))
        keys = jax.random.split(KEY, max(BATCHES))
        expected, _, seconds = on("cpu", batch, learner, game, keys[:ON_A_CORE])
        found = [on("gpu", batch, learner, game, keys[:count]) for count in BATCHES]
        cells = (
            f"{own:.2f} s, {seconds / ON_A_CORE * count / own:.0f} cores"
            for count, (_, _, own) in zip(BATCHES, found, strict=True)
        )
        is_equal = all(np.array_equal(curves[:ON_A_CORE], expected) for curves, *_ in found)
        names = f"`{work.game}`", f"`{work.learner}`", f"{work.episodes:,}"
        yield *names, f"{found[0][1]:.0f} s", *cells, str(is_equal)


def matrix_games() -> Iterator[Sequence[str]]:
    yield "`zero_sum`", "games", "a GPU", "a core"
    batch = jax.vmap(lambda payoffs: sejax.nash.zero_sum(payoffs).value)
    for size, count in MATRICES.items():
        payoffs = np.random.default_rng(0).random((count, size, size), np.float32)
        times = (on(platform, batch, payoffs)[2] for platform in ("gpu", "cpu"))
        yield f"{size} by {size}", f"{count:,}", *(f"{1e3 * own:,.0f} ms" for own in times)


if __name__ == "__main__":
    if jax.default_backend() != "gpu":
        print("JAX finds no GPU.\n")
        sys.exit()
    print(f"{jax.devices()[0].device_kind}, JAX {jax.__version__}\n")
    print_table(runs())
    print_table(matrix_games())
