"""Derivatives of values that were computed without them.

By the envelope theorem, an optimal value changes as its optimal policy's return does. So every
kernel needs only the derivative of a fixed policy's values, which solves one linear system.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from sejax.model.episode import discounted
from sejax.model.game import Game
from sejax.model.layout import ranks
from sejax.model.policy import Policy
from sejax.planning.planner import for_game


@jax.custom_jvp
def attach(values: Array, game: Game, policy: Policy) -> Array:
    """`values`, which are `policy`'s `[N + 1]`, with their derivative in `game` and `policy`."""
    return values


@attach.defjvp
def _attach_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    (_, game, policy), values = primals, attach(*primals)
    finite = jnp.where(jnp.isinf(values), 0, values)  # or they would spoil all other states
    _, direct = jax.jvp(lambda *given: _gain(finite, *given), primals[1:], tangents[1:])
    solve, transposed = for_game(game).linear_solvers(*lax.stop_gradient((game, policy)))

    def times(changes: Array) -> Array:
        return changes - _expected(game, policy, _following(game, changes))

    return values, lax.custom_linear_solve(times, direct, solve, transposed)


def attach_start(value: Array, values: Array, game: Game, policy: Policy) -> Array:
    """`value`, which is the first state's expected entry of `values`, with its derivative."""
    first = attach(values, game, policy)[: len(game.initial)]
    return with_gradient_of(value, jnp.sum(first * game.initial) / game.initial.sum())


@jax.custom_jvp
def with_gradient_of(value: Array, rough: Array) -> Array:
    """`value`, with the derivative of a less exact version of it."""
    return value


@with_gradient_of.defjvp
def _with_gradient_of_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    return with_gradient_of(*primals), tangents[1]


def _gain(values: Array, game: Game, policy: Policy) -> Array:
    """What a back-up would add to each of `values`."""
    before = values[game.layout.edge_nodes, None]
    return _expected(
        game, policy, game.rewards[: game.num_edges] + _following(game, values) - before
    )


def _following(game: Game, values: Array) -> Array:  # [E, K]
    return discounted(values[game.successors[: game.num_edges]], game.discount)


def _expected(game: Game, policy: Policy, outcomes: Array) -> Array:
    """Each node's mean of `[E, K]` outcomes under `policy`; 0 for the end."""
    layout, nodes = game.layout, game.layout.edge_nodes
    rows, columns = divmod(ranks(layout.rows * layout.columns), layout.columns[nodes])
    first = layout.first_edges[nodes]
    played = policy.max_player[first + rows] * policy.min_player[first + columns]
    chances = game.probabilities[: game.num_edges]
    by_edge = jnp.sum(chances * outcomes, axis=1) / chances.sum(axis=1)
    total, weight = (
        jax.ops.segment_sum(terms, nodes, layout.end) for terms in (played * by_edge, played)
    )
    return jnp.append(total / weight, 0).astype(outcomes.dtype)
