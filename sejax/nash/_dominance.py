"""Setting aside dominated actions with huge payoffs, beside which the others would be noise."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

T = TypeVar("T")


def not_penalised(
    payoffs: Array,  # [M, N] to the player who picks a row
    is_huge: Array,  # [M, N]
    own: Array,  # [M]
    other: Array,  # [N]
) -> Array:
    """Narrow the mask `own` by removing dominated rows that hold huge penalties.

    An equilibrium of what is left is one of the whole game, with the same gap.
    """

    def has_better(action: tuple[Array, Array]) -> Array:
        row, huge = (entries[None] for entries in action)
        tests = payoffs < row, payoffs > row, huge & ~is_huge, is_huge & ~huge
        worse, better, spares, adds = (jnp.any(test & other[None], axis=1) for test in tests)
        # Of two equal rows, at most one may go.
        return jnp.any(own & ~worse & spares & (better | ~adds))

    return own & ~lax.map(has_better, (payoffs, is_huge))


def until_settled(remove: Callable[[T], T], masks: T, is_huge: Array) -> T:
    """Remove dominated actions repeatedly, as each removal can leave another one dominated."""

    def next_round(state: tuple[T, Array]) -> tuple[T, Array]:
        left = remove(state[0])
        changes = jax.tree.leaves(jax.tree.map(jnp.not_equal, left, state[0]))
        return left, jnp.any(jnp.concatenate(changes))

    return lax.while_loop(lambda state: state[1], next_round, (masks, jnp.any(is_huge)))[0]
