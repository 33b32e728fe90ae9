"""Operations whose last bit does not depend on where XLA compiles them.

Exact ties decide what a learner explores, so that bit matters. `rewrite` puts these in place of
JAX's own.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sejax._compile import xla

_UNROLLED = 64  # longer sums are loops, so that wide states do not lengthen compilation
_LIBRARY_SIZE = 1024  # JAX 0.10 hands larger reductions to a library, which a kernel cannot call
_FOLDED = 8
_WINDOW = 32  # XLA splits a longer reduction into several loops
_LOOPED = 4096  # longer sums are pairwise again, which loses fewer digits
_SMALL_PRODUCT = 2**16  # larger matrix products are left to a library


def apart(product: Array) -> Array:
    """Keep a product from being fused with the sum that it enters.

    XLA may compute an expression twice, and fuse only one of them. Then a number does not equal
    itself.
    """
    zeros = lax.full_like(product, 0)
    return lax.select(lax.eq(product, zeros), zeros, product)


def total(values: Array, axes: tuple[int, ...], **_: Any) -> Array:
    """Sum in a fixed order, as XLA's own order depends on the array's shape."""
    if _is_many_short_rows(values, axes):  # computing the terms column by column would be slow
        values = xla.fence(values)
    values = _along_first(values, axes)
    if _UNROLLED < len(values) <= _LOOPED:
        return _in_a_loop(lax.add, values)
    extra = (1 << (len(values) - 1).bit_length()) - len(values)
    if extra and len(values) <= _FOLDED:  # the same order without padding, which XLA would store
        terms = [*lax.split(values, [1] * len(values))]
        while len(terms) > 1:
            half = 1 << (len(terms) - 1).bit_length() - 1
            terms = [*map(lax.add, terms[:half], terms[half:]), *terms[len(terms) - half : half]]
        return lax.squeeze(terms[0], (0,))
    if extra:
        padding = [(0, extra, 0)] + [(0, 0, 0)] * (values.ndim - 1)
        values = lax.pad(values, lax.full((), 0, values.dtype), padding)
    return _in_halves(lax.add, values)


def extreme(
    combine: Callable[[Array, Array], Array], values: Array, axes: tuple[int, ...]
) -> Array:
    """Take a maximum or minimum without the library call that XLA would make."""
    values = _along_first(values, axes)
    return _in_halves(combine, values) if len(values) <= 2 else _in_a_loop(combine, values)


def is_wide_row(values: Any, axes: tuple[int, ...]) -> bool:
    """Whether this reduces one row, too long for XLA to do well and short enough to unroll."""
    return _FOLDED < values.size == math.prod(values.shape[axis] for axis in axes) <= 4 * _WINDOW


def across_row(primitive: Any, combine: Callable[[Array, Array], Array], values: Array) -> Array:
    """An exact reduction of a wide row, in a form that becomes vector instructions."""
    row, dtype = values.ravel(), values.dtype
    is_real = jnp.issubdtype(dtype, jnp.floating)
    if is_real:  # the care for NaN would make each term wait for the last
        bits = lax.bitcast_convert_type(row, f"int{8 * dtype.itemsize}")
        largest = lax.shift_right_logical(lax.full_like(bits, -1), lax.full_like(bits, 1))
        row = lax.select(row != row, largest if combine is lax.max else ~largest, _ordered(bits))
    row = xla.fence(row) if len(row) > _WINDOW else row  # or its formula is compiled for each part
    terms = row[:_WINDOW]
    for start in range(_WINDOW, len(row), _WINDOW):
        overlap = max(start + _WINDOW - len(row), 0)
        combined = combine(terms, row[start - overlap : start - overlap + _WINDOW])
        terms = lax.select(lax.iota(jnp.int32, _WINDOW) < overlap, terms, combined)
    result = primitive(terms, (0,))
    return lax.bitcast_convert_type(_ordered(result), dtype) if is_real else result


def _ordered(bits: Array) -> Array:
    """A float's bits as an integer that sorts as the float does, or the other way."""
    signs = lax.shift_right_arithmetic(bits, lax.full_like(bits, 8 * bits.dtype.itemsize - 1))
    return bits ^ lax.shift_right_logical(signs, lax.full_like(bits, 1))


def is_short(values: Any, axes: tuple[int, ...]) -> bool:
    return math.prod(values.shape[axis] for axis in axes) <= _FOLDED


def folded(combine: Callable[[Any, Any], Any], values: Any, axes: tuple[int, ...]) -> Any:
    """Reduce a short axis term by term, which an accelerator can fuse into one kernel."""
    for axis in sorted(axes, reverse=True):
        leaves, structure = jax.tree.flatten(values)
        terms = zip(*(jnp.unstack(leaf, axis=axis) for leaf in leaves), strict=True)
        values = functools.reduce(combine, (jax.tree.unflatten(structure, term) for term in terms))
    return values


def needs_a_library(values: Any) -> bool:
    return values.size > _LIBRARY_SIZE


def position(
    better: Callable[[Array, Array], Array], values: Array, axes: Any, dtype: Any
) -> Array:
    """`argmax` or `argmin`, which JAX fails to lower for float64 while x64 is off."""

    def first(a: tuple[Array, Array], b: tuple[Array, Array]) -> tuple[Array, Array]:
        wins = better(a[0], b[0]) | (jnp.isnan(a[0]) & ~jnp.isnan(b[0]))
        ties = (a[0] == b[0]) | (jnp.isnan(a[0]) & jnp.isnan(b[0]))
        keep = wins | (ties & (a[1] < b[1]))
        return lax.select(keep, a[0], b[0]), lax.select(keep, a[1], b[1])

    worst = lax.full((), -np.inf if better is lax.gt else np.inf, values.dtype)
    indices = lax.broadcasted_iota(dtype, values.shape, axes[0])
    last = lax.full((), values.shape[axes[0]] - 1, dtype)
    return lax.reduce((values, indices), (worst, last), first, axes)[1]


def is_small_product(left: Any, result: Any, dimension_numbers: Any) -> bool:
    (contracted, _), _ = dimension_numbers
    return 0 < result.size * math.prod(left.shape[axis] for axis in contracted) <= _SMALL_PRODUCT


def product(left: Array, right: Array, dimension_numbers: Any, dtype: Any) -> Array:
    """`dot_general`, as products and a `total`."""
    contracted, batched = dimension_numbers

    def arranged(array: Array, side: int) -> tuple[Array, int]:
        shared = (*contracted[side], *batched[side])
        free = [axis for axis in range(array.ndim) if axis not in shared]
        return lax.transpose(array.astype(dtype), (*shared, *free)), len(free)

    (left, left_free), (right, right_free) = arranged(left, 0), arranged(right, 1)
    shared = left.ndim - left_free
    terms = jnp.multiply(
        lax.expand_dims(left, range(left.ndim, left.ndim + right_free)),
        lax.expand_dims(right, range(shared, shared + left_free)),
    )
    terms = apart(terms) if jnp.issubdtype(dtype, jnp.floating) else terms
    return total(terms, tuple(range(len(contracted[0]))))


def _is_many_short_rows(values: Array, axes: tuple[int, ...]) -> bool:
    return axes == (values.ndim - 1,) and values.ndim > 2 and 1 not in values.shape


def _along_first(values: Array, axes: tuple[int, ...]) -> Array:
    """`values` with `axes` merged into the first."""
    kept = [axis for axis in range(values.ndim) if axis not in axes]
    length = math.prod(values.shape[axis] for axis in axes)
    shape = (length, *(values.shape[axis] for axis in kept))
    return lax.reshape(values, shape, (*axes, *kept))


def _in_halves(combine: Callable[[Array, Array], Array], values: Array) -> Array:
    while half := len(values) // 2:
        values = combine(*(lax.slice_in_dim(values, start, start + half) for start in (0, half)))
    return lax.squeeze(values, (0,))


def _in_a_loop(combine: Callable[[Array, Array], Array], values: Array) -> Array:
    def include(index: Array, so_far: Array) -> Array:
        value = lax.dynamic_index_in_dim(values, index, 0, False, allow_negative_indices=False)
        return combine(so_far, value)

    first = lax.index_in_dim(values, 0, keepdims=False)
    return lax.fori_loop(np.int32(1), np.int32(len(values)), include, first)
