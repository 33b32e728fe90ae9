"""Choosing actions, in passes over the states in the order of their distance from the end."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from sejax.indexing import get, put
from sejax.planning import components
from sejax.planning.chains import Effort
from sejax.planning.components import Order
from sejax.planning.moves import Moves, loop, span

_MOST_PASSES = 4
_BETTER = 1 + 2.0**-44  # a factor that rounding does not explain

# `improve` for the current policy, from `[A]` advantages, their margins and the allowed actions.
Improve = Callable[[Array, Array, Array], tuple[Array, Array, Array]]


class Search(NamedTuple):
    """The state of policy iteration after a round."""

    choices: Array  # [S], each state's action
    values: Array  # [S]
    ties: Array  # [A], true for the best actions
    fault: Array  # [], a `Fault`
    effort: Effort
    is_best: Array  # [], whether the values are accurate, and no action has an advantage
    memory: Any  # which depends on the kind of round


def by_distance(moves: Moves) -> Order:
    """Order the states by how soon play can end. The end comes last."""
    graph = moves.chain()._replace(most=len(moves.targets))
    return components.search_back(graph, lax.iota(jnp.int32, moves.num_states))


def toward_the_end(moves: Moves, order: Order) -> Array:
    """`[S]`: each state's likeliest action to come closer to the end."""

    def choose(state: Array, choices: Array) -> Array:
        place = get(order.places, state)

        def consider(action: Array, best: tuple[Array, Array]) -> tuple[Array, Array]:
            chance = moves.over(
                action, lambda to, p, sum_: sum_ + p * (get(order.places, to) > place), 0.0
            )
            return lax.select(chance > best[1], action, best[0]), lax.max(chance, best[1])

        first, stop = span(moves.first_actions, state)
        return put(choices, state, loop(first, stop, consider, (first, 0.0))[0])

    return loop(0, moves.num_states, choose, jnp.zeros(moves.num_states, jnp.int32))


def improve(
    moves: Moves,
    order: Order,
    signs: Array,  # [S], 1 where max moves and -1 where min does
    choices: Array,  # [S]
    gains: Array,  # [A], to the mover, of playing an action once; 0 for the `choices`
) -> tuple[Array, Array, Array]:
    """Give better choices, `[S]` the changes of the values, and whether no action had a gain.

    Each state sees the changes made before it (Gauss-Seidel), so that one pass carries an
    improvement along a whole corridor.
    """
    count = moves.num_states

    def choose(state: Array, now: tuple[Array, ...]) -> tuple[Array, ...]:
        choices, changes, switches = now
        sign, held = get(signs, state), get(choices, state)

        def add(target: Array, chance: Array, sums: tuple[Array, Array]) -> tuple[Array, Array]:
            return sums[0] + chance * get(changes, target), sums[1] + chance

        def consider(action: Array, best: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            ahead, leaves = moves.over(action, add, (0.0, moves.leak))
            gain = (get(gains, action) + sign * ahead) / jnp.where(leaves > 0, leaves, 1)
            chosen = lax.select(gain > best[1], action, best[0])
            return chosen, lax.max(gain, best[1]), lax.select(action == held, gain, best[2])

        chosen, best, own = loop(*span(moves.first_actions, state), consider, (held, -jnp.inf, 0.0))
        is_better = best > lax.max(own * _BETTER, own / _BETTER)
        chosen, gain = lax.select(is_better, chosen, held), lax.select(is_better, best, own)
        return *put((choices, changes), state, (chosen, sign * gain)), switches + is_better

    def one_pass(now: Any) -> Any:
        """Go away from the end, or in every other pass toward it."""
        number, _, *tables, switches = now

        def visit(step: Array, now: tuple[Array, ...]) -> tuple[Array, ...]:
            place = lax.select(number % 2 == 0, count - 1 - step, step)
            return choose(get(order.states, place), now)

        return number + 1, switches, *loop(0, count, visit, (*tables, jnp.int32(0)))

    def goes_on(now: tuple[Array, ...]) -> Array:
        return (now[0] < _MOST_PASSES) & (now[1] + now[-1] > 0)

    is_best, zero = gains.max() <= 0, jnp.int32(0)
    first = zero, zero, choices, jnp.zeros(count), (~is_best).astype(jnp.int32)
    return *lax.while_loop(goes_on, one_pass, first)[2:4], is_best
