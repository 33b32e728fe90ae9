"""Reductions that fit inside `xla.native` and do not depend on how XLA compiles them.

JAX 0.10 hands a large floating-point `jnp.sum`, `jnp.max` or `jnp.min` to a library, which one
compiled kernel cannot call.
"""

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

_FIXED_POINT = 2.0**60  # the integer that stands for 1; sums below 8 fit in an int64


def total(terms: Array, axis: int | None = None) -> Array:
    """The sum of float64 shares of one, the same in any order and with or without FMA."""
    return jnp.sum((terms * _FIXED_POINT).astype(jnp.int64), axis) * (1 / _FIXED_POINT)


def largest(values: Array, axis: int | None = None) -> Array:
    """The maximum of values that hold no NaN."""
    axes = range(values.ndim) if axis is None else [axis]
    lowest = jnp.array(-jnp.inf, values.dtype)
    return lax.reduce(values, lowest, lambda a, b: lax.select(a > b, a, b), tuple(axes))


def smallest(values: Array, axis: int | None = None) -> Array:
    return -largest(-values, axis)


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
