"""OpenSpiel's games in sejax: exact values, learning, and speed beside OpenSpiel's own solvers.

Run `python -m experiments.benchmarks.openspiel`.
OpenSpiel's value iteration needs cvxpy and ecos. It knows states by their strings alone, so its
answer is off where they omit the clock, as pig's do.
"""

import functools
import json
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pyspiel

import sejax
from experiments.benchmarks.measure import REFERENCE, print_table, timed

TOLERANCE = 1e-4
SOLVED = ("tic_tac_toe", "goofspiel(num_cards=4,points_order=descending)")

Table = Iterator[Sequence[str]]


@functools.cache
def imported(spec: str) -> tuple[sejax.Game, float]:
    return timed(sejax.games.from_openspiel, spec)


@functools.cache
def ours(spec: str, task: str) -> tuple[float, float, float]:
    """The answer, and the seconds to compile and to run."""
    game, _ = imported(spec)
    arguments = (game,) if task == "solve" else (game, sejax.uniform_policy(game))
    compiled, compiling = timed(lambda: getattr(sejax, task).lower(*arguments).compile())
    results, seconds = zip(*(timed(compiled, *arguments) for _ in range(5)), strict=True)
    return float(results[0].value if task == "solve" else results[0]), compiling, min(seconds)


def by_value_iteration(source: pyspiel.Game) -> tuple[float, float] | str:
    """The value and the seconds, or why there are none."""
    try:
        import ecos  # noqa: F401
        from open_spiel.python.algorithms.value_iteration import value_iteration
    except ImportError:
        return "needs cvxpy and ecos"
    if source.get_type().short_name == "markov_soccer":
        return "not run: a linear program for each state, in every sweep"
    values, seconds = timed(value_iteration, source, -1, 1e-6)
    return values[str(source.new_initial_state())], seconds


def by_nash_conv(source: pyspiel.Game) -> tuple[float, float] | str:
    """Uniform play's NashConv and the seconds, in C++, or why there are none."""
    if not source.get_type().provides_information_state_string:
        return "not available: no information states"
    turns = _in_turns(source)
    return timed(pyspiel.nash_conv, turns, pyspiel.UniformRandomPolicy(turns))


def confirmed_nash_conv(spec: str, game: sejax.Game, policy: sejax.Policy) -> float:
    """OpenSpiel's own measure of the exported policy."""
    from open_spiel.python.algorithms import exploitability

    source, exported = pyspiel.load_game(spec), sejax.games.to_openspiel_policy(game, policy)
    if _is_simultaneous(source):
        return exploitability.nash_conv(source, exported)
    # The C++ version is much faster on a large tree, and takes the policy as a table.
    table, pending = {}, [source.new_initial_state()]
    while pending:
        if not (state := pending.pop()).is_terminal():
            played = exported.action_probabilities(state)
            table[state.information_state_string()] = list(played.items())
            pending += map(state.child, played)
    return pyspiel.nash_conv(source, table)


def _is_simultaneous(source: pyspiel.Game) -> bool:
    return source.get_type().dynamics == pyspiel.GameType.Dynamics.SIMULTANEOUS


def _in_turns(source: pyspiel.Game) -> pyspiel.Game:
    return pyspiel.convert_to_turn_based(source) if _is_simultaneous(source) else source


def reference_values(rows: Sequence[dict[str, Any]]) -> Table:
    yield "game", "states", "edges", "value", "expected", "uniform NashConv", "expected", "agrees"
    for row in rows:
        game, _ = imported(spec := row["game"])
        pairs = [
            (ours(spec, "solve")[0], row["value"]),
            (ours(spec, "nash_conv")[0], row["uniform_nash_conv"]),
        ]
        agrees = all(abs(found - expected) <= TOLERANCE for found, expected in pairs)
        numbers = (f"{number:z.6f}" for pair in pairs for number in pair)
        yield spec, f"{game.num_states:,}", f"{game.num_edges:,}", *numbers, _verdict(agrees)


def speed(specs: Sequence[str], task: str, rival: Callable[[pyspiel.Game], Any]) -> Table:
    yield f"{task} on", "import, s", "compile, s", "run, ms", "OpenSpiel, ms", "its answer"
    for spec in specs:
        _, compiling, running = ours(spec, task)
        theirs = rival(pyspiel.load_game(spec))
        cells = ("", theirs) if isinstance(theirs, str) else _cells(*theirs)
        yield spec, f"{imported(spec)[1]:.2f}", f"{compiling:.2f}", f"{running * 1e3:.2f}", *cells


def _cells(answer: float, seconds: float) -> tuple[str, str]:
    return f"{seconds * 1e3:,.1f}", f"{answer:z.6f}"


def package_imports() -> Table:
    yield "statement", "CPU s, with Python's start-up"
    for statement in ("from sejax import solve", "import pyspiel"):
        program = f"{statement}; import time; print(time.process_time())"
        yield (
            f"`{statement}`",
            f"{float(subprocess.check_output([sys.executable, '-c', program])):.2f}",
        )


def sweep(folder: Path, *flags: object) -> Any:
    command = [sys.executable, "-m", "sejax", "sweep", "--instances", 1, "--quiet", "--out", folder]
    subprocess.run([*map(str, (*command, *flags))], check=True, stdout=subprocess.DEVNULL)
    return sejax.load_results(folder)


def learning(folder: Path) -> Table:
    """Strategic ULCB from the command line, until its own bounds certify it."""
    yield "game", "episodes to certify", "NashConv", "OpenSpiel's nash_conv", "under 1e-4"
    games = [word for spec in SOLVED for word in ("--game", f"openspiel:{spec}")]
    flags = "--learner strategic_ulcb --episodes 20000 --eval-every 10 --stop-early --save-policies"
    results = sweep(folder, *games, *flags.split())
    for spec in SOLVED:
        runs = results[f"openspiel:{spec}", "strategic_ulcb"]
        losses = (
            runs.final_nash_conv.item(),
            confirmed_nash_conv(spec, imported(spec)[0], runs.policy()),
        )
        episodes = f"{runs.certified_episode.item():,.0f}"
        yield spec, episodes, *(f"{x:z.1e}" for x in losses), _verdict(np.max(losses) < TOLERANCE)


def _verdict(is_met: bool) -> str:
    return "yes" if is_met else "NO"


def main() -> None:
    rows = json.loads((REFERENCE / "openspiel_values.json").read_text())
    specs = [row["game"] for row in rows]
    timed(sejax.solve, sejax.games.from_openspiel("matrix_mp"))  # so that no row pays for start-up
    print_table(reference_values(rows))
    print_table(speed(specs, "solve", by_value_iteration))
    print_table(speed(specs, "nash_conv", by_nash_conv))
    print_table(package_imports())
    with tempfile.TemporaryDirectory() as folder:
        print_table(learning(Path(folder)))


if __name__ == "__main__":
    main()
