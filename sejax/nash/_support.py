"""The equilibrium that plays given actions: a warm start, and a cure for rounding errors."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sejax.nash._tableau import exchange


def equalising(matrix: Array, rows: Array, columns: Array) -> tuple[Array, Array]:
    """Find weights on the given rows and columns that pay each opposing action exactly 1.

    By Gauss-Jordan elimination on the largest entry left, which is stable whatever their sizes.
    """
    height, width = matrix.shape
    cells = jnp.where(rows[:, None] & columns[None], matrix, 0)
    cells = jnp.vstack([jnp.column_stack([cells, np.ones(height)]), np.r_[-np.ones(width), 0]])

    def eliminate(_: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        cells, own_column, own_row = state
        is_left = (own_column < 0)[:, None] & (own_row < 0)[None]
        row, column = _largest_entry(jnp.where(is_left, jnp.abs(cells[:height, :width]), 0))
        return (
            exchange(cells, row, column),
            jnp.where(lax.iota(jnp.int32, height) == row, column, own_column),
            jnp.where(lax.iota(jnp.int32, width) == column, row, own_row),
        )

    start = cells, np.full(height, -1, np.int32), np.full(width, -1, np.int32)
    count = jnp.sum(rows, dtype=jnp.int32)
    cells, own_column, own_row = lax.fori_loop(np.int32(0), count, eliminate, start)
    by_row = cells[height].at[own_column].get(mode="clip", wrap_negative_indices=False)
    by_column = cells[:, width].at[own_row].get(mode="clip", wrap_negative_indices=False)
    return jnp.where(rows & (by_row > 0), by_row, 0), jnp.where(
        columns & (by_column > 0), by_column, 0
    )


def _largest_entry(sizes: Array) -> tuple[Array, Array]:
    """Find the row and column of the largest entry, with a single reduction."""
    bits = max(sizes.shape).bit_length()
    rows, columns = np.indices(sizes.shape, np.int64)
    leading = lax.bitcast_convert_type(sizes, jnp.int64) & -(4**bits)
    found = lax.reduce_max(leading | (rows << bits | columns), (0, 1)).astype(jnp.int32)
    return (found >> bits) & (2**bits - 1), found & (2**bits - 1)
