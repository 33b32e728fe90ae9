"""The equilibrium that plays the same few actions as an earlier one, in closed form.

A learner's matrix changes a little at a time, and nearly always keeps its support. Differences
from the first played row and column leave three unknowns for each player, so Cramer's rule needs
no loop and no branch.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from sejax import indexing
from sejax.nash._attempts import Played
from sejax.nash._derivatives import with_value_gradient
from sejax.nash._kernel import exact_solver
from sejax.nash._verdict import rounded_to, rounding_of

MOST_PLAYED = 4
_LEAST_WEIGHT = 2.0**-10  # a payoff that is met more rarely may dwarf those in play


class Candidate(NamedTuple):
    row: Array  # [M]
    column: Array  # [N]
    value: Array  # []
    gap: Array  # []
    is_exact: Array  # [] if not, the rest means nothing


def on_same_support(
    payoffs: Array, masks: tuple[Array, Array], played: Played, dtype: DTypeLike
) -> Candidate:
    """Try to find an equilibrium in which exactly the `played` actions are played."""
    payoffs = jnp.where(masks[0][:, None] & masks[1][None], payoffs, 0)
    (rows, row_count), (columns, column_count) = map(_first_played, played)
    among = indexing.gather(payoffs.ravel(), rows[:, None] * payoffs.shape[1] + columns[None])
    centre, by_row = among[0, 0], among[1:] - among[:1]
    # A move that neither player has gets a 1 on the diagonal, and so no weight.
    is_missing = lax.iota(jnp.int32, MOST_PLAYED)[1:] >= jnp.maximum(row_count, column_count)
    system = by_row[:, 1:] - by_row[:, :1] + np.eye(3) * is_missing[None].astype(payoffs.dtype)
    cycle = jnp.tile(system, (2, 2))
    cofactors = cycle[1:4, 1:4] * cycle[2:5, 2:5] - cycle[1:4, 2:5] * cycle[2:5, 1:4]
    scale = -1 / jnp.sum(cofactors[0] * system[0])
    row = _strategy(
        played[0], rows, jnp.sum(cofactors * (among[:1, 1:] - centre), 1) * scale, dtype
    )
    column = _strategy(played[1], columns, jnp.sum(cofactors * by_row[:, :1], 0) * scale, dtype)

    centred = payoffs - centre
    terms = centred * column[None]
    returns, sizes = terms.sum(1), abs(terms).sum(1)
    most = jnp.max(jnp.where(masks[0], returns, -jnp.inf))
    gap = abs(most - jnp.min(jnp.where(masks[1], jnp.sum(centred * row[:, None], 0), jnp.inf)))
    spread, value = jnp.sum(row * sizes), jnp.sum(row * returns)  # NaN unless all is finite
    if dtype != payoffs.dtype:  # rounded probabilities need not add up to one
        value /= jnp.sum(row) * jnp.sum(column)
    is_exact = (gap <= rounding_of(dtype) * spread) & (spread < jnp.inf)
    for strategy, is_played in zip((row, column), played, strict=True):
        is_exact &= jnp.all((strategy >= _LEAST_WEIGHT) | ~is_played)
    is_exact &= jnp.minimum(row_count, column_count) > 0
    return Candidate(row, column, centre + value, gap, is_exact)


@with_value_gradient
@exact_solver
def each_on_same_support(payoffs: Array, masks: tuple[Array, Array], played: Played) -> Candidate:
    """Apply `on_same_support` to a few `[K, M, N]` games at once, which a CPU can overlap."""
    found = jax.vmap(lambda *game: on_same_support(game[0], masks, game[1], payoffs.dtype))(
        payoffs.astype(jnp.float64), played
    )
    return Candidate._make([*(one.astype(payoffs.dtype) for one in found[:-1]), found.is_exact])


def _first_played(played: Array) -> tuple[Array, Array]:
    """`[4]`: the first played actions, with the very first in place of any that are missing."""
    counts = jnp.cumsum(played, dtype=jnp.int32)
    actions = jnp.sum(
        counts[None] <= lax.iota(jnp.int32, MOST_PLAYED)[:, None], axis=1, dtype=jnp.int32
    )
    return jnp.where(actions < played.size, actions, actions[0]), counts[-1]


def _strategy(played: Array, actions: Array, weights: Array, dtype: DTypeLike) -> Array:
    """Give the last three of these `[4]` actions their weights, and the first what is left."""
    weights = rounded_to(dtype, jnp.concatenate([1 - weights.sum(keepdims=True), weights]))
    return jnp.zeros(played.size).at[actions].add(weights, wrap_negative_indices=False)
