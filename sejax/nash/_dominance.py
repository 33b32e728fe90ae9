"""Setting aside dominated actions with huge payoffs, beside which the others would be noise."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sejax._compile import xla

T = TypeVar("T")

_MOST_COMPARISONS = 2**20  # that are held in memory at once
_ROUNDS_ON_ACCELERATORS = 3  # a fixed number needs no trip to the host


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
        worse, better, spares, adds = lax.reduce(
            tuple(test & other[None] for test in tests), (np.False_,) * 4, _either, (1,)
        )
        # Of two equal rows, at most one may go.
        return jnp.any(own & ~worse & spares & (better | ~adds))

    if payoffs.size * len(payoffs) <= _MOST_COMPARISONS:
        return own & ~jax.vmap(has_better)((payoffs, is_huge))
    return own & ~lax.map(has_better, (payoffs, is_huge))


def _either(a: tuple[Array, ...], b: tuple[Array, ...]) -> tuple[Array, ...]:
    return tuple(map(lax.bitwise_or, a, b))


def until_settled(remove: Callable[[T], T], masks: T, is_huge: Array) -> T:
    """Remove dominated actions repeatedly, as each removal can leave another one dominated."""
    if not xla.on_cpu() and is_huge.size * max(is_huge.shape) <= _MOST_COMPARISONS:
        return lax.fori_loop(0, _ROUNDS_ON_ACCELERATORS, lambda _, masks: remove(masks), masks)

    def next_round(state: tuple[T, Array]) -> tuple[T, Array]:
        left = remove(state[0])
        changes = jax.tree.leaves(jax.tree.map(jnp.not_equal, left, state[0]))
        return left, jnp.any(jnp.concatenate(changes))

    return lax.while_loop(lambda state: state[1], next_round, (masks, jnp.any(is_huge)))[0]
