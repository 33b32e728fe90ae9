"""Matrix games, played once or repeatedly."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from sejax import checks
from sejax.dense._validate import finite, numeric
from sejax.game import Game, assemble
from sejax.games._payoffs import random_payoffs
from sejax.layout import Layout


def matrix(
    key: Array | None = None,
    payoffs: Any = "uniform",
    rows: int = 3,
    columns: int = 3,
    repeats: int = 1,
) -> Game:
    """One matrix game, played `repeats` times.

    `payoffs` is the max player's matrix, or `"uniform"` or `"binary"` to draw one of `rows` by
    `columns` from the key. The return bounds follow from a given matrix's range, else from [0, 1].
    """
    checks.whole_number("repeats", repeats)
    if isinstance(payoffs, str):
        checks.whole_number("rows", rows)
        checks.whole_number("columns", columns)
    else:
        payoffs = numeric("payoffs", payoffs)
        if payoffs.ndim != 2 or payoffs.size == 0:
            raise ValueError(f"payoffs must be a matrix, not an array of shape {payoffs.shape}")
        finite("payoffs", payoffs, np.ones(payoffs.shape, bool))
        rows, columns = payoffs.shape
    description = f"matrix with rows={rows}, columns={columns}, repeats={repeats}"
    checks.game_fits(description, repeats, repeats * rows * columns, "Choose smaller settings.")

    if isinstance(payoffs, str):
        if key is None:
            raise ValueError("random payoffs need a key; or pass a matrix as payoffs")
        entries, least, most = random_payoffs(key, rows * columns, payoffs), 0, 1
    else:
        entries = jnp.asarray(payoffs, float).ravel()
        least, most = entries.min(), entries.max()
    layout = Layout(np.ones(repeats), np.full(repeats, rows), np.full(repeats, columns))
    bounds = jnp.minimum(least, repeats * least), jnp.maximum(most, repeats * most)
    return assemble(layout, layout.edge_nodes + 1, jnp.tile(entries, repeats), bounds)
