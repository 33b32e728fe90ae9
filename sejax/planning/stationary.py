"""Planning in a game with loops: by policy iteration, or Newton's method for simultaneous moves.

`layered` has the same functions for games with a horizon, and says what each computes.
docs/explanation/solving.md explains the methods and their safeguards.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sejax._support.indexing import gather, get, select
from sejax.model.game import Game
from sejax.model.layout import NEARLY_ONE, Shape
from sejax.model.policy import Policy
from sejax.model.stage import Stage, Strategies, stage_of
from sejax.planning import chains, policy_iteration
from sejax.planning.backups import blank_policy
from sejax.planning.chains import Effort, loop
from sejax.planning.dynamics import Bounds, Dynamics, exact, zero_values
from sejax.planning.minimax import best, minimax
from sejax.planning.moves import Moves, list_moves
from sejax.planning.policy_iteration import ROUNDING, Fault, Scales, ends_slowly

_CLOSE, _ATTAINED = 2.0**-22, 1e-5  # what best responses may gain, as shares of the values' size
_LEAKS = 2.0 ** -np.arange(8, 49, 8)  # 1 less the discounts whose policies are tried
_STEPS_FOR_A_LEAK = 4_000
_FIRST_LOOKAHEAD, _FULL_LOOKAHEAD = 8.0, 2.0**60  # steps
_SETBACKS = 64  # after so many comes the last resort, for which 64 times the tolerance will do

_in_float64 = jax.enable_x64(True)  # so that Python's numbers are traced as float64 too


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
    effort = Effort.of(game.successors.size, is_slow=False)
    found = _newton(game, dynamics, scales, leak, zero_values(game), effort)
    fault = jnp.where(jnp.isnan(found.excess), Fault.INPUT, Fault.EFFORT)
    values = jnp.where(found.is_solved, found.values, jnp.nan)
    return values, _stored(game, found.policy), jnp.where(found.is_solved, Fault.NONE, fault)


@_in_float64
def _solve_linear(game: Game, policy: Policy, right: Array, transposed: bool) -> Array:
    chain = list_moves(game, Dynamics.of(game), _leak(game), policy).chain()
    order = chains.components(chain)
    if game.discount == 1:  # or a loop that play never leaves would be played infinitely often
        chain = chain._replace(leaks=(1 - NEARLY_ONE) * chains.is_closed(chain, order))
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


# Simultaneous moves


class _Newton(NamedTuple):
    """The state of Newton's method after a round."""

    values: Array  # [N + 1]
    policy: Policy
    effort: Effort
    moved: Array  # [], the norm of the last round's change of the values
    error: Array  # [], the norm of the residual before that
    excess: Array  # [], by what factor its entries typically passed their tolerance; 0 if none
    held: Array  # [], whether the max player had to keep its strategy then
    lookahead: Array  # [], for how many steps that round trusted its strategies
    setbacks: Array  # [], rounds in which the error rose

    @property
    def is_solved(self) -> Array:
        return (self.excess == 0) & ~self.held


def _newton(
    game: Game,
    dynamics: Dynamics,
    scales: Scales,
    leak: Any,  # []
    start: Array,  # [N + 1] values
    effort: Effort,
) -> _Newton:
    """Solve the game at a discount of `1 - leak` by a damped Newton's method.

    Each round solves every state's matrix game, and then the linear system of those strategies.
    """

    def one_round(last: _Newton) -> _Newton:
        # The last resort is slow but sure: max holds its strategy until min has responded fully.
        is_careful = last.setbacks >= _SETBACKS
        holds, values = is_careful & (last.excess > 0), last.values
        tolerance = jnp.where(is_careful, 64, 1) * 2 * scales.tolerance(values, leak)
        policy, residual, sizes = _greedy(
            game, dynamics, leak, values, tolerance, last.policy, holds
        )
        tolerance = jnp.maximum(tolerance, ROUNDING * sizes)
        excesses = jnp.where(abs(residual) <= tolerance, 0, residual / tolerance)
        # Rounding in large values must not drown what is left to do in small ones.
        residual = jnp.where(abs(residual) <= tolerance / 2, 0, residual)
        error, count = _norm(residual), _norm(jnp.sign(excesses))
        excess = jnp.where(count == 0, 0, _norm(excesses) / count)

        # Full steps can make opponents chase each other for ever, and a poor policy's system is
        # nearly singular. So a step may double while the error does not rise, and else shrinks.
        ratio = jnp.where(last.error > 0, error / last.error, 1)
        is_setback = (ratio > 1.01) & ~is_careful
        shorter = jnp.minimum(last.lookahead / ratio, last.moved / error) / 4
        longer = 2 * last.lookahead / jnp.where(is_careful, 1, ratio)
        lookahead = jnp.clip(jnp.where(is_setback, shorter, longer), 1, _FULL_LOOKAHEAD)

        # A rough solve will do, until the strategies settle or roughness may be what stops them.
        setbacks = last.setbacks + is_setback
        share = jnp.clip(ratio * ratio, 2.0**-20, 2.0**-4) * 0.8 ** setbacks.astype(ratio.dtype)
        share = jnp.maximum(share, 0.25 / excess)

        def newton_step() -> tuple[Array, Effort]:
            chain = list_moves(game, dynamics, leak + (1 - leak) / lookahead, policy).chain()
            factors, effort = chains.factorise(chain, chains.components(chain), last.effort)
            return chains.solve(chain, factors, residual, share, effort)

        zeros = jnp.zeros_like(values)
        step, effort = lax.cond(excess > 0, newton_step, lambda: (zeros, last.effort))
        progress = _norm(step), error, excess, holds, lookahead, setbacks
        return _Newton(values + step, policy, effort, *progress)

    def goes_on(last: _Newton) -> Array:
        return ~last.is_solved & ~jnp.isnan(last.excess) & (last.effort.left > 0)

    blank = Policy(*(game.edge_table(0, jnp.float64),) * 2)
    progress: Any = 0.0, 0.0, np.inf, np.False_, _FIRST_LOOKAHEAD, np.int32(0)
    first = _Newton(start, blank, effort, *map(jnp.asarray, progress))
    return lax.while_loop(goes_on, one_round, first)


def _greedy(
    game: Game,
    dynamics: Dynamics,
    leak: Any,
    values: Array,  # [N + 1]
    tolerance: Array,  # [N + 1], within which a turn's actions tie
    policy: Policy,
    holds: Array,  # [], whether the max player keeps to `policy`, and the min player responds
) -> tuple[Policy, Array, Array]:
    """Solve each state's matrix game. Give the policy, the residuals and their terms' sizes."""

    def advantages(stage: Stage) -> tuple[Array, Array]:
        rewards, likeliest, successors, chances = stage.read(dynamics)
        if successors is None:
            successors, chances = likeliest[..., None], 1
        own, following = get(values, stage.node), gather(values, successors)
        gains = rewards - leak * own + (1 - leak) * jnp.sum(chances * (following - own), -1)
        return stage.masked(gains), stage.masked(abs(own) + jnp.sum(chances * abs(following), -1))

    def back_up(shape: Shape, nodes: np.ndarray, number: Array, tables: Any) -> Any:
        stage = stage_of(game.layout, get(nodes, number), shape)
        (gains, sizes), held = advantages(stage), stage.read_strategies(tables[0]).max_player
        seen = jnp.where(holds, jnp.sum(held[:, None] * gains, 0), gains)
        if stage.is_turn:
            is_tied = abs(seen - best(stage, seen)) <= get(tolerance, stage.node) / 4
            seen = jnp.where(is_tied, best(stage, seen), seen)
        rows, columns = minimax(stage, seen)[1]
        played = Strategies(jnp.where(holds, held, rows), columns)
        weights = played.max_player[:, None] * columns
        return stage.write(tables, (played, jnp.sum(weights * gains), jnp.sum(weights * sizes)))

    tables = policy, jnp.zeros_like(values), jnp.zeros_like(values)
    for shape, nodes in game.layout.groups.items():
        tables = loop(0, len(nodes), functools.partial(back_up, shape, nodes), tables)
    return tables


def _norm(vector: Array) -> Array:
    return jnp.sqrt(jnp.sum(vector * vector))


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
        number, start, kept, _ = now
        effort = Effort.of(game.successors.size, False)
        effort = effort._replace(left=jnp.minimum(effort.left, _STEPS_FOR_A_LEAK))
        found = _newton(game, dynamics, scales, get(leaks, number), start, effort)
        policy = _stored(game, found.policy)
        (lower, upper), _, fault = _responses(game, dynamics, policy)
        sure = jnp.minimum(abs(lower), abs(upper))
        size = jnp.maximum(jnp.where(jnp.isfinite(sure), sure, 0).max(), scales.least)
        gaps = jnp.nan_to_num(jnp.where(lower == upper, 0, (upper - lower) / size), nan=jnp.inf)
        first = jnp.where(game.initial > 0, gaps[: len(game.initial)], 0).max()
        values = jnp.where(gaps <= _ATTAINED, lower / 2 + upper / 2, jnp.nan)
        fault = jnp.where(fault == Fault.NONE, Fault.UNATTAINED, fault)
        trial = _Trial(values, policy, fault, jnp.stack([first, gaps.max()]))
        old, new = (jnp.maximum(own.gaps[0], _CLOSE) for own in (kept, trial))
        is_better = (new < old) | ((new == old) & (trial.gaps[1] <= kept.gaps[1]))
        kept = select(is_better, trial, kept)
        is_good = (kept.gaps[1] <= _CLOSE) | (~found.is_solved & (kept.gaps[0] <= _ATTAINED))
        return number + 1, found.values, kept, ~is_good & (number + 1 < len(leaks))

    zeros, blank = zero_values(game), _stored(game, blank_policy(game))
    none = _Trial(zeros, blank, jnp.int32(Fault.NONE), jnp.full(2, jnp.inf))
    start = jnp.int32(0), zeros, none, jnp.bool_(True)
    values, policy, fault, _ = lax.while_loop(lambda now: now[3], try_one, start)[2]
    return values, policy, jnp.where(jnp.isnan(values).any(), fault, Fault.NONE)
