"""Array operations whose results do not depend on how XLA compiles them."""

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

# Multiples of this add up without rounding in float64, so long as the sum stays below 4.
_GRID = 2.0**-51


def total(terms: Array, axis: int | None = None) -> Array:
    """The sum of float64 shares of one, the same in any order and with or without FMA."""
    return jnp.sum(jnp.round(terms * (1 / _GRID)), axis) * _GRID


def rounded_to(dtype: DTypeLike, values: Array) -> Array:
    """`values` with the precision of `dtype`. XLA may drop a cast there and back."""
    precision = jnp.finfo(dtype)
    return lax.reduce_precision(values, precision.nexp, precision.nmant)


def indices(size: int) -> Array:
    return lax.iota(jnp.int32, size)


def argmin(values: Array) -> Array:
    """`jnp.argmin` of a vector, which fails to lower for float64 while x64 is off."""

    def earlier(a: tuple[Array, Array], b: tuple[Array, Array]) -> tuple[Array, Array]:
        first = (a[0] < b[0]) | ((a[0] == b[0]) & (a[1] < b[1]))
        return lax.select(first, a[0], b[0]), lax.select(first, a[1], b[1])

    last = jnp.array(jnp.inf, values.dtype), jnp.int32(values.size - 1)
    return lax.reduce((values, indices(values.size)), last, earlier, (0,))[1]


def take(array: Array, index: Array, axis: int = 0) -> Array:
    return lax.dynamic_index_in_dim(array, index, axis, False, allow_negative_indices=False)
