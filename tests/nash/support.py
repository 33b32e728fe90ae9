"""Solving games in one padded shape and batch size, so each solver compiles once per dtype."""

import jax
import numpy as np

from experiments.benchmarks.solvers import Games, batched
from sejax import nash

SHAPE, BATCH = (19, 10), 64


def padded(games):
    """NaN in the padding shows that masked payoffs are ignored."""
    rows, columns = ((0, extra) for extra in np.subtract(SHAPE, games.row_payoffs.shape[1:]))
    return Games(
        *(np.pad(array, ((0, 0), rows, columns), constant_values=np.nan) for array in games[:2]),
        np.pad(games.row_mask, ((0, 0), rows)),
        np.pad(games.column_mask, ((0, 0), columns)),
    )


def solve(solver, games):
    """Solve any number of games that fit into `SHAPE`."""
    count, rows, columns = games.row_payoffs.shape
    games = padded(games)
    batches = np.resize(np.arange(count), (-(-count // BATCH), BATCH))
    parts = [batched(solver)(*(field[batch] for field in games)) for batch in batches]
    found = jax.tree.map(lambda *fields: np.concatenate(fields)[:count], *parts)
    if isinstance(found, nash.CorrelatedSolution):
        return found._replace(joint=found.joint[:, :rows, :columns])
    return found._replace(row=found.row[:, :rows], column=found.column[:, :columns])
