"""Best responses to a policy, and its exact NashConv."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from sejax.model.game import Game
from sejax.model.policy import Policy, check_policy
from sejax.planning import gradients
from sejax.planning.dynamics import Bounds, Dynamics, at_start, exact
from sejax.planning.planner import for_game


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


def gain_from(game: Game, values: Bounds) -> Array:
    """Compute NashConv from the values of both best responses. It is never below 0."""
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
    values, response = for_game(game).responses(game, Dynamics.of(game), policy)
    return gain_from(game, values), at_start(game, values), values, response
