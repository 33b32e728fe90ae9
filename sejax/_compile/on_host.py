"""Running a kernel on the CPU for a program on another device."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array, lax

from sejax._compat import float64_allowed


def can_serve(platform: str) -> bool:
    """Whether JAX has devices both of this platform and of the CPU."""
    try:
        return all(own and jax.local_devices(backend=own) for own in (platform, "cpu"))
    except RuntimeError:
        return False


def called_back(
    function: Callable[..., Sequence[Array]], operands: Sequence[Any], results: Sequence[Any]
) -> Callable[..., list[Array]]:
    """Make a function of arrays of these types a callback, which compiles it for the CPU."""

    @jax.jit
    def compiled(*words: Array) -> list[Array]:
        with float64_allowed():
            return [*map(_as_words, function(*map(_from_words, words, operands)))]

    def call(*arrays: Array) -> list[Array]:
        like = [jax.ShapeDtypeStruct(one.shape, one.dtype) for one in results]
        types = [jax.eval_shape(_as_words, one) for one in like]
        words = jax.pure_callback(compiled, types, *map(_as_words, arrays))
        return [*map(_from_words, words, results)]

    return call


def _as_words(array: Array) -> Array:
    """Split numbers of 64 bits in two, as a callback would round them unless x64 is on."""
    return lax.bitcast_convert_type(array, np.uint32) if array.dtype.itemsize == 8 else array


def _from_words(words: Array, like: Any) -> Array:
    return lax.bitcast_convert_type(words, like.dtype) if like.dtype.itemsize == 8 else words
