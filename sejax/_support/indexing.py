"""Reading and writing tables at indices that are never negative, for whole pytrees at once."""

import functools
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

T = TypeVar("T")


def at_most(index: Array, last: int) -> Array:
    """Clamp an index to at most `last`, so that the compiler can drop later range checks."""
    return lax.min(_unsigned(index), jnp.uint32(last)).astype(jnp.int32)


def _unsigned(index: ArrayLike) -> Array:
    return lax.convert_element_type(index, jnp.uint32)


def get(tables: Any, index: ArrayLike) -> Any:
    """`table[index]` for each table, without the code that wraps negative indices."""
    return jax.tree.map(
        lambda table: lax.dynamic_index_in_dim(
            table, _unsigned(index), keepdims=False, allow_negative_indices=False
        ),
        tables,
    )


def get_range(tables: Any, start: ArrayLike, size: int) -> Any:
    """`table[start : start + size]` for each table."""
    return jax.tree.map(
        lambda table: lax.dynamic_slice_in_dim(
            table, _unsigned(start), size, allow_negative_indices=False
        ),
        tables,
    )


def gather(tables: Any, indices: Array | np.ndarray) -> Any:
    """`table[indices]` for each table, given indices that are in range."""

    def one(table: Array) -> Array:
        rest = tuple(range(indices.ndim, indices.ndim + table.ndim - 1))
        axes = lax.GatherDimensionNumbers(rest, (0,), (0,))
        starts = lax.expand_dims(_unsigned(indices), (-1,))
        return lax.gather(table, starts, axes, (1, *table.shape[1:]), mode="promise_in_bounds")

    return jax.tree.map(one, tables)


def put(tables: T, index: ArrayLike, values: Any) -> T:
    """`table[index] = value`, or a range from `index` on, for an index that is in range."""
    return jax.tree.map(
        lambda table, value: lax.dynamic_update_index_in_dim(
            table,
            jnp.asarray(value, table.dtype),
            _unsigned(index),
            0,
            allow_negative_indices=False,
        ),
        tables,
        values,
    )


def select(condition: ArrayLike, if_true: T, if_false: T) -> T:
    return jax.tree.map(functools.partial(jnp.where, condition), if_true, if_false)
