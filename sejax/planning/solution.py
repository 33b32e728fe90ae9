"""What can be computed exactly of a known game: equilibria, best responses and returns."""

import dataclasses
import functools
import inspect
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sejax._support import checks
from sejax._support.messages import brief
from sejax.model.game import Game
from sejax.model.policy import Policy, jit_with_checks
from sejax.planning import gradients, stationary
from sejax.planning.dynamics import Bounds, Dynamics, at_start, exact
from sejax.planning.planner import for_game
from sejax.planning.policy_iteration import Fault

F = TypeVar("F", bound=Callable[..., Any])

_ROUNDING = 2.0**-50  # of one backup, as a share of its values
_ITERATION_ERROR = 2.0**-30  # of two fixed points, as a share of their range
_LIMIT_ERROR = 2.0**-25  # the same with a discount of 1
_SPARE_DIGITS = 2.0**29  # what float64 has beyond float32

_FIX = "Give a lower discount, such as 0.999."
_CAUSES = {
    Fault.SLOW: f"play ends too slowly for the result to be computed accurately. {_FIX}",
    Fault.EFFORT: f"the solver did not reach its accuracy within its limit of work. {_FIX}",
    Fault.TINY_GAIN: (
        f"a loop pays so little that this may be rounding, or make a value infinite. {_FIX}"
    ),
    Fault.UNATTAINED: (
        "no policy was found to attain the value, and with simultaneous moves there may be none. "
        + _FIX
    ),
}
_FAULTS = {own: exact(functools.partial(stationary.fault, responds=own)) for own in (False, True)}


class Solution(NamedTuple):
    """A game's value and an equilibrium, as `solve` returns them."""

    value: Array  # [], to the max player; NaN if a Nash solve failed, or under `jit` if refused
    policy: Policy  # an equilibrium from every state


class BestResponse(NamedTuple):
    """Each player's best response to the other's policy. Values are the max player's returns."""

    max_value: Array  # [], when the max player responds
    min_value: Array  # [], when the min player responds
    policy: Policy  # both responses, uniform over ties


class Scale(NamedTuple):
    """The range of a game's returns, and the smallest difference that can be told from none."""

    spread: Array  # [], the best expected return that any pair of policies gets, less the worst
    resolution: Array  # [], the error that NashConv may have; 0 where it is exact


def _checked(responds: bool = False, otherwise: Fault = Fault.NONE) -> Callable[[F], F]:
    """Compile a function of a game and policies, which raises an error where the solver refuses.

    Args:
        responds: whether it computes best responses to the policy, or only its return.
        otherwise: the cause of a NaN that is due neither to the policies nor to their values.
    """

    def decorate(function: F) -> F:
        compiled, signature = jit_with_checks(function), inspect.signature(function)

        @functools.wraps(function)
        def call(*arguments: Any, **named: Any) -> Any:
            game, *policies = signature.bind(*arguments, **named).args
            if _has_nan(game, result := compiled(*arguments, **named)):
                given = [own for own in policies if own is not None]
                policy = Policy(given[0].max_player, given[-1].min_player) if given else None
                _refuse(game, policy, responds, otherwise)
            return result

        return cast(F, call)

    return decorate


def _has_nan(game: Game, result: Any) -> bool:
    """Whether a result for a game with loops is known to hold NaN."""
    if game.horizon is not None or checks.is_traced(*jax.tree.leaves(result)):
        return False
    return any(np.isnan(part).any() for part in jax.tree.leaves(result))


def _refuse(game: Game, policy: Policy | None, responds: bool, otherwise: Fault) -> None:
    """Solve a game with loops again to learn why it gave NaN, and raise an error if it is known."""
    fault = Fault(int(_FAULTS[responds](game, policy))) or otherwise
    if fault in _CAUSES:
        raise ValueError(f"with discount={game.discount:.16g}, {_CAUSES[fault]}")


def solve(game: Game) -> Solution:
    """Compute a game's minimax value and an equilibrium.

    It works under `jit` and `vmap`. Both results are differentiable in the game's rewards and
    probabilities. The value's gradient in the rewards is how often the equilibrium plays each joint
    action.

    Args:
        game: one game.

    Returns:
        A pair `(value, policy)`. The value is the max player's expected return. The policy is an
        equilibrium from every state, and at a turn it is uniform over the best actions. With
        simultaneous moves and a discount of 1, it is only sure to be one from the start.

    Raises:
        ValueError: in a game with loops, if the value is infinite, if no policy was found to attain
            it, or if the solver cannot reach its accuracy. Under `jit` the results are NaN instead.

    Examples:
        >>> game = sejax.games.matrix(payoffs=[[3.0, -1.0], [-2.0, 1.0]])
        >>> value, policy = sejax.solve(game)
        >>> round(float(value), 3), policy.at(game, 0, 0)[0].astype(float).round(3).tolist()
        (0.143, [0.429, 0.571])
    """
    solution, values = _solve(game)
    if _has_nan(game, solution.value):
        _explain_failure(game, np.asarray(values))
    return solution


@_checked(responds=True)
def best_response(game: Game, policy: Policy) -> BestResponse:
    """Compute what each player can get against the other's half of a policy, and how.

    Args:
        game: one game.
        policy: the strategies to respond to.

    Returns:
        A triple. `max_value` is the return when the max player responds best to the policy's min
        player, and `min_value` the return when the min player responds. `policy` holds both
        responses, each uniform over its best actions.

    Examples:
        >>> game = sejax.games.matrix(payoffs=[[3.0, -1.0], [-2.0, 1.0]])
        >>> response = sejax.best_response(game, sejax.uniform_policy(game))
        >>> float(response.max_value), float(response.min_value)
        (1.0, 0.0)
    """
    return _respond(game, policy)[0]


@_checked(responds=True)
def nash_conv(game: Game, policy: Policy) -> Array:
    """Compute a policy's distance from equilibrium: what both players gain by best responses.

    This is `max_value - min_value` of `best_response`, and twice what OpenSpiel calls
    exploitability.

    Args:
        game: one game.
        policy: both players' strategies.

    Returns:
        A number in the game's units, which is 0 exactly at an equilibrium. With a discount of 1
        it can be infinite.

    Raises:
        ValueError: in a game with loops, if the solver cannot reach its accuracy. Under `jit` the
            result is NaN instead.

    Examples:
        >>> game = sejax.games.matrix(payoffs=[[3.0, -1.0], [-2.0, 1.0]])
        >>> float(sejax.nash_conv(game, sejax.uniform_policy(game)))
        1.0
    """
    response, gain = _respond(game, policy)
    return gradients.with_gradient_of(gain, response.max_value - response.min_value)


@_checked()
def expected_return(game: Game, policy: Policy, opponent: Policy | None = None) -> Array:
    """Compute the max player's exact expected return. It is differentiable in all arguments.

    Args:
        game: one game.
        policy: the max player follows this.
        opponent: the min player follows this. By default it follows `policy` too.

    Returns:
        The return from the start of the game.

    Examples:
        >>> game = sejax.games.matrix(payoffs=[[3.0, -1.0], [-2.0, 1.0]])
        >>> equilibrium, uniform = sejax.solve(game).policy, sejax.uniform_policy(game)
        >>> round(float(sejax.expected_return(game, equilibrium, opponent=uniform)), 3)
        0.143
    """
    if opponent is not None:
        policy = Policy(policy.max_player, opponent.min_player)
    return gradients.attach_start(*_evaluate(game, policy), game, policy)


@_checked()
def state_values(game: Game, policy: Policy | None = None) -> Array:
    """Compute the max player's expected return from every state.

    Args:
        game: one game.
        policy: what both players do. By default, an equilibrium.

    Returns:
        `[num_states]`, by node.

    Examples:
        >>> sejax.state_values(sejax.games.deep_sea(size=3)).tolist()
        [1.0, 0.0, 1.0, 0.0, 0.0, 1.0]
    """
    if policy is None:
        _, values, policy = _equilibrium(game)
    else:
        _, values = _evaluate(game, policy)
    return gradients.attach(values, game, policy)[:-1]


@_checked()
def action_values(game: Game, policy: Policy | None = None) -> Array:
    """Compute Q: the max player's expected return from each joint action, if `policy` follows.

    Args:
        game: one game.
        policy: what both players do afterwards. By default, an equilibrium.

    Returns:
        `[num_edges]`. Read it with `game.edges_to_dense` or `game.to_pandas`.

    Examples:
        >>> game = sejax.games.matrix(payoffs=[[1.0], [3.0]], repeats=2)
        >>> sejax.action_values(game).tolist()
        [4.0, 6.0, 1.0, 3.0]
    """
    values = jnp.append(state_values(game, policy), 0)
    if game.discount == 1:  # an outcome that cannot happen must not bring an infinite value in
        possible = jnp.where(game.probabilities > 0, game.successors, game.num_states)
        game = dataclasses.replace(game, successors=possible)
    return gradients.q_values(game, values)


@_checked(otherwise=Fault.SLOW)
def occupancy(game: Game, policy: Policy) -> Array:
    """Compute the expected number of times that `policy` plays each joint action.

    In a stationary game, a play at step `t` counts `discount ** t`.

    Args:
        game: one game.
        policy: what both players do.

    Returns:
        `[num_edges]`. Its dot product with the expected rewards is the expected return.

    Examples:
        >>> game = sejax.games.matrix(payoffs=[[1.0], [3.0]], repeats=2)
        >>> sejax.occupancy(game, sejax.uniform_policy(game)).tolist()
        [0.5, 0.5, 0.5, 0.5]
    """

    def return_with(extra: Array) -> Array:  # [E]: what each joint action pays in addition
        return expected_return(
            dataclasses.replace(game, rewards=game.rewards + extra[:, None]), policy
        )

    return jax.grad(return_with)(game.edge_table(0))[: game.num_edges]


@exact
def scale(game: Game) -> Scale:
    """Compute the range of expected returns, which tolerances refer to, and NashConv's error."""
    extremes = for_game(game).extreme_values(game, Dynamics.of(game))
    if game.discount == 1:  # endless play may pay without bound, or end too slowly to compute
        pairs = zip(extremes, game.return_bounds, strict=True)
        extremes = Bounds(*(jnp.where(jnp.isnan(table), bound, table) for table, bound in pairs))
        extremes = Bounds(*(jnp.clip(table, *game.return_bounds) for table in extremes))
    spread = jnp.maximum(at_start(game, extremes.upper - extremes.lower), 0)
    size = jnp.maximum(-extremes.lower.min(), extremes.upper.max())
    resolution = game.effective_horizon * _ROUNDING * size
    if game.discount is not None:
        error = _LIMIT_ERROR if game.discount == 1 else _ITERATION_ERROR
        return Scale(spread, jnp.maximum(resolution, error * spread))
    if game.is_stochastic or not game.layout.is_turn_based:
        return Scale(spread, resolution)
    # Nothing is averaged under an optimal policy, so it is enough that sums are exact.
    rewards = abs(game.rewards)
    one_pays = ~jnp.any((rewards > 0) & (game.successors != game.num_states))
    fit = size <= _SPARE_DIGITS * jnp.where(rewards > 0, rewards, jnp.inf).min()
    return Scale(spread, jnp.where(one_pays | (fit & (rewards.dtype.itemsize < 8)), 0, resolution))


def gain_from(game: Game, values: Bounds) -> Array:
    """Compute NashConv from the values of both best responses. It is never below 0."""
    return jnp.maximum(at_start(game, values.upper - values.lower), 0)


@jax.jit
def _solve(game: Game) -> tuple[Solution, Array]:
    value, values, policy = _equilibrium(game)
    value = gradients.attach_start(value, values, game, policy)
    solution = Solution(value, gradients.attach_equilibrium(policy, values, game))
    if game.horizon is None:
        failed = ~jnp.isfinite(value)
        solution = jax.tree.map(lambda part: jnp.where(failed, jnp.nan, part), solution)
    return solution, lax.stop_gradient(values)


def _explain_failure(game: Game, values: np.ndarray) -> None:
    """Raise an error that says why the `[N + 1]` values give the start no finite one."""
    starts = np.flatnonzero(game.initial)
    if len(infinite := starts[np.isinf(values[starts])]):
        state, value = brief(game.states[infinite[0]]), values[infinite[0]]
        raise ValueError(
            f"with discount=1, the state {state} is worth {value}, as play from there can go on "
            "paying for ever. Give a discount below 1, such as 0.999."
        )
    _refuse(game, None, responds=True, otherwise=Fault.NONE)


@exact
def _equilibrium(game: Game) -> tuple[Array, Array, Policy]:
    """Compute the value at the start, the `[N + 1]` values by node, and the policy."""
    values, policy = for_game(game).equilibrium(game, Dynamics.of(game))
    return at_start(game, values), values, policy


def _respond(game: Game, policy: Policy) -> tuple[BestResponse, Array]:
    gain, start, values, response = _exact_responses(game, policy)
    plays = policy._replace(min_player=response[1]), policy._replace(max_player=response[0])
    lower, upper = (
        gradients.attach_start(value, table, game, play)
        for value, table, play in zip(start, values, plays, strict=True)
    )
    return BestResponse(upper, lower, response), gain


@exact
def _exact_responses(game: Game, policy: Policy) -> tuple[Array, Bounds, Bounds, Policy]:
    values, response = for_game(game).responses(game, Dynamics.of(game), policy)
    return gain_from(game, values), at_start(game, values), values, response


@exact
def _evaluate(game: Game, policy: Policy) -> tuple[Array, Array]:
    values = for_game(game).policy_values(game, Dynamics.of(game), policy)
    return at_start(game, values), values
