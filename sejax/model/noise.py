"""Random numbers cheap enough to draw at every step."""

import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from sejax._compile import bits, xla

_UNROLLED = 8
_MOST_BITS = 4 * bits.WIDTH


class Noise(NamedTuple):
    """A position in a stream of hashed integers.

    Like a JAX key, it gives the same draw every time it is used: `fork` it for independent ones.
    A step of training takes less time than one Threefry draw, which is why this is no key.
    """

    stream: Array  # [] uint32
    position: Array  # [] uint32

    @classmethod
    def from_key(cls, key: Array) -> "Noise":
        words = jax.random.key_data(key)
        if words.ndim != 1:
            raise ValueError(
                f"expected one key, not a batch of shape {words.shape[:-1]}. Use jax.vmap."
            )
        stream, position = _word(0x9E3779B9), _word(0)
        for word in (*words, _word(0)):
            stream, position = position ^ _mix(stream + word), stream
        return cls(stream, position)

    def fork(self, number: ArrayLike) -> "Noise":
        """An independent stream for each `number`."""
        return Noise(_mix(self.stream + _word(number) + 1), self.position)

    def skip(self, count: ArrayLike) -> "Noise":
        """The same stream, `count` draws later."""
        return Noise(self.stream, self.position + _word(count))

    def bits(self) -> Array:
        return _mix(_mix(self.position) ^ self.stream)

    def uniform(self) -> Array:
        """A float32 in [0, 1)."""
        return (self.bits() >> 8).astype(jnp.int32).astype(jnp.float32) * 2.0**-24

    def below(self, count: Array) -> Array:
        """An integer in [0, `count`), for a `count` far below 2 ** 24."""
        return (self.uniform() * jnp.asarray(count, jnp.float32)).astype(jnp.int32)

    def choice(self, weights: Array) -> Array:
        """An index, in proportion to the `[n]` weights. It is `n` if they are all 0, or NaN."""
        if weights.dtype == bool and len(weights) <= _MOST_BITS:
            starts = range(0, len(weights), bits.WIDTH)
            words = [bits.pack(weights[start : start + bits.WIDTH]) for start in starts]
            return bits.choose(words, len(weights), self.uniform())
        if not jnp.issubdtype(weights.dtype, jnp.floating):
            weights = weights.astype(jnp.float32)
        return inverse_distribution(weights, self.uniform().astype(weights.dtype))

    def key(self) -> Array:
        """A JAX key, for the draws that `jax.random` offers."""
        words = jnp.stack([self.bits(), self.fork(0).bits()])
        return jax.random.wrap_key_data(words, impl="threefry2x32")


def inverse_distribution(weights: Array, share: Array) -> Array:
    """The index at which the `[n]` weights' running total first exceeds `share` of their sum.

    The totals are added in order, so that they never fall and a weight of 0 is never chosen.
    """
    if len(weights) <= _UNROLLED:
        totals = [*itertools.accumulate(lax.split(weights, [1] * len(weights)))]
        passed = [(~(total > share * totals[-1])).astype(jnp.int32) for total in totals]
        return lax.squeeze(sum(passed[1:], passed[0]), (0,))
    if xla.on_cpu():
        start = jnp.zeros((), weights.dtype)
        sums = lax.scan(lambda so_far, weight: (so_far + weight,) * 2, start, weights)[1]
        return jnp.sum(~(sums > share * sums[-1]), dtype=jnp.int32)
    # A loop would launch a kernel for each weight. In any other order the totals may wobble.
    sums, indices = jnp.cumsum(weights), lax.iota(jnp.int32, len(weights))
    last = jnp.max(jnp.where(weights > 0, indices, -1))
    reached = (weights > 0) & ((sums > share * sums[-1]) | ((indices == last) & (sums[-1] > 0)))
    return jnp.min(jnp.where(reached, indices, len(weights)))


def _word(number: ArrayLike) -> Array:
    return jnp.asarray(number, jnp.uint32)


def _mix(word: Array) -> Array:
    """A bijection in which every bit affects every other, with MurmurHash3's constants."""
    for shift, factor in ((16, 0x85EBCA6B), (13, 0xC2B2AE35)):
        word = lax.mul(word ^ (word >> shift), np.uint32(factor))
    return word ^ (word >> 16)
