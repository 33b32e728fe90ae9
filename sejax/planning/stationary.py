"""Planning in a game with loops: each problem is laid out as groups for `policy_iteration`.

`layered` has the same functions for games with a horizon, and says what each computes.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sejax import indexing
from sejax.model.game import Game
from sejax.model.layout import NEARLY_ONE, Layout, Shape, ranks
from sejax.model.policy import Policy
from sejax.model.stage import Stage, Strategies, stage_of
from sejax.planning import chains, policy_iteration
from sejax.planning.chains import Transitions
from sejax.planning.dynamics import Bounds, Dynamics, exact
from sejax.planning.policy_iteration import Problem, Solved, as_chain, mixed

_ATTAINED = 1e-5  # the most that best responses may gain, as a share of the largest value


def equilibrium(game: Game, dynamics: Dynamics) -> tuple[Array, Policy]:
    """Solve the game. With a discount of 1, a value is NaN unless best responses confirm it."""
    stages, groups = _groups(game, dynamics)
    problem = _problem(game, groups)._replace(stages=stages)
    solved = policy_iteration.solve(problem)
    played = [
        own
        if isinstance(own, Strategies)
        else Strategies(_uniform(turns, 0, tied.any(1)), _uniform(turns, 1, tied.any(0)))
        for turns, own, tied in zip(
            stages, solved.choices, policy_iteration.ties(problem, solved), strict=True
        )
    ]
    policy = _as_policy(game, played)
    values = _by_node(game.layout, solved.values)
    if game.discount == 1:
        # A small residual proves nothing, as a loop that pays nothing makes wrong values fixed.
        start = jnp.concatenate([-solved.discounted, solved.discounted[1:]])
        lower, upper = _bounds(
            game, policy_iteration.solve(_faced(game, stages, groups, policy), start)
        )
        largest = jnp.maximum(abs(values).max(), problem.least_reward)
        attained = jnp.maximum(abs(upper - values), abs(lower - values)) <= _ATTAINED * largest
        values = jnp.where(attained | jnp.isinf(values), values, jnp.nan)
    return values, policy


def policy_values(game: Game, dynamics: Dynamics, policy: Policy) -> Array:
    groups = jax.tree.map(lambda table: table[..., None, None, :], _chain(game, dynamics, policy))
    solved = policy_iteration.solve(_problem(game, groups))
    return _by_node(game.layout, solved.values)


def response_values(game: Game, dynamics: Dynamics, policy: Policy) -> Bounds:
    return _bounds(game, policy_iteration.solve(_faced(game, *_groups(game, dynamics), policy)))


def responses(game: Game, dynamics: Dynamics, policy: Policy) -> tuple[Bounds, Policy]:
    stages, groups = _groups(game, dynamics)
    problem = _faced(game, stages, groups, policy)
    solved = policy_iteration.solve(problem)
    ties = policy_iteration.ties(problem, solved)
    played = [
        Strategies(_uniform(own, 0, upper[:, 0]), _uniform(own, 1, lower[:, 0]))
        for own, lower, upper in zip(stages, ties[: len(groups)], ties[len(groups) :], strict=True)
    ]
    return _bounds(game, solved), _as_policy(game, played)


def extreme_values(game: Game, dynamics: Dynamics) -> Bounds:
    groups = _groups(game, dynamics)[1]
    worst, best = (
        jax.tree.map(lambda t, shape=shape: t.reshape(*t.shape[:-3], *shape, t.shape[-1]), groups)
        for shape in ((1, -1), (-1, 1))
    )
    return _bounds(game, policy_iteration.solve(_side_by_side(game, worst, best)))


def linear_solvers(game: Game, policy: Policy) -> tuple[Any, Any]:
    def solver(transposed: bool) -> Callable[[Any, Array], Array]:
        solve = exact(functools.partial(_solve_linear, transposed=transposed))
        return lambda _, right: solve(game, policy, right).astype(right.dtype)

    return solver(False), solver(True)


def _solve_linear(game: Game, policy: Policy, right: Array, transposed: bool) -> Array:
    assert game.discount is not None
    chain = _chain(game, Dynamics.of(game), policy)
    own = indexing.gather(right.astype(jnp.float64), _nodes(game.layout)).at[0].set(0)
    found = chains.solve_checked(chain, min(game.discount, NEARLY_ONE), own, transposed)
    return _by_node(game.layout, found)


def _groups(game: Game, dynamics: Dynamics) -> tuple[list[Stage], list[Transitions]]:
    """The stages and transitions of each of `layout.groups`. Padding repeats a legal action."""
    rewards, likeliest, successors, probabilities = dynamics
    if successors is None or probabilities is None:
        successors, probabilities = likeliest[:, None], jnp.ones((len(rewards), 1), jnp.float64)
    places = indexing.gather(_places(game.layout), successors)
    tables = Transitions(rewards.astype(jnp.float64), places, probabilities)

    def read(shape: Shape, node: Array) -> tuple[Stage, Transitions]:
        stage = stage_of(game.layout, node, shape)
        # A padded row must equal a legal row in every column, or it would be a new action.
        row, column = (jnp.where(mask, lax.iota(jnp.int32, len(mask)), 0) for mask in stage.masks)
        rewards, *outcomes = indexing.gather(tables, stage.edge(row[:, None], column))
        return stage, Transitions(rewards, *(jnp.moveaxis(table, -1, 0) for table in outcomes))

    both = [
        jax.vmap(functools.partial(read, shape), out_axes=(0, -1))(jnp.asarray(nodes))
        for shape, nodes in game.layout.groups.items()
    ]
    return [stages for stages, _ in both], [group for _, group in both]


def _strategies(stages: Stage, policy: Policy) -> Strategies:  # [A, n] and [B, n]
    return jax.vmap(lambda stage: stage.read_strategies(policy), out_axes=-1)(stages)


def _chain(game: Game, dynamics: Dynamics, policy: Policy) -> list[Transitions]:
    pairs = zip(*_groups(game, dynamics), strict=True)
    return [as_chain(group, _strategies(stages, policy)) for stages, group in pairs]


def _faced(
    game: Game, stages: Sequence[Stage], groups: Sequence[Transitions], policy: Policy
) -> Problem:
    """Build the two one-player problems of responding best to `policy`, side by side."""
    played = [_strategies(own, policy) for own in stages]
    lower, upper = (
        [mixed(group, both[fixed], fixed) for group, both in zip(groups, played, strict=True)]
        for fixed in (0, 1)
    )
    return _side_by_side(game, lower, upper)


def _side_by_side(game: Game, lower: list[Transitions], upper: list[Transitions]) -> Problem:
    """The min player's problem and the max player's as one, so that the solver is compiled once.

    It has twice the states. The first half have their rewards negated, so that both maximise.
    """

    def negated(group: Transitions) -> Transitions:
        group = jax.tree.map(lambda table: table.swapaxes(-3, -2), group)
        return group._replace(rewards=-group.rewards)

    def moved(group: Transitions) -> Transitions:
        places = group.successors
        return group._replace(successors=jnp.where(places > 0, places + game.num_states, 0))

    return _problem(game, [*map(negated, lower), *map(moved, upper)])


def _bounds(game: Game, solved: Solved) -> Bounds:
    """The values by node of both problems of `_side_by_side`."""
    end, negated, upper = lax.split(solved.values, [1, game.num_states, game.num_states])
    return Bounds(*(_by_node(game.layout, jnp.append(end, own)) for own in (0 - negated, upper)))


def _uniform(stages: Stage, player: int, tied: Array) -> Array:
    """`[actions, n]`: a player's strategies that are uniform over its legal `tied` actions."""
    chosen = jax.vmap(lambda stage: stage.masks[player], out_axes=-1)(stages) & tied
    return chosen.astype(jnp.float64) / chosen.sum(0, jnp.int32)


def _as_policy(game: Game, played: Sequence[Strategies]) -> Policy:
    """Lay out each group's `[A, n]` and `[B, n]` probabilities as a policy."""
    layout = game.layout

    def table(player: int) -> Array:
        counts = (layout.rows, layout.columns)[player]
        sources, first = np.zeros(layout.padded_edges, np.int32), 1
        for shape, nodes in layout.groups.items():
            actions = ranks(counts[nodes])
            members = np.repeat(np.arange(len(nodes)), counts[nodes])
            slots = layout.first_edges[nodes[members]] + actions
            sources[slots] = first + actions * len(nodes) + members
            first += shape[player] * len(nodes)
        weights = chains.join([own[player].ravel() for own in played])
        return indexing.gather(weights, sources).astype(game.rewards.dtype)

    return Policy(table(0), table(1))


def _problem(game: Game, groups: Sequence[Transitions]) -> Problem:
    assert game.discount is not None
    real = slice(game.num_edges)
    possible, rewards = game.probabilities[real] > 0, game.rewards[real].astype(jnp.float64)
    ends = game.successors[real] == game.num_states
    sizes = jnp.where(rewards == 0, jnp.inf, abs(rewards))
    signed = (jnp.where(ends, jnp.minimum(own, 0), own) for own in (rewards, -rewards))
    least, low, negated_high = jnp.where(possible, jnp.stack([sizes, *signed]), jnp.inf).min((1, 2))
    return Problem(groups, game.discount, least, -negated_high - low)


def _nodes(layout: Layout) -> np.ndarray:
    """`[1 + N]`: the node at each place of a vector over states."""
    return np.argsort(_places(layout)).astype(np.int32)


def _places(layout: Layout) -> np.ndarray:
    """`[N + 1]`: each node's place in a vector over states."""
    return np.argsort(np.concatenate([[layout.end], *layout.groups.values()])).astype(np.int32)


def _by_node(layout: Layout, vector: Array) -> Array:
    return indexing.gather(vector, _places(layout))
