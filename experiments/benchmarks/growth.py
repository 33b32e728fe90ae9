"""Start-up, how one run's cost grows with its sizes, and how building a game's does."""

import subprocess
import sys
import tempfile
import timeit
import tracemalloc
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path

import jax
import numpy as np

import sejax
from experiments.benchmarks.measure import cold_sweep, compiled, print_table, timed

FIRST_SWEEP = "--game=decoy:decoys=5,size=6 --learner=strategic_ulcb --episodes=600 --instances=10"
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


def ring(states: int) -> Callable[[], sejax.Game]:
    def outcomes(state: int, *moves: int) -> list[tuple[float, int, int]]:
        return [(0.5, (state + move) % states, state % 7) for move in moves]

    both = [-1, 1], [0, 2]
    return partial(sejax.Game.from_rules, 0, lambda state: both, outcomes, discount=0.99)


def tree_file(path: Path, depth: int) -> Callable[[], sejax.Game]:
    """The players alternate among 10 actions."""
    lines, pending, blanks = ['EFG 2 R "" { "1" "2" }'], [0], '"" ' * 10
    while pending:
        level, number = pending.pop(), len(lines)
        if level == depth:
            lines.append(f't "" {number} "" {{ {number % 97} -{number % 97} }}')
        else:
            lines.append(f'p "" {level % 2 + 1} {number} "" {{ {blanks}}} 0')
            pending += [level + 1] * 10
    path.write_text("\n".join(lines))
    return partial(sejax.load_game, path)


def matrix_file(path: Path, rows: int) -> Callable[[], sejax.Game]:
    payoffs = np.random.default_rng(0).random((rows, 100))
    if path.suffix == ".csv":
        np.savetxt(path, payoffs, "%.6f", ",")
    else:
        pairs = " ".join(f"{payoff:.6f} -{payoff:.6f}" for payoff in payoffs.flat)
        path.write_text(f'NFG 1 R "" {{ "1" "2" }} {{ {rows} 100 }} {pairs}')
    return partial(sejax.load_game, path)


def building(folder: Path) -> Iterator[Sequence[str]]:
    """The time, and in another build the peak of what Python and NumPy allocate."""
    yield "built from", "edges", "time", "memory"
    sejax.games.soccer(rows=1, columns=2)  # so that no row pays for an import
    for name, build in [
        ("`games.soccer`", sejax.games.soccer),
        *(("`from_rules`", ring(states)) for states in (2_500, 25_000)),
        *(("`.efg`", tree_file(folder / f"{depth}.efg", depth)) for depth in (4, 5)),
        *(
            (f"`{suffix}`", matrix_file(folder / f"{rows}{suffix}", rows))
            for suffix in (".nfg", ".csv")
            for rows in (100, 1000)
        ),
    ]:
        seconds = min(timed(build)[1] for _ in range(3))
        tracemalloc.start()
        game, (_, peak) = build(), tracemalloc.get_traced_memory()
        tracemalloc.stop()
        yield name, f"{game.num_edges:,}", f"{seconds * 1e3:,.0f} ms", f"{peak / 1e6:.1f} MB"


if __name__ == "__main__":
    print_table(start_up())
    print_table(growth())
    with tempfile.TemporaryDirectory() as folder:
        print_table(building(Path(folder)))
