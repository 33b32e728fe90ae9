"""The actions to explore at a turn, cached as one int32 for each state, so most steps read no Q.

A positive entry is 1 more than the only such edge. Any other leaves a choice. Where that is one
among ties, each bit stands for an action to pass over, so tables can start at 0.
"""

import jax.numpy as jnp
from jax import Array, lax

from sejax.model import bits
from sejax.model.noise import Noise
from sejax.model.stage import Stage

WIDEST = bits.WIDTH - 1


def encode(turn: Stage, weights: Array, with_ties: bool) -> Array:
    """Encode the actions that have a positive `[A, B]` weight as one cache entry."""
    possible = weights.astype(bool)
    if with_ties:
        word = bits.pack(possible.ravel())
        count, choice = lax.population_count(word), (~word).astype(jnp.int32)
        only = turn.first_edge + lax.population_count(word - 1).astype(jnp.int32)
    else:
        count, choice = possible.sum(dtype=jnp.int32), jnp.int32(0)
        only = jnp.where(possible, turn.edges, 0).sum(dtype=jnp.int32)
    return jnp.where(count == 1, only + 1, choice)


def draw(turn: Stage, entry: Array, noise: Noise) -> Array:
    """One of the tied edges, or -1 if there is none."""
    legal = ~jnp.uint32(0) >> (bits.WIDTH - turn.rows * turn.columns).astype(jnp.uint32)
    tied = legal & ~entry.astype(jnp.uint32)
    index = bits.choose([tied], turn.mask.size, noise.uniform())
    return jnp.where(tied > 0, turn.first_edge + index, -1)
