"""Policy iteration for games of turns, with one player or two, at any discount up to 1.

Each round evaluates the policy and improves it. docs/explanation/solving.md explains the method.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from sejax.indexing import gather
from sejax.planning import criteria, improvement
from sejax.planning.accuracy import Fault, Scales, ends_slowly
from sejax.planning.chains import Effort
from sejax.planning.evaluation import ROUNDING, System, evaluate
from sejax.planning.improvement import Improve, Search
from sejax.planning.moves import Moves

_FREE_ROUNDS = 32  # after so many, max moves only once min has responded fully (Hoffman and Karp)


class Solved(NamedTuple):
    values: Array  # [S], NaN after a fault
    ties: Array  # [A], true for the best actions
    fault: Array  # [], a `Fault`


def solve(moves: Moves, signs: Array | None, scales: Scales, both_move: bool = False) -> Solved:
    """Compute the optimal values.

    Args:
        moves: the game.
        signs: `[S]`, 1 where max moves and -1 where min does. None if nobody has a choice.
        scales: of the rewards.
        both_move: whether both players have choices, so that they may chase each other for ever.
    """
    count, is_slow = moves.num_states, ends_slowly(moves.leak)
    order = None if signs is None else improvement.by_distance(moves)
    movers = jnp.zeros(count) if signs is None else signs

    def one_round(now: tuple[Search, Array, Array]) -> tuple[Search, Array, Array]:
        last, number, content = now  # the last is how many players can find nothing better
        take_turns = (number >= _FREE_ROUNDS) & both_move

        def improve(
            advantages: Array, margins: Array, allowed: Array
        ) -> tuple[Array, Array, Array]:
            if order is None:
                return last.choices, jnp.zeros(count), jnp.bool_(True)
            sign = gather(movers, moves.states)
            allowed &= ~take_turns | (sign < 0) | (content > 0)
            gains = jnp.where(allowed, sign * advantages - margins, -jnp.inf)
            gains = gains.at[last.choices].set(0)
            return improvement.improve(moves, order, movers, last.choices, gains)

        if is_slow:
            found = criteria.one_round(moves, movers, scales, last, improve)
        else:
            found = _discounted_round(moves, scales, last, improve, take_turns)
        return found, number + 1, jnp.where(found.is_best, content + 2 - take_turns, 0)

    def goes_on(now: tuple[Search, Array, Array]) -> Array:
        return (now[2] < 2) & (now[0].effort.left > 0) & (now[0].fault == Fault.NONE)

    first = Search(
        moves.first_actions[:-1] if order is None else improvement.toward_the_end(moves, order),
        jnp.zeros(count),
        jnp.zeros(len(moves.states), bool),
        jnp.where(jnp.isfinite(moves.rewards).all(), jnp.int32(Fault.NONE), Fault.INPUT),
        Effort.of(len(moves.targets), is_slow),
        jnp.bool_(False),
        criteria.Memory.start(moves) if is_slow else jnp.float64(signs is not None),
    )
    found, _, content = lax.while_loop(goes_on, one_round, (first, jnp.int32(0), jnp.int32(0)))
    fault = jnp.where((content < 2) & (found.fault == Fault.NONE), Fault.EFFORT, found.fault)
    values = jnp.where(fault == Fault.NONE, found.values, jnp.nan)
    return Solved(values, found.ties.at[found.choices].set(True) & moves.is_listed, fault)


def _discounted_round(
    moves: Moves, scales: Scales, last: Search, improve: Improve, is_careful: Array
) -> Search:
    """Do a round at a discount that bounds the error by itself.

    Values may be rough while many choices change. The memory is the share that last did.
    """
    system, effort = System.of(moves, last.choices, last.effort)
    roughness = jnp.clip(last.memory / 4, 2**-12, 2**-4) * (~is_careful & (last.memory > 0))

    def tolerance(values: Array) -> Array:
        return scales.tolerance(values, moves.leak)

    found = evaluate(moves, system, moves.rewards, last.values, tolerance, effort, roughness)
    own = gather(tolerance(found.values) + ROUNDING * abs(found.values), moves.states)
    margins = 4 * (own + ROUNDING * found.terms)
    choices, changes, is_best = improve(found.advantages, margins, moves.is_listed)
    ties, is_best = abs(found.advantages) <= 16 * margins, is_best & found.is_accurate
    changed = (choices != last.choices).mean(dtype=jnp.float64)
    return Search(choices, found.values + changes, ties, last.fault, found.effort, is_best, changed)
