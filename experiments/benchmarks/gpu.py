"""Each learner compiled for an A100, which needs no GPU; and timed on a GPU if there is one.

It needs the CUDA compiler: `pip install "jax[cuda13]"`, 4 GB, with Python 3.13 or later.
"""

import argparse
import functools
import importlib.metadata
import os
import time
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from typing import Any
from unittest import mock

import jax
from jax.experimental import topologies

import sejax
from experiments.benchmarks.gpu_program import Program
from experiments.benchmarks.measure import print_table
from sejax.learners import LEARNERS

Family = Callable[[jax.Array], sejax.Game]

GAMES: dict[str, Family] = {
    "decoy": sejax.games.decoy,
    "tree": functools.partial(sejax.games.tree, depth=6, actions=6),
    "stochastic": functools.partial(
        sejax.games.stochastic, states=50, depth=8, actions=4, successors=4
    ),
}
_EVAL_EVERY = 100

# NVIDIA's figures for the 40 GB model, under the names that XLA gives them.
_A100 = {
    "core_count": 108,
    "fpus_per_core": 64,
    "clock_rate_ghz": 1.41,
    "device_memory_size": 42 * 10**9,
    "memory_bandwidth": 1_555_200_000_000,
    "l2_cache_size": 40 * 2**20,
    "shared_memory_per_core": 164 * 2**10,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 163 * 2**10,
    "registers_per_core_limit": 2**16,
    "registers_per_block_limit": 2**16,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "cuda_compute_capability": "{ major: 8 }",
}


def batch(learner: sejax.Learner, family: Family, episodes: int) -> Any:
    def run(key: jax.Array) -> jax.Array:
        game = family(key)
        return sejax.train(learner, game, key, episodes=episodes, eval_every=_EVAL_EVERY).nash_conv

    return jax.jit(jax.vmap(run))


def compiled_for_an_a100(function: Any, runs: int) -> Any:
    figures = " ".join(f"{name}: {value}" for name, value in _A100.items())
    target = (
        f'platform_name: "CUDA" device_description_str: "A100" gpu_device_info {{ {figures} }} '
        "dnn_version_info { major: 9 minor: 10 }"
    )
    topology = topologies.get_topology_desc("", "cuda", target_config=target, topology="1x1x1")
    on_it = jax.NamedSharding(jax.sharding.Mesh(topology.devices[:1], "gpu"), jax.P())
    keys = jax.ShapeDtypeStruct((runs,), jax.random.key(0).dtype, sharding=on_it)
    jax.clear_caches()  # what was traced for the CPU
    with mock.patch.object(jax, "default_backend", lambda: "gpu"):
        return function.lower(keys).compile()


def episode_cost(text: str, family: Family, runs: int) -> Counter[str]:
    """Of the loop over episodes, which is the busiest inside the loop over evaluations."""
    layout = jax.eval_shape(family, jax.random.key(0)).layout
    program = Program(text, runs, (layout.end + 1, layout.padded_edges))
    inner = [loop for body, _ in program.loops("entry") for loop in program.loops(body)]
    costs = [
        program.cost(body) + Counter({"round trips": int(trips is None)})  # for its own test
        for body, trips in inner
        if trips in (None, _EVAL_EVERY)
    ]
    return max(costs, key=lambda cost: cost["launches"])


def estimates(games: list[str], learners: list[str], runs: int) -> Iterator[Sequence[str]]:
    yield "game", "learner", "launches", "round trips", "tables copied", "memory"
    for game in games:
        for learner in learners:
            compiled = compiled_for_an_a100(batch(LEARNERS[learner](), GAMES[game], 1000), runs)
            cost = episode_cost(compiled.as_text(), GAMES[game], runs)
            copies = f"{cost['copies']} ({cost['copied_bytes'] / 1e9:.1f} GB)"
            yield (
                *(f"`{game}`", f"`{learner}`", f"{cost['launches']:,}", f"{cost['round trips']}"),
                copies if cost["copies"] else "0",
                f"{compiled.memory_analysis().temp_size_in_bytes / 1e9:.1f} GB",
            )


def microseconds(learner: str, game: str, runs: int, device: Any, episodes: int = 1000) -> float:
    """On the clock, for each episode of each run, without compiling."""
    with jax.default_device(device):
        keys = jax.random.split(jax.random.key(0), runs)
        compiled = batch(LEARNERS[learner](), GAMES[game], episodes).lower(keys).compile()
        start = time.perf_counter()
        compiled(keys).block_until_ready()
    return (time.perf_counter() - start) / runs / episodes * 1e6


def timings(games: list[str], learners: list[str], runs: int) -> Iterator[Sequence[str]]:
    yield "game", "learner", f"µs an episode, {jax.devices()[0].device_kind}", "one CPU core"
    jax.clear_caches()
    for game in games:
        for learner in learners:
            # A CPU takes one run after another, so a few show its speed.
            sizes = (runs, jax.devices()[0]), (min(runs, 16), jax.devices("cpu")[0])
            times = (f"{microseconds(learner, game, *size):.2f}" for size in sizes)
            yield f"`{game}`", f"`{learner}`", *times


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--games", nargs="+", choices=GAMES, default=[*GAMES])
    parser.add_argument("--learners", nargs="+", choices=LEARNERS, default=[*LEARNERS])
    parser.add_argument("--runs", type=int, default=4096)
    chosen = vars(parser.parse_args())
    installed = (package.name.replace("_", "-") for package in importlib.metadata.distributions())
    if not any(name.startswith("jax-cuda") for name in installed):
        print('Skipped: this needs the CUDA compiler. Run pip install "jax[cuda13]" (4 GB).\n')
        return
    os.environ.setdefault("JAX_SKIP_CUDA_CONSTRAINTS_CHECK", "1")
    if not any(map(os.path.exists, ("/dev/nvidiactl", "/dev/dxg"))):  # on Linux, and under WSL
        jax.config.update("jax_platforms", "cpu")
    print(f"Each episode of {chosen['runs']:,} runs, as compiled for an A100:\n")
    print_table(estimates(**chosen))
    if jax.default_backend() == "gpu":
        print_table(timings(**chosen))
    else:
        print("There is no GPU here, so nothing was timed.\n")


if __name__ == "__main__":
    main()
