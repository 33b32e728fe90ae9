"""Minimax strategies by the simplex method."""

import jax.numpy as jnp
from jax import Array, lax

from sejax.nash._arithmetic import argmin
from sejax.nash._attempts import Attempt
from sejax.nash._tableau import Tableau, at_origin, pivot, prices, reduced_costs, vertex

_FLAT = 1e-12  # an edge that improves the objective more slowly than this is not worth a pivot


def simplex(
    unit: Array,  # [M, N] payoffs to the row player, in [0, 1]
    row_mask: Array,  # [M]
    column_mask: Array,  # [N]
    attempt: Attempt,
    max_steps: Array,
) -> tuple[Array, Array]:
    """Weights [M] and [N], in proportion to each player's minimax strategy.

    With positive payoffs, the largest `sum(x)` subject to `payoffs @ x <= 1` is one over the
    value. That `x` is the column player's weights, and its dual is the row player's.
    """
    payoffs = jnp.where(row_mask[:, None] & column_mask[None], 1 + unit, 0)
    # The first attempt takes the steepest column. Later ones are biased, to find other paths.
    bias = jnp.where(attempt.number == 0, 1, attempt.irregular(column_mask.size) ** 4)

    def can_improve(state: tuple[Tableau, Array]) -> Array:
        tableau, steps = state
        return jnp.any(reduced_costs(tableau) < -_FLAT) & (steps < max_steps)

    def improve(state: tuple[Tableau, Array]) -> tuple[Tableau, Array]:
        tableau, steps = state
        tableau, _ = pivot(tableau, argmin(reduced_costs(tableau) * bias), attempt)
        return tableau, steps + 1

    start = at_origin(payoffs, attempt, costs=jnp.where(column_mask, -1.0, 0.0))
    tableau, _ = lax.while_loop(can_improve, improve, (start, jnp.int32(0)))
    return prices(tableau), vertex(tableau)
