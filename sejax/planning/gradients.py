"""Derivatives of values that were computed without them.

By the envelope theorem, an optimal value changes as its optimal policy's return does. So every
kernel needs only the derivative of a fixed policy's values, which solves one linear system.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sejax._support.compat import float64_allowed
from sejax.model.episode import discounted
from sejax.model.game import Game
from sejax.model.layout import NEARLY_ONE, ranks
from sejax.model.policy import Policy
from sejax.model.stage import Stage, stage_of
from sejax.nash._derivatives import strategy_changes
from sejax.planning.backups import blank_policy
from sejax.planning.planner import for_game


@jax.custom_jvp
def attach(values: Array, game: Game, policy: Policy) -> Array:
    """Return a policy's `[N + 1]` values, now differentiable in the game and the policy."""
    return values


@attach.defjvp
def _attach_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    (_, game, policy), values = primals, attach(*primals)
    finite = jnp.where(jnp.isfinite(values), values, 0)  # or they would spoil all other states
    _, direct = jax.jvp(lambda *given: _gain(finite, *given), primals[1:], tangents[1:])
    return values, _accumulate(game, policy, direct)


def attach_start(value: Array, values: Array, game: Game, policy: Policy) -> Array:
    """Return a policy's value at the start, now differentiable in the game and the policy."""
    first = attach(values, game, policy)[: len(game.initial)]
    return with_gradient_of(value, jnp.sum(first * game.initial) / game.initial.sum())


@jax.custom_jvp
def attach_equilibrium(policy: Policy, values: Array, game: Game) -> Policy:
    """Return an equilibrium policy that has these values, now differentiable in the game."""
    return policy


@attach_equilibrium.defjvp
def _attach_equilibrium_jvp(primals: Any, tangents: Any) -> tuple[Policy, Policy]:
    (_, values, game), policy = primals, attach_equilibrium(*primals)
    tables = _centred_q(game, policy, attach(values, game, policy), tangents[2])
    q, changes = (jnp.pad(table, (0, game.layout.padded_edges - len(table))) for table in tables)

    def change(stage: Stage) -> tuple[Array, Array]:
        played = stage.read_strategies(policy)
        if stage.is_turn:  # the best action stays the best
            return jnp.zeros_like(played[0]), jnp.zeros_like(played[1])
        return strategy_changes(stage.read(q), *played, stage.read(changes))

    layout, result = game.layout, [*blank_policy(game)]
    for shape, nodes in layout.groups.items():
        found = jax.vmap(lambda node, shape=shape: change(stage_of(layout, node, shape)))(nodes)
        for player, counts in enumerate((layout.rows, layout.columns)):
            members, actions = np.nonzero(np.arange(shape[player]) < counts[nodes, None])
            slots = layout.first_edges[nodes[members]] + actions
            result[player] = result[player].at[slots].add(found[player][members, actions])
    return policy, Policy(*result)


def _centred_q(game: Game, policy: Policy, values: Array, tangent: Game) -> tuple[Array, Array]:
    """`[num_edges]` each: Q less most of its state's value, and the change of that.

    Strategies depend only on the differences within a state, and with a long horizon Q itself has
    no digits left for those. So values exist only in float64, inside the solvers. Leaving one
    step's share of the value in keeps the equations invertible.
    """
    share = max(1 / game.effective_horizon, 1 - NEARLY_ONE)

    def centred(game: Game, values: Array) -> Array:  # [E, K]
        return _following(game, values) - (1 - share) * values[game.layout.edge_nodes, None]

    def ahead(game: Game, policy: Policy, paid: Array) -> Array:  # [E, K], if edges pay `paid`
        return centred(game, _accumulate(game, policy, _expected(game, policy, paid[:, None])))

    def solve(game: Game, policy: Policy, paid: Array) -> Array:
        return paid + _by_edge(game, ahead(game, policy, paid))

    def transposed(game: Game, policy: Policy, weights: Array) -> Array:
        return jax.linear_transpose(functools.partial(solve, game, policy), weights)(weights)[0]

    def times(q: Array) -> Array:
        return q - _by_edge(game, centred(game, _expected(game, policy, q[:, None]) / share))

    paid = lax.stop_gradient(_by_edge(game, game.rewards[: game.num_edges]))
    following = with_gradient_of(_in_float64(ahead, game, policy, paid), centred(game, values))
    q, direct = jax.jvp(
        lambda game: _by_edge(game, game.rewards[: game.num_edges] + following), (game,), (tangent,)
    )
    return q, lax.custom_linear_solve(
        times,
        direct,
        lambda _, right: _in_float64(solve, game, policy, right),
        lambda _, right: _in_float64(transposed, game, policy, right),
    )


def _in_float64(function: Callable[..., Array], game: Game, policy: Policy, table: Array) -> Array:
    """Compute `function(game, policy, table)` in float64. The result has the table's type."""

    def widened(array: Array) -> Array:
        return array.astype(jnp.float64) if jnp.issubdtype(array.dtype, jnp.floating) else array

    constants = lax.stop_gradient((game, policy))
    with float64_allowed():
        return function(*jax.tree.map(widened, (*constants, table))).astype(table.dtype)


def _accumulate(game: Game, policy: Policy, paid: Array) -> Array:
    """`[N + 1]`: the policy's values if each visit to a node pays its entry of `paid`."""

    def times(values: Array) -> Array:
        return values - _expected(game, policy, _following(game, values))

    solvers = for_game(game).linear_solvers(*lax.stop_gradient((game, policy)))
    return lax.custom_linear_solve(times, paid, *solvers)


def q_values(game: Game, values: Array) -> Array:
    """`[num_edges]`: each joint action's expected return, if the `[N + 1]` values follow."""
    return _by_edge(game, game.rewards[: game.num_edges] + _following(game, values))


@jax.custom_jvp
def with_gradient_of(value: Array, rough: Array) -> Array:
    """`value`, with the derivative of a less exact version of it."""
    return value


@with_gradient_of.defjvp
def _with_gradient_of_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    return with_gradient_of(*primals), tangents[1]


def _gain(values: Array, game: Game, policy: Policy) -> Array:
    """What a backup would add to each of `values`."""
    before = values[game.layout.edge_nodes, None]
    return _expected(
        game, policy, game.rewards[: game.num_edges] + _following(game, values) - before
    )


def _following(game: Game, values: Array) -> Array:  # [E, K]
    return discounted(values[game.successors[: game.num_edges]], game.discount)


def _by_edge(game: Game, outcomes: Array) -> Array:
    """`[E]`: each edge's mean of `[E, K]` outcomes."""
    chances = game.probabilities[: game.num_edges]
    return jnp.sum(chances * outcomes, axis=1) / chances.sum(axis=1)


def _expected(game: Game, policy: Policy, outcomes: Array) -> Array:
    """Each node's mean of `[E, K]` outcomes under `policy`; 0 for the end."""
    layout, nodes = game.layout, game.layout.edge_nodes
    rows, columns = divmod(ranks(layout.rows * layout.columns), layout.columns[nodes])
    first = layout.first_edges[nodes]
    played = policy.max_player[first + rows] * policy.min_player[first + columns]
    by_edge = _by_edge(game, outcomes)
    total, weight = (
        jax.ops.segment_sum(terms, nodes, layout.end) for terms in (played * by_edge, played)
    )
    return jnp.append(total / weight, 0).astype(outcomes.dtype)
