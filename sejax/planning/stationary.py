"""Planning in a game with loops.

`layered` has the same functions for games with a horizon, and says what each computes.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sejax.indexing import gather, get, select
from sejax.model.game import Game
from sejax.model.layout import NEARLY_ONE
from sejax.model.policy import Policy
from sejax.planning import chains, components, policy_iteration, simultaneous
from sejax.planning.accuracy import Fault, Scales, ends_slowly
from sejax.planning.chains import Effort
from sejax.planning.dynamics import Bounds, Dynamics, exact
from sejax.planning.moves import Moves, list_moves

T = TypeVar("T")

_CLOSE, _ATTAINED = 2.0**-22, 1e-5  # what best responses may gain, as shares of the values' size
_LEAKS = 2.0 ** -np.arange(8, 49, 8)  # 1 less the discounts whose policies are tried
_STEPS_FOR_A_LEAK = 4_000


def _in_float64(function: Callable[..., T]) -> Callable[..., T]:
    """Trace a function so that Python's numbers are float64 too."""

    @functools.wraps(function)
    def traced(*arguments: Any) -> T:
        with jax.enable_x64(True):
            return function(*arguments)

    return traced


def equilibrium(game: Game, dynamics: Dynamics) -> tuple[Array, Policy]:
    return _equilibrium(game, dynamics)[:2]


def policy_values(game: Game, dynamics: Dynamics, policy: Policy) -> Array:
    return _evaluated(game, dynamics, policy).values


def response_values(game: Game, dynamics: Dynamics, policy: Policy) -> Bounds:
    return _responses(game, dynamics, policy)[0]


def responses(game: Game, dynamics: Dynamics, policy: Policy) -> tuple[Bounds, Policy]:
    return _responses(game, dynamics, policy)[:2]


@_in_float64
def extreme_values(game: Game, dynamics: Dynamics) -> Bounds:
    moves, scales = list_moves(game, dynamics, _leak(game)), Scales.of(game)

    def extreme(sign: Array) -> Array:
        return policy_iteration.solve(moves, jnp.full(moves.num_states, sign), scales).values

    return Bounds(*lax.map(extreme, jnp.array([-1.0, 1.0])))


def linear_solvers(game: Game, policy: Policy) -> tuple[Any, Any]:
    def solver(transposed: bool) -> Callable[[Any, Array], Array]:
        solve = exact(lambda *given: _solve_linear(*given, transposed))
        return lambda _, right: solve(game, policy, right).astype(right.dtype)

    return solver(False), solver(True)


def fault(game: Game, policy: Policy | None, responds: bool) -> Array:
    """Compute the `Fault` of `equilibrium`, or with a policy of `responses` or `policy_values`."""
    dynamics = Dynamics.of(game)
    if policy is None:
        return _equilibrium(game, dynamics)[-1]
    return (_responses if responds else _evaluated)(game, dynamics, policy)[-1]


@_in_float64
def _evaluated(game: Game, dynamics: Dynamics, policy: Policy) -> policy_iteration.Solved:
    moves = list_moves(game, dynamics, _leak(game), policy)
    return policy_iteration.solve(moves, None, Scales.of(game))


@_in_float64
def _responses(game: Game, dynamics: Dynamics, policy: Policy) -> tuple[Bounds, Policy, Array]:
    scales = Scales.of(game)

    def respond(player: Array) -> tuple[Array, Array, Array]:
        moves = list_moves(game, dynamics, _leak(game), policy, player)
        solved = policy_iteration.solve(moves, jnp.full(moves.num_states, 1.0 - 2 * player), scales)
        return solved.values, _uniform(game, moves, solved.ties), solved.fault

    (upper, lower), tables, faults = lax.map(respond, jnp.arange(2, dtype=jnp.int32))
    return Bounds(lower, upper), Policy(*tables), faults.max()


@_in_float64
def _equilibrium(game: Game, dynamics: Dynamics) -> tuple[Array, Policy, Array]:
    layout, leak, scales = game.layout, _leak(game), Scales.of(game)
    if layout.is_turn_based:
        moves, min_moves = list_moves(game, dynamics, leak), layout.columns > 1
        signs = jnp.where(np.append(min_moves, [False]), -1.0, 1.0)
        alternate = bool(min_moves.any() and (layout.rows > 1).any())
        movers = signs if layout.num_edges > game.num_states else None
        values, ties, fault = policy_iteration.solve(moves, movers, scales, alternate)
        waits = lax.iota(jnp.int32, len(ties)) == gather(moves.first_actions, moves.states)
        is_max = gather(signs, moves.states) > 0
        tables = (_uniform(game, moves, jnp.where(own, ties, waits)) for own in (is_max, ~is_max))
        return values, Policy(*tables), fault
    if ends_slowly(leak):
        return _from_discounts(game, dynamics, scales)
    zeros, effort = game.node_table(0, jnp.float64), Effort.of(game.successors.size, False)
    found = simultaneous.solve(game, dynamics, scales, leak, zeros, effort)
    fault = jnp.where(jnp.isnan(found.excess), Fault.INPUT, Fault.EFFORT)
    values = jnp.where(found.is_solved, found.values, jnp.nan)
    return values, _stored(game, found.policy), jnp.where(found.is_solved, Fault.NONE, fault)


class _Trial(NamedTuple):
    """A policy, and what best responses show of it."""

    values: Array  # [N + 1], NaN where the responses are too far apart
    policy: Policy
    fault: Array  # []
    gaps: Array  # [2], between the responses: at the start, and the largest


def _from_discounts(game: Game, dynamics: Dynamics, scales: Scales) -> tuple[Array, Policy, Array]:
    """Try the equilibria at discounts ever closer to the game's, and keep the best.

    With simultaneous moves and no discount an optimal policy need not exist. But each state's value
    lies between those of the two best responses to any policy.
    """
    leaks = np.unique(np.maximum(_LEAKS, _leak(game)))[::-1]

    def try_one(now: tuple[Array, Array, _Trial, Array]) -> tuple[Array, Array, _Trial, Array]:
        number, start, best, _ = now
        effort = Effort.of(game.successors.size, False)
        effort = effort._replace(left=jnp.minimum(effort.left, _STEPS_FOR_A_LEAK))
        found = simultaneous.solve(game, dynamics, scales, get(leaks, number), start, effort)
        policy = _stored(game, found.policy)
        (lower, upper), _, fault = _responses(game, dynamics, policy)
        sure = jnp.minimum(abs(lower), abs(upper))
        size = jnp.maximum(jnp.where(jnp.isfinite(sure), sure, 0).max(), scales.least)
        gaps = jnp.nan_to_num(jnp.where(lower == upper, 0, (upper - lower) / size), nan=jnp.inf)
        first = jnp.where(game.initial > 0, gaps[: len(game.initial)], 0).max()
        values = jnp.where(gaps <= _ATTAINED, lower / 2 + upper / 2, jnp.nan)
        fault = jnp.where(fault == Fault.NONE, Fault.UNATTAINED, fault)
        trial = _Trial(values, policy, fault, jnp.stack([first, gaps.max()]))
        old, new = (jnp.maximum(own.gaps[0], _CLOSE) for own in (best, trial))
        is_better = (new < old) | ((new == old) & (trial.gaps[1] <= best.gaps[1]))
        best = select(is_better, trial, best)
        is_good = (best.gaps[1] <= _CLOSE) | (~found.is_solved & (best.gaps[0] <= _ATTAINED))
        return number + 1, found.values, best, ~is_good & (number + 1 < len(leaks))

    zeros, blank = game.node_table(0, jnp.float64), Policy(*(game.edge_table(0),) * 2)
    none = _Trial(zeros, _stored(game, blank), jnp.int32(Fault.NONE), jnp.full(2, jnp.inf))
    start = jnp.int32(0), zeros, none, jnp.bool_(True)
    values, policy, fault, _ = lax.while_loop(lambda now: now[3], try_one, start)[2]
    return values, policy, jnp.where(jnp.isnan(values).any(), fault, Fault.NONE)


@_in_float64
def _solve_linear(game: Game, policy: Policy, right: Array, transposed: bool) -> Array:
    chain = list_moves(game, Dynamics.of(game), _leak(game), policy).chain()
    order = components.components(chain)
    if game.discount == 1:  # or a loop that play never leaves would be played infinitely often
        chain = chain._replace(leaks=(1 - NEARLY_ONE) * components.is_closed(chain, order))
    chain = chain.ending_at(lax.iota(jnp.int32, len(right)) == game.num_states)
    right = right.astype(jnp.float64)
    return chains.solve_checked(chain, order, right.at[-1].set(0), transposed).at[-1].set(0)


def _leak(game: Game) -> float:
    assert game.discount is not None
    return 1 - game.discount


def _stored(game: Game, policy: Policy) -> Policy:
    return Policy(*(table.astype(game.rewards.dtype) for table in policy))


def _uniform(game: Game, moves: Moves, chosen: Array) -> Array:
    """A player's table of a policy that is uniform over the `[A]` chosen actions."""
    chosen &= moves.states < game.num_states
    counts = jax.ops.segment_sum(chosen.astype(jnp.int32), moves.states, moves.num_states)
    shifts = game.layout.first_edges - moves.first_actions[:-1]
    slots = lax.iota(jnp.int32, len(chosen)) + gather(shifts, moves.states)
    weights = jnp.where(chosen, 1 / gather(counts, moves.states), 0).astype(game.rewards.dtype)
    return jnp.zeros(game.layout.padded_edges, weights.dtype).at[slots].add(weights, mode="drop")
