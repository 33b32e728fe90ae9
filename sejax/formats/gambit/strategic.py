"""An `.nfg` file after its players: a list of payoffs, or outcomes and a list of their numbers."""

from array import array

import numpy as np

from sejax.formats import text
from sejax.formats.edge_list import EdgeList
from sejax.formats.gambit.tokens import Tokens, check_constant_sum
from sejax.formats.validate import brief


def read(tokens: Tokens) -> EdgeList:
    rows, columns = _strategies(tokens)
    tokens.optional_label()
    cells = len(rows) * len(columns)
    if tokens.skips("{"):
        pairs = _by_outcome(tokens, cells)
    else:
        wanted = f"{2 * cells:,} payoffs in all,"
        pairs = np.fromiter((tokens.number(wanted) for _ in range(2 * cells)), float)
    if tokens.next:
        raise tokens.unexpected(f"the end, as all {len(rows)} by {len(columns)} cells are filled")
    # Player 1's strategy changes fastest.
    pairs = pairs.reshape(len(columns), len(rows), 2).transpose(1, 0, 2)
    game = text.matrix_game("gambit", pairs[..., 0], rows, columns)

    def describe(cell: int) -> str:
        row, column = divmod(cell, len(columns))
        return f"for {brief(rows[row] or row + 1)} against {brief(columns[column] or column + 1)}"

    with np.errstate(over="ignore"):
        check_constant_sum(pairs.sum(-1).ravel(), abs(pairs).sum(-1).ravel(), describe)
    return game


def _strategies(tokens: Tokens) -> list[list[str]]:
    """Each player's labels, which are blank if the file has only their number."""
    tokens.word("{ before the strategies", "{")
    if tokens.next == "{":
        both = [tokens.labels(f"player {player}'s strategies") for player in (1, 2)]
        if not all(both):
            raise tokens.error("each player needs at least one strategy")
        text.matrix_fits(len(both[0]) * len(both[1]))
    else:
        counts = [tokens.count(f"player {player}'s number of strategies", 1) for player in (1, 2)]
        text.matrix_fits(counts[0] * counts[1])
        both = [[""] * count for count in counts]
    tokens.word("} after the two players' strategies", "}")
    return both


def _by_outcome(tokens: Tokens, cells: int) -> np.ndarray:
    outcomes = array("d", (0, 0))  # outcome 0 pays nothing
    while not tokens.skips("}"):
        tokens.word("{ before an outcome, or } after the last", "{")
        tokens.optional_label()
        outcomes.extend(tokens.payoffs())
    most = len(outcomes) // 2 - 1
    wanted = f"{cells:,} outcome numbers in all, from 0 to {most}"
    numbers = np.fromiter((tokens.count(wanted, 0, most) for _ in range(cells)), int)
    return np.reshape(outcomes, (-1, 2))[numbers]
