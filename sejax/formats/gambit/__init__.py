"""Gambit's `.nfg` and `.efg` files, for two players whose payoffs have a constant sum."""

import gc

from sejax.formats.edge_list import EdgeList
from sejax.formats.gambit import extensive, markov, strategic
from sejax.formats.gambit.tokens import Tokens


def read(content: str) -> EdgeList:
    tokens = Tokens(content)
    kind = tokens.word("EFG or NFG", "efg", "nfg")
    version = "2" if kind == "efg" else "1"
    tokens.word(f"the version, {version}", version)
    tokens.word("the letter R", "r", "d")
    tokens.optional_label()
    if (players := len(tokens.labels("the players' names"))) != 2:
        raise ValueError(f"its number of players is {players}, and sejax needs 2")
    if kind == "nfg":
        return strategic.read(tokens)
    # A tree has no cycles, and searching it for them takes ever longer as it grows.
    was_collecting = gc.isenabled()
    gc.disable()
    try:
        return markov.edge_list(extensive.read(tokens), tokens)
    finally:
        if was_collecting:
            gc.enable()
