"""An `.nfg` file after its players: a list of payoffs, or outcomes and a list of their numbers."""

from array import array

import numpy as np

from sejax._text import brief
from sejax.formats import text
from sejax.formats.edge_list import EdgeList
from sejax.formats.gambit.tokens import Payoffs, Tokens, check_constant_sum


def read(tokens: Tokens) -> EdgeList:
    rows, columns = _strategies(tokens)
    tokens.optional_label()
    cells = len(rows) * len(columns)
    if tokens.skips("{"):
        table = _by_outcome(tokens, cells)
    else:
        wanted = f"{2 * cells:,} payoffs in all,"
        table = np.fromiter((_row(tokens.payoffs(wanted)) for _ in range(cells)), (float, 3))
    if tokens.next:
        raise tokens.unexpected(f"the end, as all {len(rows)} by {len(columns)} cells are filled")
    # Player 1's strategy changes fastest.
    payoffs, sums, errors = table.reshape(len(columns), len(rows), 3).T
    game = text.matrix_game("gambit", payoffs, rows, columns)

    def describe(cell: int) -> str:
        row, column = divmod(cell, len(columns))
        return f"for {brief(rows[row] or row + 1)} against {brief(columns[column] or column + 1)}"

    check_constant_sum(sums.ravel(), errors.ravel(), describe)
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
    outcomes = array("d", (0, 0, 0))  # outcome 0 pays nothing
    while not tokens.skips("}"):
        tokens.word("{ before an outcome, or } after the last", "{")
        tokens.optional_label()
        outcomes.extend(_row(tokens.outcome()))
    most = len(outcomes) // 3 - 1
    wanted = f"{cells:,} outcome numbers in all, from 0 to {most}"
    numbers = np.fromiter((tokens.count(wanted, 0, most) for _ in range(cells)), int)
    return np.reshape(outcomes, (-1, 3))[numbers]


def _row(payoffs: Payoffs) -> tuple[float, float, float]:
    """Player 1's payoff, the sum of both, and that sum's error."""
    return payoffs.first, payoffs.first + payoffs.second, payoffs.error
