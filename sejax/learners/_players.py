"""The game as each player sees it alone, for the decentralised learners: max first, then min."""

import jax.numpy as jnp
from jax import Array

from sejax.model.episode import Step
from sejax.model.game import Game
from sejax.model.noise import Noise
from sejax.model.stage import AnyStage, Strategies
from sejax.planning.induction import Bounds


def own_ranges(game: Game) -> tuple[Bounds, Bounds]:
    low, high = game.return_bounds
    return Bounds(low, high), Bounds(-high, -low)


def own_rewards(step: Step) -> tuple[Array, Array]:
    return step.reward, -step.reward


def draw_actions(stage: AnyStage, weights: Strategies, noise: Noise) -> Array:
    """The edge of two independent draws, or -1 if there is nothing to draw from."""
    row, column = (noise.fork(player).choice(own) for player, own in enumerate(weights))
    return jnp.where((row < stage.rows) & (column < stage.columns), stage.edge(row, column), -1)
