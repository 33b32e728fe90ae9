"""How accurate the values of a game with loops must be, and why they may not be."""

import enum
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from sejax.model.game import Game

ACCURACY = 1e-7  # the largest error that is accepted, as a share of a value's size
_AIM = 2.0**-33  # the same, where a discount makes more digits cheap


class Fault(enum.IntEnum):
    """Why a solver gave NaN."""

    NONE = 0
    INPUT = 1  # held NaN
    SLOW = 2  # play ends too slowly
    EFFORT = 3  # ran out
    UNATTAINED = 4  # by any policy that was tried
    TINY_GAIN = 5  # of a loop, which may or may not be rounding


def ends_slowly(leak: float) -> bool:
    """Whether a discount of `1 - leak` is too close to 1 for residuals alone to bound the error."""
    return leak < 2.0**-20


class Scales(NamedTuple):
    """The sizes of a game's rewards."""

    least: Array  # [], the smallest that is not 0
    width: Array  # [], of their range, with the 0 that follows an episode's end, if it has one
    storage: float  # the share of a reward or a probability that storing it may have changed
    cancelling: Array  # [], that much of the largest, if those around a loop may cancel; or 0
    rarest: Array  # [], the smallest chance, if no reward can have been rounded; or else infinite

    @classmethod
    def of(cls, game: Game) -> "Scales":
        real = slice(game.num_edges)
        possible, rewards = game.probabilities[real] > 0, game.rewards[real]
        ends = game.successors[real] == game.num_states

        def largest(table: Array, counts: Array) -> Array:
            return jnp.where(possible & counts, table, -jnp.inf).max().astype(jnp.float64)

        going_on = [largest(own, ~ends) for own in (rewards, -rewards)]
        ending = [largest(jnp.maximum(own, 0), ends) for own in (rewards, -rewards)]
        width = jnp.add(*map(jnp.maximum, going_on, ending))
        storage = max(2 * float(jnp.finfo(rewards.dtype).eps), 2.0**-46)
        cancelling = jnp.where(jnp.minimum(*going_on) > 0, storage * jnp.maximum(*going_on), 0)
        are_exact = (jnp.floor(256 * rewards) == 256 * rewards).all()
        rarest = -largest(-game.probabilities[real], are_exact)
        return cls(-largest(-abs(rewards), rewards != 0), width, storage, cancelling, rarest)

    def tolerance(self, values: Array, leak: Any) -> Array:
        """Compute the largest residuals that keep the values' errors within the aim."""
        # Each state has its own scale, or one with a huge penalty would excuse the rest.
        return _AIM * leak * jnp.minimum(jnp.maximum(abs(values), self.least), self.width)
