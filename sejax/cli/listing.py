"""`sejax list`."""

import inspect
import textwrap
from collections.abc import Iterator, Mapping
from typing import Any

_OTHER_GAMES = """\
  openspiel:NAME(...):discount=D
      A game from OpenSpiel. With a discount it is imported without its clock.
  FILE.npz, FILE.efg, FILE.nfg, FILE.csv
      A saved game, a Gambit file or a payoff matrix.
  module.name
      Your own game, or a function that builds one."""


def add_command(commands: Any) -> None:
    about = "show the games and learners, with their settings and defaults"
    commands.add_parser("list", help=about, description=about).set_defaults(command=run)


def run() -> int:
    from sejax import games, learners

    print("Games, for --game and sejax solve:", *_entries(games.FAMILIES), _OTHER_GAMES, sep="\n")
    print("\nLearners, for --learner:", *_entries(learners.LEARNERS), sep="\n")
    print("  module.Class\n      Your own learner.")
    print('  "A vs B"\n      Learner A plays max, and learner B plays min.')
    return 0


def _entries(named: Mapping[str, Any]) -> Iterator[str]:
    """Format each game or learner as it could be typed, with its docstring's first sentence."""
    from sejax.parsing.entries import format_label

    for name, code in named.items():
        listed = inspect.signature(code).parameters.values()
        shown = {p.name: p.default for p in listed if p.name != "key" and p.name[0] != "_"}
        yield "  " + format_label(name, shown)
        about = " ".join((inspect.getdoc(code) or "").partition("\n\n")[0].split())
        about = about.partition(". ")[0].removesuffix(".") + "."
        yield textwrap.indent(textwrap.fill(about, 90), " " * 6)
