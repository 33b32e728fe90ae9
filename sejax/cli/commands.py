"""`sejax sweep`, `remove`, `solve` and `list`: the flags of each, and what it does with them."""

import argparse
import gc
import inspect
import math
import os
import sys
import textwrap
from collections.abc import Iterator, Mapping
from typing import Any

from sejax._support.files import as_path
from sejax._support.messages import counted
from sejax.cli.report import present
from sejax.errors import InputError, SweepError

_EXAMPLES = """\
examples:
  sejax sweep
      the paper's five learners on its largest decoy game
  sejax sweep --game tree:depth=5,actions=6 --learner strategic_ulcb --learner iql:epsilon=0.1
      every learner on every game
  sejax sweep --game stochastic --learner "strategic_ulcb:bonus=[0.1,0.3,1]" --seeds 4
      brackets make a grid
  sejax sweep experiments/paper/figure3.toml --instances 10
      flags override the file

games:     decoy, deep_sea, tree, simultaneous_tree, matrix, stochastic, soccer,
           openspiel:NAME(...):discount=D, a .npz, .efg, .nfg or .csv file,
           or your own module.function
learners:  strategic_ulcb, optimistic_ulcb, threshold_ulcb, strategic_nash_q,
           optimistic_nash_q, iql, nash_vi, v_learning, minimax_q, nash_dqn, fixed,
           your own module.Class, or two of these as "A vs B"
`sejax list` shows their settings.
"""
_OTHER_GAMES = """\
  openspiel:NAME(...):discount=D
      A game from OpenSpiel. With a discount it is imported without its clock.
  FILE.npz, FILE.efg, FILE.nfg, FILE.csv
      A saved game, a Gambit file or a payoff matrix.
  module.name
      Your own game, or a function that builds one."""


def add_sweep(commands: Any) -> None:
    about = "run learners on games, or resume doing so"
    sweep = commands.add_parser("sweep", help=about, description=about, epilog=_EXAMPLES)
    sweep.set_defaults(command=run_sweep)
    sweep.add_argument("file", nargs="?", metavar="FILE.toml", help="a sweep file")
    count: dict[str, Any] = {"metavar": "N"}  # as text, which the specification reads
    repeated: dict[str, Any] = {"action": "append", "metavar": "NAME:SETTING=VALUE,..."}
    switch: dict[str, Any] = {"action": argparse.BooleanOptionalAction}

    add = sweep.add_argument_group("what to run").add_argument
    add("--game", dest="games", help="repeats (default: a demonstration)", **repeated)
    add("--learner", dest="learners", help="repeats (default: the paper's five)", **repeated)
    add("--instances", help="instances of each game (default: 10)", **count)
    add("--seeds", help="runs of each learner on each instance (default: 1)", **count)
    add("--episodes", help="episodes in each run (default: 10000)", **count)
    about = "episodes between evaluations, or log (default: about episodes / 200)"
    add("--eval-every", metavar="N|log", help=about)
    add("--eval-at", metavar="N,N,...", help="the episodes after which to evaluate")
    about = "self_play (the default), uniform, generative, or module.function(game) for a policy"
    add("--data", metavar="SOURCE", help=about)
    add("--base-seed", help="the source of all randomness (default: 0)", **count)
    about = "the NashConv that counts as solved, in the game's units (default: 1e-6)"
    add("--tolerance", metavar="NASH_CONV", help=about)
    add("--relative-tolerance", metavar="SHARE", help="or as a share of the spread of returns")
    add("--stop-early", help="end each run once its bounds prove that it is solved", **switch)

    add = sweep.add_argument_group("what to keep").add_argument
    add("--out", metavar="FOLDER", help="the results folder (default: one under results/)")
    about = (
        "also record regret (cumulative NashConv), exploitability, return, "
        "exploration_nash_conv, exploration_regret or module.function(game, state); repeats"
    )
    add("--metric", dest="metrics", action="append", metavar="NAME", help=about)
    add("--save-policies", help="keep each run's final policy", **switch)

    add = sweep.add_argument_group("how to run it").add_argument
    add("--device", metavar="cpu|gpu", help="(default: the GPU, if JAX has one)")
    add("--workers", help="local threads (default: one for each core)", **count)
    add("--memory", metavar="SIZE", help="budget for batches, such as 4GB (default: half the free)")
    add("--batch-size", help="runs in a batch (default: chosen within the budget)", **count)
    add("--scheduler", metavar="ADDRESS", help="run on this Dask scheduler")
    add("--dry-run", action="store_true", help="print the runs, batches and memory, and stop")
    add("--quiet", action="store_true", help="show no progress")


def run_sweep(file: str | None, dry_run: bool, quiet: bool, **settings: Any) -> int:
    import jax

    from sejax.sweep import runner
    from sejax.sweep.spec import make_spec

    spec = make_spec(file, **settings)
    if spec.device == "cpu" or spec.scheduler:  # so that JAX does not even open a GPU
        jax.config.update("jax_platforms", "cpu")
    gc.freeze()  # importing and tracing make many objects, and little garbage
    gc.set_threshold(100_000)

    def warn(text: str) -> None:
        runner.print_note(f"sejax: warning: {text}")

    if dry_run:
        print(runner.dry_run(spec, warn))
        return 0
    results = runner.execute(spec, quiet=quiet, warn=warn)
    return present(results, in_full=False)


def add_remove(commands: Any) -> None:
    about = "delete the runs of some learners or games from a results folder"
    remove = commands.add_parser("remove", help=about, description=about)
    remove.set_defaults(command=run_remove)
    remove.add_argument("folder", metavar="FOLDER", help="what a sweep wrote")
    for part in "learner", "game":
        about = f"a {part}'s label, or else its name with any settings; repeats"
        remove.add_argument(
            f"--{part}", dest=f"{part}s", action="append", metavar="NAME", help=about
        )


def run_remove(folder: str, games: list[str] | None, learners: list[str] | None) -> int:
    from sejax.sweep.results import remove_runs

    for runs in remove_runs(as_path(folder), games, learners):
        print(f"Removed {counted(runs.finished.sum(), 'run')} of {runs.learner} on {runs.game}.")
    return 0


def add_solve(commands: Any) -> None:
    about = "print a game's value, and an equilibrium by the names of its states and actions"
    solve = commands.add_parser("solve", help=about, description=about)
    solve.set_defaults(command=run_solve)
    add = solve.add_argument
    add("game", metavar="GAME", help="as for sejax sweep --game; see sejax list")
    add("--instance", metavar="N", default="0", help="as a sweep numbers them (default: 0)")
    add("--base-seed", metavar="N", default="0", help="as in the sweep (default: 0)")
    add("--states", metavar="N|all", default="20", help="how many states to show (default: 20)")
    add("--memory", metavar="SIZE", help="refuse a larger game (default: half the free)")


def run_solve(game: str, instance: str, base_seed: str, states: str, memory: str | None) -> int:
    from sejax._support import checks, machine
    from sejax.planning import solve
    from sejax.report.drawing import describe_solution
    from sejax.sweep import families, user_code
    from sejax.sweep.entries import parse_entries
    from sejax.sweep.values import convert, parse_bytes

    entries = parse_entries(game)
    seed, number = convert(base_seed, "--base-seed", int), convert(instance, "--instance", int)
    shown = sys.maxsize if states.strip().lower() == "all" else convert(states, "--states", int)
    if min(number, shown) < 0:
        raise InputError("--instance and --states cannot be negative.")
    budget = parse_bytes(memory) or machine.available_memory() // 2
    for entry in entries:
        with (
            user_code.importing_afresh([os.getcwd()]),
            user_code.blaming("Game", entry.label),
            user_code.recorded_warnings() as raised,
            checks.memory_limit(budget),
        ):
            built = families.find_source(entry).call(seed, number)
            solution = solve(built)
        if math.isnan(solution.value):
            raise SweepError(f"{entry.label}: the solver failed, so there is no value to show.")
        print(f"{entry.label}: {describe_solution(built, solution, shown)}")
        for text in raised:
            print(f"Warning: {text}")
    return 0


def add_list(commands: Any) -> None:
    about = "show the games and learners, with their settings and defaults"
    commands.add_parser("list", help=about, description=about).set_defaults(command=run_list)


def run_list() -> int:
    from sejax import games, learners

    print("Games, for --game and sejax solve:", *_entries(games.FAMILIES), _OTHER_GAMES, sep="\n")
    print("\nLearners, for --learner:", *_entries(learners.LEARNERS), sep="\n")
    print("  module.Class\n      Your own learner.")
    print('  "A vs B"\n      Learner A plays max, and learner B plays min.')
    return 0


def _entries(named: Mapping[str, Any]) -> Iterator[str]:
    """Format each game or learner as it could be typed, with its docstring's first sentence."""
    from sejax.sweep.entries import format_label

    for name, code in named.items():
        listed = inspect.signature(code).parameters.values()
        shown = {p.name: p.default for p in listed if p.name != "key" and p.name[0] != "_"}
        yield "  " + format_label(name, shown)
        about = " ".join((inspect.getdoc(code) or "").partition("\n\n")[0].split())
        about = about.partition(". ")[0].removesuffix(".") + "."
        yield textwrap.indent(textwrap.fill(about, 90), " " * 6)
