"""Where the payoffs lie. Rescaling by that makes every solver blind to scale and offset."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax


def argmin(values: Array) -> Array:
    """The first place of a vector's minimum. In `jnp.argmin` each comparison waits for the last."""
    places = lax.iota(jnp.int32, values.size)
    return jnp.where(values > values.min(), values.size - 1, places).min()


class Range(NamedTuple):
    low: Array  # []
    high: Array  # []

    @classmethod
    def of(cls, payoffs: Array, legal: Array) -> "Range":
        return cls(
            jnp.min(jnp.where(legal, payoffs, jnp.inf)),
            jnp.max(jnp.where(legal, payoffs, -jnp.inf)),
        )

    @property
    def span(self) -> Array:
        return self.high - self.low

    def unit(self, payoffs: Array) -> Array:
        """`payoffs` clipped to this range, as shares of it."""
        shares = (payoffs - self.low) * (1 / self.span)
        return jnp.where(shares > 0, jnp.where(shares < 1, shares, 1), 0)


class Bracket(NamedTuple):
    """What each player can secure with one action. No dominated action moves it."""

    floor: Array  # [] the value is at least this
    ceiling: Array  # [] and at most this
    safest: tuple[Array, Array]  # [M] and [N], the first pure strategies that secure them
    whole: Range

    @classmethod
    def of(cls, payoffs: Array, row_mask: Array, column_mask: Array) -> "Bracket":
        floors = jnp.min(jnp.where(column_mask[None], payoffs, jnp.inf), axis=1)
        ceilings = jnp.max(jnp.where(row_mask[:, None], payoffs, -jnp.inf), axis=0)
        rows, columns = lax.iota(jnp.int32, row_mask.size), lax.iota(jnp.int32, column_mask.size)
        floor, ceiling = (
            jnp.where(row_mask, floors, -jnp.inf),
            jnp.where(column_mask, ceilings, jnp.inf),
        )
        row, column = argmin(-floor), argmin(ceiling)
        safest = (rows == row).astype(payoffs.dtype), (columns == column).astype(payoffs.dtype)
        low = jnp.min(jnp.where(row_mask, floors, jnp.inf))
        high = jnp.max(jnp.where(column_mask, ceilings, -jnp.inf))
        return cls(floor.max(), ceiling.min(), safest, Range(low, high))

    @property
    def width(self) -> Array:
        return self.ceiling - self.floor

    def widened(self, widths: Array) -> Range:
        """Extend the bracket by so many of its widths on each side, but not beyond the payoffs."""
        return Range(
            jnp.maximum(self.whole.low, self.floor - widths * self.width),
            jnp.minimum(self.whole.high, self.ceiling + widths * self.width),
        )


def is_playable(legal: Array, *matrices: Array) -> Array:
    """Whether there are legal payoffs, all of them finite."""
    is_finite = jnp.all(jnp.isfinite(jnp.stack(matrices)) | ~legal[None])
    return is_finite & jnp.any(legal)
