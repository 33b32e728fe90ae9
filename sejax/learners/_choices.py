"""A state's actions to explore, packed into one int32.

A number from 0 up is the edge of the only such action. A negative one leaves a choice; at a turn
that is narrow enough, its other bits mark the tied actions.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sejax.model.layout import Layout
from sejax.model.noise import Noise
from sejax.model.stage import AnyStage, Turn

_BITS = 31
OPEN = np.int32(-(2**_BITS))


def fit(stage: AnyStage) -> bool:
    return isinstance(stage, Turn) and stage.shape.rows <= _BITS


def all_tied(layout: Layout) -> Array:  # [N + 1]
    counts = jnp.minimum(layout.node_table[:, 1] * layout.node_table[:, 2], _BITS)
    return OPEN | ((1 << counts) - 1)


def pack(turn: AnyStage, weights: Array) -> Array:
    """From `[A]` weights that are 1 on the tied actions."""
    actions, tied = lax.iota(jnp.int32, len(weights)), weights > 0
    if not fit(turn):
        only = jnp.sum(actions, where=tied, dtype=jnp.int32)
        return jnp.where(jnp.sum(tied) == 1, turn.first_edge + only, OPEN)
    bits = jnp.sum(1 << actions, where=tied, dtype=jnp.int32)
    only = lax.population_count(bits - 1)
    return jnp.where(lax.population_count(bits) == 1, turn.first_edge + only, OPEN | bits)


def draw(turn: AnyStage, choices: Array, noise: Noise) -> Array:
    """The edge of one of the tied actions, or -1 if there is none."""
    bits = choices & ~OPEN
    rank, action = noise.below(lax.population_count(bits)), jnp.int32(0)
    # Bisect for the last action that has at most `rank` tied ones before it.
    for power in reversed(range((turn.shape.rows - 1).bit_length())):
        further = action + 2**power
        before = lax.population_count(bits & ((1 << further) - 1))
        action = jnp.where(before <= rank, further, action)
    return jnp.where(bits == 0, -1, turn.first_edge + action)
