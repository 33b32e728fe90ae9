"""The equilibrium that plays the same few actions as an earlier one, in closed form.

A learner's matrix changes a little at a time, and nearly always keeps its support. Differences
from the first played row and column leave three unknowns for each player, so Cramer's rule needs
no loop and no branch.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from sejax._compile import xla
from sejax.nash._arithmetic import (
    indices,
    largest,
    rounded_to,
    signed_and_absolute_totals,
    smallest,
    sparse_total,
    total,
)
from sejax.nash._attempts import Played
from sejax.nash._derivatives import with_value_gradient
from sejax.nash._kernel import exact_solver
from sejax.nash._verdict import rounding_of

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
    payoffs = xla.fence(jnp.where(masks[0][:, None] & masks[1][None], payoffs, 0))
    (rows, row_count), (columns, column_count) = map(_moves, played)
    by_move = sparse_total(rows[:, :, None] * payoffs[None], 1)
    effects = sparse_total(by_move[:, None] * columns[None], 2)  # [4, 4], and first a played payoff
    # A move that neither player has gets a 1 on the diagonal, and so no weight.
    is_missing = indices(MOST_PLAYED)[1:] >= jnp.maximum(row_count, column_count)
    system = xla.fence(effects[1:, 1:] + np.eye(3) * is_missing[None].astype(payoffs.dtype))
    cycle = jnp.tile(system, (2, 2))
    cofactors = xla.fence(cycle[1:4, 1:4] * cycle[2:5, 2:5] - cycle[1:4, 2:5] * cycle[2:5, 1:4])
    scale = -1 / total(cofactors[0] * system[0])
    row = _strategy(rows, total(cofactors * effects[:1, 1:], 1) * scale, dtype)
    column = _strategy(columns, total(cofactors * effects[1:, :1], 0) * scale, dtype)

    centre = effects[0, 0]
    centred = payoffs - centre
    returns, sizes = signed_and_absolute_totals(centred * column[None], 1)
    most = largest(jnp.where(masks[0], returns, -jnp.inf))
    gap = abs(most - smallest(jnp.where(masks[1], total(centred * row[:, None], 0), jnp.inf)))
    spread, value = total(row * sizes), total(row * returns)  # NaN unless all is finite
    if dtype != payoffs.dtype:  # rounded probabilities need not add up to one
        value /= total(row) * total(column)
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


def _moves(played: Array) -> tuple[Array, Array]:
    """[4, M]: the first played action, then shifts from it to each other; and how many there are.

    Products with these take the place of indexing, whose branches the CPU cannot predict.
    """
    actions, moves = indices(played.size), indices(MOST_PLAYED)[:, None]
    counts = total(((actions[:, None] <= actions[None]) & played[:, None]).astype(jnp.int32), 0)
    gains = played[None] & (counts[None] == moves + 1)
    loses = played[None] & (counts[None] == 1) & (moves > 0) & (moves < counts[-1])
    shifts = gains.astype(jnp.int32) - loses.astype(jnp.int32)
    return xla.fence(shifts.astype(jnp.float64)), counts[-1]


def _strategy(moves: Array, weights: Array, dtype: DTypeLike) -> Array:
    return xla.fence(rounded_to(dtype, moves[0] + total(moves[1:] * weights[:, None], 0)))
