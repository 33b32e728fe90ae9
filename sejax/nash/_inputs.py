"""Checks on the solvers' arguments, made once while tracing."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

Input: TypeAlias = ArrayLike | Sequence[Any]

_INT32_MAX = 2**31 - 1


def as_payoffs(**matrices: Input) -> list[Array]:
    """The named arguments as matrices of one shape, all in float32 or all in float64."""
    arrays = {name: _as_real(name, matrix) for name, matrix in matrices.items()}
    for name, array in arrays.items():
        if array.ndim != 2 or array.size == 0:
            raise ValueError(
                f"{name} must be a matrix with at least one row and one column, but has shape "
                f"{array.shape}. To solve a batch of games, use jax.vmap."
            )
    shapes = {name: array.shape for name, array in arrays.items()}
    if len(set(shapes.values())) > 1:
        raise ValueError(
            f"The shapes differ: {shapes}. Index both players' payoffs by [row, column]."
        )
    is_double = any(array.dtype == jnp.float64 for array in arrays.values())
    return [array.astype(jnp.float64 if is_double else jnp.float32) for array in arrays.values()]


def _as_real(name: str, matrix: Input) -> Array:
    array = jnp.asarray(matrix)
    if jnp.iscomplexobj(array):
        raise TypeError(f"{name} must be real, but has dtype {array.dtype}.")
    if jnp.issubdtype(array.dtype, jnp.floating):
        return array
    # From the original, because without x64 `array` has wrapped integers beyond 32 bits.
    return jnp.asarray(matrix, float)


def as_masks(
    shape: tuple[int, ...], row_mask: Input | None, column_mask: Input | None
) -> tuple[Array, Array]:
    """Both masks as boolean vectors. A missing mask allows every action."""

    def as_mask(player: str, mask: Input | None, size: int) -> Array:
        array = jnp.ones(size, bool) if mask is None else jnp.asarray(mask)
        if array.shape != (size,):
            raise ValueError(
                f"{player}_mask has shape {array.shape}, but the payoffs have shape {shape}. "
                f"Pass one flag per {player}, true where it is legal."
            )
        return array.astype(bool)

    return as_mask("row", row_mask, shape[0]), as_mask("column", column_mask, shape[1])


def as_integer(name: str, value: ArrayLike, most: int = _INT32_MAX) -> Array:
    """`value` as an int32. Its range, from 0 to `most`, is checked unless it is traced."""
    is_traced = isinstance(value, jax.core.Tracer)
    array = jnp.asarray(value) if is_traced else np.asarray(value)
    if array.ndim != 0 or not jnp.issubdtype(array.dtype, jnp.integer):
        raise TypeError(f"{name} must be one integer, not {value!r}.")
    if not is_traced and not 0 <= array <= most:
        raise ValueError(f"{name} must be from 0 to {most}, not {array}.")
    return jnp.asarray(array, jnp.int32)


def as_step_limit(max_steps: ArrayLike | None, default: int) -> Array:
    return as_integer("max_steps", min(default, _INT32_MAX) if max_steps is None else max_steps)
