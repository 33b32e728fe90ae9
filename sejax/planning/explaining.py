"""What each joint action is worth, and how often a policy plays it."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array

from sejax.model.game import Game
from sejax.model.policy import Policy, jit_with_checks
from sejax.planning.accuracy import Fault
from sejax.planning.gradients import q_values
from sejax.planning.refusals import refusing
from sejax.planning.returns import expected_return, state_values


@refusing()
@jit_with_checks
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
    return q_values(game, values)


@refusing(otherwise=Fault.SLOW)
@jit_with_checks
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
