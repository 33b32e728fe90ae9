"""Planning in a game with a horizon: backward induction, over all states or only the changed ones.

`stationary` has the same functions, down to `linear_solvers`, for games with loops. Their values
are float64 tables over nodes.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax.numpy as jnp
from jax import Array, lax

from sejax._support import indexing
from sejax.model.game import Game
from sejax.model.layout import Layout
from sejax.model.policy import Policy
from sejax.model.stage import Stage, Strategies, is_over_nodes, map_entries
from sejax.planning.backups import BackUp, backward_induction, blank_policy, tabulate
from sejax.planning.dynamics import Bounds, Dynamics, mean, zero_values
from sejax.planning.minimax import minimax
from sejax.planning.worklist import BackupLog, Predecessors, Worklist

T = TypeVar("T")


def equilibrium(game: Game, dynamics: Dynamics) -> tuple[Array, Policy]:
    """Compute the minimax values, and a policy that attains them."""

    def back_up(stage: Stage, tables: tuple[Array, Policy]) -> tuple[Array, Strategies]:
        return minimax(stage, dynamics.q(game, stage, tables[0]))

    return backward_induction(game.layout, back_up, (zero_values(game), blank_policy(game)))


def policy_values(game: Game, dynamics: Dynamics, policy: Policy) -> Array:
    """Compute the expected returns if both players follow `policy`."""

    def back_up(stage: Stage, values: Array) -> Array:
        rows, columns = stage.read_strategies(policy)
        return mean(mean(dynamics.q(game, stage, values), columns[None, :], axis=1), rows)

    return backward_induction(game.layout, back_up, zero_values(game))


def response_values(game: Game, dynamics: Dynamics, policy: Policy) -> Bounds:
    """Compute the returns if the min player responds best (lower), and if the max player does."""

    def back_up(stage: Stage, values: Bounds) -> Bounds:
        return back_up_responses(game, dynamics, stage.read_strategies(policy), stage, values)

    return backward_induction(game.layout, back_up, Bounds(zero_values(game), zero_values(game)))


def responses(game: Game, dynamics: Dynamics, policy: Policy) -> tuple[Bounds, Policy]:
    """Compute `response_values`, and both best responses, uniform over ties."""
    values = response_values(game, dynamics, policy)

    def respond(stage: Stage) -> Strategies:
        returns = _action_returns(game, dynamics, stage.read_strategies(policy), stage, values)
        best = ((gains == gains.max()).astype(gains.dtype) for gains in returns)
        return Strategies(*(ties / ties.sum() for ties in best))

    return values, tabulate(game, respond)


def extreme_values(game: Game, dynamics: Dynamics) -> Bounds:
    """Compute the worst and the best expected returns that the players can get together."""

    def back_up(stage: Stage, values: Bounds) -> Bounds:
        worst, best = (dynamics.q(game, stage, table) for table in values)
        return Bounds(stage.masked(worst, jnp.inf).min(), stage.masked(best, -jnp.inf).max())

    return backward_induction(game.layout, back_up, Bounds(zero_values(game), zero_values(game)))


def linear_solvers(game: Game, policy: Policy) -> tuple[Any, Any]:
    """Give `lax.custom_linear_solve` a solver of `policy`'s Bellman equation, and its transpose."""

    def solve(times: Callable[[Array], Array], right: Array) -> Array:
        return lax.fori_loop(0, game.layout.horizon, lambda _, x: x + (right - times(x)), right)

    return solve, solve


def back_up_responses(
    game: Game, dynamics: Dynamics, played: Strategies, stage: Stage, values: Bounds
) -> Bounds:
    """Compute one state's entries of `response_values`, where the policy has `played`."""
    max_gains, min_gains = _action_returns(game, dynamics, played, stage, values)
    return Bounds(-min_gains.max(), max_gains.max())


def back_up_dirty(
    layout: Layout,
    back_up: BackUp[T],
    tables: T,
    dirty: Worklist,
    predecessors: Predecessors | None = None,
    log: BackupLog | None = None,
) -> tuple[T, Worklist, Any]:
    """Back up the `dirty` states, and the predecessors of each whose value changes.

    That gives what a full backward induction would. Without `predecessors`, all states of the layer
    before count as such. Returns the tables, the emptied worklist and the extended log.
    """

    def visit(stage: Stage, dirty: Worklist, carry: Any) -> tuple[Worklist, Any]:
        tables, log, last_changed_layer = carry
        entries = back_up(stage, tables)
        changed = _changes_a_value(stage, tables, entries)
        if layout.horizon > 1 and predecessors is not None:
            dirty = predecessors.add_to(dirty, layout, stage.node, changed)
        elif layout.horizon > 1:
            layer = indexing.get(layout.layers, stage.node)
            is_first = changed & (layer > 0) & (layer < last_changed_layer)
            dirty = _add_layer(dirty, layout, layer - 1, is_first)
            last_changed_layer = jnp.where(changed, layer, last_changed_layer)
        log = log and log.append(stage.node)
        return dirty, (stage.write(tables, entries), log, last_changed_layer)

    dirty, (tables, log, _) = dirty.drain(layout, visit, (tables, log, jnp.int32(layout.horizon)))
    return tables, dirty, log


def _action_returns(
    game: Game, dynamics: Dynamics, played: Strategies, stage: Stage, values: Bounds
) -> tuple[Array, Array]:
    """`[A]` and `[B]`: each player's own return from each action, if it then responds best."""
    max_gains = mean(dynamics.q(game, stage, values.upper), played.min_player[None, :], axis=1)
    min_gains = -mean(dynamics.q(game, stage, values.lower), played.max_player[:, None], axis=0)
    if stage.shape.is_exact:
        return max_gains, min_gains
    return (
        jnp.where(stage.max_mask, max_gains, -jnp.inf),
        jnp.where(stage.min_mask, min_gains, -jnp.inf),
    )


def _changes_a_value(stage: Stage, tables: Any, entries: Any) -> Array:
    """Whether `entries` change a table over nodes. Predecessors read no other."""
    differences = [jnp.bool_(False)]

    def compare(table: Array, entry: Any) -> None:
        if is_over_nodes(table, entry):
            old = indexing.get(table, stage.node)
            differences.append(jnp.any(old != jnp.asarray(entry, table.dtype)))

    map_entries(compare, tables, entries)
    return functools.reduce(jnp.logical_or, differences)


def _add_layer(dirty: Worklist, layout: Layout, layer: Array, needed: Array) -> Worklist:
    first, stop = indexing.get_range(layout.layer_starts, layer, 2)
    stop = jnp.where(needed, stop, first)
    return lax.fori_loop(first, stop, lambda node, dirty: dirty.add(layout, node), dirty)
