"""How good an answer is, beside the payoffs that are in play.

The range of all payoffs is no measure: one penalty of -1e30 would make any answer look exact.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

_IN_PLAY = 1e-6  # the most of the payoffs in play that a converged gap can be, in any dtype
_RESOLUTION = 4 * np.finfo(np.float64).eps  # payoffs this close, relatively, are tied


class Gain(NamedTuple):
    """What a best response would gain, and what to measure that by."""

    gap: Array  # []
    spread: Array  # [] how much the payoffs in play differ, weighted by their probabilities
    size: Array  # [] their magnitude
    span: Array  # [] the range of all payoffs


class Verdict(NamedTuple):
    strategies: tuple[Array, ...]
    value: Array | None  # []
    gap: Array  # []
    error: Array  # [] in tolerances
    is_final: Array  # [] no other attempt is worth its time
    is_exact: Array  # [] as accurate as the strategies' dtype allows

    @property
    def converged(self) -> Array:
        return self.error <= 1

    def beats(self, other: "Verdict") -> Array:
        is_closer = jnp.where(other.converged, self.error <= other.error, self.gap <= other.gap)
        return ~other.is_final & (self.is_final | is_closer | (self.converged & ~other.converged))


def verdict(
    dtype: DTypeLike, strategies: tuple[Array, ...], gain: Gain, value: Array | None = None
) -> Verdict:
    """Judge an answer by what a best response would gain against it, for one player or both."""
    tolerance = 1e-9 if dtype == jnp.float64 else 1e-6
    gap, spread, size, span = gain
    in_play = jnp.maximum(jnp.maximum(spread, size), 1)
    error = jnp.where(gap == 0, 0, gap / jnp.minimum(tolerance * span, _IN_PLAY * in_play))
    share = jnp.where(gap <= _RESOLUTION * size, 0, gap / spread)
    if gap.ndim:
        gap, error, share = (pair[0] + pair[1] for pair in (gap, error, share))
    is_final = (share <= tolerance) & (error <= 1)
    return Verdict(
        strategies, value, gap, error, is_final, is_final & (share <= rounding_of(dtype))
    )


def rounding_of(dtype: DTypeLike) -> float:
    """The largest gap that rounding alone can cause, as a share of the payoffs' spread."""
    return 1e-13 if dtype == jnp.float64 else 2.5e-7


def as_strategy(weights: Array, dtype: DTypeLike) -> Array:
    """Probabilities in proportion to `weights`, rounded as the caller will receive them."""
    return rounded_to(dtype, weights / jnp.sum(weights))


def rounded_to(dtype: DTypeLike, values: Array) -> Array:
    """`values` with the precision of `dtype`. XLA may drop a cast there and back."""
    if values.dtype == dtype:
        return values
    precision = jnp.finfo(dtype)
    return lax.reduce_precision(values, precision.nexp, precision.nmant)
