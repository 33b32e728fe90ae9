"""`sejax solve`."""

import contextlib
import sys
from typing import Any

from sejax.errors import InputError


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
    from sejax import machine
    from sejax.sweep.entries import parse_entries
    from sejax.sweep.fields import convert
    from sejax.sweep.pools.local import LocalPool
    from sejax.sweep.typed import parse_bytes

    entries = parse_entries(game)
    which = convert(base_seed, "--base-seed", int), convert(instance, "--instance", int)
    shown = sys.maxsize if states.strip().lower() == "all" else convert(states, "--states", int)
    if min(which[1], shown) < 0:
        raise InputError("--instance and --states cannot be negative.")
    budget = parse_bytes(memory) or machine.available_memory() // 2
    # In a worker, as a sweep would, because an importer may crash or run away.
    with contextlib.closing(LocalPool(1, 1, lambda note: print(note, file=sys.stderr))) as pool:
        for entry in entries:
            print(pool.ask("solving:describe", entry, *which, shown, budget, budget=budget))
    return 0
