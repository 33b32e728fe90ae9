"""Best responses to a policy, and its exact NashConv."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from sejax._compile import xla
from sejax.model.game import Game
from sejax.model.policy import Policy, check_policy, read_strategies, tabulate
from sejax.model.stage import AnyStage, Strategies, Turn, mean
from sejax.planning.induction import Bounds, at_start, plan_all, true_q


class BestResponse(NamedTuple):
    """Each player's best response to the other's policy. Values are the max player's returns."""

    max_value: Array  # [], when the max player responds
    min_value: Array  # [], when the min player responds
    policy: Policy  # both responses, uniform over ties


@jax.jit
def best_response(game: Game, policy: Policy) -> BestResponse:
    """What each player can get against the other's half of `policy`, and how."""
    values = _response_values(game, policy)

    def respond(stage: AnyStage) -> Strategies:
        returns = _action_returns(game, stage, read_strategies(policy, stage), values)
        best = ((gains == gains.max()).astype(gains.dtype) for gains in returns)
        return Strategies(*(ties / ties.sum() for ties in best))

    lower, upper = at_start(game, values)
    return BestResponse(upper, lower, tabulate(game, respond))


@jax.jit
def nash_conv(game: Game, policy: Policy) -> Array:
    """What the two players together gain by best responses, in the game's units."""
    lower, upper = at_start(game, _response_values(game, policy))
    return upper - lower


def back_up_responses(game: Game, stage: AnyStage, played: Strategies, values: Bounds) -> Bounds:
    """One state's return if the min player responds (lower) and if the max player does (upper)."""
    if isinstance(stage, Turn):
        # The general case below, without the work on a waiting player's single action.
        q = Bounds(*(true_q(game, stage, table) for table in values))
        responding, following = xla.select(stage.min_moves, (q.lower, q.upper), (q.upper, q.lower))
        weights = jnp.where(stage.min_moves, played.min_player, played.max_player)
        best, expected = stage.best(responding), mean(following, weights)
        return xla.select(stage.min_moves, Bounds(best, expected), Bounds(expected, best))
    max_gains, min_gains = _action_returns(game, stage, played, values)
    return Bounds(-xla.largest(min_gains), xla.largest(max_gains))


def _response_values(game: Game, policy: Policy) -> Bounds:
    check_policy(game, policy)
    return plan_all(
        game.layout,
        lambda stage, values: back_up_responses(
            game, stage, read_strategies(policy, stage), values
        ),
        Bounds(game.node_table(0), game.node_table(0)),
    )


def _action_returns(
    game: Game, stage: AnyStage, played: Strategies, values: Bounds
) -> tuple[Array, Array]:
    """`[A]` and `[B]`: each player's own return from each action, if it then responds best."""
    max_gains, min_gains = true_q(game, stage, values.upper), -true_q(game, stage, values.lower)
    if not isinstance(stage, Turn):
        max_gains = mean(max_gains.T, played.min_player[:, None])
        min_gains = mean(min_gains, played.max_player[:, None])
    return jnp.where(stage.max_mask, max_gains, -jnp.inf), jnp.where(
        stage.min_mask, min_gains, -jnp.inf
    )
