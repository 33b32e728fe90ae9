"""Reductions that fit inside `xla.native`.

JAX 0.10 hands a large floating-point `jnp.sum`, `jnp.max` or `jnp.min` to a library, which one
compiled kernel cannot call. It leaves alone a reduction that it does not recognise.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from sejax._compile import arithmetic, xla


def total(terms: Array, axis: int | None = None) -> Array:
    """Sum along an axis. Inside `exact_solver` the order of the terms is fixed."""
    return _reduce(lax.add, 0, terms, axis)


def sparse_total(terms: Array, axis: int) -> Array:
    """The sum of exact terms of which at most two are not zero, in the fastest order."""
    if arithmetic.needs_a_library(terms):
        return total(terms, axis)
    return _reduce(lambda a, b: lax.add(a, b), 0, terms, axis)


def signed_and_absolute_totals(terms: Array, axis: int) -> tuple[Array, Array]:
    return total(terms, axis), total(lax.abs(terms), axis)


def largest(values: Array, axis: int | None = None) -> Array:
    """The maximum of values that hold no NaN."""
    return _reduce(_larger, -np.inf, values, axis)


def smallest(values: Array, axis: int | None = None) -> Array:
    return _reduce(_smaller, np.inf, values, axis)


def at_smallest(values: Array, labels: Array) -> tuple[Array, Array]:
    """The smallest of a vector, and its label. Where the labels rise, the first of a tie."""
    last = np.array(np.inf, values.dtype), np.zeros((), labels.dtype)
    return _reduce_all((values, labels), last, _earlier if xla.on_cpu() else _lower, (0,))


def argmin(values: Array) -> Array:
    """`jnp.argmin` of a vector, which fails to lower for float64 while x64 is off."""
    return at_smallest(values, indices(values.size))[1]


def rounded_to(dtype: DTypeLike, values: Array) -> Array:
    """`values` with the precision of `dtype`. XLA may drop a cast there and back."""
    if values.dtype == dtype:
        return values
    precision = jnp.finfo(dtype)
    return lax.reduce_precision(values, precision.nexp, precision.nmant)


def indices(size: int) -> Array:
    return lax.iota(jnp.int32, size)


def take(array: Any, index: Array, axis: int = 0) -> Array:
    if xla.on_cpu() or not arithmetic.is_short(array, (axis,)):
        return lax.dynamic_index_in_dim(array, index, axis, False, allow_negative_indices=False)
    # In a batch that would be a gather, which an accelerator launches apart.
    return lax.select_n(index, *jnp.unstack(array, axis=axis))


def _reduce(
    combine: Callable[[Array, Array], Array], first: float, values: Array, axis: int | None
) -> Array:
    axes = range(values.ndim) if axis is None else [axis]
    return _reduce_all(values, np.array(first, values.dtype), combine, tuple(axes))


def _reduce_all(values: Any, first: Any, combine: Callable[..., Any], axes: tuple[int, ...]) -> Any:
    if xla.on_cpu() or not arithmetic.is_short(jax.tree.leaves(values)[0], axes):
        return lax.reduce(values, first, combine, axes)
    return arithmetic.folded(combine, values, axes)


def _larger(a: Array, b: Array) -> Array:
    return lax.select(lax.gt(a, b), a, b)


def _smaller(a: Array, b: Array) -> Array:
    return lax.select(lax.lt(a, b), a, b)


def _earlier(a: tuple[Array, Array], b: tuple[Array, Array]) -> tuple[Array, Array]:
    """Keep the smaller of two labelled values, or the first of a tie. It suits a CPU's order."""
    is_smaller = lax.lt(b[0], a[0])
    return lax.select(is_smaller, b[0], a[0]), lax.select(is_smaller, b[1], a[1])


def _lower(a: tuple[Array, Array], b: tuple[Array, Array]) -> tuple[Array, Array]:
    first = lax.lt(a[0], b[0]) | (lax.eq(a[0], b[0]) & lax.lt(a[1], b[1]))
    return lax.select(first, a[0], b[0]), lax.select(first, a[1], b[1])
