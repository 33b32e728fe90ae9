"""Input checks, and the rescaling that makes the solvers blind to scale and offset."""

from collections.abc import Sequence
from numbers import Integral
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike, DTypeLike

Input: TypeAlias = ArrayLike | Sequence[Any]


def as_payoffs(**matrices: Input) -> list[jax.Array]:
    """Converts the named arguments to matrices of one shape and one floating-point type."""
    arrays = {name: jnp.asarray(matrix) for name, matrix in matrices.items()}
    for name, array in arrays.items():
        if array.ndim != 2 or array.size == 0:
            raise ValueError(
                f"{name} must be a matrix with at least one row and one column, but has shape "
                f"{array.shape}. To solve a batch of games, use jax.vmap."
            )
        if jnp.iscomplexobj(array):
            raise TypeError(f"{name} must be real, but has dtype {array.dtype}.")
    shapes = {name: array.shape for name, array in arrays.items()}
    if len(set(shapes.values())) > 1:
        raise ValueError(
            f"The shapes differ: {shapes}. Index both players' payoffs by [row, column]."
        )
    floats = [a.dtype for a in arrays.values() if jnp.issubdtype(a.dtype, jnp.floating)]
    is_double = any(dtype == jnp.float64 for dtype in floats or [jnp.result_type(float)])
    return [array.astype(jnp.float64 if is_double else jnp.float32) for array in arrays.values()]


def as_masks(
    shape: tuple[int, ...], row_mask: Input | None, column_mask: Input | None
) -> tuple[jax.Array, jax.Array]:
    """Converts both masks to boolean vectors; a missing mask allows every action."""

    def as_mask(player: str, mask: Input | None, size: int) -> jax.Array:
        array = jnp.ones(size, bool) if mask is None else jnp.asarray(mask)
        if array.shape != (size,):
            raise ValueError(
                f"{player}_mask has shape {array.shape}, but the payoffs have shape {shape}. "
                f"Pass one flag per {player}, true where it is legal."
            )
        return array.astype(bool)

    return as_mask("row", row_mask, shape[0]), as_mask("column", column_mask, shape[1])


def as_step_limit(max_steps: int | None, default: int) -> int:
    """Checks `max_steps`, and caps it at what a 32-bit counter holds."""
    if max_steps is None:
        max_steps = default
    if not isinstance(max_steps, Integral):
        raise TypeError(
            f"max_steps must be a Python integer, not {type(max_steps).__name__}. "
            "Under jax.jit, list it in static_argnames."
        )
    if max_steps < 0:
        raise ValueError(f"max_steps must be 0 or more, not {max_steps}.")
    return min(int(max_steps), 2**30)


def tolerance_for(dtype: DTypeLike) -> float:
    """The largest gap, as a share of the payoff range, that an exact solver calls converged."""
    return 1e-9 if dtype == jnp.float64 else 1e-5


class Rescaled(NamedTuple):
    """A matrix whose legal entries equal `low + span * unit`."""

    unit: jax.Array  # [M, N] in [0, 1]; 0 where illegal, and everywhere unless valid
    low: jax.Array  # []
    span: jax.Array  # []
    valid: jax.Array  # [] whether there are legal entries, all of them finite


def rescale(payoffs: jax.Array, row_mask: jax.Array, column_mask: jax.Array) -> Rescaled:
    """Maps the legal payoffs onto [0, 1]."""
    legal = row_mask[:, None] & column_mask[None, :]
    # Counting NaN as infinite lets `span` report it, however the backend's max treats NaN.
    high = jnp.max(jnp.where(legal, jnp.where(jnp.isnan(payoffs), jnp.inf, payoffs), -jnp.inf))
    low = jnp.min(jnp.where(legal, payoffs, jnp.inf))
    span = high - low
    valid = jnp.isfinite(span)
    unit = jnp.where(legal & valid & (span > 0), (payoffs - low) * (1 / span), 0)
    return Rescaled(unit, low, span, valid)
