"""The exact solution of a known game."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from sejax.model.game import Game
from sejax.model.policy import Policy
from sejax.model.stage import Stage, Strategies
from sejax.planning import gradients
from sejax.planning.backups import blank_policy
from sejax.planning.dynamics import Dynamics, at_start, exact, zero_values
from sejax.planning.minimax import minimax
from sejax.planning.planner import fixed_point


class Solution(NamedTuple):
    value: Array  # [], to the max player; NaN if a Nash solve failed or values did not converge
    policy: Policy  # an equilibrium from every state


@jax.jit
def solve(game: Game) -> Solution:
    """The game's value, which is differentiable in the game, and an equilibrium."""
    value, values, policy = equilibrium(game)
    return Solution(gradients.attach_start(value, values, game, policy), policy)


@exact
def equilibrium(game: Game) -> tuple[Array, Array, Policy]:
    """The value at the start, the `[N + 1]` values by node, and the policy."""
    dynamics = Dynamics.of(game)

    def back_up(stage: Stage, tables: tuple[Array, Policy]) -> tuple[Array, Strategies]:
        values, policy = tables
        start = None if game.discount is None else stage.read_strategies(policy)
        return minimax(stage, dynamics.q(game, stage, values), start)

    values, policy = fixed_point(game, back_up, zero_values(game), blank_policy(game))
    diverged = jnp.isnan(values[-1])
    policy = jax.tree.map(lambda weights: jnp.where(diverged, jnp.nan, weights), policy)
    return at_start(game, values), values, policy
