"""Start-up, and how one run's cost grows with its episodes, edges and horizon."""

import subprocess
import sys
import timeit
from collections.abc import Iterator, Sequence

import jax

import sejax
from experiments.benchmarks.measure import cold_sweep, compiled, print_table, timed

FIRST_SWEEP = "--game=decoy:decoys=5,size=6 --learner=strategic_ulcb --episodes=600"
KEY = jax.random.key(0)


def start_up() -> Iterator[Sequence[str]]:
    yield "command", "seconds"
    command = [sys.executable, "-m", "sejax", "--help"]
    seconds = min(timeit.repeat(lambda: subprocess.check_output(command), number=1, repeat=3))
    yield "`sejax --help`", f"{seconds:.2f}"
    yield f"`sejax sweep {FIRST_SWEEP}`", f"{cold_sweep(FIRST_SWEEP, 10).seconds:.1f}"


def growth() -> Iterator[Sequence[str]]:
    yield "decoys", "size", "horizon", "edges", "episodes", "compilation", "a run", "its arrays"
    for decoys, size, episodes in [
        (50, 20, 20_000),
        (50, 20, 200_000),
        (500, 20, 20_000),
        (50, 200, 20_000),
    ]:
        game = sejax.games.decoy(KEY, decoys, size)

        def curve(game: sejax.Game, episodes: int = episodes) -> jax.Array:
            return sejax.train(sejax.OptimisticULCB(), game, KEY, episodes=episodes).nash_conv

        kernel, compiling = compiled(curve, game)
        seconds = min(timed(kernel, game)[1] for _ in range(5))
        memory = kernel.memory_analysis()
        arrays = memory.argument_size_in_bytes + memory.temp_size_in_bytes
        yield (
            *(f"{count:,}" for count in (decoys, size, game.horizon, game.num_edges, episodes)),
            *(f"{compiling:.1f} s", f"{seconds * 1e3:.0f} ms", f"{arrays / 1e6:.1f} MB"),
        )


if __name__ == "__main__":
    print_table(start_up())
    print_table(growth())
