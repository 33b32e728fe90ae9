"""Best responses to a policy, and its exact NashConv."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from sejax.model.game import Game
from sejax.model.policy import Policy, jit_with_checks
from sejax.planning import gradients
from sejax.planning.dynamics import Bounds, Dynamics, at_start, exact
from sejax.planning.planner import for_game
from sejax.planning.refusals import refusing


class BestResponse(NamedTuple):
    """Each player's best response to the other's policy. Values are the max player's returns."""

    max_value: Array  # [], when the max player responds
    min_value: Array  # [], when the min player responds
    policy: Policy  # both responses, uniform over ties


@refusing(responds=True)
@jit_with_checks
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


@refusing(responds=True)
@jit_with_checks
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


def gain_from(game: Game, values: Bounds) -> Array:
    """Compute NashConv from the values of both best responses. It is never below 0."""
    return jnp.maximum(at_start(game, values.upper - values.lower), 0)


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
