"""Matrix games, played once or repeatedly."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from sejax import checks
from sejax.formats.validate import loose_bounds, numeric, representable
from sejax.games._payoffs import payoff_kind, random_payoffs
from sejax.model.game import Game, assemble
from sejax.model.layout import Layout


def matrix(
    key: Array | None = None,
    payoffs: Any = "uniform",
    rows: int = 3,
    columns: int = 3,
    repeats: int = 1,
) -> Game:
    """Build a matrix game that is played one or more times, with no memory of earlier rounds.

    Args:
        key: draws the matrix, unless you give one.
        payoffs: the max player's payoffs, with a row for each of its actions. Or `"uniform"` or
            `"binary"` to draw them, as in `tree`.
        rows: the number of rows of a matrix that is drawn.
        columns: its number of columns.
        repeats: the number of rounds.

    Returns:
        The game. Its return bounds follow from the range of your matrix, or else from [0, 1].

    Examples:
        >>> sejax.games.matrix(payoffs=[[1, -1], [-1, 1]], repeats=3)
        Game(horizon=3, states=3, edges=12, return_bounds=(-3, 3))
    """
    checks.whole_number("repeats", repeats)
    if isinstance(payoffs, str):
        payoffs = payoff_kind(payoffs)
        if key is None or np.ndim(key) > 1:
            raise ValueError("random payoffs need one key; a matrix of your own goes in payoffs=")
        checks.whole_number("rows", rows)
        checks.whole_number("columns", columns)
    else:
        payoffs = numeric("payoffs", payoffs)
        if payoffs.ndim != 2 or payoffs.size == 0:
            raise ValueError(
                f"payoffs must be a matrix, not an array of shape {payoffs.shape}. Games are "
                "zero-sum: give one number for each pair of actions, the max player's payoff."
            )
        representable("payoffs", payoffs, np.ones(payoffs.shape, bool), repeats)
        rows, columns = payoffs.shape
    description = f"matrix with rows={rows}, columns={columns}, repeats={repeats}"
    edges = int(repeats) * int(rows) * int(columns)
    checks.game_fits(description, repeats, edges, "Choose smaller settings.")

    if isinstance(payoffs, str):
        assert key is not None
        entries = random_payoffs(key, rows * columns, payoffs)
        least, most = 0, 1
    else:
        # On the host, so that `assemble` sees what rounding to float32 would lose.
        entries = payoffs.astype(float).ravel()
        least, most = entries.min(), entries.max()
    layout = Layout(np.ones(repeats), np.full(repeats, rows), np.full(repeats, columns))
    rewards = (np if isinstance(entries, np.ndarray) else jnp).tile(entries, repeats)
    return assemble(layout, layout.edge_nodes + 1, rewards, loose_bounds(least, most, repeats))
