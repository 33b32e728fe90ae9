"""Best responses to a policy, and its exact NashConv."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from sejax.model.game import Game
from sejax.model.policy import Policy, check_policy
from sejax.model.stage import Stage, Strategies
from sejax.planning import gradients
from sejax.planning.backups import tabulate
from sejax.planning.dynamics import Bounds, Dynamics, at_start, exact, mean, zero_values
from sejax.planning.planner import fixed_point


class BestResponse(NamedTuple):
    """Each player's best response to the other's policy. Values are the max player's returns."""

    max_value: Array  # [], when the max player responds
    min_value: Array  # [], when the min player responds
    policy: Policy  # both responses, uniform over ties


@jax.jit
def best_response(game: Game, policy: Policy) -> BestResponse:
    """What each player can get against the other's half of `policy`, and how."""
    return _respond(game, policy)[0]


@jax.jit
def nash_conv(game: Game, policy: Policy) -> Array:
    """What the two players together gain by best responses, in the game's units."""
    response, gain = _respond(game, policy)
    return gradients.with_gradient_of(gain, response.max_value - response.min_value)


def response_values(game: Game, dynamics: Dynamics, policy: Policy) -> Bounds:
    """Each node's return if the min player responds (lower) and if the max player does (upper)."""

    def back_up(stage: Stage, tables: tuple[Bounds, None]) -> tuple[Bounds, None]:
        played = stage.read_strategies(policy)
        return back_up_responses(game, dynamics, played, stage, tables[0]), None

    return fixed_point(game, back_up, Bounds(zero_values(game), zero_values(game)), None)[0]


def back_up_responses(
    game: Game, dynamics: Dynamics, played: Strategies, stage: Stage, values: Bounds
) -> Bounds:
    max_gains, min_gains = _action_returns(game, dynamics, played, stage, values)
    return Bounds(-min_gains.max(), max_gains.max())


def gain_from(game: Game, values: Bounds) -> Array:
    """NashConv from `response_values`. Rounding must not make it negative."""
    return jnp.maximum(at_start(game, values.upper - values.lower), 0)


def _respond(game: Game, policy: Policy) -> tuple[BestResponse, Array]:
    check_policy(game, policy)
    gain, start, values, response = _exact_responses(game, policy)
    plays = policy._replace(min_player=response[1]), policy._replace(max_player=response[0])
    lower, upper = (
        gradients.attach_start(value, table, game, play)
        for value, table, play in zip(start, values, plays, strict=True)
    )
    return BestResponse(upper, lower, response), gain


@exact
def _exact_responses(game: Game, policy: Policy) -> tuple[Array, Bounds, Bounds, Policy]:
    dynamics = Dynamics.of(game)
    values = response_values(game, dynamics, policy)

    def respond(stage: Stage) -> Strategies:
        returns = _action_returns(game, dynamics, stage.read_strategies(policy), stage, values)
        best = ((gains == gains.max()).astype(gains.dtype) for gains in returns)
        return Strategies(*(ties / ties.sum() for ties in best))

    return gain_from(game, values), at_start(game, values), values, tabulate(game, respond)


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
