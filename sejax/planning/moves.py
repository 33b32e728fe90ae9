"""A game with loops as sparse lists: each state's actions, and each action's outcomes.

The end of an episode is the last state, with one action that stays and pays nothing. The chance of
staying in a state is never stored, as it would have to be subtracted from 1.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sejax._support.indexing import gather, get, put
from sejax.model.game import Game
from sejax.model.policy import Policy
from sejax.planning.chains import Chain, loop, span
from sejax.planning.dynamics import Dynamics

T = TypeVar("T")


class Moves(NamedTuple):
    """`S` states, with room for `A` actions and `O` outcomes."""

    first_actions: Array  # [S + 1]
    states: Array  # [A], whose action it is
    rewards: Array  # [A], expected
    sizes: Array  # [A], the expected absolute reward
    first_outcomes: Array  # [A + 1]
    targets: Array  # [O]
    chances: Array  # [O], times the discount
    leak: Any  # [], 1 less the discount
    most: int  # outcomes in the chain of any policy

    @property
    def num_states(self) -> int:
        return len(self.first_actions) - 1

    @property
    def is_listed(self) -> Array:
        """`[A]`: false for the room that is left over."""
        return lax.iota(jnp.int32, len(self.states)) < self.first_actions[-1]

    def over(self, action: Array, body: Callable[[Array, Array, Any], T], carry: Any) -> T:
        """Fold `body(target, chance, carry)` over an action's outcomes."""
        return loop(
            *span(self.first_outcomes, action),
            lambda at, carry: body(get(self.targets, at), get(self.chances, at), carry),
            carry,
        )

    def chain(self, choices: Array | None = None) -> Chain:
        """The chain of one action for each state. By default, the outcomes of all its actions."""
        firsts = self.first_actions[:-1] if choices is None else choices
        stops = self.first_actions[1:] if choices is None else choices + 1
        firsts, stops = (gather(self.first_outcomes, own) for own in (firsts, stops))
        leaks = jnp.full(self.num_states, self.leak, jnp.float64)
        return Chain(firsts, stops, self.targets, self.chances, leaks, self.most)


def list_moves(
    game: Game,
    dynamics: Dynamics,
    leak: Any,  # [], 1 less the discount
    policy: Policy | None = None,
    responder: Array | None = None,  # [], 0 for max and 1 for min
) -> Moves:
    """List the choices that a policy leaves: those of the `responder`, or else none.

    Without a policy, each joint action is a choice. What the policy plays becomes a part of chance.
    """
    layout, count, width = game.layout, game.num_states + 1, game.successors.shape[1]
    room, outcomes, most = _room(game, policy is None, responder is not None)
    is_free = [policy is None or (responder is not None and responder == own) for own in (0, 1)]
    chances = jnp.ones(1) if dynamics.probabilities is None else dynamics.probabilities.ravel()
    successors, rewards = game.successors.ravel(), dynamics.rewards.astype(jnp.float64)
    sizes = jnp.sum(jnp.where(game.probabilities > 0, game.probabilities * abs(game.rewards), 0), 1)

    def add_state(state: Array, lists: Any) -> Any:
        first, shape = get(layout.first_edges, state), get(layout.action_table, state)
        rows, columns = shape = shape.astype(jnp.int32)
        choices = [jnp.where(is_free[own], shape[own], 1) for own in (0, 1)]

        def weigher(player: int) -> Callable[[Array], Array]:
            if policy is None:
                return lambda _: jnp.float64(1)

            def weight(rank: Array) -> Array:
                return get(policy[player], first + rank).astype(jnp.float64)

            total = loop(0, shape[player], lambda rank, total: total + weight(rank), 0.0)
            return lambda rank: jnp.where(is_free[player], 1, weight(rank) / total)

        row_weight, column_weight = weigher(0), weigher(1)

        def add_action(choice: Array, lists: Any) -> Any:
            action, by_action, listed = lists
            start, row, column = listed[0], lax.div(choice, choices[1]), lax.rem(choice, choices[1])

            def add_outcome(target: Array, chance: Array, listed: Any) -> Any:
                end, slots, targets, totals = listed
                is_new = get(slots, target) < start
                slot = jnp.where(is_new, end, get(slots, target))
                totals = put(totals, slot, get(totals, slot) + chance)
                return end + is_new, put(slots, target, slot), put(targets, slot, target), totals

            def add_edge(edge: Array, weight: Array, sums: Any) -> Any:
                def add(at: Array, listed: Any) -> Any:
                    target, chance = get(successors, at), (1 - leak) * weight * get(chances, at)
                    return lax.cond(
                        (chance > 0) & (target != state),
                        lambda listed: add_outcome(target, chance, listed),
                        lambda listed: listed,
                        listed,
                    )

                reward, size, listed = sums
                listed = loop(edge * width, (edge + 1) * width * (weight != 0), add, listed)
                reward += weight * get(rewards, edge)
                return reward, size + weight * get(sizes, edge), listed

            def add_row(row: Array, sums: Any) -> Any:
                weight, edge = row_weight(row), first + row * columns
                return loop(
                    column,
                    (column + 1 + columns - choices[1]) * (weight != 0),
                    lambda at, sums: add_edge(edge + at, weight * column_weight(at), sums),
                    sums,
                )

            *sums, listed = loop(row, row + 1 + rows - choices[0], add_row, (0.0, 0.0, listed))
            *tables, firsts = by_action
            tables = put(tables, action, [state, *sums])
            return action + 1, [*tables, put(firsts, action + 1, listed[0])], listed

        firsts, lists = lists
        lists = loop(0, choices[0] * choices[1], add_action, lists)
        return put(firsts, state + 1, lists[0]), lists

    by_action = [jnp.full(room, count - 1, jnp.int32), jnp.zeros(room), jnp.zeros(room)]
    by_action.append(jnp.zeros(room + 1, jnp.int32))
    slots = jnp.full(count, -1, jnp.int32)  # where each target was last listed
    listed = np.int32(0), slots, jnp.zeros(outcomes, jnp.int32), jnp.zeros(outcomes)
    lists = jnp.zeros(count + 1, jnp.int32), (np.int32(0), by_action, listed)
    firsts, (last, by_action, (end, _, targets, totals)) = loop(0, count - 1, add_state, lists)
    states, paid, paid_sizes, first_outcomes = by_action
    firsts, first_outcomes = put(firsts, count, last + 1), put(first_outcomes, last + 1, end)
    return Moves(firsts, states, paid, paid_sizes, first_outcomes, targets, totals, leak, most)


def _room(game: Game, all_choose: bool, one_chooses: bool) -> tuple[int, int, int]:
    """The most actions and outcomes, and the most outcomes of one action for each state."""
    rows, columns = (own.astype(np.int64) for own in (game.layout.rows, game.layout.columns))
    sizes = []
    for choices in [rows * columns] if all_choose else [rows, columns] if one_chooses else [1]:
        each = np.minimum(rows * columns // choices * game.successors.shape[1], game.num_states)
        sizes.append(
            [np.broadcast_to(choices, len(rows)).sum(), (choices * each).sum(), each.sum()]
        )
    actions, outcomes, most = np.max(sizes, axis=0).tolist()
    return actions + 1, outcomes, most
