"""`sejax solve`."""

import math
import os
import sys
from typing import Any

from sejax.errors import InputError, SweepError


def add_command(commands: Any) -> None:
    about = "print a game's value, and an equilibrium by the names of its states and actions"
    solve = commands.add_parser("solve", help=about, description=about)
    solve.set_defaults(command=run)
    add = solve.add_argument
    add("game", metavar="GAME", help="as for sejax sweep --game; see sejax list")
    add("--instance", metavar="N", default="0", help="as a sweep numbers them (default: 0)")
    add("--base-seed", metavar="N", default="0", help="as in the sweep (default: 0)")
    add("--states", metavar="N|all", default="20", help="how many states to show (default: 20)")
    add("--memory", metavar="SIZE", help="refuse a larger game (default: half the free)")


def run(game: str, instance: str, base_seed: str, states: str, memory: str | None) -> int:
    from sejax import checks, machine
    from sejax.parsing.entries import parse_entries
    from sejax.parsing.values import convert, parse_bytes
    from sejax.planning import solve
    from sejax.report.equilibrium import describe_solution
    from sejax.sweep import families, user_code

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
