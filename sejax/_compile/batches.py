"""Reads and writes that `vmap` keeps simple. Its own rules make general gathers and scatters."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

from sejax._compile import execution, xla


@custom_vmap
def own_row(rows: Array, place: Array) -> Array:
    """`rows[place]`, inside a `vmap` over all the places in their order."""
    return xla.get(rows, place)


@own_row.def_vmap
def _all_rows(size: int, batched: list[bool], rows: Array, place: Array) -> tuple[Array, bool]:
    if not batched[1]:  # another `vmap`, further inside
        return own_row(jnp.swapaxes(rows, 0, 1), place), True
    return (jax.vmap(xla.get)(rows, place) if batched[0] else rows), True


def put_range(table: Array, first: Array, entries: Array) -> Array:
    """`xla.put`, where `first` is the same in every run."""
    return xla.put(table, first, entries) if xla.on_cpu() else _put_along(0)(table, first, entries)


def _put_along(axis: int) -> Callable[[Array, Array, Array], Array]:
    @custom_vmap
    def put(table: Array, first: Array, entries: Array) -> Array:
        return lax.dynamic_update_slice_in_dim(
            table, entries, first, axis, allow_negative_indices=False
        )

    @put.def_vmap
    def in_each_run(size: int, batched: list[bool], *operands: Array) -> tuple[Array, bool]:
        table, first, entries = _all_batched(size, batched, operands)
        return _put_along(axis + 1)(table, first[0] if batched[1] else operands[1], entries), True

    return put


def computed_once(arrays: Any) -> Any:
    """Make XLA compute these arrays once for a whole block of states, in a loop that vectorises."""
    return jax.tree.map(_flat_fence, arrays) if xla.on_cpu() and execution.is_batched() else arrays


@custom_vmap
def _flat_fence(array: Array) -> Array:
    return xla.fence(array.ravel()).reshape(array.shape)


_flat_fence.def_vmap(lambda size, batched, array: (_flat_fence(array), True))


def gather(tables: Any, indices: Array) -> Any:
    """`xla.gather`, in the form that suits a block of states. There it has no gradient."""
    if xla.on_cpu() or not execution.is_batched():
        # Arithmetic that is fused with a gather takes one number at a time
        return computed_once(xla.gather(tables, indices))

    def one(table: Array) -> Array:
        found = _flat_gather(table, jnp.minimum(indices, len(table) - 1).ravel())
        return found.reshape(*indices.shape, *table.shape[1:])

    return jax.tree.map(one, tables)


@custom_vmap
def _flat_gather(table: Array, indices: Array) -> Array:
    """Gather by one flat vector of indices, a form that an accelerator can fuse."""
    return xla.gather(table, indices)


@_flat_gather.def_vmap
def _in_joined_tables(size: int, batched: list[bool], *operands: Array) -> tuple[Array, bool]:
    table, indices = _all_batched(size, batched, operands)
    if not batched[0]:
        table = operands[0]
    elif size * table.shape[1] > jnp.iinfo(jnp.int32).max:
        return jax.vmap(xla.gather)(table, indices), True
    else:
        indices += lax.broadcasted_iota(indices.dtype, indices.shape, 0) * table.shape[1]
        table = lax.collapse(table, 0, 2)
    return _flat_gather(table, indices.ravel()).reshape(*indices.shape, *table.shape[1:]), True


def _all_batched(size: int, batched: list[bool], operands: tuple[Array, ...]) -> list[Array]:
    pairs = zip(operands, batched, strict=True)
    return [array if is_batched else lax.broadcast(array, (size,)) for array, is_batched in pairs]
