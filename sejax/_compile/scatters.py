"""A scatter as updates of slices, which a native kernel can hold and XLA does in place."""

import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sejax._compile import xla

_COMBINATIONS: dict[str, Callable[[Array, Array], Array]] = {
    "scatter": lambda old, update: update,
    "scatter-add": lax.add,
    "scatter-sub": lax.sub,
    "scatter-mul": lax.mul,
    "scatter-min": lax.min,
    "scatter-max": lax.max,
}


def as_slices(equation: Any) -> Callable[[Array, Array, Array], Array] | None:
    """Express a scatter as updates of slices. Any other equation gives None."""
    name, parameters = equation.primitive.name.replace("_", "-"), equation.params
    if name not in _COMBINATIONS or not all(var.aval.size for var in equation.invars[::2]):
        return None
    dtype = equation.invars[0].aval.dtype
    is_number = jnp.issubdtype(dtype, jnp.number)
    if name == "scatter":
        # `.at[].apply` is a scatter with a function of its own.
        if parameters["update_jaxpr"] is not None or not (is_number or dtype == jnp.bool_):
            return None
    elif not (is_number or (dtype == jnp.bool_ and name in ("scatter-min", "scatter-max"))):
        return None
    clips = parameters["mode"] == lax.GatherScatterMode.CLIP
    return lambda *operands: _scatter(
        _COMBINATIONS[name], parameters["dimension_numbers"], clips, *operands
    )


def _scatter(
    combine: Callable[[Array, Array], Array],
    axes: lax.ScatterDimensionNumbers,
    clips: bool,  # whether an index out of range moves into it, or is dropped
    table: Array,
    indices: Array,  # [..., indexed axes], no longer negative unless out of range
    updates: Array,
) -> Array:
    batch, count = indices.shape[:-1], math.prod(indices.shape[:-1])
    collapsed = (*axes.inserted_window_dims, *axes.operand_batching_dims)
    sizes = iter(updates.shape[axis] for axis in axes.update_window_dims)
    window = [1 if axis in collapsed else next(sizes) for axis in range(table.ndim)]
    order = [axis for axis in range(updates.ndim) if axis not in axes.update_window_dims]
    updates = lax.reshape(updates, (count, *window), (*order, *axes.update_window_dims))
    dtype = indices.dtype if indices.dtype.itemsize >= 4 else np.dtype(np.int32)
    indices = lax.reshape(indices.astype(dtype), (count, indices.shape[-1]))

    def write(number: Any, index: Array, update: Array, table: Array) -> Array:
        starts, inside = [lax.full((), 0, dtype)] * table.ndim, jnp.bool(True)
        for place, axis in enumerate(axes.scatter_dims_to_operand_dims):
            starts[axis] = lax.index_in_dim(index, place, keepdims=False)
            inside &= (starts[axis] >= 0) & (starts[axis] <= table.shape[axis] - window[axis])
        batched = zip(axes.operand_batching_dims, axes.scatter_indices_batching_dims, strict=True)
        for axis, along in batched:
            start = number // math.prod(batch[along + 1 :]) % batch[along]
            starts[axis] = jnp.asarray(start, dtype)
        old = lax.dynamic_slice(table, starts, window, allow_negative_indices=False)
        new = combine(old, update) if clips else lax.select(inside, combine(old, update), old)
        return lax.dynamic_update_slice(table, new, starts, allow_negative_indices=False)

    if count == 1:
        return write(0, lax.squeeze(indices, (0,)), lax.squeeze(updates, (0,)), table)

    def write_next(number: Array, table: Array) -> Array:
        index, update = xla.get((indices, updates), number)
        return write(number, index, update, table)

    return lax.fori_loop(np.int32(0), np.int32(count), write_next, table)
