"""How large a game's differences are, and how small a one the arithmetic can tell from none."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from sejax.model.game import Game
from sejax.model.stage import Stage
from sejax.planning.dynamics import Bounds, Dynamics, at_start, exact, zero_values
from sejax.planning.planner import fixed_point

_ROUNDING = 2.0**-50  # of one back-up, as a share of its values
_ITERATION_ERROR = 2.0**-30  # of two fixed points, as a share of their range
_SPARE_DIGITS = 2.0**29  # what float64 has beyond float32


class Scale(NamedTuple):
    spread: Array  # [], the best expected return that any pair of policies gets, less the worst
    resolution: Array  # [], the error that NashConv may have; 0 where it is exact


@exact
def scale(game: Game) -> Scale:
    """Adding a constant to every play's return leaves the spread as it is."""
    dynamics = Dynamics.of(game)

    def back_up(stage: Stage, tables: tuple[Bounds, None]) -> tuple[Bounds, None]:
        worst, best = (dynamics.q(game, stage, values) for values in tables[0])
        return Bounds(stage.masked(worst, jnp.inf).min(), stage.masked(best, -jnp.inf).max()), None

    extremes, _ = fixed_point(game, back_up, Bounds(zero_values(game), zero_values(game)), None)
    spread = jnp.maximum(at_start(game, extremes.upper - extremes.lower), 0)
    size = jnp.maximum(-extremes.lower.min(), extremes.upper.max())
    resolution = game.effective_horizon * _ROUNDING * size
    if game.discount is not None:
        return Scale(spread, jnp.maximum(resolution, _ITERATION_ERROR * spread))
    if game.is_stochastic or not game.layout.is_turn_based:
        return Scale(spread, resolution)
    # Nothing is averaged under an optimal policy, so it is enough that sums are exact.
    rewards = abs(game.rewards)
    one_pays = ~jnp.any((rewards > 0) & (game.successors != game.num_states))
    fit = size <= _SPARE_DIGITS * jnp.where(rewards > 0, rewards, jnp.inf).min()
    return Scale(spread, jnp.where(one_pays | (fit & (rewards.dtype.itemsize < 8)), 0, resolution))
