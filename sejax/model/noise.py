"""Random numbers cheap enough to draw at every step."""

import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from sejax.model import bits

_UNROLLED = 8
_MOST_BITS = 4 * bits.WIDTH


class Noise(NamedTuple):
    """A source of random numbers that is cheap enough to use at every step.

    Like a JAX key, it gives the same draw every time it is used, so `fork` it for independent ones.
    One draw from a JAX key would take longer than a whole step of training.

    Attributes:
        stream: identifies a sequence of hashed integers.
        position: the place in that sequence.

    Examples:
        >>> noise = sejax.learners.Noise.from_key(jax.random.key(0))
        >>> [bool(noise.uniform() == other.uniform()) for other in (noise, noise.fork(1))]
        [True, False]
    """

    stream: Array  # [] uint32
    position: Array  # [] uint32

    @classmethod
    def from_key(cls, key: Array) -> "Noise":
        """Derive a source of random numbers from a JAX key.

        Args:
            key: one key.

        Returns:
            The source.
        """
        words = jax.random.key_data(key)
        if words.ndim != 1:
            raise ValueError(
                f"expected one key, not a batch of shape {words.shape[:-1]}. Use jax.vmap."
            )
        stream, position = _word(0x9E3779B9), _word(0)
        for word in (*words, _word(0)):
            stream, position = position ^ mix(stream + word), stream
        return cls(stream, position)

    def fork(self, number: ArrayLike) -> "Noise":
        """Derive an independent source.

        Args:
            number: any integer. Different numbers give independent sources.

        Returns:
            The source.
        """
        return Noise(mix(self.stream + _word(number) + 1), self.position)

    def skip(self, count: ArrayLike) -> "Noise":
        """Move on in the same sequence, to an independent draw.

        Args:
            count: how many draws to pass over.

        Returns:
            The source at that position.
        """
        return Noise(self.stream, self.position + _word(count))

    def bits(self) -> Array:
        """Draw 32 random bits, as a uint32."""
        return mix(mix(self.position) ^ self.stream)

    def uniform(self) -> Array:
        """Draw a float32 that is uniform on [0, 1)."""
        return (self.bits() >> 8).astype(jnp.int32).astype(jnp.float32) * 2.0**-24

    def below(self, count: Array) -> Array:
        """Draw a uniform integer.

        Args:
            count: the number of choices, which must be far below 2 ** 24.

        Returns:
            An integer from 0 to `count - 1`.
        """
        return (self.uniform() * jnp.asarray(count, jnp.float32)).astype(jnp.int32)

    def choice(self, weights: Array) -> Array:
        """Draw an index in proportion to weights.

        Args:
            weights: `[n]` numbers or booleans.

        Returns:
            The index. It is `n` if the weights are all 0, or NaN.
        """
        if weights.dtype == bool and len(weights) <= _MOST_BITS:
            starts = range(0, len(weights), bits.WIDTH)
            words = [bits.pack(weights[start : start + bits.WIDTH]) for start in starts]
            # A greedy learner mostly has one choice, which need not wait for the draw.
            return lax.cond(
                bits.count(words) == 1,
                lambda: bits.only(words),
                lambda: bits.choose(words, len(weights), self.uniform()),
            )
        if not jnp.issubdtype(weights.dtype, jnp.floating):
            weights = weights.astype(jnp.float32)
        return inverse_distribution(weights, self.uniform().astype(weights.dtype))

    def key(self) -> Array:
        """Make a JAX key, for the other distributions that `jax.random` offers."""
        words = jnp.stack([self.bits(), self.fork(0).bits()])
        return jax.random.wrap_key_data(words, impl="threefry2x32")


def inverse_distribution(weights: Array, share: Array) -> Array:
    """The index at which the `[n]` weights' running total first exceeds `share` of their sum.

    The totals are added in order, so that they never fall and a weight of 0 is never chosen.
    """
    if len(weights) <= _UNROLLED:
        totals = jnp.concatenate([*itertools.accumulate(lax.split(weights, [1] * len(weights)))])
    else:
        start = jnp.zeros((), weights.dtype)
        totals = lax.scan(lambda so_far, weight: (so_far + weight,) * 2, start, weights)[1]
    return jnp.sum(~(totals > share * totals[-1]), dtype=jnp.int32)


def _word(number: ArrayLike) -> Array:
    return jnp.asarray(number, jnp.uint32)


def mix(word: Array) -> Array:
    """A bijection in which every bit affects every other, with MurmurHash3's constants."""
    for shift, factor in ((16, 0x85EBCA6B), (13, 0xC2B2AE35)):
        word = lax.mul(word ^ (word >> shift), np.uint32(factor))
    return word ^ (word >> 16)
