"""Checks on the solvers' arguments, made once while tracing."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from sejax._support import checks

Input: TypeAlias = ArrayLike | Sequence[Any]

_INT32_MAX = 2**31 - 1


def as_game(
    row_mask: Input | None, column_mask: Input | None, **matrices: Input
) -> tuple[list[Array], tuple[Array, Array]]:
    """The named matrices, of one shape and all in float32 or all in float64, and both masks."""
    given = {name: _as_real(name, matrix) for name, matrix in matrices.items()}
    for name, array in given.items():
        if array.ndim != 2 or array.size == 0:
            raise ValueError(
                f"{name} must be a matrix with at least one row and one column, but has shape "
                f"{array.shape}. To solve a batch of games, use jax.vmap."
            )
    shapes = {name: array.shape for name, array in given.items()}
    if len(set(shapes.values())) > 1:
        raise ValueError(
            f"The shapes differ: {shapes}. Index both players' payoffs by [row, column]."
        )
    shape = next(iter(shapes.values()))
    masks = _as_mask("row", row_mask, shape), _as_mask("column", column_mask, shape)
    dtype = np.result_type(*map(_float_type, given.values()))
    for name, array in given.items():
        if not checks.is_traced(array, masks):
            _check_finite(name, np.asarray(array), np.outer(*masks), dtype)
    with np.errstate(over="ignore"):  # in payoffs that are masked
        arrays = [
            array if array.dtype == dtype else array.astype(dtype) for array in given.values()
        ]
    return arrays, masks


def as_played(
    masks: tuple[Array, Array], start: tuple[Input, Input] | None
) -> tuple[Array, Array] | None:
    """Which legal actions the two strategies play."""
    if start is None:
        return None
    sides = [_as_real("start", side) for side in start] if np.iterable(start) else []
    found, wanted = ([array.shape for array in pair] for pair in (sides, masks))
    if found != wanted:
        raise ValueError(
            f"start must be (row, column), two strategies with shapes {wanted}, not {found}."
        )
    return masks[0] & (sides[0] > 0), masks[1] & (sides[1] > 0)


def _as_real(name: str, values: Input) -> Any:
    if hasattr(values, "dtype") and getattr(values.dtype, "kind", "") == "c":
        raise TypeError(f"{name} must be real, but has dtype {values.dtype}.")
    return values if isinstance(values, Array) else checks.real_array(name, values)


def _float_type(array: Any) -> np.dtype:
    """Choose the type to solve in. Only JAX's own arrays stay in float64 while x64 is off."""
    if jnp.issubdtype(array.dtype, jnp.floating) and array.dtype != np.float64:
        return np.dtype(np.float32)
    if isinstance(array, Array) and array.dtype == np.float64:
        return array.dtype
    return np.dtype(np.float64 if jax.enable_x64.value else np.float32)


def _as_mask(player: str, mask: Input | None, shape: tuple[int, ...]) -> Any:
    """Check a mask of legal actions. If there is none, allow every action."""
    size = shape[player == "column"]
    array = np.ones(size, bool) if mask is None else _as_real(f"{player}_mask", mask)
    if array.shape != (size,):
        raise ValueError(
            f"{player}_mask has shape {array.shape}, but the payoffs have shape {shape}. "
            f"Pass one flag per {player}, true where it is legal."
        )
    return array.astype(bool)


def _check_finite(name: str, payoffs: np.ndarray, legal: np.ndarray, dtype: np.dtype) -> None:
    for row, column in np.argwhere(legal & (np.abs(payoffs.astype(float)) > np.finfo(dtype).max)):
        payoff = payoffs[row, column]
        cause = "" if np.isinf(payoff) else f", which {dtype} cannot hold"
        raise ValueError(
            f"{name}[{row}, {column}] is {payoff}{cause}. To forbid an action, pass row_mask or "
            "column_mask, true where an action is legal: the other payoffs are then ignored."
        )


def as_integer(name: str, value: ArrayLike, most: int = _INT32_MAX) -> Any:
    """`value` as an int32. Its range, from 0 to `most`, is checked unless it is traced."""
    is_traced = isinstance(value, jax.core.Tracer)
    array = jnp.asarray(value) if is_traced else np.asarray(value)
    if array.ndim != 0 or not jnp.issubdtype(array.dtype, jnp.integer):
        raise TypeError(f"{name} must be one integer, not {value!r}.")
    if not is_traced and not 0 <= array <= most:
        raise ValueError(f"{name} must be from 0 to {most}, not {array}.")
    return array.astype(np.int32)


def as_step_limit(max_steps: ArrayLike | None, default: int) -> Array:
    return as_integer("max_steps", min(default, _INT32_MAX) if max_steps is None else max_steps)
