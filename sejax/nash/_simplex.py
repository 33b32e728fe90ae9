"""Minimax strategies by the simplex method."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from sejax.nash._attempts import Attempt, Method
from sejax.nash._payoffs import argmin
from sejax.nash._tableau import Tableau, at_origin, pivot, prices, reduced_costs, vertex

_FLAT = 1e-12  # an edge that improves the objective more slowly than this is not worth a pivot


def simplex(
    unit: Callable[[Attempt], Array],  # [M, N] payoffs to the row player, in [0, 1]
    row_mask: Array,  # [M]
    column_mask: Array,  # [N]
) -> Method:
    """A path to weights [M] and [N], in proportion to each player's minimax strategy.

    With positive payoffs, the largest `sum(x)` subject to `payoffs @ x <= 1` is one over the
    value. That `x` is the column player's weights, and its dual is the row player's.
    """

    def begin(attempt: Attempt) -> Tableau:
        payoffs = jnp.where(row_mask[:, None] & column_mask[None], 1 + unit(attempt), 0)
        return at_origin(payoffs, attempt, costs=jnp.where(column_mask, -1.0, 0.0))

    def advance(tableau: Tableau, attempt: Attempt) -> Tableau:
        # The first attempt takes the steepest column. Later ones are biased, to find other paths.
        bias = jnp.where(attempt.number == 0, 1, attempt.irregular(column_mask.size) ** 4)
        return pivot(tableau, argmin(reduced_costs(tableau) * bias), attempt)[0]

    return Method(
        begin,
        lambda tableau, _: jnp.any(reduced_costs(tableau) < -_FLAT),
        advance,
        lambda tableau: (prices(tableau) * row_mask, vertex(tableau) * column_mask),
    )
